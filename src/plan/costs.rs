//! What real requests cost under an arrangement: in bytes, and in the crowd that they hide in.

use std::collections::BTreeMap;

use serde::Serialize;

use super::arrangement::Arrangement;
use super::round_cost::RoundCost;
use crate::catalog::layout::Layout;
use crate::format::feed::FeedKind;
use crate::packing::units::Unit;

/// What requests cost, in bytes, with headers, checksums and padding.
///
/// Means are over requests. Those are for any file or bundle alike, unless
/// [`Settings::popularity`](crate::Settings::popularity) says otherwise.
#[derive(Clone, PartialEq, Eq, Debug, Serialize)]
#[non_exhaustive]
pub struct Costs {
    /// The mean size of what a request asks for.
    pub file: u64,
    /// The mean broadcast that serves one request alone.
    pub alone: u64,
    /// The mean broadcast that serves K' requests. Those in different tiers share no round.
    pub together: u64,
    /// A request's mean share of a broadcast whose rounds are all full.
    pub in_full_rounds: u64,
    /// The mean broadcast that serves K' requests for the files that cost the most.
    pub dearest: u64,
    /// The mean size of the keys that a request spends.
    pub keys: u64,
    /// The mean that unicast would send for a request, without privacy, if a plain cache of the
    /// same size held the bytes that are most often asked for.
    pub unicast: u64,
    /// A cache's coded data and its keys, of which at least one of each tier is counted.
    pub cache: u64,
    /// One key feed, with its catalog, or zero where requests spend no keys.
    pub key_feed: u64,
    /// The requests, of all users together, that spend the keys of the busiest tier.
    pub requests_per_feed: u64,
    /// The median size of what a request asks for.
    pub typical_file: u64,
    /// The bytes of the slots that such a request fetches, or zero if it is for a pinned file.
    pub typical_slots: u64,
    /// The fewest files that others cannot tell apart by their requests, with a bundle counting as
    /// one. It is 1 without privacy, and `None` if all are pinned.
    pub smallest_crowd: Option<usize>,
}

/// What one tier holds, and what a request in it costs.
#[derive(Clone, PartialEq, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct TierSurvey {
    /// The number of files.
    pub files: usize,
    /// The number of things to ask for, with a bundle counting as one.
    pub crowd: usize,
    /// The bytes of all its files.
    pub bytes: u64,
    /// The share of all requests that are for its files.
    pub share: f64,
    /// The mean broadcast that serves one request for one slot.
    pub alone: u64,
    /// The mean broadcast that serves K' of them.
    pub full_round: u64,
}

/// A share is never NaN.
impl Eq for TierSurvey {}

/// The units that look alike to others: those of one tier that lie in as many slots.
#[derive(Default)]
struct Class {
    units: usize,
    chance: f64,
}

/// By tier, and then by the number of slots.
type Classes = BTreeMap<(usize, usize), Class>;

/// `stocks` has the keys that a cache holds of each tier.
pub(crate) fn of(arrangement: &Arrangement, stocks: &[u32]) -> (Costs, Vec<TierSurvey>) {
    let Arrangement { tiers, units, .. } = arrangement;
    let round_costs = RoundCost::of_tiers(arrangement);
    let active = tiers[0].active() as usize;
    let empty = |round_cost: &RoundCost| TierSurvey {
        alone: whole(round_cost.broadcast(1, 1)),
        full_round: whole(round_cost.broadcast(active, 1)),
        ..TierSurvey::default()
    };
    let mut surveys = Vec::from_iter(round_costs.iter().map(empty));
    let mut classes = Classes::new();
    for unit in units {
        let (tier, _) = arrangement.place_of(unit);
        let survey = &mut surveys[tier];
        survey.files += unit.files.len();
        survey.crowd += 1;
        survey.bytes += unit.bytes;
        survey.share += unit.chance;
        if !tiers[tier].is_pinned() {
            let class = classes.entry((tier, arrangement.request_slots(unit))).or_default();
            class.units += 1;
            class.chance += unit.chance;
        }
    }

    let mean = |cost: &dyn Fn(usize, usize) -> f64| -> f64 {
        classes.iter().map(|(&(tier, slots), class)| class.chance * cost(tier, slots)).sum()
    };
    let full = |tier: usize, slots| round_costs[tier].broadcast(active, slots);
    let spent_in = |only| mean(&|tier, slots| if tier == only { slots as f64 } else { 0.0 });
    let keyed = (0..tiers.len()).filter(|&tier| tiers[tier].needs_keys());
    let stocks: Vec<u32> = stocks.iter().map(|&keys| keys.max(1)).collect();
    let lasting = keyed.map(|tier| f64::from(stocks[tier]) / spent_in(tier)).reduce(f64::min);
    let lasting = lasting.unwrap_or(stocks[0].into());
    let cache = tiers.cache_bytes().saturating_add(tiers.sum_over_keys(&stocks, Layout::key_bytes));
    let feed = tiers.feed_bytes(FeedKind::ForKeys) + arrangement.catalog_bytes;
    let typical = median(units);
    let (typical_tier, _) = arrangement.place_of(typical);
    let typical_tier = &tiers[typical_tier];
    let typical_slots =
        if typical_tier.is_pinned() { 0 } else { arrangement.request_slots(typical) as u64 };
    let crowd = |class: &Class| if tiers[0].private() { class.units } else { 1 };
    let costs = Costs {
        file: whole(units.iter().map(|unit| unit.chance * unit.bytes as f64).sum()),
        alone: whole(mean(&|tier, slots| round_costs[tier].broadcast(1, slots))),
        together: whole(together(&classes, &round_costs, active)),
        in_full_rounds: whole(mean(&full) / active as f64),
        dearest: classes.keys().map(|&(tier, slots)| whole(full(tier, slots))).max().unwrap_or(0),
        keys: whole(mean(&|tier, slots| slots as f64 * tiers[tier].key_bytes() as f64)),
        unicast: whole(unicast(units, cache)),
        cache,
        key_feed: if tiers.needs_keys() { feed } else { 0 },
        requests_per_feed: whole(f64::from(tiers[0].users()) * lasting).max(1),
        typical_file: typical.bytes,
        typical_slots: typical_tier.slot_bytes() * typical_slots,
        smallest_crowd: classes.values().map(crowd).min(),
    };
    (costs, surveys)
}

fn whole(bytes: f64) -> u64 {
    bytes.round() as u64
}

/// The mean broadcast for one request from each of so many users. A tier's first round seats all
/// who ask in that tier, its second those who ask for two slots or more, and so on.
fn together(classes: &Classes, round_costs: &[RoundCost], users: usize) -> f64 {
    let any_of = |chance: f64| 1.0 - (1.0 - chance.min(1.0)).powi(users as i32);
    let mut bytes = round_costs[0].frame * any_of(classes.values().map(|class| class.chance).sum());
    for (tier, round_cost) in round_costs.iter().enumerate() {
        let own = || classes.range((tier, 0)..(tier + 1, 0));
        let mut asking = own().map(|(_, class)| class.chance).sum::<f64>();
        let mut rounds = 0;
        bytes += round_cost.opening * any_of(asking);
        for (&(_, slots), class) in own() {
            let round: f64 = binomial(users, asking).map(|(n, p)| p * round_cost.round(n)).sum();
            bytes += (slots - rounds) as f64 * round;
            asking -= class.chance;
            rounds = slots;
        }
    }
    bytes
}

/// Each number of successes, and its chance. Logarithms keep a thousand trials from underflowing.
fn binomial(trials: usize, chance: f64) -> impl Iterator<Item = (usize, f64)> {
    let chance = chance.clamp(1e-300, 1.0 - f64::EPSILON);
    let odds = (chance / (1.0 - chance)).ln();
    let mut log = trials as f64 * (-chance).ln_1p();
    (0..=trials).map(move |successes| {
        let now = log.exp();
        log += odds + ((trials - successes) as f64 / (successes + 1) as f64).ln();
        (successes, now)
    })
}

fn unicast(units: &[Unit], mut cache_bytes: u64) -> f64 {
    let mut likeliest_first: Vec<&Unit> = units.iter().collect();
    likeliest_first.sort_by(|a, b| b.chance.total_cmp(&a.chance));
    let mut sent = 0.0;
    for unit in likeliest_first {
        let held = unit.bytes.min(cache_bytes);
        cache_bytes -= held;
        sent += unit.chance * (unit.bytes - held) as f64;
    }
    sent
}

fn median(units: &[Unit]) -> &Unit {
    let mut by_size: Vec<&Unit> = units.iter().collect();
    by_size.sort_by_key(|unit| unit.bytes);
    let mut below = 0.0;
    for unit in by_size {
        below += unit.chance;
        if below > 0.5 - 1e-9 {
            return unit;
        }
    }
    unreachable!("the chances add up to 1")
}
