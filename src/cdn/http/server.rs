//! Accepts connections, within bounds, until it is stopped.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::STALL;
use super::impatient::Impatient;
use crate::cdn::runtime::Backoff;
use crate::cli::{Failure, Outcome};

const CONNECTIONS: u32 = 4096;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a request's head, and so also for a connection that is idle.
const HEAD: Duration = Duration::from_secs(30);
/// Enough for the longest name with every byte percent-encoded.
const BUFFER_BYTES: usize = 64 << 10;
/// How long responses that are under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(5);

pub struct Server {
    listener: TcpListener,
    pub address: SocketAddr,
}

impl Server {
    pub async fn bind(address: SocketAddr) -> Outcome<Self> {
        let failed = || Failure::cannot(format!("listen on {address} (see --bind and --port)"));
        let listener = TcpListener::bind(address).await.map_err(failed())?;
        Ok(Self { address: listener.local_addr().map_err(failed())?, listener })
    }

    pub async fn run(self, routes: Router, tls: Option<TlsAcceptor>, stop: CancellationToken) {
        let places = Arc::new(Semaphore::new(CONNECTIONS as usize));
        let accepting = async {
            let mut backoff = Backoff::default();
            while let Ok(place) = Arc::clone(&places).acquire_owned().await {
                let stream = match self.listener.accept().await {
                    Ok((stream, _)) => stream,
                    Err(error) => {
                        backoff.after(&Failure::cannot("accept a connection")(error)).await;
                        continue;
                    }
                };
                backoff = Backoff::default();
                let _ = stream.set_nodelay(true);
                let stream = Impatient::new(stream, STALL);
                let (routes, tls, stop) = (routes.clone(), tls.clone(), stop.clone());
                tokio::spawn(async move {
                    let _place = place;
                    let Some(tls) = tls else { return converse(stream, routes, stop).await };
                    let handshake = timeout(HANDSHAKE, tls.accept(stream));
                    if let Some(Ok(Ok(stream))) = stop.run_until_cancelled(handshake).await {
                        converse(stream, routes, stop).await;
                    }
                });
            }
        };
        stop.run_until_cancelled(accepting).await;
        drop(self);
        let _ = timeout(GRACE, places.acquire_many(CONNECTIONS)).await;
    }
}

/// A connection's errors are not logged: they are the peer's, and their text could quote it.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    routes: Router,
    stop: CancellationToken,
) {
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
