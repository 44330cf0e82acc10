//! Conditional requests, in the order of RFC 9110, section 13.2.2.

use std::time::SystemTime;

use axum::http::header::{
    IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
};
use axum::http::{HeaderMap, HeaderName, StatusCode};

/// What tells one version of a file from another.
pub struct Validators {
    /// A strong entity tag, with its quotes.
    pub etag: String,
    /// In whole seconds.
    pub modified: Option<SystemTime>,
}

impl Validators {
    /// The status of a `GET` or a `HEAD` whose conditions leave nothing to send.
    pub fn verdict(&self, headers: &HeaderMap) -> Option<StatusCode> {
        let is_newer =
            |name| self.modified.zip(date(headers, name)).map(|(own, given)| own > given);
        let is_current = |tag: &str| tag == "*" || tag == self.etag;
        let is_weakly_current = |tag: &str| is_current(tag.strip_prefix("W/").unwrap_or(tag));

        let has_moved = lists(headers, IF_MATCH, is_current).map(|listed| !listed);
        if has_moved.or_else(|| is_newer(IF_UNMODIFIED_SINCE)) == Some(true) {
            return Some(StatusCode::PRECONDITION_FAILED);
        }
        let is_known = lists(headers, IF_NONE_MATCH, is_weakly_current);
        let is_known = is_known.or_else(|| is_newer(IF_MODIFIED_SINCE).map(|newer| !newer));
        (is_known == Some(true)).then_some(StatusCode::NOT_MODIFIED)
    }

    /// Whether a range is of the version that the client has the rest of.
    pub fn allow_range(&self, headers: &HeaderMap) -> bool {
        let is_its_date = || self.modified.is_some_and(|own| date(headers, IF_RANGE) == Some(own));
        headers.get(IF_RANGE).is_none_or(|given| *given == *self.etag || is_its_date())
    }
}

/// Whether a header lists such an entity tag, or `None` without the header.
fn lists(headers: &HeaderMap, name: HeaderName, fits: impl Fn(&str) -> bool) -> Option<bool> {
    let lines = headers.get_all(&name).into_iter().filter_map(|value| value.to_str().ok());
    let mut tags = lines.flat_map(|line| line.split(',')).map(str::trim);
    headers.contains_key(&name).then(|| tags.any(fits))
}

/// A header that is not exactly one date counts as absent.
fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let mut values = headers.get_all(name).into_iter();
    let only = values.next().filter(|_| values.next().is_none())?;
    httpdate::parse_http_date(only.to_str().ok()?).ok()
}
