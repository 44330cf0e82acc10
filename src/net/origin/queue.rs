//! Orders that wait for a broadcast. Each tier has a queue of its own.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::presence::Waiters;
use super::transfer::Transfer;
use crate::net::http::response::Refusal;
use crate::net::protocol::most_slots;
use crate::plan::batching::Batch;
use crate::{Catalog, Layout, Request};

const ORDERS_PER_EDGE: usize = 8;
const MOST_ORDERS: usize = 4096;
const MOST_BYTES: usize = 256 << 20;
/// A tier's next broadcast is made while one is being sent, but they do not pile up: the requests
/// that wait meanwhile make fuller rounds.
const SENDING: usize = 2;
/// How many tiers' broadcasts are made at once. Each takes the engine's memory.
const MAKING: usize = 4;

pub type Answer = Result<Arc<Transfer>, Refusal>;

/// Requests of one edge in one tier, which one broadcast answers. There is at least one.
#[derive(Clone, PartialEq)]
pub struct Order {
    pub requests: Vec<Request>,
    /// Whether the edge takes a broadcast while it is made, and reports what it loses of it. Those
    /// of the first release do neither, and take one answer from each broadcast.
    pub streams: bool,
}

impl Order {
    pub fn user(&self) -> u32 {
        self.requests[0].user()
    }

    pub fn slots(&self) -> usize {
        self.requests.iter().map(Request::slots).sum()
    }

    fn bytes(&self) -> usize {
        self.requests.iter().map(|request| request.as_bytes().len()).sum()
    }
}

struct Waiting {
    order: Order,
    since: Instant,
    /// It was due, but was left for a broadcast of its own.
    is_overdue: bool,
    answer: watch::Sender<Option<Answer>>,
}

#[derive(Default)]
struct TierQueue {
    /// Oldest first.
    waiting: VecDeque<Waiting>,
    /// Those whose broadcast is about to begin.
    batch: Vec<Waiting>,
    is_making: bool,
    being_sent: usize,
}

/// When a tier's next broadcast is to be made.
#[derive(Clone, Copy)]
pub struct Due {
    pub at: Instant,
    pub tier: usize,
}

pub struct Queue {
    catalog: Catalog,
    is_multicast: bool,
    tiers: Vec<TierQueue>,
    empty_batches: Vec<Batch>,
}

impl Queue {
    pub fn new(catalog: &Catalog, is_multicast: bool) -> Self {
        let tiers = catalog.tiers().iter().map(|_| TierQueue::default()).collect();
        let empty = |tier: &Layout| {
            if is_multicast {
                Batch::multicast(tier)
            } else {
                Batch::unicast(tier, most_slots(tier))
            }
        };
        let empty_batches = catalog.tiers().iter().map(empty).collect();
        Self { catalog: catalog.clone(), is_multicast, tiers, empty_batches }
    }

    fn all(&self) -> impl Iterator<Item = &Waiting> {
        self.tiers.iter().flat_map(|queue| queue.waiting.iter().chain(&queue.batch))
    }

    pub fn requests(&self) -> usize {
        self.all().map(|old| old.order.requests.len()).sum()
    }

    /// An order that is here already keeps its place.
    pub fn find(&self, order: &Order) -> Option<watch::Receiver<Option<Answer>>> {
        self.all().find(|old| old.order == *order).map(|old| old.answer.subscribe())
    }

    /// `None` if the queue, or the edge's share of it, is full.
    pub fn add(&mut self, order: Order) -> Option<watch::Receiver<Option<Answer>>> {
        let count = self.all().count();
        let bytes: usize = self.all().map(|old| old.order.bytes()).sum();
        let queue = &mut self.tiers[order.requests[0].tier()].waiting;
        let own = queue.iter().filter(|old| old.order.user() == order.user()).count();
        if own >= ORDERS_PER_EDGE || count >= MOST_ORDERS || bytes >= MOST_BYTES {
            return None;
        }
        let (answer, receiver) = watch::channel(None);
        queue.push_back(Waiting { order, since: Instant::now(), is_overdue: false, answer });
        Some(receiver)
    }

    /// When the next broadcast is to be made, and for which tier. It is due at once if its rounds
    /// would be full. Otherwise `wait_until` says when.
    pub fn due(&self, wait_until: impl Fn(&Waiters) -> Instant) -> Option<Due> {
        if self.tiers.iter().filter(|queue| queue.is_making).count() >= MAKING {
            return None;
        }
        let mut first: Option<Due> = None;
        for (tier, queue) in self.tiers.iter().enumerate() {
            let Some(oldest) = queue.waiting.front() else { continue };
            if queue.is_making || queue.being_sent >= SENDING {
                continue;
            }
            let edges: BTreeSet<u32> = queue.waiting.iter().map(|old| old.order.user()).collect();
            let mut batch = self.empty_batches[tier].clone();
            for old in &queue.waiting {
                batch.add(old.order.user(), old.order.slots());
            }
            let is_due = batch.is_due() || oldest.is_overdue;
            let waiters = Waiters { tier, edges: &edges, since: oldest.since };
            let at = if is_due { oldest.since } else { wait_until(&waiters) };
            if first.is_none_or(|first| at < first.at) {
                first = Some(Due { at, tier });
            }
        }
        first
    }

    /// The orders that one broadcast takes, those first that have waited longest. They stay until
    /// [`Self::answer`]. Full rounds are joined only by orders that have waited for the whole `deadline`.
    pub fn take_batch(&mut self, tier: usize, deadline: Duration) -> Vec<Order> {
        let catalog = &self.catalog;
        let queue = &mut self.tiers[tier];
        let mut shares = BTreeMap::<u32, Order>::new();
        let mut batch = self.empty_batches[tier].clone();
        for old in std::mem::take(&mut queue.waiting) {
            let can_wait = self.is_multicast && batch.is_due() && old.since.elapsed() < deadline;
            let share = match shares.get(&old.order.user()) {
                _ if can_wait => None,
                _ if !batch.admits(old.order.user(), old.order.slots()) => None,
                Some(share) => joined(catalog, share, &old.order),
                None => Some(old.order.clone()),
            };
            if let Some(share) = share {
                batch.add(old.order.user(), old.order.slots());
                shares.insert(share.user(), share);
                queue.batch.push(old);
            } else {
                queue.waiting.push_back(old);
            }
        }
        if !self.is_multicast {
            queue.leave_out_the_unlike(&mut shares);
        }
        queue.is_making = true;
        queue.being_sent += 1;
        shares.into_values().collect()
    }

    pub fn answer(&mut self, tier: usize, answer: &Answer) {
        for old in self.tiers[tier].batch.drain(..) {
            old.answer.send_replace(Some(answer.clone()));
        }
    }

    pub fn note_made(&mut self, tier: usize) {
        self.tiers[tier].is_making = false;
    }

    pub fn note_sent(&mut self, tier: usize) {
        self.tiers[tier].being_sent -= 1;
    }
}

/// Two orders of one edge as one, if one broadcast can answer both.
fn joined(catalog: &Catalog, first: &Order, second: &Order) -> Option<Order> {
    if !(first.streams && second.streams) {
        return None;
    }
    let requests = [&first.requests[..], &second.requests].concat();
    // Each may be sound, and the two still share a key. That must not fail the other edges.
    catalog.broadcast_bytes(&requests).is_ok().then_some(Order { requests, streams: true })
}

impl TierQueue {
    /// Over HTTP each edge downloads all the rounds, so one with few requests would pay for
    /// another's many.
    fn leave_out_the_unlike(&mut self, shares: &mut BTreeMap<u32, Order>) {
        let lead = shares[&self.batch[0].order.user()].requests.len();
        shares.retain(|_, it| it.requests.len().max(lead) <= 2 * it.requests.len().min(lead) + 2);
        let unlike = self.batch.extract_if(.., |old| !shares.contains_key(&old.order.user()));
        for old in unlike.collect::<Vec<_>>().into_iter().rev() {
            self.waiting.push_front(Waiting { is_overdue: true, ..old });
        }
    }
}
