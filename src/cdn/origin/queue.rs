//! Requests that wait for a broadcast.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use veilcast::Request;

use super::store::Stored;

const MOST_PER_EDGE: usize = 8;
const MOST_REQUESTS: usize = 4096;
const MOST_BYTES: usize = 256 << 20;
/// A broadcast repeats its requests in its header, and the engine limits that.
const SEATED_SLOTS: usize = 1 << 15;
const SEATED_BYTES: usize = 32 << 20;

/// Yields the broadcast, or is closed if the delivery fails.
pub type Answer = watch::Receiver<Option<Arc<Stored>>>;

struct Waiting {
    request: Request,
    since: Instant,
    answer: watch::Sender<Option<Arc<Stored>>>,
}

/// A broadcast serves each edge once. An edge's second request would need a round of its own, which
/// all the others would have to receive too; so it waits for the next broadcast.
pub struct Queue {
    seats: usize,
    deadline: Duration,
    /// Oldest first.
    waiting: VecDeque<Waiting>,
    /// Those whose broadcast is being made.
    seated: Vec<Waiting>,
}

impl Queue {
    pub fn new(seats: usize, deadline: Duration) -> Self {
        Self { seats, deadline, waiting: VecDeque::new(), seated: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.waiting.len() + self.seated.len()
    }

    /// A request that is here already keeps its place.
    pub fn find(&self, request: &Request) -> Option<Answer> {
        let same = self.waiting.iter().chain(&self.seated).find(|old| old.request == *request);
        same.map(|old| old.answer.subscribe())
    }

    /// `None` if the queue, or the edge's share of it, is full.
    pub fn add(&mut self, request: Request) -> Option<Answer> {
        let requests = || self.waiting.iter().map(|old| &old.request);
        let own = requests().filter(|old| old.user() == request.user()).count();
        let bytes: usize = requests().map(|old| old.as_bytes().len()).sum();
        if own >= MOST_PER_EDGE || self.waiting.len() >= MOST_REQUESTS || bytes >= MOST_BYTES {
            return None;
        }
        let (answer, receiver) = watch::channel(None);
        self.waiting.push_back(Waiting { request, since: Instant::now(), answer });
        Some(receiver)
    }

    /// When the next broadcast is to be made: at once if K' edges wait, or at the oldest's deadline.
    pub fn due(&self) -> Option<Instant> {
        let oldest = self.waiting.front()?.since;
        let edges: BTreeSet<u32> = self.waiting.iter().map(|old| old.request.user()).collect();
        Some(if edges.len() >= self.seats { oldest } else { oldest + self.deadline })
    }

    /// The oldest request of each of up to K' edges. They stay until [`Self::answer`].
    pub fn seat(&mut self) -> Vec<Request> {
        let (mut edges, mut slots, mut bytes) = (BTreeSet::new(), 0, 0);
        for old in std::mem::take(&mut self.waiting) {
            let room = edges.len() < self.seats && slots < SEATED_SLOTS && bytes < SEATED_BYTES;
            if room && edges.insert(old.request.user()) {
                slots += old.request.slots();
                bytes += old.request.as_bytes().len();
                self.seated.push(old);
            } else {
                self.waiting.push_back(old);
            }
        }
        self.seated.iter().map(|old| old.request.clone()).collect()
    }

    pub fn answer(&mut self, broadcast: Option<&Arc<Stored>>) {
        for old in self.seated.drain(..).filter(|_| broadcast.is_some()) {
            old.answer.send_replace(broadcast.cloned());
        }
    }
}
