//! Responses that both the origin and the edge give.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use zeroize::Zeroizing;

use crate::net::runtime::blocking;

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
        let temporary = self.0 == StatusCode::SERVICE_UNAVAILABLE;
        (self.0, temporary.then_some([(RETRY_AFTER, "1")]), self.1).into_response()
    }
}

/// Whether a body must be wiped from memory once it is sent.
#[derive(Clone, Copy)]
pub enum Secrecy {
    Public,
    Secret,
}

/// Streams bytes of a file. `sent` is told the size of each chunk, and is dropped with the body.
pub fn send_file(
    file: Arc<File>,
    bytes: Range<u64>,
    secrecy: Secrecy,
    sent: Box<dyn Fn(u64) + Send>,
) -> Response {
    let len = bytes.end - bytes.start;
    let chunks = futures_util::stream::try_unfold((bytes, sent), move |(bytes, sent)| {
        let file = Arc::clone(&file);
        async move {
            let (start, len) = (bytes.start, CHUNK_BYTES.min(bytes.end - bytes.start));
            if len == 0 {
                return io::Result::Ok(None);
            }
            let buffer = vec![0; len as usize];
            let chunk = blocking(move || read_chunk(&file, start, buffer, secrecy)).await?;
            sent(len);
            Ok(Some((chunk, (start + len..bytes.end, sent))))
        }
    });
    (binary_headers(len), Body::from_stream(chunks)).into_response()
}

/// Over TLS a chunk is the only plain copy of its bytes: hyper queues it as it is, and rustls
/// encrypts its own copy in place.
fn read_chunk(file: &File, start: u64, mut buffer: Vec<u8>, secrecy: Secrecy) -> io::Result<Bytes> {
    let read = file.read_exact_at(&mut buffer, start);
    let chunk = match secrecy {
        Secrecy::Public => Bytes::from(buffer),
        Secrecy::Secret => Bytes::from_owner(Zeroizing::new(buffer)),
    };
    read.map(|()| chunk)
}

pub fn binary_headers(len: u64) -> [(HeaderName, String); 2] {
    [(CONTENT_LENGTH, len.to_string()), (CONTENT_TYPE, "application/octet-stream".to_owned())]
}

pub fn json(text: impl Into<Bytes>) -> Response {
    ([(CONTENT_TYPE, "application/json")], text.into()).into_response()
}
