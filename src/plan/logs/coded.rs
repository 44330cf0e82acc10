//! An origin that gathers requests into rounds, and the bytes that it sends for them.
//!
//! Each tier has a queue. Its broadcast leaves once K' edges wait, or once the oldest request has
//! waited for the deadline, and serves each edge's oldest request.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use super::load::Load;
use crate::plan::Arrangement;
use crate::plan::round_cost::{Query, RoundCost};

/// What the origin has sent. Times are in milliseconds from the first request.
pub(super) struct Sent {
    pub(super) broadcasts: Load,
    pub(super) with_packs: Load,
    pub(super) feeds: u64,
    pub(super) rounds: u64,
    pub(super) queries: u64,
}

/// For each edge that waits, the times and the units of its requests, oldest first.
type Queue = BTreeMap<u32, VecDeque<(u64, usize)>>;

pub(super) struct Origin<'a> {
    arrangement: &'a Arrangement,
    round_costs: Vec<RoundCost>,
    deadline: u64,
    queues: Vec<Queue>,
    /// Edges and units. An edge does not ask again for what it is waiting for.
    waiting: HashSet<(u32, usize)>,
    /// The keys of each tier that a feed leaves in a cache.
    stock: usize,
    /// Those spent since the last feed, by edge and tier.
    spent: HashMap<(u32, usize), usize>,
    sent: Sent,
}

impl<'a> Origin<'a> {
    pub(super) fn new(arrangement: &'a Arrangement, keys: u32, deadline: u64, idle: &Load) -> Self {
        let broadcasts = idle.clone();
        let with_packs = idle.clone();
        Self {
            arrangement,
            round_costs: RoundCost::of_tiers(arrangement),
            deadline,
            queues: vec![Queue::new(); arrangement.tiers.len()],
            waiting: HashSet::new(),
            stock: keys as usize,
            spent: HashMap::new(),
            sent: Sent { broadcasts, with_packs, feeds: 0, rounds: 0, queries: 0 },
        }
    }

    /// Requests come in order of time.
    pub(super) fn ask(&mut self, now: u64, edge: u32, unit: usize) {
        let (tier, slots) = self.arrangement.place_of(&self.arrangement.units[unit]);
        self.send_overdue(tier, now);
        if !self.waiting.insert((edge, unit)) {
            return;
        }
        self.spend_keys(now, edge, tier, slots.len());
        self.queues[tier].entry(edge).or_default().push_back((now, unit));
        if self.queues[tier].len() == self.arrangement.tiers[tier].active() as usize {
            self.send(tier, now);
        }
    }

    pub(super) fn finish(mut self) -> Sent {
        for tier in 0..self.queues.len() {
            self.send_overdue(tier, u64::MAX);
        }
        self.sent
    }

    /// Keys are replaced either one by one, or all by a feed as soon as any edge lacks one.
    fn spend_keys(&mut self, now: u64, edge: u32, tier: usize, keys: usize) {
        let layout = &self.arrangement.tiers[tier];
        if !layout.needs_keys() {
            return;
        }
        self.sent.with_packs.add(now, layout.key_bytes().saturating_mul(keys as u64));
        // The keys that the caches start with count as the first feed.
        let spent = self.spent.get(&(edge, tier)).copied().unwrap_or(0);
        if self.sent.feeds == 0 || spent + keys > self.stock {
            self.sent.feeds += 1;
            self.spent = HashMap::new();
        }
        *self.spent.entry((edge, tier)).or_default() += keys;
    }

    fn send_overdue(&mut self, tier: usize, now: u64) {
        while let Some(oldest) = self.queues[tier].values().map(|requests| requests[0].0).min()
            && oldest + self.deadline <= now
        {
            self.send(tier, oldest + self.deadline);
        }
    }

    fn send(&mut self, tier: usize, now: u64) {
        let mut queries = Vec::new();
        self.queues[tier].retain(|&edge, requests| {
            if let Some((_, unit)) = requests.pop_front() {
                self.waiting.remove(&(edge, unit));
                let (_, slots) = self.arrangement.place_of(&self.arrangement.units[unit]);
                queries.extend(slots.map(|slot| Query { user: edge + 1, slot }));
            }
            !requests.is_empty()
        });
        let (bytes, rounds) = self.round_costs[tier].serve(&queries);
        self.sent.broadcasts.add(now, bytes.round() as u64);
        self.sent.with_packs.add(now, bytes.round() as u64);
        self.sent.rounds += rounds as u64;
        self.sent.queries += queries.len() as u64;
    }
}
