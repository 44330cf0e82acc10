//! What an edge serves to its clients.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Router;
use axum::extract::State;
use axum::http::header::{ACCEPT_RANGES, ETAG, IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use percent_encoding::percent_decode_str;
use tokio::sync::watch;
use tokio::time::timeout;

use super::context::Context;
use super::fetcher::Fetcher;
use crate::net::http::range::{Selection, listed_tags};
use crate::net::http::response::{Refusal, Secrecy, binary_headers, send_file};
use crate::net::metrics;

#[derive(Clone)]
struct Shared {
    edge: Arc<Context>,
    /// `None` while the edge has no cache.
    fetchers: watch::Receiver<Option<Arc<Fetcher>>>,
}

pub fn router(edge: &Arc<Context>, fetchers: watch::Receiver<Option<Arc<Fetcher>>>) -> Router {
    Router::new()
        .route("/health", get(health))
        .route("/metrics", get(metrics_page))
        .route("/files/{*name}", get(file))
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "files are under /files/NAME"))
        .with_state(Shared { edge: Arc::clone(edge), fetchers })
}

async fn health(State(Shared { fetchers, .. }): State<Shared>) -> Result<&'static str, Refusal> {
    let fetcher = fetchers.borrow().clone();
    let fetcher = fetcher.ok_or_else(|| Refusal::unavailable("the edge has no cache yet"))?;
    if !fetcher.origin_answers.load(Ordering::Relaxed) {
        return Err(Refusal::unavailable("the origin does not answer"));
    }
    if fetcher.held.cache.catalog().layout().needs_keys() && fetcher.keys.left() == 0 {
        return Err(Refusal::unavailable("the edge is waiting for keys"));
    }
    Ok("ok\n")
}

async fn metrics_page(State(Shared { edge, fetchers }): State<Shared>) -> Response {
    let (m, keys) = (&edge.metrics, fetchers.borrow().as_ref().map(|fetcher| fetcher.keys.left()));
    let ignored = edge.receiver.as_ref().map_or(0, |receiver| receiver.ignored.get());
    metrics::page(
        "edge",
        &[
            ("keys_left", "Unspent keys.", keys.unwrap_or(0) as u64),
            ("refills_total", "Packs of keys imported.", m.refills.get()),
            ("requests_total", "Requests made of the origin.", m.requests.get()),
            ("broadcasts_total", "Broadcasts received whole.", m.broadcasts.get()),
            ("http_bytes_total", "Broadcast bytes that came over HTTP.", m.http_bytes.get()),
            ("multicast_bytes_total", "Those that came by multicast.", m.multicast_bytes.get()),
            ("bad_pieces_total", "Pieces without the announced hash.", m.bad_fragments.get()),
            ("ignored_packets_total", "Packets of none of this edge's broadcasts.", ignored),
        ],
    )
}

async fn file(
    State(Shared { edge, mut fetchers }): State<Shared>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    // A name is only ever compared with the catalog's, byte for byte. It never becomes a path.
    let encoded = uri.path().strip_prefix("/files/").unwrap_or_default();
    let name: Vec<u8> = percent_decode_str(encoded).collect();
    let answering = async {
        let usable = |fetcher: &Option<Arc<Fetcher>>| {
            fetcher.as_ref().is_some_and(|fetcher| !fetcher.held.retired.is_cancelled())
        };
        let mut may_retry = true;
        loop {
            let fetcher =
                fetchers.wait_for(usable).await.ok().and_then(|fetcher| fetcher.clone())?;
            let answer = answer(&fetcher, &name, &method, &headers).await;
            // The cache that takes a retired one's place gets one try too.
            if answer.is_ok()
                || !fetcher.held.retired.is_cancelled()
                || !std::mem::take(&mut may_retry)
            {
                return Some(answer);
            }
        }
    };
    match edge.stop.run_until_cancelled(timeout(edge.config.timeout, answering)).await {
        Some(Ok(Some(answer))) => answer,
        Some(Err(_)) => {
            Err(Refusal::new(StatusCode::GATEWAY_TIMEOUT, "the file has not come yet; ask again"))
        }
        Some(Ok(None)) | None => Err(Refusal::unavailable("the edge is shutting down")),
    }
}

/// Whatever needs no bytes of the file is answered from the catalog, and spends no key.
async fn answer(
    fetcher: &Arc<Fetcher>,
    name: &[u8],
    method: &Method,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let files = fetcher.held.cache.catalog().files();
    let index = files
        .binary_search_by(|file| file.name().as_bytes().cmp(name))
        .map_err(|_| Refusal::new(StatusCode::NOT_FOUND, "the catalog has no such file"))?;
    let (size, etag) = (files[index].size(), format!("\"{}\"", hex::encode(files[index].blake3())));

    let current = |tag: &str| tag == "*" || tag == etag;
    let weakly_current = |tag: &str| current(tag.strip_prefix("W/").unwrap_or(tag));
    let response = if headers.contains_key(IF_MATCH) && !listed_tags(headers, IF_MATCH).any(current)
    {
        StatusCode::PRECONDITION_FAILED.into_response()
    } else if listed_tags(headers, IF_NONE_MATCH).any(weakly_current) {
        StatusCode::NOT_MODIFIED.into_response()
    } else if method == Method::HEAD {
        binary_headers(size).into_response()
    } else {
        // The whole file is fetched, however little of it is wanted.
        let fetcher = Arc::clone(fetcher);
        let send = async move |bytes| match fetcher.file(index).await? {
            Some(file) => Ok(send_file(file, bytes, Secrecy::Public, Box::new(|_| ()))),
            None => {
                Err(Refusal::new(StatusCode::BAD_GATEWAY, "the fetch failed; the log says why"))
            }
        };
        Selection::of(headers, size, &etag).respond(size, send).await?
    };
    Ok(([(ETAG, etag), (ACCEPT_RANGES, "bytes".to_owned())], response).into_response())
}
