//! The stand-in for Indeed: a TLS listener for proxies, and a plain one for the direct baseline.

mod api;
mod http1;
mod http2;
mod oauth;

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, process, thread};

use anyhow::Result;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto::ring, version::TLS13};

use api::Api;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long)]
    cert: PathBuf,
    #[arg(long)]
    key: PathBuf,
    /// Seconds that an access token lasts.
    #[arg(long)]
    lifetime: u64,
    /// Milliseconds that the token endpoint takes.
    #[arg(long)]
    delay: u64,
}

pub fn run(options: Options) -> Result<()> {
    let acceptor = acceptor(&options)?;
    let api: &Api = Box::leak(Box::new(Api::new(&options)));
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(0)
    });
    crate::runtime()?.block_on(async {
        let tls = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let plain = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        println!("{}", json!({"tls": tls.local_addr()?.port(), "plain": plain.local_addr()?.port()}));
        tokio::spawn(accept(plain, None, api));
        accept(tls, Some(acceptor), api).await;
        Ok(())
    })
}

/// Offers one TLS version and one cipher, so that every proxy pays for the same.
fn acceptor(options: &Options) -> Result<TlsAcceptor> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, and handshakes are not measured")]
    let mut provider = ring::default_provider();
    provider.cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
    let chain = vec![CertificateDer::from_pem_file(&options.cert)?];
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&TLS13])?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_file(&options.key)?)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, api: &'static Api) {
    loop {
        let (stream, _) = listener.accept().await.expect("accept a connection");
        // A connection that fails shows at the load generator, so its error is dropped here.
        tokio::spawn(serve(stream, tls.clone(), api));
    }
}

async fn serve(stream: TcpStream, tls: Option<TlsAcceptor>, api: &'static Api) -> Result<()> {
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return http1::serve(stream, api).await };
    let stream = tls.accept(stream).await?;
    api.handshakes.fetch_add(1, Relaxed);
    match stream.get_ref().1.alpn_protocol() {
        Some(b"h2") => http2::serve(stream, api).await,
        _ => http1::serve(stream, api).await,
    }
}
