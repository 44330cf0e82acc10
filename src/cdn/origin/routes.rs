//! The origin's side of the protocol.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use tokio::time::timeout;
use veilcast::{Catalog, CatalogFile, Request, Source};

use super::store::{Attendance, Stored};
use super::{Origin, supplies};
use crate::cdn::http::range::Selection;
use crate::cdn::http::{Refusal, send_file};
use crate::cdn::metrics;
use crate::cdn::protocol::{LONG_POLL, ROOT};
use crate::cdn::runtime::locked;

type Shared = State<Arc<Origin>>;
type Handled = Result<Response, Refusal>;

pub(super) fn router(origin: Arc<Origin>) -> Router {
    let placed = |rest: &str| format!("{ROOT}/placements/{{placement}}{rest}");
    Router::new()
        .route("/health", get(health))
        .route("/metrics", get(figures))
        .route(&format!("{ROOT}/catalog"), get(catalog))
        .route(&placed(""), get(async |_: Edge| StatusCode::NO_CONTENT))
        .route(&placed("/cache"), get(cache))
        .route(&placed("/keys"), post(keys))
        .route(&placed("/requests"), post(request))
        .route(&placed("/broadcasts/{id}"), get(download).delete(release))
        .route(&placed("/broadcasts/{id}/listen"), post(listen))
        .fallback(async || {
            Refusal::new(StatusCode::NOT_FOUND, format!("no such path; this origin speaks {ROOT}"))
        })
        .with_state(origin)
}

/// The user whose token a call bears. Nothing else in a call says whom it is for.
struct Edge(u32);

impl FromRequestParts<Arc<Origin>> for Edge {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, origin: &Arc<Origin>) -> Result<Self, Response> {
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
    if origin.failing.load(Ordering::Relaxed) {
        return Err(Refusal::unavailable("the last delivery failed; the log says why"));
    }
    Ok("ok\n")
}

async fn figures(State(origin): Shared) -> Response {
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

async fn catalog(State(origin): Shared, _: Edge) -> Response {
    ([(CONTENT_TYPE, "application/json")], origin.supplies.catalog.clone()).into_response()
}

async fn cache(State(origin): Shared, Edge(user): Edge) -> Handled {
    supplies::cache(origin, user).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    count: std::num::NonZeroU32,
}

async fn keys(State(origin): Shared, Edge(user): Edge, Query(order): Query<Order>) -> Handled {
    if !origin.config.site.catalog().layout().needs_keys() {
        return Err(Refusal::new(StatusCode::BAD_REQUEST, "this placement uses no keys"));
    }
    let pack = supplies::keys(origin, user, order.count.get()).await?;
    Ok(([(CACHE_CONTROL, "no-store")], pack).into_response())
}

#[derive(Clone, Copy)]
pub struct RequestLimit {
    slots: usize,
    bytes: usize,
}

impl RequestLimit {
    pub fn of(catalog: &Catalog) -> Self {
        let slots = catalog.files().iter().map(CatalogFile::slots).max().unwrap_or(1);
        // A coefficient for each slot of the library, and generous room for the framing.
        Self { slots, bytes: 1024 + slots * (catalog.layout().slots() as usize + 64) }
    }
}

/// Asking again with the same bytes joins the first asking, or finds its answer.
async fn request(State(origin): Shared, Edge(user): Edge, body: Body) -> Handled {
    let request = read_request(&origin, user, body).await?;
    let announce = |broadcast: &Stored| Json(&broadcast.announcement).into_response();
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
    origin.arrival.notify_one();
    long_poll(&origin, async {
        let broadcast = answer.wait_for(Option::is_some).await.ok();
        let failed = || Refusal::unavailable("the delivery failed; the origin's log says why");
        broadcast.and_then(|broadcast| broadcast.as_deref().map(announce)).ok_or_else(failed)
    })
    .await
}

async fn read_request(origin: &Origin, user: u32, body: Body) -> Result<Request, Refusal> {
    let limit = origin.largest_request;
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
async fn long_poll(origin: &Origin, event: impl Future<Output = Handled>) -> Handled {
    match origin.stop.run_until_cancelled(timeout(LONG_POLL, event)).await {
        Some(Ok(handled)) => handled,
        Some(Err(_)) => Ok(StatusCode::ACCEPTED.into_response()),
        None => Err(Refusal::unavailable("the origin is shutting down")),
    }
}

#[derive(Deserialize)]
struct Named {
    id: String,
}

impl Named {
    fn attend(
        &self,
        origin: &Origin,
        user: u32,
        doing: Attendance,
    ) -> Result<Arc<Stored>, Refusal> {
        let gone = || Refusal::new(StatusCode::NOT_FOUND, "this edge has no such broadcast");
        origin.store.attend(&self.id, user, doing).ok_or_else(gone)
    }
}

async fn listen(State(origin): Shared, Edge(user): Edge, Path(named): Path<Named>) -> Handled {
    let mut sent = named.attend(&origin, user, Attendance::Listening)?.sent.subscribe();
    long_poll(&origin, async {
        let _ = sent.wait_for(Option::is_some).await;
        Ok(StatusCode::NO_CONTENT.into_response())
    })
    .await
}

async fn download(
    State(origin): Shared,
    Edge(user): Edge,
    Path(named): Path<Named>,
    headers: HeaderMap,
) -> Handled {
    let permit = origin.supplies.download_permit(user).await?;
    let broadcast = named.attend(&origin, user, Attendance::Fetching)?;
    let (size, sent) = (broadcast.announcement.contents.bytes, origin.metrics.http_bytes.clone());
    let count = move |bytes| {
        let _held = &permit;
        sent.add(bytes);
    };
    let file = Arc::clone(&broadcast.file);
    Selection::of(&headers, size, "")
        .respond(size, async |bytes| Ok(send_file(file, bytes, count)))
        .await
}

async fn release(State(origin): Shared, Edge(user): Edge, Path(named): Path<Named>) -> Handled {
    named.attend(&origin, user, Attendance::Done).map(|_| StatusCode::NO_CONTENT.into_response())
}
