//! Hands a response's body to the engine, which reads it on a thread that may block.

use std::io::{self, Read};
use std::pin::pin;

use axum::body::Bytes;
use futures_util::future::{Either, select};
use tokio::sync::mpsc;

use super::client::Reply;
use crate::net::runtime::blocking;
use crate::storage::Source;

/// How many chunks may wait for the reader.
const QUEUED_CHUNKS: usize = 4;

/// A body that has yet to be read.
pub struct Download {
    pub reply: Reply,
    /// What errors call it.
    pub label: &'static str,
    /// Reading fails if it goes on past this.
    pub most_bytes: u64,
}

impl Download {
    /// If the future is dropped, the source fails at once, so `read` does not linger.
    pub async fn read<T: Send + 'static>(
        self,
        read: impl FnOnce(Source) -> T + Send + 'static,
    ) -> T {
        let (sender, chunks) = mpsc::channel(QUEUED_CHUNKS);
        let source =
            Source::stream(self.label, Reader { chunks, unread: Bytes::new(), ended: false });
        match select(pin!(self.forward(sender)), pin!(blocking(|| read(source)))).await {
            Either::Left(((), reading)) => reading.await,
            Either::Right((value, _)) => value,
        }
    }

    /// The last that it sends is an error, or an empty chunk for the end.
    async fn forward(mut self, chunks: mpsc::Sender<io::Result<Bytes>>) {
        loop {
            let chunk = self.reply.next(usize::MAX).await.and_then(|chunk| {
                let left = self.most_bytes.checked_sub(chunk.len() as u64);
                self.most_bytes = left.ok_or_else(Reply::too_long)?;
                Ok(chunk)
            });
            let last = !chunk.as_ref().is_ok_and(|chunk| !chunk.is_empty());
            if chunks.send(chunk).await.is_err() || last {
                return;
            }
        }
    }
}

struct Reader {
    chunks: mpsc::Receiver<io::Result<Bytes>>,
    unread: Bytes,
    ended: bool,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() && !self.ended {
            self.unread = self.chunks.blocking_recv().ok_or(io::ErrorKind::ConnectionAborted)??;
            self.ended = self.unread.is_empty();
        }
        let chunk = self.unread.split_to(buffer.len().min(self.unread.len()));
        buffer[..chunk.len()].copy_from_slice(&chunk);
        Ok(chunk.len())
    }
}
