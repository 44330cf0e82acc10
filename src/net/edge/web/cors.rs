//! Lets pages of other origins read the files.

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, ALLOW,
    ORIGIN, VARY,
};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};

/// A player that seeks needs these, and a script cannot read them otherwise.
const EXPOSED: &str = "Accept-Ranges, Content-Length, Content-Range, Date, ETag";

/// The answer to `OPTIONS`, if any origin is `allowed`.
pub fn preflight(allowed: &[String], request: &Parts) -> Option<Response> {
    if request.method != Method::OPTIONS || allowed.is_empty() {
        return None;
    }
    let headers = request.headers.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    let fixed = [
        (ALLOW, "GET, HEAD, OPTIONS"),
        (ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
        (ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    let headers = headers.map(|headers| [(ACCESS_CONTROL_ALLOW_HEADERS, headers)]);
    Some((StatusCode::NO_CONTENT, fixed, headers, ()).into_response())
}

pub fn allow(allowed: &[String], request: &HeaderMap, response: &mut HeaderMap) {
    let origin = if allowed.iter().any(|origin| origin == "*") {
        Some(HeaderValue::from_static("*"))
    } else {
        // A shared cache must not give one origin the answer that another got.
        if !allowed.is_empty() {
            response.insert(VARY, HeaderValue::from_static("Origin"));
        }
        let is_allowed = |origin: &&HeaderValue| {
            allowed.iter().any(|it| it.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
        };
        request.get(ORIGIN).filter(is_allowed).cloned()
    };
    if let Some(origin) = origin {
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    }
}
