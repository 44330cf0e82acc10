//! Accepts connections, within bounds, until it is stopped.

use std::net::{self, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_LENGTH;
use axum::response::Response;
use futures_util::TryFutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use prometheus_client::metrics::counter::Counter;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::STALL;
use super::response::Refusal;
use super::socket::{Peer, Socket};
use crate::net::error::{Error, Result};
use crate::net::retry::{AttemptError, Backoff};
use crate::net::threads;

const CONNECTIONS: u32 = 4096;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a request's head, and so also for a connection that is idle.
const HEAD: Duration = Duration::from_secs(30);
/// Enough for the longest name with every byte percent-encoded.
const BUFFER_BYTES: usize = 64 << 10;
/// How long responses that are under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(5);

const ONLY_TLS: &str = "this port speaks TLS; use https://, and origin.crt as the certificate";

pub struct Server {
    listener: net::TcpListener,
    pub address: SocketAddr,
    /// About what its connections have sent, with every header.
    pub wire_bytes: Counter,
}

impl Server {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let bound = net::TcpListener::bind(address).and_then(|listener| {
            // The standard library's backlog of 128 would drop some of a burst of clients.
            socket2::SockRef::from(&listener).listen(CONNECTIONS as i32)?;
            listener.set_nonblocking(true)?;
            Ok(Self { address: listener.local_addr()?, listener, wire_bytes: Counter::default() })
        });
        bound.map_err(|cause| Error::Listen { address, cause })
    }

    /// Serves until `stop` is cancelled, which it does itself if it cannot begin.
    pub async fn run(
        self,
        routes: Router,
        tls: Option<watch::Receiver<TlsAcceptor>>,
        stop: &CancellationToken,
    ) -> Result<()> {
        let Self { listener, address, wire_bytes } = self;
        let _stop_the_rest = stop.drop_guard_ref();
        let listener =
            TcpListener::from_std(listener).map_err(|cause| Error::Listen { address, cause })?;
        let permits = Arc::new(Semaphore::new(CONNECTIONS as usize));
        let runtime = threads::serving();
        let accepting = async {
            while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
                let stream = accept(&listener).await;
                let tls = tls.as_ref().map(|tls| tls.borrow().clone());
                let serving = serve(stream, routes.clone(), tls, wire_bytes.clone(), stop.clone());
                runtime.spawn(async move {
                    serving.await;
                    drop(permit);
                });
            }
        };
        stop.run_until_cancelled(accepting).await;
        drop(listener);
        let _ = timeout(GRACE, permits.acquire_many(CONNECTIONS)).await;
        Ok(())
    }
}

/// The connection belongs to no runtime yet.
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
    wire_bytes: Counter,
    stop: CancellationToken,
) {
    let Ok(socket) = Socket::new(stream, STALL, wire_bytes) else { return };
    let peer = socket.peer.clone();
    let is_plain = tls.is_none();
    let opening = async {
        let Some(tls) = tls else { return Some((Box::new(socket) as Box<dyn Stream>, routes)) };
        if socket.speaks_plain_http().await {
            let refusal = || Refusal::new(StatusCode::BAD_REQUEST, ONLY_TLS);
            return Some((Box::new(socket), Router::new().fallback(async move || refusal())));
        }
        Some((Box::new(tls.accept(socket).await.ok()?), routes))
    };
    let opened = stop.run_until_cancelled(timeout(HANDSHAKE, opening)).await;
    let Some(Ok(Some((stream, routes)))) = opened else { return };
    // Some of an edge's clients close their half after the request. An edge that does so is gone.
    serve_http(stream, peer, is_plain, routes, stop).await;
}

/// Plain or encrypted. As a trait object, it has hyper's server compiled once for both.
trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// A connection's errors are not logged: they are the peer's, and their text could quote it.
async fn serve_http(
    stream: Box<dyn Stream>,
    peer: Peer,
    allows_half_close: bool,
    routes: Router,
    stop: CancellationToken,
) {
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(peer.clone());
        routes.call(request).map_ok(without_false_length)
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD)
            .max_buf_size(BUFFER_BYTES)
            .half_close(allows_half_close)
            .serve_connection(TokioIo::new(stream), service)
    );
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

/// The router gives every empty body a length of 0, which is false for these statuses. hyper leaves
/// it out again for `GET`, but not for `HEAD`.
fn without_false_length(mut response: Response) -> Response {
    if matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        response.headers_mut().remove(CONTENT_LENGTH);
    }
    response
}
