//! Holds a multicast back until its edges listen, since one that comes late needs a repeat.

use std::ops::Range;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::context::Context;
use super::transfer::{Stage, State, Transfer};
use crate::net::protocol::TransferKind;
use crate::running::FeedKind;

/// How long an edge is waited for: if it missed the start of the last such transfer, and if not.
const FOR_A_BROADCAST: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(2);
const FOR_AN_UPDATE: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(1);
const FOR_A_FEED: Range<Duration> = Duration::from_millis(250)..Duration::from_secs(3);
/// Nobody knows which edges are about to start. So a whole feed begins when none has joined it for
/// the first time, or after the second.
const FOR_NEW_EDGES: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(10);

/// Returns when every edge has said how it will collect the transfer, or it is time to do without.
pub async fn gather(origin: &Context, transfer: &Transfer) {
    if transfer.has_old_edge {
        let _ = transfer.wait_for(transfer.announcement.bytes.0 - 1).await;
    }
    let mut states = transfer.state.subscribe();
    let started = Instant::now();
    loop {
        let latest = latest_start(origin, transfer, &states.borrow_and_update(), started);
        let Some(latest) = latest else { break };
        if timeout_at(latest, states.changed()).await.is_err() {
            break;
        }
    }
    transfer.state.send_modify(|state| {
        state.has_begun = true;
        for (&user, &stage) in &state.edges {
            origin.presence.note_answer(user, transfer.kind, stage != Stage::Expected);
        }
    });
}

/// `None` if no edge is expected any more.
fn latest_start(
    origin: &Context,
    transfer: &Transfer,
    state: &State,
    started: Instant,
) -> Option<Instant> {
    let patience = match transfer.kind {
        TransferKind::Feed => FOR_A_FEED,
        TransferKind::Update => FOR_AN_UPDATE,
        _ => FOR_A_BROADCAST,
    };
    let is_whole = matches!(transfer.feed, Some((FeedKind::Whole, _)));
    let until = |(&user, _)| {
        if is_whole {
            (state.last_used + FOR_NEW_EDGES.start).min(started + FOR_NEW_EDGES.end)
        } else if origin.presence.has_missed(user, transfer.kind) {
            started + patience.start
        } else {
            started + patience.end
        }
    };
    state.edges.iter().filter(|&(_, &stage)| stage == Stage::Expected).map(until).max()
}
