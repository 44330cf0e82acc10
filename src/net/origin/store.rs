//! Transfers that edges have yet to collect.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::transfer::{Collection, Transfer};
use crate::net::http::response::Refusal;
use crate::net::protocol::{Bytes32, Cargo};
use crate::net::system::locked;

const MOST_BROADCASTS: usize = 256;
/// A broadcast that has been sent is safe for this long after its last use, whatever needs its room.
const SAFE: Duration = Duration::from_secs(10);
/// After this long a transfer goes, though an edge has not collected it. That edge asks again.
const EXPIRY: Duration = Duration::from_secs(600);

/// The budget is for broadcasts. Feeds and updates take no room.
pub struct TransferStore {
    budget: u64,
    /// Oldest first.
    transfers: Mutex<VecDeque<Arc<Transfer>>>,
    freed: Notify,
}

fn is_unused_for(transfer: &Transfer, time: Duration) -> bool {
    let is_made = transfer.is_made();
    let state = transfer.state.borrow();
    is_made && state.is_aired && state.last_used.elapsed() > time
}

impl TransferStore {
    pub fn new(budget: u64) -> Self {
        Self { budget, transfers: Mutex::default(), freed: Notify::new() }
    }

    /// How many broadcasts there are, and their bytes.
    pub fn usage(&self) -> (usize, u64) {
        let transfers = locked(&self.transfers);
        let broadcasts = transfers.iter().filter(|old| old.cargo == Cargo::Broadcast);
        broadcasts.fold((0, 0), |(count, bytes), old| (count + 1, bytes + old.announcement.bytes.0))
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

    /// Notes what a user is doing about a transfer. A broadcast is only for its own edges. A
    /// transfer goes when all are done with it.
    pub fn note(&self, id: &str, user: u32, doing: Collection) -> Option<Arc<Transfer>> {
        let transfer = self.find(|old| old.announcement.id == id)?;
        let is_open = transfer.cargo != Cargo::Broadcast;
        let mut is_served = false;
        let mut is_over = false;
        transfer.state.send_modify(|state| {
            is_served = is_open || state.edges.contains_key(&user);
            if is_served {
                // An edge that fetches what it could not hear still listens for the rest.
                let own = state.edges.entry(user).or_insert(doing);
                *own = if *own < doing || *own == Collection::Done { doing } else { *own };
                state.last_used = Instant::now();
            }
            let is_away = |&each: &Collection| is_open && each == Collection::Expected;
            let mut edges = state.edges.values();
            is_over = doing == Collection::Done && edges.all(|it| *it == doing || is_away(it));
        });
        if is_served && is_over {
            self.remove(|old| old.announcement.id == id);
        }
        is_served.then_some(transfer)
    }

    fn remove(&self, goes: impl Fn(&Transfer) -> bool) {
        let mut transfers = locked(&self.transfers);
        for old in transfers.iter().filter(|old| goes(old)) {
            old.dropped.cancel();
        }
        transfers.retain(|old| !old.dropped.is_cancelled());
        self.freed.notify_waiters();
    }

    pub fn fail(&self, transfer: &Transfer, refusal: Refusal) {
        transfer.fail(refusal);
        self.remove(|old| std::ptr::eq(old, transfer));
    }

    /// A feed is read from the library as it is sent, so it cannot outlast its edition.
    pub fn withdraw_feeds(&self, refusal: &Refusal) {
        while let Some(feed) = self.find(|old| old.cargo == Cargo::Feed) {
            self.fail(&feed, refusal.clone());
        }
    }

    /// The transfer of these contents that an edge can still join. Once one has been multicast
    /// whole, a new one costs no more than its repeat, and other edges can join that.
    pub fn joinable(&self, contents: Bytes32) -> Option<Arc<Transfer>> {
        let is_over =
            |old: &Transfer| old.announcement.multicast.is_some() && old.state.borrow().is_aired;
        let is_it = |old: &Transfer| old.announcement.contents == contents;
        self.remove(|old| is_it(old) && is_over(old) && is_unused_for(old, SAFE));
        self.find(|old| is_it(old) && !is_over(old))
    }

    pub fn expire(&self) {
        self.remove(|old| is_unused_for(old, EXPIRY));
    }

    /// Waits until `bytes` more fit. A broadcast larger than the budget fits in an empty store.
    pub async fn make_room(&self, bytes: u64) {
        loop {
            let (count, used) = self.usage();
            if count == 0 || (count < MOST_BROADCASTS && used + bytes <= self.budget) {
                return;
            }
            let oldest = self.find(|old| old.cargo == Cargo::Broadcast && is_unused_for(old, SAFE));
            match oldest {
                Some(oldest) => self.remove(|old| std::ptr::eq(old, &*oldest)),
                None => _ = timeout(Duration::from_millis(250), self.freed.notified()).await,
            }
        }
    }
}
