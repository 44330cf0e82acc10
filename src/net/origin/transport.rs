//! The calls by which an edge collects a transfer.

use std::io;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use axum::body::Bytes;
use axum::http::header::CACHE_CONTROL;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::future::{BoxFuture, select};
use tokio::sync::OwnedSemaphorePermit;
use zeroize::Zeroizing;

use super::context::Context;
use super::precedence::Claim;
use super::sending;
use super::sent::Part;
use super::transfer::{Stage, Transfer};
use crate::net::http::range::Selection;
use crate::net::http::response::{Chunks, Refusal};
use crate::net::protocol::{Burst, FRAGMENT_BYTES, REPORT_ENTRIES, Report, TransferKind};
use crate::net::threads::blocking;

/// A feed is read in whole records, so it takes larger chunks.
const CHUNK_BYTES: u64 = 256 << 10;
/// The reports that may wait for the multicast to look at them, for each edge.
const WAITING_REPORTS: usize = 4;

fn gone() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "this edge has no such transfer")
}

pub fn note(origin: &Context, id: &str, user: u32, doing: Stage) -> Result<Arc<Transfer>, Refusal> {
    origin.store.note(id, user, doing).ok_or_else(gone)
}

/// Returns once there are bursts that the edge has not seen.
pub async fn report(transfer: &Transfer, user: u32, report: Report) -> Result<Vec<Burst>, Refusal> {
    if report.lacks.len() > REPORT_ENTRIES || transfer.announcement.multicast.is_none() {
        return Err(Refusal::new(StatusCode::BAD_REQUEST, "the report does not fit the transfer"));
    }
    let seen = report.seen;
    transfer.state.send_if_modified(|state| {
        state.losses.insert(user, report.loss);
        false
    });
    if !report.lacks.is_empty() {
        let is_taken = transfer.state.send_if_modified(|state| {
            let fits = state.reports.len() < WAITING_REPORTS * state.edges.len();
            if fits {
                state.reports.push(report);
            }
            fits
        });
        if !is_taken {
            return Err(Refusal::new(
                StatusCode::TOO_MANY_REQUESTS,
                "too many reports are waiting",
            ));
        }
    }
    let mut bursts = transfer.bursts.subscribe();
    select(pin!(bursts.wait_for(|it| it.len() > seen)), pin!(transfer.dropped.cancelled())).await;
    if transfer.dropped.is_cancelled() {
        return Err(transfer.state.borrow().failure.clone().unwrap_or_else(gone));
    }
    Ok(transfer.bursts.borrow()[seen..].iter().take(REPORT_ENTRIES).copied().collect())
}

/// The body follows the transfer as it is made.
pub async fn download(
    origin: Arc<Context>,
    id: &str,
    user: u32,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let _permit = origin.permits.to_download(user).await?;
    let transfer = note(&origin, id, user, Stage::Fetching)?;
    if transfer.announcement.multicast.is_some() {
        origin.losing_the_saving.warn(format_args!(
            "edge {user} fetches over HTTP what is multicast, so the saving is being lost"
        ));
    }
    // A pack that two calls could fetch might end in two caches. So only this response holds it.
    let is_pack = transfer.kind == TransferKind::Pack;
    if is_pack && !origin.store.take(&transfer) {
        return Err(gone());
    }
    let _first = transfer.kind.is_urgent().then(|| origin.precedence.claim());
    let size = transfer.announcement.bytes.0;
    let response =
        Selection::of(headers, size).send(size, Download { origin, transfer, _permit, _first });
    if is_pack {
        return Ok(([(CACHE_CONTROL, "no-store")], response).into_response());
    }
    Ok(response)
}

struct Download {
    origin: Arc<Context>,
    transfer: Arc<Transfer>,
    _permit: OwnedSemaphorePermit,
    _first: Option<Claim>,
}

impl Chunks for Download {
    fn next(&mut self, bytes: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(async move {
            let Self { origin, transfer, .. } = &*self;
            if !transfer.kind.is_urgent() {
                origin.precedence.give_way().await;
            }
            let made = transfer.wait_for(bytes.start).await.or(Err(io::ErrorKind::Other))?;
            let most =
                if transfer.kind == TransferKind::Feed { FRAGMENT_BYTES } else { CHUNK_BYTES };
            let shared = Arc::clone(transfer);
            let end = bytes.end.min(made).min(bytes.start + most);
            let chunk = match blocking(move || shared.read(bytes.start..end)).await {
                Ok(chunk) => chunk,
                Err(error) => {
                    sending::abort(origin, &origin.edition(), transfer, error).await;
                    return Err(io::ErrorKind::Other.into());
                }
            };
            transfer.touch();
            origin.counts.transfers.of(transfer.kind).http_bytes.inc_by(chunk.len() as u64);
            let mut part = Part::from(transfer.kind);
            if transfer.announcement.multicast.is_some() {
                origin.counts.fallback_bytes.inc_by(chunk.len() as u64);
                part = Part::Fallbacks;
            }
            origin.counts.sent.add_body(part, chunk.len() as u64);
            // Nobody else could want a cache, so it gives up its place in the spool at once.
            if transfer.kind == TransferKind::Cache && end == transfer.announcement.bytes.0 {
                origin.store.take(transfer);
            }
            if transfer.kind == TransferKind::Pack {
                // Over TLS a chunk is the only plain copy of its bytes, and so the only one to
                // wipe: hyper queues it as it is, and rustls encrypts its own copy in place.
                return Ok(Bytes::from_owner(Zeroizing::new(chunk)));
            }
            Ok(chunk.into())
        })
    }
}
