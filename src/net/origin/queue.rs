//! Orders that wait for a broadcast. Each tier has a queue of its own.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::Instant;

use super::transfer::Transfer;
use crate::net::http::response::Refusal;
use crate::net::protocol::most_slots;
use crate::{Catalog, Request};

const ORDERS_PER_EDGE: usize = 8;
const MOST_ORDERS: usize = 4096;
const MOST_BYTES: usize = 256 << 20;
/// A broadcast repeats its requests in its header, and the engine limits that.
const BATCH_SLOTS: usize = 1 << 15;
const BATCH_BYTES: usize = 32 << 20;
/// A tier's next broadcast is made while one is on the air, but they do not pile up: the requests
/// that wait meanwhile make fuller rounds.
const ON_THE_AIR: usize = 2;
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
struct Lane {
    /// Oldest first.
    waiting: VecDeque<Waiting>,
    /// Those whose broadcast is about to begin.
    batch: Vec<Waiting>,
    is_making: bool,
    on_the_air: usize,
}

pub struct Queue {
    catalog: Catalog,
    lanes: Vec<Lane>,
}

impl Queue {
    pub fn new(catalog: &Catalog) -> Self {
        let lanes = catalog.tiers().iter().map(|_| Lane::default()).collect();
        Self { catalog: catalog.clone(), lanes }
    }

    fn all(&self) -> impl Iterator<Item = &Waiting> {
        self.lanes.iter().flat_map(|lane| lane.waiting.iter().chain(&lane.batch))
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
        let (count, bytes) =
            self.all().fold((0, 0), |(n, sum), it| (n + 1, sum + it.order.bytes()));
        let lane = &mut self.lanes[order.requests[0].tier()].waiting;
        let own = lane.iter().filter(|old| old.order.user() == order.user()).count();
        if own >= ORDERS_PER_EDGE || count >= MOST_ORDERS || bytes >= MOST_BYTES {
            return None;
        }
        let (answer, receiver) = watch::channel(None);
        lane.push_back(Waiting { order, since: Instant::now(), is_overdue: false, answer });
        Some(receiver)
    }

    /// When the next broadcast is to be made, and for which tier. It is due at once if K' edges
    /// wait. For fewer edges `wait_until` says when, given the time of the oldest order.
    pub fn due(
        &self,
        wait_until: impl Fn(&BTreeSet<u32>, Instant) -> Instant,
    ) -> Option<(Instant, usize)> {
        let due = |(tier, lane): (usize, &Lane)| {
            let oldest = lane.waiting.front()?;
            let edges: BTreeSet<u32> = lane.waiting.iter().map(|old| old.order.user()).collect();
            let is_full = edges.len() >= self.catalog.layout().active() as usize;
            let is_due = is_full || oldest.is_overdue;
            Some((if is_due { oldest.since } else { wait_until(&edges, oldest.since) }, tier))
        };
        let has_room = self.lanes.iter().filter(|lane| lane.is_making).count() < MAKING;
        let is_free = |lane: &Lane| has_room && !lane.is_making && lane.on_the_air < ON_THE_AIR;
        self.lanes.iter().enumerate().filter(|(_, lane)| is_free(lane)).filter_map(due).min()
    }

    /// The orders of up to K' edges, those that have waited longest. They stay until
    /// [`Self::answer`].
    pub fn take_batch(&mut self, tier: usize, is_multicast: bool) -> Vec<Order> {
        let catalog = &self.catalog;
        let lane = &mut self.lanes[tier];
        let mut shares = BTreeMap::<u32, Order>::new();
        let mut slots = 0;
        let mut bytes = 0;
        for old in std::mem::take(&mut lane.waiting) {
            let share = match shares.get(&old.order.user()) {
                _ if slots >= BATCH_SLOTS || bytes >= BATCH_BYTES => None,
                Some(share) => joined(catalog, share, &old.order),
                None if shares.len() < catalog.layout().active() as usize => {
                    Some(old.order.clone())
                }
                None => None,
            };
            if let Some(share) = share {
                slots += old.order.slots();
                bytes += old.order.bytes();
                shares.insert(share.user(), share);
                lane.batch.push(old);
            } else {
                lane.waiting.push_back(old);
            }
        }
        if !is_multicast {
            lane.leave_out_the_unlike(&mut shares);
        }
        lane.is_making = true;
        lane.on_the_air += 1;
        shares.into_values().collect()
    }

    pub fn answer(&mut self, tier: usize, answer: &Answer) {
        for old in self.lanes[tier].batch.drain(..) {
            old.answer.send_replace(Some(answer.clone()));
        }
    }

    pub fn note_made(&mut self, tier: usize) {
        self.lanes[tier].is_making = false;
    }

    pub fn note_aired(&mut self, tier: usize) {
        self.lanes[tier].on_the_air -= 1;
    }
}

/// Two orders of one edge as one, if one broadcast can answer both.
fn joined(catalog: &Catalog, first: &Order, second: &Order) -> Option<Order> {
    let most = most_slots(&catalog.tiers()[first.requests[0].tier()]);
    let fits = first.streams && second.streams && first.slots() + second.slots() <= most;
    let requests = fits.then(|| [&first.requests[..], &second.requests].concat())?;
    // Each may be sound, and the two still share a key. That must not fail the other edges.
    catalog.broadcast_bytes(&requests).is_ok().then_some(Order { requests, streams: true })
}

impl Lane {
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
