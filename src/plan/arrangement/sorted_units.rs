//! Units in order of size, and the cuts at which one tier may end and the next begin.

use std::collections::BTreeSet;
use std::ops::Range;

use super::model::TierShape;
use crate::packing::units::Unit;
use crate::plan::outlook::{Asking, Class};

/// How many places are tried for the end of a tier.
#[derive(Clone, Copy)]
pub(super) struct Fineness {
    /// With no more units than this, a tier may end after any of them.
    few_units: usize,
    /// Otherwise about this many ends are spread over the range of sizes,
    size_steps: usize,
    /// and this many over the units, for when their sizes are all much alike.
    even_steps: usize,
    /// So many of the largest units may be pinned one by one.
    largest_units: usize,
}

impl Fineness {
    pub(super) const FINE: Self =
        Self { few_units: 128, size_steps: 80, even_steps: 16, largest_units: 12 };
    /// For a search that is repeated for many K'.
    pub(super) const COARSE: Self =
        Self { few_units: 24, size_steps: 16, even_steps: 6, largest_units: 2 };
}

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
    pub(super) fn shape(&self, run: &Range<usize>, shared: bool) -> TierShape<'static> {
        let sizes = &self.sizes[run.clone()];
        let slot_bytes = self.sizes[run.end - 1].max(1);
        let chance = self.before[run.end].1 - self.before[run.start].1;
        let asking = Asking::of(&[Class { slots: 1, chance }]);
        let of_slots = |slots| TierShape { slots, slot_bytes, asking, classes: &[] };
        if !shared {
            return of_slots(sizes.len() as u32);
        }
        // A unit of over half a slot opens one, and leaves a gap that may be too narrow for any other.
        let end_of = |most: u64| run.start + sizes.partition_point(|&size| size <= most);
        let small = end_of(slot_bytes / 2);
        let with_gap = end_of(slot_bytes - sizes[0]).max(small);
        let gaps = (with_gap - small) as u64 * slot_bytes - self.bytes(&(small..with_gap));
        let rest = self.bytes(&(run.start..small)).saturating_sub(gaps).div_ceil(slot_bytes);
        of_slots(((run.end - small) as u32 + rest as u32).max(1))
    }

    /// The boundaries that are worth trying, in rising order, with both ends.
    pub(super) fn cuts(&self, crowd: usize, fineness: Fineness) -> Vec<usize> {
        let Fineness { few_units, size_steps, even_steps, largest_units } = fineness;
        let count = self.sizes.len();
        if count <= few_units {
            return (0..=count).collect();
        }
        let mut cuts: BTreeSet<usize> = (0..=even_steps).map(|i| count * i / even_steps).collect();
        for largest in 0..=largest_units {
            for tiers in 0..3 {
                if let Some(cut) = count.checked_sub(largest + tiers * crowd) {
                    cuts.insert(cut);
                }
            }
        }
        let mut coarseness = 1;
        let mut by_size = self.cuts_by_size(coarseness, size_steps);
        while by_size.len() > size_steps {
            coarseness += 1;
            by_size = self.cuts_by_size(coarseness, size_steps);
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
    fn cuts_by_size(&self, coarseness: u64, size_steps: usize) -> Vec<usize> {
        let mut cuts = Vec::new();
        let mut cut = self.sizes.len();
        while cut > 0 && cuts.len() <= size_steps {
            cuts.push(cut);
            let floor = self.sizes[cut - 1] * 32 / (32 + coarseness);
            cut = self.sizes.partition_point(|&size| size < floor);
        }
        cuts
    }
}
