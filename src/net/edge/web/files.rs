//! Answers a `GET` or a `HEAD` for a file.
//!
//! Whatever needs no bytes of the file is answered from the catalog, and spends no key.

use std::sync::Arc;
use std::time::SystemTime;

use axum::body::Body;
use axum::http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LAST_MODIFIED, LOCATION,
};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use tokio::time::timeout;

use super::reader::{self, Reader, Stop};
use super::target::{Path, Target};
use super::{Web, media};
use crate::net::http::conditions::Validators;
use crate::net::http::range::Selection;
use crate::net::http::response::{Refusal, send};
use crate::net::http::socket::Peer;

pub async fn answer(web: &Arc<Web>, request: &Parts, peer: &Peer) -> Result<Response, Refusal> {
    let edge = &web.edge;
    let path = Path::parse(request.uri.path());
    let path =
        path.ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, "the path leads nowhere"))?;
    if !path.is_served(edge.config.at_root) {
        return Err(Refusal::new(StatusCode::NOT_FOUND, "files are under /files/NAME"));
    }
    // An update may overtake a request before its first byte. It is then answered anew.
    let answering = async {
        loop {
            match answer_from(web, &path, request, peer).await {
                Ok(response) => return Ok(response),
                Err(Stop::Changed) => {}
                Err(Stop::Refused(refusal)) => return Err(refusal),
            }
        }
    };
    let late = || {
        Refusal::new(StatusCode::GATEWAY_TIMEOUT, "the file has not come yet; its fetch goes on")
    };
    match edge.stop.run_until_cancelled(timeout(edge.config.timeout, answering)).await {
        Some(answer) => answer.unwrap_or_else(|_| Err(late())),
        None => Err(Refusal::unavailable("the edge is shutting down")),
    }
}

async fn answer_from(
    web: &Arc<Web>,
    path: &Path,
    request: &Parts,
    peer: &Peer,
) -> Result<Response, Stop> {
    let config = &web.edge.config;
    let view = reader::view(web).await?;
    let index = match path.find(&view, config.at_root) {
        Target::File(index) => index,
        Target::Folder(path) => {
            let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            let moved = Refusal::new(StatusCode::MOVED_PERMANENTLY, "a folder's path ends with /");
            return Ok(([(LOCATION, path + &query)], moved).into_response());
        }
        Target::Missing => {
            return Ok(
                Refusal::new(StatusCode::NOT_FOUND, "the catalog has no such file").into_response()
            );
        }
    };
    let file = view.file(index);
    let headers = &request.headers;
    let size = file.size();
    let kind = [(CONTENT_TYPE, media::type_of(file.name().as_bytes()))];
    let validators = Validators {
        etag: format!("\"{}\"", hex::encode(file.blake3())),
        modified: view.modified(index),
    };

    let response = if let Some(status) = validators.verdict(headers) {
        (status, Body::empty()).into_response()
    } else {
        let ranged = validators.allow_range(headers);
        let selection = if ranged { Selection::of(headers, size) } else { Selection::Whole };
        let body = match selection.bytes(size) {
            None => None,
            Some(bytes) if request.method == Method::HEAD => Some(
                (kind, [(CONTENT_LENGTH, bytes.end - bytes.start)], Body::empty()).into_response(),
            ),
            Some(bytes) => {
                // The whole slot is fetched, however little of it is wanted.
                let reader = Reader::open(web, &view, index, &bytes, peer).await?;
                Some((kind, send(bytes, Box::new(reader))).into_response())
            }
        };
        selection.respond(size, body)
    };

    let status = response.status();
    let may_be_kept = status.is_success() || status == StatusCode::NOT_MODIFIED;
    let freshness = may_be_kept.then(|| match config.max_age.as_secs() {
        0 => [(CACHE_CONTROL, "no-cache".to_owned())],
        seconds => [(CACHE_CONTROL, format!("public, max-age={seconds}"))],
    });
    let date = |modified: SystemTime| httpdate::fmt_http_date(modified.min(SystemTime::now()));
    let modified = validators.modified.map(|modified| [(LAST_MODIFIED, date(modified))]);
    let always = [(ETAG, validators.etag), (ACCEPT_RANGES, "bytes".to_owned())];
    Ok((always, modified, freshness, response).into_response())
}
