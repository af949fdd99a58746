//! Binds a socket, and hands each connection to a thread.

use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Method, Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connection::{self, Rules};
use super::socket::Socket;
use super::{Batched, Certificate, Code, Handler, Peer, Problem};

/// Connections over the limit that may wait to be told so. Any more are closed without a word.
const REFUSALS: usize = 128;
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// Ends a set of listeners in order.
#[derive(Default)]
pub struct Drain {
    pub(super) closing: AtomicBool,
    pub(super) stop: CancellationToken,
    connections: TaskTracker,
}

impl Drain {
    /// From now on, replies tell HTTP/1.1 callers not to use their connection again.
    pub fn announce(&self) {
        self.closing.store(true, Ordering::Relaxed);
    }

    pub fn is_announced(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    /// Resolves once no more connections are accepted.
    pub fn stopped(&self) -> tokio_util::sync::WaitForCancellationFutureOwned {
        self.stop.clone().cancelled_owned()
    }

    /// Stops accepting, and waits for the calls under way.
    pub async fn finish(&self) {
        self.announce();
        self.stop.cancel();
        self.connections.close();
        self.connections.wait().await;
    }
}

/// A listening socket that belongs to no runtime yet.
pub enum Bound {
    Tcp(std::net::TcpListener),
    Unix { listener: std::os::unix::net::UnixListener, _file: SocketFile },
}

/// Removes the socket's file when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

impl Bound {
    pub fn tcp(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self::Tcp(socket.listen(4096)?.into_std()?))
    }

    /// For the owner and the group. A socket file that nobody listens on is replaced.
    pub fn unix(path: &Path) -> io::Result<Self> {
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        let is_dead = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_dead) {
            std::fs::remove_file(path)?;
        }
        let listener = std::os::unix::net::UnixListener::bind(path)?;
        let file = SocketFile(path.into());
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o660))?;
        listener.set_nonblocking(true)?;
        Ok(Self::Unix { listener, _file: file })
    }

    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(listener) => listener.local_addr().ok(),
            Self::Unix { .. } => None,
        }
    }

    /// Takes a connection that the kernel has already completed, if there is one.
    fn accept_now(&self) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener) => listener.accept().map(|(stream, _)| Accepted::Tcp(stream)),
            Self::Unix { listener, .. } => listener.accept().map(|(stream, _)| Accepted::Unix(stream)),
        }
    }
}

/// A second handle on a [`Bound`], which belongs to a runtime.
enum Listening {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listening {
    fn on(bound: &Bound) -> io::Result<Self> {
        match bound {
            Bound::Tcp(listener) => TcpListener::from_std(listener.try_clone()?).map(Self::Tcp),
            Bound::Unix { listener, .. } => UnixListener::from_std(listener.try_clone()?).map(Self::Unix),
        }
    }

    async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener) => {
                listener.accept().await.and_then(|(stream, _)| stream.into_std()).map(Accepted::Tcp)
            }
            Self::Unix(listener) => {
                listener.accept().await.and_then(|(stream, _)| stream.into_std()).map(Accepted::Unix)
            }
        }
    }
}

enum Accepted {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Accepted {
    /// Joins the current runtime and, where there is TLS, shakes hands.
    async fn open(self, tls: Option<TlsAcceptor>) -> io::Result<(Box<dyn Socket>, Peer)> {
        match self {
            Self::Unix(stream) => {
                stream.set_nonblocking(true)?;
                Ok((Box::new(UnixStream::from_std(stream)?), Peer::UnixSocket))
            }
            Self::Tcp(stream) => {
                stream.set_nonblocking(true)?;
                stream.set_nodelay(true)?;
                let (stream, peer) = (Batched::new(TcpStream::from_std(stream)?), Peer::Tcp);
                match tls {
                    Some(tls) => Ok((Box::new(tls.accept(stream).await?), peer)),
                    None => Ok((Box::new(stream), peer)),
                }
            }
        }
    }
}

/// One listener's rules and handlers.
pub struct Server<H> {
    name: &'static str,
    rules: Rules,
    tls: Option<TlsAcceptor>,
    /// Connections go to these in turn.
    threads: Vec<(Handle, Arc<H>)>,
    room: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
    drain: Arc<Drain>,
}

impl<H: Handler> Server<H> {
    pub fn new(
        name: &'static str,
        rules: Rules,
        certificate: Option<&Arc<Certificate>>,
        threads: Vec<(Handle, Arc<H>)>,
        drain: Arc<Drain>,
    ) -> Arc<Self> {
        let (room, refusals) =
            (Arc::new(Semaphore::new(rules.connections)), Arc::new(Semaphore::new(REFUSALS)));
        Arc::new(Self {
            name,
            rules,
            tls: certificate.map(Certificate::acceptor),
            threads,
            room,
            refusals,
            drain,
        })
    }

    /// Accepts on the first thread until the drain stops it.
    pub fn listen(self: &Arc<Self>, bound: Bound) -> io::Result<()> {
        let runtime = &self.threads[0].0;
        let listening = {
            let _entered = runtime.enter();
            Listening::on(&bound)?
        };
        self.drain.connections.spawn_on(self.clone().accept_all(bound, listening), runtime);
        Ok(())
    }

    async fn accept_all(self: Arc<Self>, bound: Bound, listening: Listening) {
        let (mut turn, mut complained) = (0, None::<Instant>);
        let mut dispatch = |accepted: Accepted| {
            turn = (turn + 1) % self.threads.len();
            self.dispatch(accepted, turn);
        };
        while let Some(next) = self.drain.stop.run_until_cancelled(listening.accept()).await {
            match next {
                Ok(accepted) => dispatch(accepted),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely out of file descriptors. The socket stays readable, so waiting is all we can do.
                Err(error) => {
                    if complained.is_none_or(|at| at.elapsed() > Duration::from_secs(10)) {
                        tracing::error!(listener = self.name, %error, "cannot accept connections for now");
                        complained = Some(Instant::now());
                    }
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        }
        // Callers whose connection the kernel completed believe that they were accepted.
        std::iter::from_fn(|| bound.accept_now().ok()).take(4096).for_each(dispatch);
    }

    fn dispatch(self: &Arc<Self>, accepted: Accepted, turn: usize) {
        let ((runtime, handler), server) = (&self.threads[turn], self.clone());
        if let Ok(place) = self.room.clone().try_acquire_owned() {
            let handler = handler.clone();
            let work = async move {
                server.serve(accepted, handler).await;
                drop(place);
            };
            self.drain.connections.spawn_on(work, runtime);
        } else if let Ok(place) = self.refusals.clone().try_acquire_owned() {
            runtime.spawn(async move {
                let _ = tokio::time::timeout(REFUSAL_TIME, server.serve(accepted, Arc::new(TooMany))).await;
                drop(place);
            });
        }
    }

    async fn serve(&self, accepted: Accepted, handler: Arc<impl Handler>) {
        // Boxed: a TLS handshake is large, and would otherwise be part of every connection's task.
        let opening = Box::pin(tokio::time::timeout(self.rules.header_time, accepted.open(self.tls.clone())));
        let Ok(Ok((mut io, mut peer))) = opening.await else { return };
        while let Some(tunnel) = connection::serve(io, peer, handler.clone(), &self.rules, &self.drain).await
        {
            let opening = Box::pin(tokio::time::timeout(self.rules.header_time, tunnel.open()));
            let Ok(Ok(inner)) = opening.await else { return };
            (io, peer) = (inner, Peer::Tunnel);
        }
    }
}

struct TooMany;

impl Handler for TooMany {
    type Body = Full<Bytes>;

    async fn handle(self: Arc<Self>, request: Request<Incoming>, _: Peer) -> Response<Self::Body> {
        let detail = "This listener has as many connections as it allows (limits.connections, for the proxy). \
                      Reuse connections, or try again shortly.";
        let mut response = Problem::new(Code::Overloaded, detail)
            .into_reply_for(request.method() == Method::HEAD)
            .map(Full::new);
        response.headers_mut().insert(http::header::CONNECTION, http::HeaderValue::from_static("close"));
        response
    }
}
