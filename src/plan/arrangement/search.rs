//! Chooses which units to pin, and where the tiers end.
//!
//! With a price on each byte of memory, the tiers' costs simply add up, so dynamic programming finds
//! the best boundaries for each number of tiers. Bisection moves the price until the cache is full.
//! A few huge files can make that jump past the cache's size, so every answer met on the way is
//! judged again, by the traffic that it has within that size.

use std::collections::BTreeSet;
use std::ops::Range;

use super::model::{self, Model};
use super::sorted_units::SortedUnits;
use crate::limits;
use crate::packing::Packing;
use crate::packing::units::Unit;
use crate::plan::hull::Position;
use crate::plan::{Settings, Tiering};

/// `auto` adds a tier only if it saves this share of the traffic. Each further tier makes crowds
/// smaller and rounds emptier, which the estimates do not count.
const WORTH_A_TIER: f64 = 0.02;
/// More would hardly ever be worth that.
const MOST_AUTOMATIC_TIERS: usize = 24;
/// Where a number of tiers was asked for, only those that save next to nothing are left out.
const WORTH_AN_ASKED_TIER: f64 = 0.0005;
const BISECTIONS: usize = 12;
/// The shares of the cache that are tried for the most popular units.
const POPULAR_SHARES: [f64; 9] = [0.02, 0.06, 0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.95];
/// About what a request costs beyond its file.
const REQUEST_OVERHEAD: f64 = 200.0;

/// The units of each tier, from the smallest sizes up. Every other unit is pinned.
pub(super) type Division = Vec<Vec<usize>>;

/// A division that may be worth working out in full, and an estimate of its cost.
#[derive(PartialEq)]
pub(super) struct Candidate {
    pub(super) estimate: f64,
    pub(super) division: Division,
}

/// What is left once some popular units are pinned.
struct Start {
    units: Vec<usize>,
    spare_bytes: Option<u64>,
}

/// The cheapest come first.
/// `spare_bytes` is what a cache has for units that the settings do not pin, if it has a ceiling.
pub(super) fn divisions(
    units: &[Unit],
    settings: &Settings,
    spare_bytes: Option<u64>,
) -> Vec<Candidate> {
    let mut free: Vec<usize> = (0..units.len()).filter(|&unit| !units[unit].pinned).collect();
    free.sort_by_key(|&unit| units[unit].bytes);
    if free.is_empty() {
        return vec![Candidate { estimate: 0.0, division: Vec::new() }];
    }
    let crowd = (settings.min_crowd as usize).clamp(1, free.len());
    let may_pin = spare_bytes.is_some()
        && (settings.tiers == Tiering::Auto || !settings.popularity.is_empty());

    let mut starts = vec![Start { units: free.clone(), spare_bytes }];
    if let Some(spare_bytes) = spare_bytes
        && !settings.popularity.is_empty()
    {
        let order = by_worth(units, &free);
        for share in POPULAR_SHARES {
            let (pinned, bytes) =
                most_popular(units, &order, (share * spare_bytes as f64) as u64, crowd);
            let left = free.iter().copied().filter(|&unit| !pinned[unit]);
            starts.push(Start { units: left.collect(), spare_bytes: Some(spare_bytes - bytes) });
        }
        starts.dedup_by_key(|start| start.units.len());
    }
    if matches!(settings.packing, Packing::SlotSize(_)) {
        // The estimates do not cover files in several slots, so all of these have to be tried.
        let one_tier = |start: Start| Candidate { estimate: 0.0, division: vec![start.units] };
        return starts.into_iter().map(one_tier).collect();
    }

    let mut model = Model::new(settings, settings.keys.max(1));
    // One tier is the last resort, and its refusal is the easiest to understand.
    let mut divisions = vec![Candidate { estimate: f64::INFINITY, division: vec![free] }];
    for start in starts {
        let sorted = SortedUnits::new(units, start.units);
        let search = Search::new(sorted, &mut model, settings, crowd, start.spare_bytes);
        if let Some(best) = search.best(false) {
            divisions.push(best);
        }
        if may_pin && let Some(best) = search.best(true) {
            divisions.push(best);
        }
    }
    divisions.sort_by(|a, b| a.estimate.total_cmp(&b.estimate));
    divisions.dedup();
    divisions
}

/// How much worse than its traffic a division with so many tiers counts.
pub(super) fn penalty(tiering: Tiering, tiers: usize) -> f64 {
    let worth = if tiering == Tiering::Auto { WORTH_A_TIER } else { WORTH_AN_ASKED_TIER };
    (0..tiers).map(|_| 1.0 + worth).product()
}

/// Those first that save the most traffic for each byte pinned.
fn by_worth(units: &[Unit], free: &[usize]) -> Vec<usize> {
    let worth = |unit: &Unit| unit.chance * (1.0 + REQUEST_OVERHEAD / unit.bytes.max(1) as f64);
    let mut order = free.to_vec();
    order.sort_by(|&a, &b| worth(&units[b]).total_cmp(&worth(&units[a])));
    order
}

/// Which units to pin within `spare_bytes`, and their bytes. It leaves at least a crowd of them.
fn most_popular(
    units: &[Unit],
    order: &[usize],
    spare_bytes: u64,
    crowd: usize,
) -> (Vec<bool>, u64) {
    let mut pinned = vec![false; units.len()];
    let mut bytes = 0;
    let mut left = order.len();
    for &unit in order {
        if left > crowd && bytes + units[unit].bytes <= spare_bytes {
            pinned[unit] = true;
            bytes += units[unit].bytes;
            left -= 1;
        }
    }
    (pinned, bytes)
}

/// The units between two cuts, by the indices of those.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Span {
    start: usize,
    end: usize,
}

/// One for each tier.
type Spans = Vec<Span>;

/// The cheapest way to deal with the units below a cut, in some number of tiers.
#[derive(Clone, Copy)]
struct Partial {
    /// Traffic, and memory at its price.
    cost: f64,
    memory: f64,
    /// The cut before this one.
    start: usize,
    /// Whether the units since then are a tier, and not pinned.
    is_tier: bool,
}

struct Search {
    sorted: SortedUnits,
    cuts: Vec<usize>,
    /// `points[end][start]` are those of the tier between two cuts; none if it cannot be one.
    points: Vec<Vec<Vec<Position>>>,
    tiering: Tiering,
    spare_bytes: f64,
}

impl Search {
    fn new(
        sorted: SortedUnits,
        model: &mut Model,
        settings: &Settings,
        crowd: usize,
        spare_bytes: Option<u64>,
    ) -> Self {
        let cuts = sorted.cuts(crowd);
        let shared = settings.packing == Packing::Shared;
        let mut points_of = |run: Range<usize>| {
            if run.len() >= crowd {
                model.rough_points(sorted.shape(&run, shared))
            } else {
                Vec::new()
            }
        };
        let ending_at = |end: usize| (0..end).map(|at| points_of(cuts[at]..cuts[end])).collect();
        let points = (0..cuts.len()).map(ending_at).collect();
        let spare_bytes = spare_bytes.map_or(f64::INFINITY, |spare_bytes| spare_bytes as f64);
        Self { sorted, cuts, points, tiering: settings.tiers, spare_bytes }
    }

    /// The cheapest division of the units.
    fn best(&self, pinning: bool) -> Option<Candidate> {
        let mut proposals = BTreeSet::new();
        if self.spare_bytes.is_infinite() {
            self.propose(0.0, pinning, &mut proposals);
        } else {
            let mut low = 1e-3 / self.sorted.units.len() as f64;
            let mut high = 1e2f64;
            for _ in 0..BISECTIONS {
                let price = (low * high).sqrt();
                if self.propose(price, pinning, &mut proposals) <= self.spare_bytes {
                    high = price;
                } else {
                    low = price;
                }
            }
        }
        let judged = |spans: Spans| {
            Some((self.traffic(&spans)? * penalty(self.tiering, spans.len()), spans))
        };
        let (estimate, spans) =
            proposals.into_iter().filter_map(judged).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let tier =
            |span: Span| self.sorted.units[self.cuts[span.start]..self.cuts[span.end]].to_vec();
        Some(Candidate { estimate, division: spans.into_iter().map(tier).collect() })
    }

    /// Adds the best answer for each number of tiers, and returns the memory of the best of those.
    fn propose(&self, price: f64, pinning: bool, proposals: &mut BTreeSet<Spans>) -> f64 {
        let most_tiers = match self.tiering {
            Tiering::One => 1,
            Tiering::Auto => MOST_AUTOMATIC_TIERS,
            // The pinned files may take one.
            Tiering::AtMost(count) => (limits::TIERS.most - 1).min(count.into()) as usize,
        };
        let none = Partial { cost: f64::INFINITY, memory: f64::INFINITY, start: 0, is_tier: false };
        let mut partials = vec![vec![none; most_tiers + 1]; self.cuts.len()];
        partials[0][0] = Partial { cost: 0.0, memory: 0.0, ..none };
        for end in 1..self.cuts.len() {
            let (earlier, later) = partials.split_at_mut(end);
            let mut extend = |start: usize, (memory, traffic): Position, is_tier: bool| {
                for (from, to) in earlier[start].iter().zip(&mut later[0][is_tier.into()..]) {
                    let cost = from.cost + traffic + price * memory;
                    if cost < to.cost {
                        *to = Partial { cost, memory: from.memory + memory, start, is_tier };
                    }
                }
            };
            if pinning {
                extend(end - 1, (self.bytes(Span { start: end - 1, end }), 0.0), false);
            }
            for (start, points) in self.points[end].iter().enumerate() {
                let cost = |(memory, traffic): &&Position| traffic + price * memory;
                if let Some(&point) = points.iter().min_by(|a, b| cost(a).total_cmp(&cost(b))) {
                    extend(start, point, true);
                }
            }
        }
        let whole = &partials[self.cuts.len() - 1];
        for tiers in 0..=most_tiers {
            if !whole[tiers].cost.is_finite() {
                continue;
            }
            let mut spans = Spans::new();
            let mut end = self.cuts.len() - 1;
            while end > 0 {
                let Partial { start, is_tier, .. } = partials[end][tiers - spans.len()];
                if is_tier {
                    spans.push(Span { start, end });
                }
                end = start;
            }
            spans.reverse();
            proposals.insert(spans);
        }
        whole.iter().min_by(|a, b| a.cost.total_cmp(&b.cost)).unwrap_or(&none).memory
    }

    fn bytes(&self, span: Span) -> f64 {
        self.sorted.bytes(&(self.cuts[span.start]..self.cuts[span.end])) as f64
    }

    /// The least traffic of these tiers within the spare bytes, if they and the pinned units fit.
    fn traffic(&self, spans: &Spans) -> Option<f64> {
        let in_tiers: f64 = spans.iter().map(|&span| self.bytes(span)).sum();
        let pinned = self.bytes(Span { start: 0, end: self.cuts.len() - 1 }) - in_tiers;
        let tiers: Vec<_> =
            spans.iter().map(|span| self.points[span.end][span.start].clone()).collect();
        let mut spare_bytes =
            self.spare_bytes - pinned - tiers.iter().map(|points| points[0].0).sum::<f64>();
        let mut traffic: f64 = tiers.iter().map(|points| points[0].1).sum();
        if spare_bytes < 0.0 {
            return None;
        }
        for (tier, point) in model::steps(&tiers) {
            let from = tiers[tier][point - 1];
            let to = tiers[tier][point];
            let share =
                if to.0 - from.0 > spare_bytes { spare_bytes / (to.0 - from.0) } else { 1.0 };
            spare_bytes = (spare_bytes - share * (to.0 - from.0)).max(0.0);
            traffic += share * (to.1 - from.1);
        }
        Some(traffic)
    }
}
