//! Transfers that edges have yet to collect.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::transfer::{Stage, Transfer};
use crate::net::http::response::Refusal;
use crate::net::protocol::{Bytes32, TransferKind};
use crate::net::system::locked;

const MOST_BROADCASTS: usize = 256;
/// A broadcast that has been sent is safe for this long after its last use, whatever needs its room.
const SAFE: Duration = Duration::from_secs(10);
/// After this long a transfer goes, though an edge has not collected it. That edge asks again.
const EXPIRY: Duration = Duration::from_secs(600);
/// A cache or a feed waits this long for its download to resume. It comes out the same when it is made again.
const CACHE_EXPIRY: Duration = Duration::from_secs(60);
/// A pack is secret, and its edge downloads it at once.
const PACK_EXPIRY: Duration = Duration::from_secs(10);

/// The budget is for broadcasts, and as much again for feeds. Updates take no space, and permits
/// bound the others.
pub struct TransferStore {
    budget: u64,
    /// Oldest first.
    transfers: Mutex<VecDeque<Arc<Transfer>>>,
    freed: Notify,
}

fn is_unused_for(transfer: &Transfer, time: Duration) -> bool {
    let is_made = transfer.is_made();
    let state = transfer.state.borrow();
    is_made && state.is_sent && state.last_used.elapsed() > time
}

impl TransferStore {
    pub fn new(budget: u64) -> Self {
        Self { budget, transfers: Mutex::default(), freed: Notify::new() }
    }

    /// How many broadcasts there are, and their bytes.
    pub fn usage(&self) -> (usize, u64) {
        let mut count = 0;
        let mut bytes = 0;
        for transfer in locked(&self.transfers).iter() {
            if transfer.kind == TransferKind::Broadcast {
                count += 1;
                bytes += transfer.announcement.bytes.0;
            }
        }
        (count, bytes)
    }

    pub fn has_room_for_a_feed(&self, bytes: u64) -> bool {
        let transfers = locked(&self.transfers);
        let spooled = transfers.iter().filter(|old| old.feed.is_some() && !old.reads_the_library());
        spooled.map(|old| old.announcement.bytes.0).sum::<u64>() + bytes <= self.budget
    }

    /// The edges that still lack a broadcast which another has, and since when it has.
    pub fn lagging_edges(&self) -> BTreeMap<u32, Instant> {
        let mut lagging = BTreeMap::new();
        for transfer in locked(&self.transfers).iter() {
            let state = transfer.state.borrow();
            if let (TransferKind::Broadcast, Some(since)) = (transfer.kind, state.first_done) {
                let behind = state.edges.iter().filter(|&(_, &stage)| stage != Stage::Done);
                lagging.extend(behind.map(|(&user, _)| (user, since)));
            }
        }
        lagging
    }

    pub fn add(&self, transfer: Arc<Transfer>) {
        locked(&self.transfers).push_back(transfer);
    }

    pub fn find(&self, is_it: impl Fn(&Transfer) -> bool) -> Option<Arc<Transfer>> {
        locked(&self.transfers).iter().find(|old| is_it(old)).cloned()
    }

    /// The broadcast that answers requests which were made before, by their hashes.
    pub fn answer_to(&self, requests: &[Bytes32]) -> Option<Arc<Transfer>> {
        self.find(|old| requests.iter().all(|request| old.requests.contains(request)))
    }

    /// Notes what a user is doing about a transfer, if that is for the user. A transfer goes when
    /// all are done with it.
    pub fn note(&self, id: &str, user: u32, stage: Stage) -> Option<Arc<Transfer>> {
        let transfer = self.find(|old| old.announcement.id == id && old.is_for(user))?;
        let mut is_over = false;
        transfer.state.send_modify(|state| {
            // An edge that fetches what it could not hear still listens for the rest.
            let own = state.edges.entry(user).or_insert(stage);
            if *own < stage || *own == Stage::Done {
                *own = stage;
            }
            state.last_used = Instant::now();
            if stage == Stage::Done {
                state.first_done.get_or_insert(state.last_used);
            }
            // An edge may decline a feed before the one that asked for it has called.
            let can_leave = transfer.kind.is_public() && (state.has_begun || state.is_sent);
            let is_away = |stage| can_leave && stage == Stage::Expected;
            is_over = stage == Stage::Done
                && state.edges.values().all(|&each| each == Stage::Done || is_away(each));
        });
        if is_over {
            self.take(&transfer);
        }
        Some(transfer)
    }

    /// Takes a transfer out, and says whether it was still there. Its downloads go on.
    pub fn take(&self, transfer: &Transfer) -> bool {
        self.remove(|old| std::ptr::eq(old, transfer)) > 0
    }

    /// Returns how many went.
    fn remove(&self, goes: impl Fn(&Transfer) -> bool) -> usize {
        let mut transfers = locked(&self.transfers);
        let count = transfers.len();
        for old in transfers.iter().filter(|old| goes(old)) {
            old.dropped.cancel();
        }
        transfers.retain(|old| !old.dropped.is_cancelled());
        self.freed.notify_waiters();
        count - transfers.len()
    }

    pub fn fail(&self, transfer: &Transfer, refusal: Refusal) {
        transfer.fail(refusal);
        self.take(transfer);
    }

    /// Fails all such transfers.
    pub fn withdraw(&self, is_it: impl Fn(&Transfer) -> bool, refusal: &Refusal) {
        while let Some(transfer) = self.find(&is_it) {
            self.fail(&transfer, refusal.clone());
        }
    }

    /// The transfer of these contents that an edge can still join. Once one has been multicast
    /// whole, a new one costs no more than its repeat, and other edges can join that.
    pub fn joinable(&self, contents: Bytes32) -> Option<Arc<Transfer>> {
        let is_over =
            |old: &Transfer| old.announcement.multicast.is_some() && old.state.borrow().is_sent;
        let is_it = |old: &Transfer| old.announcement.contents == contents;
        self.remove(|old| is_it(old) && is_over(old) && is_unused_for(old, SAFE));
        self.find(|old| is_it(old) && !is_over(old))
    }

    pub fn expire(&self) {
        self.remove(|old| match old.kind {
            TransferKind::Cache | TransferKind::Feed => is_unused_for(old, CACHE_EXPIRY),
            TransferKind::Pack => is_unused_for(old, PACK_EXPIRY),
            _ => is_unused_for(old, EXPIRY),
        });
    }

    /// Waits until `bytes` more fit. A broadcast larger than the budget fits in an empty store.
    pub async fn make_room(&self, bytes: u64) {
        loop {
            let (count, used) = self.usage();
            if count == 0 || (count < MOST_BROADCASTS && used + bytes <= self.budget) {
                return;
            }
            let oldest =
                self.find(|old| old.kind == TransferKind::Broadcast && is_unused_for(old, SAFE));
            if let Some(oldest) = oldest {
                self.take(&oldest);
            } else {
                let _ = timeout(Duration::from_millis(250), self.freed.notified()).await;
            }
        }
    }
}
