//! Broadcasts that edges have yet to collect.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use crate::Request;
use crate::net::protocol::{Announcement, Bytes32};
use crate::net::system::locked;

const MOST_BROADCASTS: usize = 256;
/// After it has been sent, a broadcast is safe for this long, whatever else needs its room.
const SAFE: Duration = Duration::from_secs(10);
/// And after this long it goes, though an edge has not collected it. That edge asks again.
const EXPIRY: Duration = Duration::from_secs(600);

/// How far an edge has got with collecting its broadcast.
#[derive(Clone, Copy, PartialEq)]
pub enum Collection {
    Expected,
    Listening,
    Fetching,
    Done,
}

pub struct StoredBroadcast {
    pub announcement: Announcement,
    pub file: Arc<File>,
    /// The user and the hash of each request.
    requests: Vec<(u32, Bytes32)>,
    /// For each request.
    pub collection: watch::Sender<Vec<Collection>>,
    /// When its multicast ended, or when it was made if there is none.
    pub sent: watch::Sender<Option<Instant>>,
}

impl StoredBroadcast {
    pub fn new(announcement: Announcement, file: File, requests: &[Request]) -> Self {
        Self {
            file: Arc::new(file),
            requests: requests.iter().map(|r| (r.user(), Bytes32::hash_of(r.as_bytes()))).collect(),
            collection: watch::Sender::new(vec![Collection::Expected; requests.len()]),
            sent: watch::Sender::new(announcement.multicast.is_none().then(Instant::now)),
            announcement,
        }
    }

    pub fn anyone_is(&self, doing: Collection) -> bool {
        self.collection.borrow().contains(&doing)
    }

    fn was_sent_over(&self, ago: Duration) -> bool {
        self.sent.borrow().is_some_and(|sent| sent.elapsed() > ago)
    }
}

pub struct BroadcastStore {
    budget: u64,
    /// Oldest first.
    broadcasts: Mutex<VecDeque<Arc<StoredBroadcast>>>,
    freed: Notify,
}

impl BroadcastStore {
    pub fn new(budget: u64) -> Self {
        Self { budget, broadcasts: Mutex::default(), freed: Notify::new() }
    }

    /// How many broadcasts there are, and their bytes.
    pub fn usage(&self) -> (usize, u64) {
        let broadcasts = locked(&self.broadcasts);
        (broadcasts.len(), broadcasts.iter().map(|old| old.announcement.contents.bytes).sum())
    }

    pub fn add(&self, broadcast: Arc<StoredBroadcast>) {
        locked(&self.broadcasts).push_back(broadcast);
    }

    /// The broadcast that answers a request which was made before.
    pub fn answer_to(&self, request: &Request) -> Option<Arc<StoredBroadcast>> {
        let sought = (request.user(), Bytes32::hash_of(request.as_bytes()));
        locked(&self.broadcasts).iter().find(|old| old.requests.contains(&sought)).cloned()
    }

    /// Notes what a user is doing about a broadcast, if that serves the user. The broadcast goes
    /// when all are done with it.
    pub fn note(&self, id: &str, user: u32, doing: Collection) -> Option<Arc<StoredBroadcast>> {
        let mut broadcasts = locked(&self.broadcasts);
        let index = broadcasts.iter().position(|old| old.announcement.id == id)?;
        let broadcast = Arc::clone(&broadcasts[index]);
        let own = broadcast.requests.iter().position(|&(served, _)| served == user)?;
        broadcast.collection.send_modify(|all| all[own] = doing);
        if broadcast.collection.borrow().iter().all(|&each| each == Collection::Done) {
            broadcasts.remove(index);
            self.freed.notify_one();
        }
        Some(broadcast)
    }

    pub fn expire(&self) {
        locked(&self.broadcasts).retain(|old| !old.was_sent_over(EXPIRY));
    }

    /// Waits until `bytes` more fit. A broadcast larger than the budget fits in an empty store.
    pub async fn make_room(&self, bytes: u64) {
        loop {
            let (count, used) = self.usage();
            if count == 0 || (count < MOST_BROADCASTS && used + bytes <= self.budget) {
                return;
            }
            if !self.evict_oldest() {
                let _ = timeout(Duration::from_millis(250), self.freed.notified()).await;
            }
        }
    }

    fn evict_oldest(&self) -> bool {
        let mut broadcasts = locked(&self.broadcasts);
        let oldest = broadcasts.iter().position(|old| old.was_sent_over(SAFE));
        oldest.and_then(|index| broadcasts.remove(index)).is_some()
    }
}
