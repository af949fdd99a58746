//! The connection that follows an accepted CONNECT. The broker itself is its other end.

use std::io;

use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::socket::Socket;

/// In the extensions of a response to CONNECT: what follows is TLS, with requests for the same handler inside.
#[derive(Clone)]
pub struct EndTls(pub TlsAcceptor);

pub struct Tunnel {
    pub upgrade: OnUpgrade,
    pub tls: EndTls,
}

impl Tunnel {
    pub async fn open(self) -> io::Result<Box<dyn Socket>> {
        let connection = self.upgrade.await.map_err(io::Error::other)?;
        Ok(Box::new(self.tls.0.accept(TokioIo::new(connection)).await?))
    }
}

impl Socket for TlsStream<TokioIo<Upgraded>> {
    fn tcp(&self) -> Option<&TcpStream> {
        None
    }
}
