//! Units in order of size, and the cuts at which one tier may end and the next begin.

use std::collections::BTreeSet;
use std::ops::Range;

use super::model::TierShape;
use crate::packing::units::Unit;

/// With no more units than this, a tier may end after any of them.
const FEW_UNITS: usize = 128;
/// Otherwise about this many ends are spread over the range of sizes,
const SIZE_STEPS: usize = 80;
/// and this many over the units, for when their sizes are all much alike.
const EVEN_STEPS: usize = 16;
/// So many of the largest units may be pinned one by one.
const LARGEST_UNITS: usize = 12;

pub(super) struct SortedUnits {
    /// Indices of units, by rising size.
    pub(super) units: Vec<usize>,
    sizes: Vec<u64>,
    /// The bytes and the chance of all the units before each, and then of them all.
    before: Vec<(u64, f64)>,
}

impl SortedUnits {
    /// `members` are in order of size.
    pub(super) fn new(all: &[Unit], members: Vec<usize>) -> Self {
        let mut before = vec![(0, 0.0)];
        for &unit in &members {
            let (bytes, chance) = before[before.len() - 1];
            before.push((bytes + all[unit].bytes, chance + all[unit].chance));
        }
        let sizes = members.iter().map(|&unit| all[unit].bytes).collect();
        Self { units: members, sizes, before }
    }

    pub(super) fn bytes(&self, run: &Range<usize>) -> u64 {
        self.before[run.end].0 - self.before[run.start].0
    }

    /// The tier that a run of units would make. Its number of slots is an estimate if they share.
    pub(super) fn shape(&self, run: &Range<usize>, shared: bool) -> TierShape {
        let sizes = &self.sizes[run.clone()];
        let slot_bytes = self.sizes[run.end - 1].max(1);
        let demand = self.before[run.end].1 - self.before[run.start].1;
        if !shared {
            return TierShape { slots: sizes.len() as u32, slot_bytes, demand };
        }
        // A unit of over half a slot opens one, and leaves a gap that may be too narrow for any other.
        let end_of = |most: u64| run.start + sizes.partition_point(|&size| size <= most);
        let small = end_of(slot_bytes / 2);
        let with_gap = end_of(slot_bytes - sizes[0]).max(small);
        let gaps = (with_gap - small) as u64 * slot_bytes - self.bytes(&(small..with_gap));
        let rest = self.bytes(&(run.start..small)).saturating_sub(gaps).div_ceil(slot_bytes);
        TierShape { slots: ((run.end - small) as u32 + rest as u32).max(1), slot_bytes, demand }
    }

    /// The boundaries that are worth trying, in rising order, with both ends.
    pub(super) fn cuts(&self, crowd: usize) -> Vec<usize> {
        let count = self.sizes.len();
        if count <= FEW_UNITS {
            return (0..=count).collect();
        }
        let mut cuts: BTreeSet<usize> = (0..=EVEN_STEPS).map(|i| count * i / EVEN_STEPS).collect();
        for largest in 0..=LARGEST_UNITS {
            for tiers in 0..3 {
                if let Some(cut) = count.checked_sub(largest + tiers * crowd) {
                    cuts.insert(cut);
                }
            }
        }
        let mut coarseness = 1;
        let mut by_size = self.cuts_by_size(coarseness);
        while by_size.len() > SIZE_STEPS {
            coarseness += 1;
            by_size = self.cuts_by_size(coarseness);
        }
        for cut in by_size {
            cuts.insert(cut);
            // A few units that stand well apart need smaller ones to make up their crowd.
            let lowest = cut.saturating_sub(crowd);
            if self.sizes[lowest] < self.sizes[cut - 1] / 2 {
                cuts.insert(lowest);
            }
        }
        cuts.into_iter().collect()
    }

    /// From the top down, a cut wherever the size has fallen by a further `coarseness` in 32.
    fn cuts_by_size(&self, coarseness: u64) -> Vec<usize> {
        let mut cuts = Vec::new();
        let mut cut = self.sizes.len();
        while cut > 0 && cuts.len() <= SIZE_STEPS {
            cuts.push(cut);
            let floor = self.sizes[cut - 1] * 32 / (32 + coarseness);
            cut = self.sizes.partition_point(|&size| size < floor);
        }
        cuts
    }
}
