//! A server's connection. It gives up on a peer who has stopped reading, and has the kernel send
//! mapped bytes straight from their file.
//!
//! hyper passes a body's bytes on by reference. When they turn out to lie in the mapping that the
//! response has named, they go by `sendfile`. Otherwise they are written as usual, so the client
//! gets the same bytes either way.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use super::mapped::MappedFile;
use crate::net::system::locked;

/// The Ethernet, IP and TCP headers of a packet, and what a packet carries beside them.
const HEADER_BYTES: u64 = 66;
const SEGMENT_BYTES: u64 = 1448;
/// Opening and closing a connection take so many packets of ours.
const BARE_PACKETS: u64 = 3;

/// The other end of a connection. Each request has it among its extensions.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    sending: Arc<Mutex<Weak<MappedFile>>>,
}

impl Peer {
    /// Says that bytes of this file are about to be sent.
    pub fn expect(&self, file: &Arc<MappedFile>) {
        *locked(&self.sending) = Arc::downgrade(file);
    }
}

pub struct Socket {
    stream: TcpStream,
    pub peer: Peer,
    patience: Duration,
    /// An estimate, since the system cuts the packets.
    wire_bytes: Counter,
    /// Runs while a write is blocked.
    blocked: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub fn new(
        stream: std::net::TcpStream,
        patience: Duration,
        wire_bytes: Counter,
    ) -> io::Result<Self> {
        wire_bytes.inc_by(BARE_PACKETS * HEADER_BYTES);
        let _ = stream.set_nodelay(true);
        let peer =
            Peer { address: stream.peer_addr()?.ip().to_canonical(), sending: Arc::default() };
        Ok(Self { stream: TcpStream::from_std(stream)?, peer, patience, wire_bytes, blocked: None })
    }

    /// Whether the peer begins with a word such as `GET`, as TLS never does.
    pub async fn speaks_plain_http(&self) -> bool {
        let mut first = [0];
        self.stream.peek(&mut first).await.is_ok() && first[0].is_ascii_uppercase()
    }

    fn poll_send(
        &mut self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        #[cfg(target_os = "linux")]
        if let Some(sent) = self.poll_send_file(context, slices) {
            return sent;
        }
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    /// `None` if the slices are better written as they are.
    #[cfg(target_os = "linux")]
    fn poll_send_file(
        &self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Option<Poll<io::Result<usize>>> {
        use rustix::net::SendFlags;

        /// Fewer bytes are not worth a second system call.
        const WORTH_IT: usize = 16 << 10;

        let mapped = locked(&self.peer.sending).upgrade()?;
        let is_mapped = |slice: &IoSlice| slice.len() >= WORTH_IT && mapped.locate(slice).is_some();
        let first = slices.first()?;
        let place = slices.iter().take(2).position(is_mapped)?;
        let send = || match mapped.locate(first).filter(|_| place == 0) {
            Some((file, mut offset)) => {
                rustix::fs::sendfile(&self.stream, file, Some(&mut offset), first.len())
            }
            // The response's head waits to share a packet with its body.
            None => rustix::net::send(&self.stream, first, SendFlags::MORE | SendFlags::NOSIGNAL),
        };
        loop {
            match self.stream.poll_write_ready(context) {
                Poll::Ready(Ok(())) => {}
                other => return Some(other.map_ok(|()| 0)),
            }
            match self.stream.try_io(tokio::io::Interest::WRITABLE, || Ok(send()?)) {
                Ok(sent @ 1..) => return Some(Poll::Ready(Ok(sent))),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // Some file systems cannot. Any other error will come again.
                Ok(0) | Err(_) => return None,
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if let Poll::Ready(result) = this.poll_send(context, slices) {
            this.blocked = None;
            let written = *result.as_ref().unwrap_or(&0) as u64;
            this.wire_bytes.inc_by(written + written.div_ceil(SEGMENT_BYTES) * HEADER_BYTES);
            return Poll::Ready(result);
        }
        let timer = this.blocked.get_or_insert_with(|| Box::pin(sleep(this.patience)));
        timer.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[test]
    fn a_write_that_nobody_reads_times_out() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let _far = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let near = listener.accept().unwrap().0;
        let _entered = runtime.enter();
        near.set_nonblocking(true).unwrap();
        let mut stream = Socket::new(near, Duration::from_millis(100), Counter::default()).unwrap();
        runtime.block_on(stream.write_all(&[0; 16])).unwrap();
        let blocked = runtime.block_on(stream.write_all(&vec![0; 64 << 20]));
        assert_eq!(blocked.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
