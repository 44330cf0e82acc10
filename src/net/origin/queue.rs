//! Requests that wait for a broadcast.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::store::StoredBroadcast;
use crate::Request;

const MOST_PER_EDGE: usize = 8;
const MOST_REQUESTS: usize = 4096;
const MOST_BYTES: usize = 256 << 20;
/// A broadcast repeats its requests in its header, and the engine limits that.
const BATCH_SLOTS: usize = 1 << 15;
const BATCH_BYTES: usize = 32 << 20;

/// Yields the broadcast, or is closed if the delivery fails.
pub type PendingBroadcast = watch::Receiver<Option<Arc<StoredBroadcast>>>;

struct QueuedRequest {
    request: Request,
    since: Instant,
    answer: watch::Sender<Option<Arc<StoredBroadcast>>>,
}

/// A broadcast serves each edge once. An edge's second request would need a round of its own, which
/// all the others would have to receive too; so it waits for the next broadcast.
pub struct Queue {
    /// K', the most edges that one broadcast serves.
    batch_edges: usize,
    deadline: Duration,
    /// Oldest first.
    waiting: VecDeque<QueuedRequest>,
    /// Those whose broadcast is being made.
    batch: Vec<QueuedRequest>,
}

impl Queue {
    pub fn new(batch_edges: usize, deadline: Duration) -> Self {
        Self { batch_edges, deadline, waiting: VecDeque::new(), batch: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.waiting.len() + self.batch.len()
    }

    /// A request that is here already keeps its place.
    pub fn find(&self, request: &Request) -> Option<PendingBroadcast> {
        let same = self.waiting.iter().chain(&self.batch).find(|old| old.request == *request);
        same.map(|old| old.answer.subscribe())
    }

    /// `None` if the queue, or the edge's share of it, is full.
    pub fn add(&mut self, request: Request) -> Option<PendingBroadcast> {
        let requests = || self.waiting.iter().map(|old| &old.request);
        let own = requests().filter(|old| old.user() == request.user()).count();
        let bytes: usize = requests().map(|old| old.as_bytes().len()).sum();
        if own >= MOST_PER_EDGE || self.waiting.len() >= MOST_REQUESTS || bytes >= MOST_BYTES {
            return None;
        }
        let (answer, receiver) = watch::channel(None);
        self.waiting.push_back(QueuedRequest { request, since: Instant::now(), answer });
        Some(receiver)
    }

    /// When the next broadcast is to be made: at once if K' edges wait, or at the oldest's deadline.
    pub fn due(&self) -> Option<Instant> {
        let oldest = self.waiting.front()?.since;
        let edges: BTreeSet<u32> = self.waiting.iter().map(|old| old.request.user()).collect();
        Some(if edges.len() >= self.batch_edges { oldest } else { oldest + self.deadline })
    }

    /// The oldest request of each of up to K' edges. They stay until [`Self::answer`].
    pub fn take_batch(&mut self) -> Vec<Request> {
        let (mut edges, mut slots, mut bytes) = (BTreeSet::new(), 0, 0);
        for old in std::mem::take(&mut self.waiting) {
            let room = edges.len() < self.batch_edges && slots < BATCH_SLOTS && bytes < BATCH_BYTES;
            if room && edges.insert(old.request.user()) {
                slots += old.request.slots();
                bytes += old.request.as_bytes().len();
                self.batch.push(old);
            } else {
                self.waiting.push_back(old);
            }
        }
        self.batch.iter().map(|old| old.request.clone()).collect()
    }

    pub fn answer(&mut self, broadcast: Option<&Arc<StoredBroadcast>>) {
        for old in self.batch.drain(..).filter(|_| broadcast.is_some()) {
            old.answer.send_replace(broadcast.cloned());
        }
    }
}
