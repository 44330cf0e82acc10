//! The calls by which an edge collects a transfer.

use std::io;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use futures_util::future::{BoxFuture, select};
use tokio::sync::OwnedSemaphorePermit;

use super::airing;
use super::context::Context;
use super::precedence::Claim;
use super::transfer::{Collection, Transfer};
use crate::net::http::range::Selection;
use crate::net::http::response::{Chunks, Refusal};
use crate::net::protocol::{Burst, Cargo, FRAGMENT_BYTES, REPORT_ENTRIES, Report};
use crate::net::runtime::blocking;

/// A feed is read in whole records, so it takes larger chunks.
const CHUNK_BYTES: u64 = 256 << 10;
/// The reports that may wait for the multicast to look at them, for each edge.
const WAITING_REPORTS: usize = 4;

fn gone() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "this edge has no such broadcast")
}

pub fn note(
    origin: &Context,
    id: &str,
    user: u32,
    doing: Collection,
) -> Result<Arc<Transfer>, Refusal> {
    origin.store.note(id, user, doing).ok_or_else(gone)
}

/// Returns once there are bursts that the edge has not seen.
pub async fn report(transfer: &Transfer, report: Report) -> Result<Vec<Burst>, Refusal> {
    if report.lacks.len() > REPORT_ENTRIES || transfer.announcement.multicast.is_none() {
        return Err(Refusal::new(StatusCode::BAD_REQUEST, "the report does not fit the transfer"));
    }
    let seen = report.seen;
    let mut is_taken = true;
    transfer.state.send_if_modified(|state| {
        let is_news = !report.lacks.is_empty();
        is_taken = !is_news || state.reports.len() < WAITING_REPORTS * state.edges.len();
        state.reports.extend((is_news && is_taken).then_some(report));
        is_news
    });
    if !is_taken {
        return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too many reports are waiting"));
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
    let transfer = note(&origin, id, user, Collection::Fetching)?;
    if transfer.announcement.multicast.is_some() {
        origin.losing_the_saving.warn(format_args!(
            "edge {user} fetches over HTTP what is multicast, so the saving is being lost"
        ));
    }
    let _first = (transfer.cargo != Cargo::Feed).then(|| origin.precedence.claim());
    let size = transfer.announcement.bytes.0;
    Ok(Selection::of(headers, size).send(size, Download { origin, transfer, _permit, _first }))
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
            let is_feed = transfer.cargo == Cargo::Feed;
            if is_feed {
                origin.precedence.give_way().await;
            }
            let made = transfer.wait_for(bytes.start).await.or(Err(io::ErrorKind::Other))?;
            let most = if is_feed { FRAGMENT_BYTES } else { CHUNK_BYTES };
            let shared = Arc::clone(transfer);
            let end = bytes.end.min(made).min(bytes.start + most);
            let chunk = match blocking(move || shared.read(bytes.start..end)).await {
                Ok(chunk) => chunk,
                Err(error) => {
                    airing::abort(origin, &origin.edition(), transfer, error).await;
                    return Err(io::ErrorKind::Other.into());
                }
            };
            transfer.touch();
            origin.counts.transfers.of(transfer.cargo).http_bytes.add(chunk.len() as u64);
            if transfer.announcement.multicast.is_some() {
                origin.counts.fallback_bytes.add(chunk.len() as u64);
            }
            Ok(chunk.into())
        })
    }
}
