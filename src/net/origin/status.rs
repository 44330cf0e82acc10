//! Tells an edge what the origin serves, as soon as that changes.

use axum::http::HeaderMap;
use tokio::time::timeout;

use super::context::Context;
use super::offers;
use crate::net::protocol::{DATES, LONG_POLL, NO_PLACEMENT, Status, TransferKind, WATCH};
use crate::net::system::locked;
use crate::running::FeedKind;

fn number(headers: &HeaderMap, name: &str) -> Option<u32> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// It waits while the status is the one that the edge has seen, for a long poll at most.
pub async fn watch(origin: &Context, user: u32, placement: &str, headers: &HeaderMap) -> Status {
    let known =
        placement.parse().ok().and_then(|id| origin.edition().site.catalog().edition_of(id));
    let _present = (placement != NO_PLACEMENT).then(|| origin.presence.watching(user, known));
    let mut turns = origin.turn.subscribe();
    let seen = number(headers, WATCH);
    let _ = timeout(LONG_POLL, turns.wait_for(|&turn| Some(turn) != seen)).await;

    // The turn is read first, so that the edge misses no change.
    let turn = *turns.borrow();
    let edition = origin.edition();
    let is_current = placement == edition.id;
    let signature = *locked(&edition.signature);
    let (feed, tier_feed) = match offers::gathering_feed(origin, placement) {
        Some((FeedKind::ForTier(tier), feed)) => (None, Some((tier, feed))),
        other => (other.map(|(_, feed)| feed), None),
    };
    Status {
        turn,
        placement: edition.id.clone(),
        signature,
        trouble: origin.health.trouble_with(TransferKind::Broadcast),
        feed,
        tier_feed,
        feed_rate: *locked(&origin.feed_rate),
        dates: if is_current { edition.dates_after(number(headers, DATES)) } else { Vec::new() },
    }
}
