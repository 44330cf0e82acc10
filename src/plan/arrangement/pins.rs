//! The sets of units that are worth trying as pins.

use crate::packing::units::Unit;
use crate::plan::{Settings, Tiering};

/// The shares of the cache that are tried for the most popular units.
const POPULAR_SHARES: [f64; 9] = [0.02, 0.06, 0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.95];
/// About what a request costs beyond its file.
const REQUEST_OVERHEAD: f64 = 200.0;

/// What is left once some units are pinned.
#[derive(Clone)]
pub(super) struct Start {
    /// In order of size.
    pub(super) units: Vec<usize>,
    /// What a cache has for them, if it has a ceiling.
    pub(super) spare_bytes: Option<u64>,
}

impl Start {
    /// This start, and those that pin more and more of its popular units. Each leaves a `crowd`.
    pub(super) fn with_popular_pins(
        self,
        all: &[Unit],
        settings: &Settings,
        crowd: usize,
    ) -> Vec<Self> {
        let is_planned = settings.planner.is_some();
        let may_pin = is_planned || !settings.popularity.is_empty();
        let Some(spare_bytes) = self.spare_bytes.filter(|_| may_pin) else { return vec![self] };
        let mut overheads = vec![REQUEST_OVERHEAD];
        if is_planned && settings.tiers == Tiering::One {
            // In one tier, a request for a small file costs as much as one for the largest.
            overheads.extend(self.units.last().map(|&largest| all[largest].bytes as f64));
        }
        let mut starts = vec![self.clone()];
        for overhead in overheads {
            let order = self.by_worth(all, overhead);
            for share in POPULAR_SHARES {
                starts.push(self.without(all, &order, (share * spare_bytes as f64) as u64, crowd));
            }
        }
        starts.dedup_by_key(|start| start.units.len());
        starts
    }

    /// Also pins so many of the largest units, as far as they fit.
    pub(super) fn without_largest(&self, all: &[Unit], count: usize, crowd: usize) -> Self {
        let order: Vec<usize> = self.units.iter().rev().take(count).copied().collect();
        self.without(all, &order, self.spare_bytes.unwrap_or(0), crowd)
    }

    /// Those first that save the most traffic for each byte pinned.
    fn by_worth(&self, all: &[Unit], overhead: f64) -> Vec<usize> {
        let worth = |unit: &Unit| unit.chance * (1.0 + overhead / unit.bytes.max(1) as f64);
        let mut order = self.units.clone();
        order.sort_by(|&a, &b| worth(&all[b]).total_cmp(&worth(&all[a])));
        order
    }

    /// Pins units in this order, as far as they fit `most_bytes` and leave a `crowd`.
    fn without(&self, all: &[Unit], order: &[usize], most_bytes: u64, crowd: usize) -> Self {
        let mut is_pinned = vec![false; all.len()];
        let mut bytes = 0;
        let mut left = self.units.len();
        for &unit in order {
            if left > crowd && bytes + all[unit].bytes <= most_bytes {
                is_pinned[unit] = true;
                bytes += all[unit].bytes;
                left -= 1;
            }
        }
        Self {
            units: self.units.iter().copied().filter(|&unit| !is_pinned[unit]).collect(),
            spare_bytes: self.spare_bytes.map(|spare_bytes| spare_bytes - bytes),
        }
    }
}
