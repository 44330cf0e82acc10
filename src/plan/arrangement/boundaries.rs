//! Chooses where the tiers end, and which runs of sizes are pinned.
//!
//! With a price on each byte of memory, the tiers' costs simply add up, so dynamic programming finds
//! the best boundaries for each number of tiers. Bisection moves the price until the cache is full.
//! A few huge files can make that jump past the cache's size, so every answer met on the way is
//! judged again, by the traffic that it has within that size.

use std::collections::BTreeSet;
use std::ops::Range;

use super::candidate::{self, Candidate};
use super::model::{self, Model};
use super::sorted_units::{Fineness, SortedUnits};
use crate::limits;
use crate::packing::Packing;
use crate::plan::hull::Position;
use crate::plan::{Settings, Tiering};

/// More would hardly ever repay their number.
const MOST_AUTOMATIC_TIERS: usize = 24;
const BISECTIONS: usize = 12;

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

/// A tier between two cuts. It has no points if it cannot be one.
#[derive(Default)]
struct Tier {
    points: Vec<Position>,
    cores: f64,
}

pub(super) struct Boundaries<'a> {
    sorted: &'a SortedUnits,
    cuts: Vec<usize>,
    /// By the cut at its end, and then by that at its start.
    tiers: Vec<Vec<Tier>>,
    settings: &'a Settings,
    spare_bytes: f64,
}

impl<'a> Boundaries<'a> {
    pub(super) fn new(
        sorted: &'a SortedUnits,
        model: &'a mut Model,
        crowd: usize,
        spare_bytes: Option<u64>,
    ) -> Self {
        let is_planned = model.settings.planner.is_some();
        let cuts = sorted.cuts(crowd, if is_planned { Fineness::COARSE } else { Fineness::FINE });
        let shared = model.settings.packing == Packing::Shared;
        let spare_bytes = spare_bytes.map_or(f64::INFINITY, |spare_bytes| spare_bytes as f64);
        let mut tier_of = |run: Range<usize>| {
            if run.len() < crowd {
                return Tier::default();
            }
            let shape = sorted.shape(&run, shared);
            let choices = model.rough_choices(shape);
            let points = model.points(&choices, shape, spare_bytes);
            Tier {
                points: points.into_iter().map(|(position, _)| position).collect(),
                cores: model.origin_work(&choices, shape).cores,
            }
        };
        let ending_at = |end: usize| (0..end).map(|at| tier_of(cuts[at]..cuts[end])).collect();
        let tiers = (0..cuts.len()).map(ending_at).collect();
        Self { sorted, cuts, tiers, settings: &model.settings, spare_bytes }
    }

    /// The cheapest division of the units.
    pub(super) fn best(&self, pinning: bool) -> Option<Candidate> {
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
            let cores = spans.iter().map(|span| self.tiers[span.end][span.start].cores).sum();
            Some((candidate::cost(self.settings, self.traffic(&spans)?, spans.len(), cores), spans))
        };
        let (estimate, spans) =
            proposals.into_iter().filter_map(judged).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let tier =
            |span: Span| self.sorted.units[self.cuts[span.start]..self.cuts[span.end]].to_vec();
        let division = spans.into_iter().map(tier).collect();
        Some(Candidate { estimate, active: self.settings.active, division, pool: None })
    }

    /// Adds the best answer for each number of tiers, and returns the memory of the best of those.
    fn propose(&self, price: f64, pinning: bool, proposals: &mut BTreeSet<Spans>) -> f64 {
        let most_tiers = match self.settings.tiers {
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
            for (start, Tier { points, .. }) in self.tiers[end].iter().enumerate() {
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
            spans.iter().map(|span| self.tiers[span.end][span.start].points.clone()).collect();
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
