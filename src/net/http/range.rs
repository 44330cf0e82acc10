//! Byte ranges, as in RFC 9110.

use std::ops::Range;

use axum::body::Body;
use axum::http::header::{CONTENT_RANGE, RANGE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};

use super::response::{Chunks, send};

/// What a request selects of a representation.
#[derive(PartialEq, Debug)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

impl Selection {
    /// A header that is malformed or lists several ranges is ignored, as the standard allows.
    pub fn of(headers: &HeaderMap, size: u64) -> Self {
        let range = headers.get(RANGE).and_then(|value| value.to_str().ok());
        range.and_then(|range| Self::parse(range, size)).unwrap_or(Self::Whole)
    }

    fn parse(header: &str, size: u64) -> Option<Self> {
        let (unit, range) = header.split_once('=')?;
        if !unit.eq_ignore_ascii_case("bytes") {
            return None;
        }
        let number = |digits: &str| {
            let sound = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
            sound.then(|| digits.parse().unwrap_or(u64::MAX))
        };
        let bytes = match range.trim().split_once('-')? {
            // No Content-Range can describe the end of an empty file.
            ("", suffix) if size == 0 && number(suffix)? > 0 => return None,
            ("", suffix) => size.saturating_sub(number(suffix)?)..size,
            (first, "") => number(first)?..size,
            (first, last) if number(first)? > number(last)? => return None,
            (first, last) => number(first)?..size.min(number(last)?.saturating_add(1)),
        };
        Some(if bytes.is_empty() { Self::Unsatisfiable } else { Self::Part(bytes) })
    }

    /// The bytes that are to be sent, if any are.
    pub fn bytes(&self, size: u64) -> Option<Range<u64>> {
        match self {
            Self::Whole => Some(0..size),
            Self::Part(bytes) => Some(bytes.clone()),
            Self::Unsatisfiable => None,
        }
    }

    /// Responds with those bytes of `chunks`.
    pub fn send(&self, size: u64, chunks: impl Chunks) -> Response {
        self.respond(size, self.bytes(size).map(|bytes| send(bytes, Box::new(chunks))))
    }

    /// `body` is the response for those bytes.
    pub fn respond(&self, size: u64, body: Option<Response>) -> Response {
        let stating = |range: &str| [(CONTENT_RANGE, format!("bytes {range}/{size}"))];
        match (self, body) {
            (Self::Whole, Some(body)) => body,
            (Self::Part(bytes), Some(body)) => {
                let range = stating(&format!("{}-{}", bytes.start, bytes.end - 1));
                (StatusCode::PARTIAL_CONTENT, range, body).into_response()
            }
            _ => (StatusCode::RANGE_NOT_SATISFIABLE, stating("*"), Body::empty()).into_response(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Selection::{self, Part, Unsatisfiable};

    #[test]
    fn ranges_are_read_as_the_standard_says() {
        for (header, size, expected) in [
            ("bytes=0-0", 10, Some(Part(0..1))),
            ("Bytes=2-9", 10, Some(Part(2..10))),
            ("bytes=2-99999999999999999999999", 10, Some(Part(2..10))),
            ("bytes=9-", 10, Some(Part(9..10))),
            ("bytes=-3", 10, Some(Part(7..10))),
            ("bytes=-30", 10, Some(Part(0..10))),
            ("bytes=10-", 10, Some(Unsatisfiable)),
            ("bytes=11-12", 10, Some(Unsatisfiable)),
            ("bytes=-0", 10, Some(Unsatisfiable)),
            ("bytes=0-", 0, Some(Unsatisfiable)),
            ("bytes=-1", 0, None),
            ("bytes=5-4", 10, None),
            ("bytes=0-1,3-4", 10, None),
            ("bytes=+1-2", 10, None),
            ("bytes=-", 10, None),
            ("lines=1-2", 10, None),
        ] {
            assert_eq!(Selection::parse(header, size), expected, "{header}");
        }
    }
}
