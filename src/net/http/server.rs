//! Accepts connections, within bounds, until it is stopped.

use std::net::{self, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::STALL;
use super::write_timeout::WriteTimeout;
use crate::net::error::{Error, Result};
use crate::net::retry::{AttemptError, Backoff};
use crate::net::runtime::EventLoops;

const CONNECTIONS: u32 = 4096;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a request's head, and so also for a connection that is idle.
const HEAD: Duration = Duration::from_secs(30);
/// Enough for the longest name with every byte percent-encoded.
const BUFFER_BYTES: usize = 64 << 10;
/// How long responses that are under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(5);

pub struct Server {
    listener: net::TcpListener,
    pub address: SocketAddr,
}

impl Server {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let bound = net::TcpListener::bind(address).and_then(|listener| {
            listener.set_nonblocking(true)?;
            Ok(Self { address: listener.local_addr()?, listener })
        });
        bound.map_err(|cause| Error::Listen { address, cause })
    }

    /// Serves until `stop` is cancelled, which it does itself if it cannot begin.
    pub async fn run(
        self,
        routes: Router,
        tls: Option<TlsAcceptor>,
        stop: &CancellationToken,
    ) -> Result<()> {
        let (Self { listener, address }, _stop_the_rest) = (self, stop.drop_guard_ref());
        let listener =
            TcpListener::from_std(listener).map_err(|cause| Error::Listen { address, cause })?;
        let (permits, mut loops) =
            (Arc::new(Semaphore::new(CONNECTIONS as usize)), EventLoops::new());
        let accepting = async {
            while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
                let serving =
                    serve(accept(&listener).await, routes.clone(), tls.clone(), stop.clone());
                loops.spawn(Box::pin(async move {
                    serving.await;
                    drop(permit);
                }));
            }
        };
        stop.run_until_cancelled(accepting).await;
        drop(listener);
        let _ = timeout(GRACE, permits.acquire_many(CONNECTIONS)).await;
        Ok(())
    }
}

/// The connection belongs to no event loop yet.
async fn accept(listener: &TcpListener) -> net::TcpStream {
    let mut backoff = Backoff::default();
    loop {
        match listener.accept().await.and_then(|(stream, _)| stream.into_std()) {
            Ok(stream) => return stream,
            Err(error) => backoff.after(&AttemptError::cannot("accept a connection")(error)).await,
        }
    }
}

async fn serve(
    stream: net::TcpStream,
    routes: Router,
    tls: Option<TlsAcceptor>,
    stop: CancellationToken,
) {
    let _ = stream.set_nodelay(true);
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let stream = WriteTimeout::new(stream, STALL);
    let Some(tls) = tls else { return serve_http(Box::new(stream), routes, stop).await };
    let handshake = timeout(HANDSHAKE, tls.accept(stream));
    if let Some(Ok(Ok(stream))) = stop.run_until_cancelled(handshake).await {
        serve_http(Box::new(stream), routes, stop).await;
    }
}

/// Plain or encrypted. As a trait object, it has hyper's server compiled once for both.
trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// A connection's errors are not logged: they are the peer's, and their text could quote it.
async fn serve_http(stream: Box<dyn Stream>, routes: Router, stop: CancellationToken) {
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD)
            .max_buf_size(BUFFER_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes))
    );
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
