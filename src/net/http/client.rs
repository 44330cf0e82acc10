//! Calls to one server over TLS, over connections that are used again.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes, HttpBody};
use axum::http::header::HOST;
use axum::http::{HeaderMap, StatusCode, request};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::STALL;
use crate::net::runtime::blocking;
use crate::net::system::locked;

const CONNECT: Duration = Duration::from_secs(10);
/// Well within the time for which a server keeps an idle connection.
const IDLE: Duration = Duration::from_secs(15);
/// How soon a long wait notices a host that has vanished.
const KEEPALIVE: Duration = Duration::from_secs(10);

type IdleConnections = Arc<Mutex<Vec<(SendRequest<Body>, Instant)>>>;

pub struct Client {
    /// A host and a port.
    address: String,
    tls: TlsConnector,
    idle: IdleConnections,
}

impl Client {
    pub fn new(address: String, tls: TlsConnector) -> Self {
        Self { address, tls, idle: IdleConnections::default() }
    }

    /// `patience` is for the response's head.
    pub async fn call(
        &self,
        request: request::Builder,
        body: Bytes,
        patience: Duration,
    ) -> io::Result<Reply> {
        let request = request.header(HOST, &self.address).body(Body::from(body));
        let request = request.map_err(io::Error::other)?;
        let mut connection = timeout(CONNECT, self.connection()).await??;
        let response = timeout(patience, connection.send_request(request)).await?;
        let (head, body) = response.map_err(io::Error::other)?.into_parts();
        let lease = Some((connection, Arc::clone(&self.idle)));
        Ok(Reply { status: head.status, headers: head.headers, body, unread: Bytes::new(), lease })
    }

    async fn connection(&self) -> io::Result<SendRequest<Body>> {
        loop {
            let Some((mut connection, since)) = locked(&self.idle).pop() else { break };
            if since.elapsed() < IDLE && connection.ready().await.is_ok() {
                return Ok(connection);
            }
        }
        let stream = TcpStream::connect(&self.look_up().await?[..]).await?;
        stream.set_nodelay(true)?;
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
        SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
        let name = ServerName::from(stream.peer_addr()?.ip());
        let stream = TokioIo::new(self.tls.connect(name, stream).await?);
        let (sender, connection) = handshake(stream).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        Ok(sender)
    }

    /// Tokio would do this on its own blocking pool.
    async fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = self.address.parse() {
            return Ok(vec![address]);
        }
        let name = self.address.clone();
        blocking(move || name.to_socket_addrs().map(Iterator::collect)).await
    }
}

/// A response whose body is still to come.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    body: Incoming,
    unread: Bytes,
    /// The connection, which is used again after the body's end.
    lease: Option<(SendRequest<Body>, IdleConnections)>,
}

impl Reply {
    /// Up to `most` bytes, or none at the end.
    pub async fn next(&mut self, most: usize) -> io::Result<Bytes> {
        while self.unread.is_empty() {
            let frame = std::future::poll_fn(|cx| Pin::new(&mut self.body).poll_frame(cx));
            let Some(frame) = timeout(STALL, frame).await? else {
                if let Some((connection, idle)) = self.lease.take() {
                    locked(&idle).push((connection, Instant::now()));
                }
                break;
            };
            self.unread = frame.map_err(io::Error::other)?.into_data().unwrap_or_default();
        }
        Ok(self.unread.split_to(most.min(self.unread.len())))
    }

    /// The next `len` bytes, or fewer at the end.
    pub async fn take(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < len {
            match self.next(len - bytes.len()).await? {
                chunk if chunk.is_empty() => break,
                chunk => bytes.extend_from_slice(&chunk),
            }
        }
        Ok(bytes)
    }

    /// The next `len` bytes, in the chunks that they came in.
    pub async fn exactly(&mut self, mut len: usize) -> io::Result<Vec<Bytes>> {
        let mut chunks = Vec::new();
        while len > 0 {
            let chunk = Some(self.next(len).await?).filter(|chunk| !chunk.is_empty());
            let chunk = chunk.ok_or(io::ErrorKind::UnexpectedEof)?;
            len -= chunk.len();
            chunks.push(chunk);
        }
        Ok(chunks)
    }

    /// The rest of the body, which is an error if it is over `most` bytes.
    pub async fn finish(mut self, most: usize) -> io::Result<Vec<u8>> {
        let bytes = self.take(most + 1).await?;
        if bytes.len() > most {
            return Err(Self::too_long());
        }
        Ok(bytes)
    }

    /// Has the connection closed after this body, so that the buffers which held it are freed.
    pub fn close_afterwards(&mut self) {
        if let Some((_, idle)) = &mut self.lease {
            *idle = IdleConnections::default();
        }
    }

    pub fn too_long() -> io::Error {
        io::Error::other("the response is too long")
    }
}
