//! Broadcasts that edges have yet to collect.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use veilcast::Request;

use crate::cdn::protocol::{Announcement, Hex};
use crate::cdn::runtime::locked;

const MOST_BROADCASTS: usize = 256;
/// After it has been sent, a broadcast is safe for this long, whatever else needs its room.
const SAFE: Duration = Duration::from_secs(10);
/// And after this long it goes, though an edge has not collected it. That edge asks again.
const EXPIRY: Duration = Duration::from_secs(600);

/// What an edge is doing about its broadcast.
#[derive(Clone, Copy, PartialEq)]
pub enum Attendance {
    Expected,
    Listening,
    Fetching,
    Done,
}

pub struct Stored {
    pub announcement: Announcement,
    pub file: Arc<File>,
    /// The user and the hash of each request.
    seats: Vec<(u32, Hex)>,
    /// For each seat.
    pub attendance: watch::Sender<Vec<Attendance>>,
    /// When its multicast ended, or when it was made if there is none.
    pub sent: watch::Sender<Option<Instant>>,
}

impl Stored {
    pub fn new(announcement: Announcement, file: File, requests: &[Request]) -> Self {
        Self {
            file: Arc::new(file),
            seats: requests.iter().map(|r| (r.user(), Hex::hash_of(r.as_bytes()))).collect(),
            attendance: watch::Sender::new(vec![Attendance::Expected; requests.len()]),
            sent: watch::Sender::new(announcement.multicast.is_none().then(Instant::now)),
            announcement,
        }
    }

    pub fn anyone_is(&self, doing: Attendance) -> bool {
        self.attendance.borrow().contains(&doing)
    }

    fn was_sent_over(&self, ago: Duration) -> bool {
        self.sent.borrow().is_some_and(|sent| sent.elapsed() > ago)
    }
}

pub struct Store {
    budget: u64,
    /// Oldest first.
    broadcasts: Mutex<VecDeque<Arc<Stored>>>,
    freed: Notify,
}

impl Store {
    pub fn new(budget: u64) -> Self {
        Self { budget, broadcasts: Mutex::default(), freed: Notify::new() }
    }

    /// How many broadcasts there are, and their bytes.
    pub fn usage(&self) -> (usize, u64) {
        let broadcasts = locked(&self.broadcasts);
        (broadcasts.len(), broadcasts.iter().map(|old| old.announcement.contents.bytes).sum())
    }

    pub fn add(&self, broadcast: Arc<Stored>) {
        locked(&self.broadcasts).push_back(broadcast);
    }

    /// The broadcast that answers a request which was made before.
    pub fn answer_to(&self, request: &Request) -> Option<Arc<Stored>> {
        let seat = (request.user(), Hex::hash_of(request.as_bytes()));
        locked(&self.broadcasts).iter().find(|old| old.seats.contains(&seat)).cloned()
    }

    /// Notes what a user is doing about a broadcast, if it has a seat there. The broadcast goes
    /// when all are done with it.
    pub fn attend(&self, id: &str, user: u32, doing: Attendance) -> Option<Arc<Stored>> {
        let mut broadcasts = locked(&self.broadcasts);
        let index = broadcasts.iter().position(|old| old.announcement.id == id)?;
        let broadcast = Arc::clone(&broadcasts[index]);
        let seat = broadcast.seats.iter().position(|&(seated, _)| seated == user)?;
        broadcast.attendance.send_modify(|all| all[seat] = doing);
        if broadcast.attendance.borrow().iter().all(|&each| each == Attendance::Done) {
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
