//! What an origin would send for a workload, by the model, beside caches without privacy.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Arrangement;
use super::batching::Batch;
use super::outlook::{Asking, Class, OriginWork, Outlook};
use super::round_cost::RoundCost;
use super::savings::{Savings, Tally};
use crate::packing::units::Unit;

const HOUR: f64 = 3600.0;
const MINUTE: f64 = 60.0;
const BISECTIONS: usize = 40;

/// An hour of a [`Workload`](super::Workload), in bytes that the origin sends. It is computed, and
/// counts each broadcast and each key feed once, as over multicast.
#[derive(Clone, PartialEq, Debug, Serialize)]
#[non_exhaustive]
pub struct Forecast {
    /// Those of the workload.
    pub requests_per_second: f64,
    /// The broadcasts and the key feeds.
    pub total: u64,
    /// The most of that within a minute, in which a feed goes out whole.
    pub peak: u64,
    /// Where the total comes from.
    pub savings: Savings,
    /// The total with warm LRU caches of the same size, which hide nothing.
    pub lru: u64,
    /// The same if equal misses within a deadline are multicast once.
    pub multicast_lru: u64,
    /// The mean number of queries in a round.
    pub seated: f64,
    /// The cores that the origin needs in the workload's busiest minute.
    pub origin_cores: f64,
    /// The bytes of the library that it then reads each second.
    pub origin_reads: u64,
}

/// No figure is ever NaN.
impl Eq for Forecast {}

impl Forecast {
    /// A cache has `disk_bytes`, and stocks so many `keys` of each tier.
    pub(super) fn of(site: &Arrangement, outlook: &Outlook, keys: &[u32], disk_bytes: u64) -> Self {
        let mut tally = Tally::default();
        let mut chances = vec![BTreeMap::<u32, f64>::new(); site.tiers.len()];
        for unit in &site.units {
            let (tier, _) = site.place_of(unit);
            let bytes = unit.chance * unit.bytes as f64;
            tally.asked += bytes;
            if site.tiers[tier].is_pinned() {
                tally.pinned += bytes;
            } else {
                tally.wanted += bytes;
                *chances[tier].entry(site.request_slots(unit) as u32).or_default() += unit.chance;
            }
        }

        let mut work = Vec::new();
        let mut queries = 0.0;
        let mut rounds = 0.0;
        let mut largest_feed: f64 = 0.0;
        for (layout, cost) in site.tiers.iter().zip(RoundCost::of_tiers(site)) {
            let class = |(&slots, &chance)| Class { slots, chance };
            let classes: Vec<Class> = chances[layout.tier()].iter().map(class).collect();
            if classes.is_empty() {
                continue;
            }
            let asking = Asking::of(&classes);
            let seats = outlook.seats(Batch::multicast(layout), &classes);
            let framing = seats.broadcasts * (cost.frame + cost.opening);
            tally.broadcasts += asking.slots * (framing + seats.mean(|seated| cost.round(seated)));
            tally.slots += asking.slots * layout.slot_bytes() as f64;
            tally.lacked += asking.slots * cost.lacked;
            if layout.needs_keys() {
                let feed = site.feed_bytes(layout.tier()) as f64;
                tally.feeds += feed * outlook.feeds(&asking, keys[layout.tier()].max(asking.most));
                largest_feed = largest_feed.max(feed);
            }
            queries += asking.slots;
            rounds += asking.slots * seats.mean(|_| 1.0);
            work.push(outlook.origin_work(layout.system, layout.slot_bytes(), &asking, &seats));
        }

        let rate = outlook.rate();
        let in_an_hour = |each: f64| (each * rate * HOUR).round() as u64;
        let [lru, multicast_lru] = lru_caches(&site.units, outlook, disk_bytes).map(in_an_hour);
        let feeds = largest_feed.max(tally.feeds * rate * MINUTE);
        let OriginWork { cores, reading } = work.into_iter().sum();
        Self {
            requests_per_second: rate,
            total: in_an_hour(tally.broadcasts + tally.feeds),
            peak: (tally.broadcasts * rate * MINUTE + feeds) as u64,
            savings: tally.savings(rate * HOUR),
            lru,
            multicast_lru,
            seated: if rounds > 0.0 { queries / rounds } else { 0.0 },
            origin_cores: cores,
            origin_reads: reading as u64,
        }
    }
}

/// What a request costs with warm LRU caches, by unicast and by multicast. As in Che's approximation,
/// a cache has whatever it was asked for within some number of requests.
fn lru_caches(units: &[Unit], outlook: &Outlook, disk_bytes: u64) -> [f64; 2] {
    let missing = |unit: &Unit, memory: f64| {
        if unit.bytes > disk_bytes { 1.0 } else { (-unit.chance * memory).exp() }
    };
    let (mut short, mut long) = (1e-3f64, 1e18);
    for _ in 0..BISECTIONS {
        let memory = (short * long).sqrt();
        let held: f64 = units.iter().map(|it| it.bytes as f64 * (1.0 - missing(it, memory))).sum();
        if held <= disk_bytes as f64 {
            short = memory;
        } else {
            long = memory;
        }
    }
    let mut costs = [0.0; 2];
    for unit in units {
        let misses = unit.chance * missing(unit, short);
        let sharing = 1.0 + misses * outlook.rate() * outlook.deadline();
        costs[0] += misses * unit.bytes as f64;
        costs[1] += misses * unit.bytes as f64 / sharing;
    }
    costs
}
