//! The origin's side of the protocol.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use serde::Deserialize;
use tokio::time::timeout;

use super::context::Context;
use super::edition::Edition;
use super::failure::outdated;
use super::personal::Recipient;
use super::transfer::{Stage, Transfer};
use super::{metrics, offers, orders, status, transport};
use crate::net::http::response::{Refusal, json, json_of};
use crate::net::protocol::{LONG_POLL, NO_SUCH_PATH, REPORT_ENTRIES, ROOT, WATCH};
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
        .route(&placed("/caches"), post(announce_cache))
        .route(&placed("/packs"), post(announce_pack))
        .route(&placed("/cache"), get(send_cache))
        .route(&placed("/keys"), post(send_pack))
        .route(&placed("/feeds"), post(feed))
        .route(&placed("/updates"), post(update))
        .route(&placed("/requests"), post(async |call, body| order(call, body, false).await))
        .route(&placed("/orders"), post(async |call, body| order(call, body, true).await))
        .route(&placed("/broadcasts/{id}"), get(download).delete(release))
        .route(&placed("/broadcasts/{id}/listen"), post(listen))
        .route(&placed("/broadcasts/{id}/reports"), post(report))
        .fallback(async || {
            Refusal::new(
                StatusCode::NOT_FOUND,
                format!("{NO_SUCH_PATH}; this origin speaks {ROOT}"),
            )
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
            origin.counts.unauthorized.inc();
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
        let placement = path.remove("placement").unwrap_or_default();
        let id = path.remove("id").unwrap_or_default();
        Ok(Self { origin: Arc::clone(origin), user, placement, id })
    }
}

impl Call {
    /// For a call that must be about the present edition. A transfer can outlast its own.
    fn edition(&self) -> Result<Arc<Edition>, Refusal> {
        let edition = self.origin.edition();
        if edition.id == self.placement { Ok(edition) } else { Err(outdated()) }
    }

    fn recipient(&self) -> Result<Recipient, Refusal> {
        Ok(Recipient {
            origin: Arc::clone(&self.origin),
            edition: self.edition()?,
            user: self.user,
        })
    }

    async fn cache(&self, query: CacheQuery) -> Result<Arc<Transfer>, Refusal> {
        self.wait(self.recipient()?.cache(query.digests)).await
    }

    async fn pack(&self, query: PackQuery) -> Result<Arc<Transfer>, Refusal> {
        self.wait(self.recipient()?.pack(query.count.get(), query.tier)).await
    }

    /// Waits for `event`, unless the origin stops first.
    async fn wait<T>(&self, event: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        let ended = self.origin.stop.run_until_cancelled(event).await;
        ended.unwrap_or_else(|| Err(Refusal::unavailable("the origin is shutting down")))
    }

    /// The same, but it says 202 when it is time for the edge to ask again.
    async fn long_poll(&self, event: impl Future<Output = Handled>) -> Handled {
        let ended = timeout(LONG_POLL, self.wait(event)).await;
        ended.unwrap_or_else(|_| Ok(StatusCode::ACCEPTED.into_response()))
    }
}

async fn health(State(origin): State<Arc<Context>>) -> Result<&'static str, Refusal> {
    match origin.health.trouble() {
        Some(reason) => Err(Refusal::unavailable(reason)),
        None => Ok("ok\n"),
    }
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
    call.wait(async { Ok(json_of(&status.await)) }).await
}

#[derive(Deserialize)]
struct CacheQuery {
    #[serde(default)]
    digests: bool,
}

async fn announce_cache(call: Call, Query(query): Query<CacheQuery>) -> Handled {
    Ok(json_of(&call.cache(query).await?.announcement))
}

/// For edges of earlier releases, which get the transfer in place of its announcement.
async fn send_cache(call: Call, Query(query): Query<CacheQuery>, headers: HeaderMap) -> Handled {
    let cache = call.cache(query).await?;
    transport::download(call.origin, &cache.announcement.id, call.user, &headers).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PackQuery {
    count: NonZeroU32,
    tier: Option<usize>,
}

async fn announce_pack(call: Call, Query(query): Query<PackQuery>) -> Handled {
    Ok(json_of(&call.pack(query).await?.announcement))
}

/// For edges of earlier releases too.
async fn send_pack(call: Call, Query(query): Query<PackQuery>) -> Handled {
    let pack = call.pack(query).await?;
    transport::download(call.origin, &pack.announcement.id, call.user, &HeaderMap::new()).await
}

#[derive(Deserialize)]
struct FeedQuery {
    #[serde(default)]
    whole: bool,
    tier: Option<usize>,
}

async fn feed(call: Call, Query(query): Query<FeedQuery>) -> Handled {
    let for_keys = query.tier.map_or(FeedKind::ForKeys, FeedKind::ForTier);
    let kind = if query.whole { FeedKind::Whole } else { for_keys };
    let edition = call.edition()?;
    Ok(json_of(&call.wait(offers::feed(&call.origin, &edition, call.user, kind)).await?))
}

#[derive(Deserialize)]
struct UpdateQuery {
    /// The latest format version that the edge reads. Edges that do not say read version 2.
    version: Option<u32>,
}

async fn update(call: Call, Query(query): Query<UpdateQuery>) -> Handled {
    let edition = call.origin.edition();
    let version = query.version.unwrap_or(2);
    Ok(json_of(&call.wait(offers::update(&call.origin, &edition, &call.placement, version)).await?))
}

async fn order(call: Call, body: Body, streams: bool) -> Handled {
    let edition = call.edition()?;
    let order = orders::read(&edition, call.user, body, streams).await?;
    call.long_poll(async { Ok(json_of(&orders::announce(&call.origin, &edition, order).await?)) })
        .await
}

async fn listen(call: Call) -> Handled {
    let transfer = transport::note(&call.origin, &call.id, call.user, Stage::Listening)?;
    call.long_poll(async {
        transfer.wait_until_sent().await;
        Ok(StatusCode::NO_CONTENT.into_response())
    })
    .await
}

async fn report(call: Call, body: Body) -> Handled {
    let report = serde_json::from_slice(&orders::read_body(body, REPORT_BYTES).await?);
    let report =
        report.map_err(|_| Refusal::new(StatusCode::BAD_REQUEST, "the report is malformed"))?;
    let transfer = transport::note(&call.origin, &call.id, call.user, Stage::Listening)?;
    call.long_poll(async { Ok(json_of(&transport::report(&transfer, call.user, report).await?)) })
        .await
}

async fn download(call: Call, headers: HeaderMap) -> Handled {
    transport::download(call.origin, &call.id, call.user, &headers).await
}

async fn release(call: Call) -> Result<StatusCode, Refusal> {
    transport::note(&call.origin, &call.id, call.user, Stage::Done)?;
    Ok(StatusCode::NO_CONTENT)
}
