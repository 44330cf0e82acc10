//! Byte ranges and entity tags, as in RFC 9110.

use std::ops::Range;

use axum::http::header::{CONTENT_RANGE, IF_RANGE, RANGE};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};

/// What a request selects of a representation.
#[derive(PartialEq, Debug)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

impl Selection {
    /// A header that is malformed or lists several ranges is ignored, as the standard allows.
    pub fn of(headers: &HeaderMap, size: u64, etag: &str) -> Self {
        let current = headers.get(IF_RANGE).is_none_or(|tag| tag == etag);
        let range = headers.get(RANGE).filter(|_| current).and_then(|value| value.to_str().ok());
        range.and_then(|range| Self::parse(range, size)).unwrap_or(Self::Whole)
    }

    fn parse(header: &str, size: u64) -> Option<Self> {
        let (_, range) =
            header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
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

    /// `send` makes the response for the chosen bytes, and is not called if there are none.
    pub async fn respond<E>(
        self,
        size: u64,
        send: impl AsyncFnOnce(Range<u64>) -> Result<Response, E>,
    ) -> Result<Response, E> {
        let stating = |range: &str| [(CONTENT_RANGE, format!("bytes {range}/{size}"))];
        Ok(match self {
            Self::Whole => send(0..size).await?,
            Self::Part(bytes) => {
                let range = stating(&format!("{}-{}", bytes.start, bytes.end - 1));
                (StatusCode::PARTIAL_CONTENT, range, send(bytes).await?).into_response()
            }
            Self::Unsatisfiable => {
                (StatusCode::RANGE_NOT_SATISFIABLE, stating("*")).into_response()
            }
        })
    }
}

/// The entity tags that a conditional header lists.
pub fn listed_tags(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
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
