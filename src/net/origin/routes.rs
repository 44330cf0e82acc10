//! The origin's side of the protocol.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;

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
use super::edition::Edition;
use super::failure::outdated;
use super::transfer::Collection;
use super::{metrics, offers, orders, provision, status, transport};
use crate::net::http::response::{Refusal, json, json_of};
use crate::net::protocol::{LONG_POLL, REPORT_ENTRIES, ROOT, WATCH};
use crate::running::FeedKind;

const REPORT_BYTES: usize = 128 * REPORT_ENTRIES;

type Handled = Result<Response, Refusal>;

pub fn router(origin: &Arc<Context>) -> Router {
    let placed = |rest: &str| format!("{ROOT}/placements/{{placement}}{rest}");
    Router::new()
        .route("/health", get(health))
        .route("/metrics", get(async |State(origin): State<Arc<Context>>| metrics::page(&origin)))
        .route(&format!("{ROOT}/catalog"), get(catalog))
        .route(&placed(""), get(watch))
        .route(&placed("/cache"), get(cache))
        .route(&placed("/keys"), post(keys))
        .route(&placed("/feeds"), post(feed))
        .route(&placed("/updates"), post(update))
        .route(&placed("/requests"), post(async |call, body| order(call, body, false).await))
        .route(&placed("/orders"), post(async |call, body| order(call, body, true).await))
        .route(&placed("/broadcasts/{id}"), get(download).delete(release))
        .route(&placed("/broadcasts/{id}/listen"), post(listen))
        .route(&placed("/broadcasts/{id}/reports"), post(report))
        .fallback(async || {
            Refusal::new(StatusCode::NOT_FOUND, format!("no such path; this origin speaks {ROOT}"))
        })
        .with_state(Arc::clone(origin))
}

/// A call from an edge.
struct Call {
    origin: Arc<Context>,
    /// The user whose token it bears. Nothing else in a call says whom it is for.
    user: u32,
    /// The placement and the transfer that its path names, if any.
    placement: String,
    id: String,
}

impl FromRequestParts<Arc<Context>> for Call {
    type Rejection = Response;

    async fn from_request_parts(
        parts: &mut Parts,
        origin: &Arc<Context>,
    ) -> Result<Self, Response> {
        let header = parts.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let Some(user) = header.and_then(|header| origin.credentials().identify(header)) else {
            origin.counts.unauthorized.add(1);
            let reason = "the token is not valid; after `veilcast enroll`, send the origin SIGHUP. \
                          `veilcast enroll --renew J` makes a new token";
            let refusal = Refusal::new(StatusCode::UNAUTHORIZED, reason);
            return Err(([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response());
        };
        let Path(mut path) = Path::<HashMap<String, String>>::from_request_parts(parts, origin)
            .await
            .map_err(IntoResponse::into_response)?;
        let users = origin.edition().site.catalog().layout().users();
        if user > users {
            let reason = format!("the site has only {users} users; place again with more --users");
            return Err(Refusal::new(StatusCode::FORBIDDEN, reason).into_response());
        }
        let [placement, id] = ["placement", "id"].map(|name| path.remove(name).unwrap_or_default());
        Ok(Self { origin: Arc::clone(origin), user, placement, id })
    }
}

impl Call {
    /// For a call that must be about the present edition. A transfer can outlast its own.
    fn edition(&self) -> Result<Arc<Edition>, Refusal> {
        Some(self.origin.edition()).filter(|it| it.id == self.placement).ok_or_else(outdated)
    }

    /// Waits for `event`, unless the origin stops first.
    async fn wait<T>(&self, event: impl Future<Output = T>) -> Result<T, Refusal> {
        let ended = self.origin.stop.run_until_cancelled(event).await;
        ended.ok_or_else(|| Refusal::unavailable("the origin is shutting down"))
    }

    /// The same, but it says 202 when it is time for the edge to ask again.
    async fn long_poll(&self, event: impl Future<Output = Handled>) -> Handled {
        let ended = self.wait(timeout(LONG_POLL, event)).await?;
        ended.unwrap_or_else(|_| Ok(StatusCode::ACCEPTED.into_response()))
    }
}

async fn health(State(origin): State<Arc<Context>>) -> Result<&'static str, Refusal> {
    origin.health.trouble().map_or(Ok("ok\n"), |reason| Err(Refusal::unavailable(reason)))
}

async fn catalog(call: Call) -> Response {
    json(call.origin.edition().catalog_json.clone())
}

async fn watch(call: Call, headers: HeaderMap) -> Handled {
    if !headers.contains_key(WATCH) {
        call.edition()?;
        call.origin.presence.heartbeat(call.user);
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let status = status::watch(&call.origin, call.user, &call.placement, &headers);
    Ok(json_of(&call.wait(status).await?))
}

#[derive(Deserialize)]
struct CacheQuery {
    #[serde(default)]
    digests: bool,
}

async fn cache(call: Call, Query(query): Query<CacheQuery>, headers: HeaderMap) -> Handled {
    let asker = (Arc::clone(&call.origin), call.edition()?, call.user);
    call.wait(provision::cache(asker, query.digests, &headers)).await?
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeysQuery {
    count: NonZeroU32,
    tier: Option<usize>,
}

async fn keys(call: Call, Query(query): Query<KeysQuery>) -> Handled {
    let asker = (Arc::clone(&call.origin), call.edition()?, call.user);
    let pack = call.wait(provision::keys(asker, query.count.get(), query.tier)).await??;
    Ok(([(CACHE_CONTROL, "no-store")], pack).into_response())
}

#[derive(Deserialize)]
struct FeedQuery {
    #[serde(default)]
    whole: bool,
}

async fn feed(call: Call, Query(query): Query<FeedQuery>) -> Handled {
    let kind = if query.whole { FeedKind::Whole } else { FeedKind::ForKeys };
    Ok(json_of(&call.wait(offers::feed(&call.origin, &call.edition()?, kind)).await??))
}

async fn update(call: Call) -> Handled {
    let edition = call.origin.edition();
    Ok(json_of(&call.wait(offers::update(&call.origin, &edition, &call.placement)).await??))
}

async fn order(call: Call, body: Body, streams: bool) -> Handled {
    let edition = call.edition()?;
    let order = orders::read(&edition, call.user, body, streams).await?;
    call.long_poll(async { Ok(json_of(&orders::announce(&call.origin, &edition, order).await?)) })
        .await
}

async fn listen(call: Call) -> Handled {
    let transfer = transport::note(&call.origin, &call.id, call.user, Collection::Listening)?;
    call.long_poll(async {
        transfer.wait_until_aired().await;
        Ok(StatusCode::NO_CONTENT.into_response())
    })
    .await
}

async fn report(call: Call, body: Body) -> Handled {
    let report = serde_json::from_slice(&orders::read_body(body, REPORT_BYTES).await?);
    let report =
        report.map_err(|_| Refusal::new(StatusCode::BAD_REQUEST, "the report is malformed"))?;
    let transfer = transport::note(&call.origin, &call.id, call.user, Collection::Listening)?;
    call.long_poll(async { Ok(json_of(&transport::report(&transfer, report).await?)) }).await
}

async fn download(call: Call, headers: HeaderMap) -> Handled {
    transport::download(call.origin, &call.id, call.user, &headers).await
}

async fn release(call: Call) -> Result<StatusCode, Refusal> {
    transport::note(&call.origin, &call.id, call.user, Collection::Done)
        .map(|_| StatusCode::NO_CONTENT)
}
