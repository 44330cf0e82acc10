//! Responses that both the origin and the edge give.

use std::fmt::Display;
use std::io;
use std::ops::Range;

use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;

/// A response that says why not, in one line of plain text.
#[derive(Clone)]
pub struct Refusal {
    status: StatusCode,
    reason: String,
    is_passing: bool,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl Display) -> Self {
        Self { status, reason: format!("{reason}\n"), is_passing: false }
    }

    /// For something that will pass by itself. Only this has the header `Retry-After`.
    pub fn unavailable(reason: impl Display) -> Self {
        Self { is_passing: true, ..Self::failed(reason) }
    }

    /// For something that has to be mended.
    pub fn failed(reason: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let retry = self.is_passing.then_some([(RETRY_AFTER, "1")]);
        (self.status, retry, [(X_CONTENT_TYPE_OPTIONS, "nosniff")], self.reason).into_response()
    }
}

/// Where a response's bytes come from. It is dropped with the body.
pub trait Chunks: Send + 'static {
    /// Some of these bytes, from their start on. An error breaks the connection.
    fn next(&mut self, bytes: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>>;
}

/// A response that states its length, so that no client takes a part for the whole.
pub fn send(bytes: Range<u64>, chunks: Box<dyn Chunks>) -> Response {
    let len = bytes.end - bytes.start;
    let body = futures_util::stream::try_unfold((bytes, chunks), async |(bytes, mut chunks)| {
        if bytes.is_empty() {
            return io::Result::Ok(None);
        }
        let chunk = chunks.next(bytes.clone()).await?;
        let rest = bytes.start + chunk.len() as u64..bytes.end;
        Ok(Some((chunk, (rest, chunks))))
    });
    let kind = [(CONTENT_TYPE, "application/octet-stream")];
    (kind, [(CONTENT_LENGTH, len)], Body::from_stream(body)).into_response()
}

pub fn json(text: impl Into<Bytes>) -> Response {
    ([(CONTENT_TYPE, "application/json")], text.into()).into_response()
}

pub fn json_of(value: &impl serde::Serialize) -> Response {
    json(serde_json::to_vec(value).expect("the protocol has only plain fields"))
}
