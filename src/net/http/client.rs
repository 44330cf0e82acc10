//! Calls to one server over TLS, by hyper-util's client, with a bound on every wait.

use std::error::Error;
use std::io;
use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};
use std::pin::Pin;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderMap, Method, StatusCode, Uri, request};
use hyper::body::Incoming;
use hyper_rustls::{FixedServerNameResolver, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tower::timeout::TimeoutLayer;
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Layer, service_fn};

use super::STALL;
use crate::net::threads::blocking;

/// For the name's look-up, the connection and the handshake together.
const CONNECT: Duration = Duration::from_secs(10);
/// Well within the time for which a server keeps an idle connection.
const IDLE: Duration = Duration::from_secs(15);
/// How soon a long wait notices a host that has vanished.
const KEEPALIVE: Duration = Duration::from_secs(10);

type Connector = BoxCloneSyncService<Uri, MaybeHttpsStream<TokioIo<TcpStream>>, BoxError>;

pub struct Client {
    /// A host and a port.
    address: String,
    pool: legacy::Client<Connector, Body>,
}

impl Client {
    pub fn new(address: String, tls: ClientConfig) -> Self {
        // The usual resolver would panic if it were refused a thread.
        let look_up = |name: Name| blocking(move || (name.as_str(), 0).to_socket_addrs());
        let mut tcp = HttpConnector::new_with_resolver(service_fn(look_up));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_keepalive_interval(Some(KEEPALIVE));
        // The certificate is pinned, so the server's name is neither sent nor checked.
        let any_name = FixedServerNameResolver::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED).into());
        let https = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_only()
            .with_server_name_resolver(any_name)
            .enable_http1()
            .wrap_connector(tcp);
        let pool = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE)
            .build(Connector::new(TimeoutLayer::new(CONNECT).layer(https)));
        Self { address, pool }
    }

    pub fn head(&self, method: Method, path: &str) -> request::Builder {
        request::Builder::new().method(method).uri(format!("https://{}{path}", self.address))
    }

    /// `patience` is for the response's head.
    pub async fn call(
        &self,
        head: request::Builder,
        body: Bytes,
        patience: Duration,
    ) -> io::Result<Reply> {
        let request = head.body(Body::from(body)).map_err(io::Error::other)?;
        let response = timeout(patience, self.pool.request(request)).await?;
        let (head, body) = response.map_err(|error| root_cause(&error))?.into_parts();
        Ok(Reply { status: head.status, headers: head.headers, body, unread: Bytes::new() })
    }
}

/// The client's own words only say which step failed.
fn root_cause(mut error: &dyn Error) -> io::Error {
    while let Some(source) = error.source() {
        error = source;
    }
    io::Error::other(error.to_string())
}

/// A response whose body is still to come. Nothing here is sized by the length that it states.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    body: Incoming,
    unread: Bytes,
}

impl Reply {
    /// Up to `most` bytes, or none at the end.
    async fn next(&mut self, most: usize) -> io::Result<Bytes> {
        while self.unread.is_empty() {
            let frame = std::future::poll_fn(|cx| Pin::new(&mut self.body).poll_frame(cx));
            let Some(frame) = timeout(STALL, frame).await? else { break };
            self.unread = frame.map_err(io::Error::other)?.into_data().unwrap_or_default();
        }
        Ok(self.unread.split_to(most.min(self.unread.len())))
    }

    /// The next `len` bytes, or fewer at the end.
    pub async fn take(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < len {
            let chunk = self.next(len - bytes.len()).await?;
            if chunk.is_empty() {
                break;
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    /// The next `len` bytes, in the chunks that they came in.
    pub async fn exactly(&mut self, mut len: usize) -> io::Result<Vec<Bytes>> {
        let mut chunks = Vec::new();
        while len > 0 {
            let chunk = self.next(len).await?;
            if chunk.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            len -= chunk.len();
            chunks.push(chunk);
        }
        Ok(chunks)
    }

    /// The rest of the body, which is an error if it is over `most` bytes.
    pub async fn finish(mut self, most: usize) -> io::Result<Vec<u8>> {
        let bytes = self.take(most + 1).await?;
        if bytes.len() > most {
            return Err(io::Error::other("the response is too long"));
        }
        Ok(bytes)
    }
}
