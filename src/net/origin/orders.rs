//! Takes the edges' requests in, and announces the broadcasts that answer them.

use std::pin::pin;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use futures_util::future::{Either, select};
use tokio::time::timeout;

use super::context::Context;
use super::edition::Edition;
use super::failure::{outdated, redacted};
use super::queue::{Answer, Order};
use super::transfer::Transfer;
use crate::Request;
use crate::net::http::response::Refusal;
use crate::net::protocol::{Announcement, Bytes32, LONG_POLL, most_slots, split_order};
use crate::net::system::locked;
use crate::net::threads::blocking;
use crate::storage::Source;

fn too_large() -> Refusal {
    let reason = "the body is broken off, or asks for more than any file needs";
    Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, reason)
}

pub async fn read_body(body: Body, most_bytes: usize) -> Result<Bytes, Refusal> {
    timeout(LONG_POLL, axum::body::to_bytes(body, most_bytes))
        .await
        .map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?
        .map_err(|_| too_large())
}

/// The body of an edge that `streams` is an order, and any other's is one request.
pub async fn read(
    edition: &Edition,
    user: u32,
    body: Body,
    streams: bool,
) -> Result<Order, Refusal> {
    let most_bytes = if streams { edition.order_bytes } else { edition.request_bytes };
    let body = read_body(body, most_bytes).await?;
    let catalog = edition.site.catalog().clone();
    blocking(move || {
        let malformed =
            |reason: &dyn std::fmt::Display| Refusal::new(StatusCode::BAD_REQUEST, reason);
        let parts = if streams { split_order(&body) } else { Some(vec![&body[..]]) };
        let parts = parts.ok_or_else(|| malformed(&"the order is malformed"))?;
        let read = |bytes| Request::read(Source::memory("the request", body.slice_ref(bytes)));
        let requests: crate::Result<Vec<Request>> = parts.into_iter().map(read).collect();
        let order = Order { requests: requests.map_err(|error| malformed(&error))?, streams };
        for request in &order.requests {
            catalog.check_request(request).map_err(|error| malformed(&error))?;
        }

        let tier = order.requests[0].tier();
        if order.requests.iter().any(|request| request.user() != user) {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "the request is another edge's"));
        }
        if order.requests.iter().any(|request| request.tier() != tier) {
            return Err(malformed(&"the order spans tiers"));
        }
        if order.requests.len() > 1 && order.slots() > most_slots(&catalog.tiers()[tier]) {
            return Err(too_large());
        }
        // What would fail the delivery must not fail it for the other edges too.
        catalog.broadcast_bytes(&order.requests).map_err(|error| malformed(&error))?;
        Ok(order)
    })
    .await
}

/// Asking again with the same bytes joins the first asking, or finds its answer.
pub async fn announce(
    origin: &Context,
    edition: &Edition,
    order: Order,
) -> Result<Announcement, Refusal> {
    let streams = order.streams;
    let answering = pin!(answer(origin, edition, order));
    let transfer = match select(answering, pin!(origin.has_left(edition))).await {
        Either::Left((answer, _)) => answer?,
        Either::Right(_) => return Err(outdated()),
    };
    if streams { Ok(transfer.announcement.clone()) } else { when_whole(transfer).await }
}

async fn answer(origin: &Context, edition: &Edition, order: Order) -> Answer {
    let hashes: Vec<_> = order.requests.iter().map(|it| Bytes32::hash_of(it.as_bytes())).collect();
    let mut answer = {
        let mut queue = locked(&edition.queue);
        if let Some(transfer) = origin.store.answer_to(&hashes) {
            return Ok(transfer);
        }
        if let Some(answer) = queue.find(&order) {
            answer
        } else {
            let full =
                || Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too many requests are waiting");
            origin.presence.note_order(order.user(), order.requests[0].tier());
            let answer = queue.add(order).ok_or_else(full)?;
            origin.counts.requests.inc_by(hashes.len() as u64);
            answer
        }
    };
    origin.queue_changed.notify_one();
    let answer = answer.wait_for(Option::is_some).await.ok().and_then(|answer| answer.clone());
    answer.unwrap_or_else(|| Err(outdated()))
}

/// An edge of the first release needs every hash beforehand, and knows only IPv4 groups.
async fn when_whole(transfer: Arc<Transfer>) -> Result<Announcement, Refusal> {
    let length = transfer.announcement.bytes;
    let shared = Arc::clone(&transfer);
    transfer.wait_for(length.0 - 1).await?;
    let hash = move |fragment| shared.read(length.span(fragment)).map(|it| Bytes32::hash_of(&it));
    let hashing = || blocking(move || (0..length.fragments()).map(hash).collect::<Result<_, _>>());
    let hashes = transfer.hashes.get_or_try_init(hashing).await;
    Ok(Announcement {
        hashes: hashes.map_err(|error| Refusal::failed(redacted(error)))?.clone(),
        multicast: transfer.announcement.multicast.filter(|session| session.group.is_ipv4()),
        ..transfer.announcement.clone()
    })
}
