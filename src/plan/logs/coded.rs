//! An origin that gathers requests into broadcasts, and the bytes that it sends for them.

use std::collections::{HashMap, HashSet};

use super::load::Load;
use crate::Layout;
use crate::plan::Arrangement;
use crate::plan::batching::{Batch, Queue, Sender, Waiting};
use crate::plan::round_cost::{Query, RoundCost};
use crate::plan::savings::Tally;

/// What the origin has sent. Times are in milliseconds from the first request.
pub(super) struct Sent {
    pub(super) broadcasts: Load,
    pub(super) with_packs: Load,
    pub(super) with_feeds: Load,
    pub(super) feeds: u64,
    pub(super) rounds: u64,
    pub(super) queries: u64,
    pub(super) tally: Tally,
}

/// The keys of one tier.
struct Stock {
    /// What a feed leaves in a cache.
    keys: usize,
    key_bytes: u64,
    feed_bytes: u64,
    /// Since the last feed, by edge.
    spent: HashMap<u32, usize>,
}

/// All of the origin but its queues.
struct Link<'a> {
    arrangement: &'a Arrangement,
    round_costs: Vec<RoundCost>,
    /// Edges and units. An edge does not ask again for what it is waiting for.
    waiting: HashSet<(u32, usize)>,
    sent: Sent,
}

pub(super) struct Origin<'a> {
    queues: Vec<Queue>,
    /// `None` for a tier that needs no keys.
    stocks: Vec<Option<Stock>>,
    link: Link<'a>,
}

impl<'a> Origin<'a> {
    /// The caches start with full `stocks`.
    pub(super) fn new(
        arrangement: &'a Arrangement,
        stocks: &[u32],
        deadline: u64,
        idle: &Load,
    ) -> Self {
        let tiers = arrangement.tiers.iter();
        let stock = |layout: &Layout| Stock {
            keys: stocks[layout.tier()].max(1) as usize,
            key_bytes: layout.key_bytes(),
            feed_bytes: arrangement.feed_bytes(layout.tier()),
            spent: HashMap::new(),
        };
        let sent = Sent {
            broadcasts: idle.clone(),
            with_packs: idle.clone(),
            with_feeds: idle.clone(),
            feeds: 0,
            rounds: 0,
            queries: 0,
            tally: Tally::default(),
        };
        let round_costs = RoundCost::of_tiers(arrangement);
        Self {
            queues: tiers
                .clone()
                .map(|it| Queue::new(Batch::multicast(it), deadline as f64))
                .collect(),
            stocks: tiers.map(|layout| layout.needs_keys().then(|| stock(layout))).collect(),
            link: Link { arrangement, round_costs, waiting: HashSet::new(), sent },
        }
    }

    /// Requests come in order of time. This one is for so many `bytes` of a unit.
    pub(super) fn ask(&mut self, now: u64, edge: u32, unit: usize, bytes: u64) {
        let arrangement = self.link.arrangement;
        let (tier, _) = arrangement.place_of(&arrangement.units[unit]);
        self.queues[tier].advance(now as f64, &mut self.link.sender(tier));
        if !self.link.waiting.insert((edge, unit)) {
            return;
        }
        let slots = arrangement.request_slots(&arrangement.units[unit]);
        let tally = &mut self.link.sent.tally;
        tally.wanted += bytes as f64;
        tally.slots += slots as f64 * arrangement.tiers[tier].slot_bytes() as f64;
        tally.lacked += slots as f64 * self.link.round_costs[tier].lacked;
        self.spend_keys(now, edge, tier, slots);
        let request = Waiting { since: now as f64, edge, slots, unit };
        self.queues[tier].ask(request, &mut self.link.sender(tier));
    }

    /// Keys are replaced either one by one, or all by a tier's feed as soon as any edge has too few.
    fn spend_keys(&mut self, now: u64, edge: u32, tier: usize, keys: usize) {
        let Some(stock) = &mut self.stocks[tier] else { return };
        let sent = &mut self.link.sent;
        sent.with_packs.add(now, stock.key_bytes.saturating_mul(keys as u64));
        let spent = stock.spent.get(&edge).copied().unwrap_or(0);
        if !stock.spent.is_empty() && spent + keys > stock.keys {
            sent.with_feeds.add(now, stock.feed_bytes);
            sent.count_feed(stock.feed_bytes);
            stock.spent = HashMap::new();
        }
        *stock.spent.entry(edge).or_default() += keys;
    }

    /// The keys that are spent by the end are owed, as that share of a feed.
    pub(super) fn finish(mut self) -> Sent {
        for (tier, queue) in self.queues.iter_mut().enumerate() {
            queue.advance(f64::INFINITY, &mut self.link.sender(tier));
        }
        for stock in self.stocks.iter().flatten() {
            if let Some(&most) = stock.spent.values().max() {
                let share = (most as f64 / stock.keys as f64).min(1.0);
                let bytes = (share * stock.feed_bytes as f64) as u64;
                self.link.sent.with_feeds.owe(bytes);
                self.link.sent.count_feed(bytes);
            }
        }
        self.link.sent
    }
}

impl Sent {
    fn count_feed(&mut self, bytes: u64) {
        self.feeds += 1;
        self.tally.feeds += bytes as f64;
    }
}

impl Link<'_> {
    fn sender(&mut self, tier: usize) -> impl Sender {
        move |now: f64, _: &mut Batch, requests: &[Waiting]| self.send(tier, now as u64, requests)
    }

    fn send(&mut self, tier: usize, now: u64, requests: &[Waiting]) {
        let mut queries = Vec::new();
        for &Waiting { edge, unit, slots, .. } in requests {
            self.waiting.remove(&(edge, unit));
            let (_, own) = self.arrangement.place_of(&self.arrangement.units[unit]);
            // Which slot a dummy is for matters only without privacy, where there are none.
            let padded = own.chain(std::iter::repeat(0)).take(slots);
            queries.extend(padded.map(|slot| Query { user: edge + 1, slot }));
        }
        let (bytes, rounds) = self.round_costs[tier].serve(&queries);
        let sent = &mut self.sent;
        for load in [&mut sent.broadcasts, &mut sent.with_packs, &mut sent.with_feeds] {
            load.add(now, bytes.round() as u64);
        }
        sent.tally.broadcasts += bytes.round();
        sent.rounds += rounds as u64;
        sent.queries += queries.len() as u64;
    }
}
