//! HTTP/1.1 with a bound on every wait.

pub mod client;
mod impatient;
pub mod range;
pub mod server;

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use axum::response::{IntoResponse, Response};

use super::runtime::blocking;

/// A transfer that makes no progress for this long is given up.
const STALL: Duration = Duration::from_secs(60);
const CHUNK_BYTES: u64 = 256 << 10;

/// A response that says why not, in one line.
pub struct Refusal(StatusCode, String);

impl Refusal {
    pub fn new(status: StatusCode, reason: impl Display) -> Self {
        Self(status, format!("{reason}\n"))
    }

    pub fn unavailable(reason: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let passing = self.0 == StatusCode::SERVICE_UNAVAILABLE;
        (self.0, passing.then_some([(RETRY_AFTER, "1")]), self.1).into_response()
    }
}

/// Streams bytes of a file. `sent` is told the size of each chunk, and is dropped with the body.
pub fn send_file(
    file: Arc<File>,
    bytes: Range<u64>,
    sent: impl Fn(u64) + Send + 'static,
) -> Response {
    let len = bytes.end - bytes.start;
    let chunks = futures_util::stream::try_unfold((bytes, sent), move |(bytes, sent)| {
        let file = Arc::clone(&file);
        async move {
            let (start, len) = (bytes.start, CHUNK_BYTES.min(bytes.end - bytes.start));
            if len == 0 {
                return io::Result::Ok(None);
            }
            let mut chunk = vec![0; len as usize];
            let chunk = blocking(move || file.read_exact_at(&mut chunk, start).map(|()| chunk));
            let chunk = chunk.await?;
            sent(len);
            Ok(Some((chunk, (start + len..bytes.end, sent))))
        }
    });
    (binary_headers(len), Body::from_stream(chunks)).into_response()
}

pub fn binary_headers(len: u64) -> [(axum::http::HeaderName, String); 2] {
    [(CONTENT_LENGTH, len.to_string()), (CONTENT_TYPE, "application/octet-stream".to_owned())]
}
