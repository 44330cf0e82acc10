//! The origin's side of the protocol.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Router;
use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use serde::Deserialize;
use tokio::time::timeout;

use super::context::Context;
use super::provision;
use super::store::{Collection, StoredBroadcast};
use crate::Request;
use crate::net::http::range::Selection;
use crate::net::http::response::{Refusal, Secrecy, json, send_file};
use crate::net::metrics;
use crate::net::protocol::{LONG_POLL, ROOT};
use crate::net::system::locked;
use crate::storage::Source;

type Shared = State<Arc<Context>>;
type Handled = Result<Response, Refusal>;

pub fn router(origin: &Arc<Context>) -> Router {
    let placed = |rest: &str| format!("{ROOT}/placements/{{placement}}{rest}");
    Router::new()
        .route("/health", get(health))
        .route("/metrics", get(metrics_page))
        .route(&format!("{ROOT}/catalog"), get(catalog))
        .route(&placed(""), get(async |_: Caller| StatusCode::NO_CONTENT))
        .route(&placed("/cache"), get(cache))
        .route(&placed("/keys"), post(keys))
        .route(&placed("/requests"), post(request))
        .route(&placed("/broadcasts/{id}"), get(download).delete(release))
        .route(&placed("/broadcasts/{id}/listen"), post(listen))
        .fallback(async || {
            Refusal::new(StatusCode::NOT_FOUND, format!("no such path; this origin speaks {ROOT}"))
        })
        .with_state(Arc::clone(origin))
}

/// The user whose token a call bears. Nothing else in a call says whom it is for.
struct Caller(u32);

impl FromRequestParts<Arc<Context>> for Caller {
    type Rejection = Response;

    async fn from_request_parts(
        parts: &mut Parts,
        origin: &Arc<Context>,
    ) -> Result<Self, Response> {
        let header = parts.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let Some(user) = header.and_then(|header| origin.config.credentials.identify(header))
        else {
            origin.metrics.unauthorized.add(1);
            let reason = "the token is not valid; `veilcast enroll --renew J` makes a new one";
            let refusal = Refusal::new(StatusCode::UNAUTHORIZED, reason);
            return Err(([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response());
        };
        let Path(path) = Path::<HashMap<String, String>>::from_request_parts(parts, origin)
            .await
            .map_err(IntoResponse::into_response)?;
        let catalog = origin.config.site.catalog();
        let users = catalog.layout().users();
        let refusal = if user > users {
            let reason = format!("the site has only {users} users; place again with more --users");
            Refusal::new(StatusCode::FORBIDDEN, reason)
        } else if path.get("placement").is_some_and(|id| *id != catalog.id().to_string()) {
            Refusal::new(StatusCode::CONFLICT, "the origin serves another placement")
        } else {
            return Ok(Self(user));
        };
        Err(refusal.into_response())
    }
}

async fn health(State(origin): Shared) -> Result<&'static str, Refusal> {
    if origin.last_delivery_failed.load(Ordering::Relaxed) {
        return Err(Refusal::unavailable("the last delivery failed; the log says why"));
    }
    Ok("ok\n")
}

async fn metrics_page(State(origin): Shared) -> Response {
    let (m, (stored, stored_bytes)) = (&origin.metrics, origin.store.usage());
    let waiting = locked(&origin.queue).len();
    metrics::page(
        "origin",
        &[
            ("requests_total", "Requests queued.", m.requests.get()),
            ("requests_waiting", "Requests that have no broadcast yet.", waiting as u64),
            ("unauthorized_total", "Calls without a valid token.", m.unauthorized.get()),
            ("failures_total", "Broadcasts, caches and packs that failed.", m.failures.get()),
            ("broadcasts_total", "Broadcasts made.", m.broadcasts.get()),
            ("broadcast_bytes_total", "Their size, each counted once.", m.broadcast_bytes.get()),
            ("http_bytes_total", "Broadcast bytes sent over HTTP.", m.http_bytes.get()),
            ("multicast_bytes_total", "UDP payload multicast.", m.multicast_bytes.get()),
            ("stored_broadcasts", "Broadcasts not yet collected.", stored as u64),
            ("stored_bytes", "Their size.", stored_bytes),
            ("cache_bytes_total", "Bytes of caches sent.", m.cache_bytes.get()),
            ("keys_total", "Keys made.", m.keys.get()),
            ("key_bytes_total", "Bytes of keys sent.", m.key_bytes.get()),
        ],
    )
}

async fn catalog(State(origin): Shared, _: Caller) -> Response {
    json(origin.catalog_json.clone())
}

async fn cache(State(origin): Shared, Caller(user): Caller) -> Handled {
    provision::cache(origin, user).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeysQuery {
    count: std::num::NonZeroU32,
}

async fn keys(
    State(origin): Shared,
    Caller(user): Caller,
    Query(query): Query<KeysQuery>,
) -> Handled {
    if !origin.config.site.catalog().layout().needs_keys() {
        return Err(Refusal::new(StatusCode::BAD_REQUEST, "this placement uses no keys"));
    }
    let pack = provision::keys(origin, user, query.count.get()).await?;
    Ok(([(CACHE_CONTROL, "no-store")], pack).into_response())
}

/// Asking again with the same bytes joins the first asking, or finds its answer.
async fn request(State(origin): Shared, Caller(user): Caller, body: Body) -> Handled {
    let request = read_request(&origin, user, body).await?;
    let mut answer = {
        let mut queue = locked(&origin.queue);
        if let Some(broadcast) = origin.store.answer_to(&request) {
            return Ok(announce(&broadcast));
        }
        let answer = queue.find(&request);
        let answer =
            answer.or_else(|| queue.add(request).inspect(|_| origin.metrics.requests.add(1)));
        let full = || Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too many requests are waiting");
        answer.ok_or_else(full)?
    };
    origin.request_queued.notify_one();
    long_poll(&origin, async {
        let broadcast = answer.wait_for(Option::is_some).await.ok();
        let failed = || Refusal::unavailable("the delivery failed; the origin's log says why");
        broadcast.and_then(|broadcast| broadcast.as_deref().map(announce)).ok_or_else(failed)
    })
    .await
}

fn announce(broadcast: &StoredBroadcast) -> Response {
    json(serde_json::to_vec(&broadcast.announcement).expect("it has only plain fields"))
}

async fn read_request(origin: &Context, user: u32, body: Body) -> Result<Request, Refusal> {
    let limit = origin.request_limit;
    let too_large = || {
        let reason = "the body is broken off, or asks for more than any file needs";
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, reason)
    };
    let bytes = timeout(LONG_POLL, axum::body::to_bytes(body, limit.bytes))
        .await
        .map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?
        .map_err(|_| too_large())?;
    let request = Request::read(Source::memory("the request", bytes))
        .and_then(|request| origin.config.site.catalog().check_request(&request).map(|()| request))
        .map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error))?;
    if request.user() != user {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "the request is another edge's"));
    }
    if request.slots() > limit.slots {
        return Err(too_large());
    }
    Ok(request)
}

/// Waits for `event`, but says 202 when it is time for the edge to ask again.
async fn long_poll(origin: &Context, event: impl Future<Output = Handled>) -> Handled {
    match origin.stop.run_until_cancelled(timeout(LONG_POLL, event)).await {
        Some(Ok(handled)) => handled,
        Some(Err(_)) => Ok(StatusCode::ACCEPTED.into_response()),
        None => Err(Refusal::unavailable("the origin is shutting down")),
    }
}

#[derive(Deserialize)]
struct BroadcastPath {
    id: String,
}

impl BroadcastPath {
    fn note(
        &self,
        origin: &Context,
        user: u32,
        doing: Collection,
    ) -> Result<Arc<StoredBroadcast>, Refusal> {
        let gone = || Refusal::new(StatusCode::NOT_FOUND, "this edge has no such broadcast");
        origin.store.note(&self.id, user, doing).ok_or_else(gone)
    }
}

async fn listen(
    State(origin): Shared,
    Caller(user): Caller,
    Path(path): Path<BroadcastPath>,
) -> Handled {
    let mut sent = path.note(&origin, user, Collection::Listening)?.sent.subscribe();
    long_poll(&origin, async {
        let _ = sent.wait_for(Option::is_some).await;
        Ok(StatusCode::NO_CONTENT.into_response())
    })
    .await
}

async fn download(
    State(origin): Shared,
    Caller(user): Caller,
    Path(path): Path<BroadcastPath>,
    headers: HeaderMap,
) -> Handled {
    let permit = origin.permits.to_download(user).await?;
    let broadcast = path.note(&origin, user, Collection::Fetching)?;
    let (size, sent) = (broadcast.announcement.contents.bytes, origin.metrics.http_bytes.clone());
    let count = move |bytes| {
        let _held = &permit;
        sent.add(bytes);
    };
    let file = Arc::clone(&broadcast.file);
    Selection::of(&headers, size, "")
        .respond(size, async |bytes| Ok(send_file(file, bytes, Secrecy::Public, Box::new(count))))
        .await
}

async fn release(
    State(origin): Shared,
    Caller(user): Caller,
    Path(path): Path<BroadcastPath>,
) -> Handled {
    path.note(&origin, user, Collection::Done).map(|_| StatusCode::NO_CONTENT.into_response())
}
