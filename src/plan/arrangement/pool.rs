//! One pool: units of all sizes lie in small slots of one tier, and share its keys and its rounds.
//!
//! A request is padded to the slots of its *class*, so that it shows no more than that.

use super::model::TierShape;
use crate::packing::units::Unit;
use crate::plan::outlook::{Asking, Class};
use crate::plan::{Settings, Tiering};
use crate::{Packing, limits};

/// A class must save this share of the slots that are asked for, since each makes crowds smaller.
const WORTH_A_CLASS: f64 = 0.0005;
/// A class spans no more numbers of slots than this, unless it needs to for its crowd.
const WIDEST_CLASS: usize = 24;
/// Slot sizes are tried from twice the mean unit down, in so many steps of √2.
const SLOT_SIZES: i32 = 14;
const SMALLEST_SLOT: u64 = 1 << 10;

pub(super) struct Pool {
    slot_bytes: u64,
    /// An estimate, since the ends of units share slots.
    slots: u32,
    /// In rising order.
    pub(super) classes: Vec<Class>,
    /// For each class, how many units it and those before it have.
    ends: Vec<usize>,
}

/// Whether requests are padded. Without privacy they need not be.
pub(super) fn has_classes(settings: &Settings) -> bool {
    settings.private && settings.tiers == Tiering::Auto
}

/// The sizes that are worth trying for these units, which are in order of size.
pub(super) fn slot_sizes(units: &[&Unit], settings: &Settings) -> Vec<u64> {
    let may_pool = settings.planner.is_some()
        && settings.tiers == Tiering::Auto
        && settings.packing == Packing::Shared;
    let Some(largest) = units.last().filter(|_| may_pool) else { return Vec::new() };
    let chance: f64 = units.iter().map(|unit| unit.chance).sum();
    let mean = units.iter().map(|unit| unit.chance * unit.bytes as f64).sum::<f64>() / chance;
    // A bundle lies in one slot.
    let bundle = units.iter().rfind(|unit| unit.bundle.is_some()).map_or(0, |unit| unit.bytes);
    let mut sizes = Vec::new();
    for step in 0..SLOT_SIZES {
        let bytes = ((2.0 * mean / 2f64.sqrt().powi(step)) as u64).max(bundle).max(SMALLEST_SLOT);
        sizes.push(bytes.next_multiple_of(1 << (bytes.ilog2() - 3)));
    }
    sizes.retain(|&bytes| bytes < largest.bytes);
    sizes.dedup();
    sizes
}

impl Pool {
    /// For units in order of size. `None` if the slots would exceed a limit.
    pub(super) fn new(units: &[&Unit], slot_bytes: u64, settings: &Settings) -> Option<Self> {
        let spans: Vec<u64> = units.iter().map(|it| it.bytes.div_ceil(slot_bytes).max(1)).collect();
        let bytes: u64 = units.iter().map(|unit| unit.bytes).sum();
        // An end of over half a slot opens one.
        let opened = units.iter().map(|unit| (unit.bytes + (slot_bytes - 1) / 2) / slot_bytes);
        let slots = bytes.div_ceil(slot_bytes).max(opened.sum()).max(1);
        if slots > limits::SLOTS.most || *spans.last()? > limits::EXTENTS.most {
            return None;
        }
        let mut before = vec![0.0];
        for unit in units {
            before.push(before[before.len() - 1] + unit.chance);
        }
        let mut ends: Vec<usize> =
            (1..spans.len()).filter(|&at| spans[at - 1] < spans[at]).collect();
        if has_classes(settings) {
            ends = cheapest_classes(&spans, &before, &ends, settings.min_crowd.max(1) as usize);
        }
        ends.push(spans.len());
        let mut classes = Vec::new();
        let mut start = 0;
        for &end in &ends {
            classes
                .push(Class { slots: spans[end - 1] as u32, chance: before[end] - before[start] });
            start = end;
        }
        Some(Self { slot_bytes, slots: slots as u32, classes, ends })
    }

    pub(super) fn shape(&self) -> TierShape<'_> {
        let Self { slots, slot_bytes, ref classes, .. } = *self;
        TierShape { slots, slot_bytes, asking: Asking::of(classes), classes }
    }

    /// The units that a smaller class would hold, each with the class whose crowd it makes up.
    pub(super) fn raised<'a>(&self, units: &[&'a Unit]) -> Vec<(&'a Unit, u32)> {
        let mut raised = Vec::new();
        for (pair, &start) in self.classes.windows(2).zip(&self.ends) {
            let room = u64::from(pair[0].slots) * self.slot_bytes;
            let fitting = units[start..].iter().take_while(|unit| unit.bytes <= room);
            raised.extend(fitting.map(|&unit| (unit, pair[1].slots)));
        }
        raised
    }
}

/// Where each class but the last ends, so that requests ask for the fewest slots and each class has a
/// `crowd`. `spans` rise at `steps`, and `before` has the chance of all the units before each.
fn cheapest_classes(spans: &[u64], before: &[f64], steps: &[usize], crowd: usize) -> Vec<usize> {
    let count = spans.len();
    let cost = |start: usize, end: usize| (before[end] - before[start]) * spans[end - 1] as f64;
    let penalty = WORTH_A_CLASS * (0..count).map(|unit| cost(unit, unit + 1)).sum::<f64>();
    // For each unit that can start a class: the least cost of all from it on, and that class's end.
    let mut best = vec![(f64::INFINITY, count); count + 1];
    best[count].0 = 0.0;
    for end in (1..=count).rev() {
        let above = best[end].0;
        if above.is_infinite() {
            continue;
        }
        let latest = end.saturating_sub(crowd);
        let nearest = steps[..steps.partition_point(|&step| step <= latest)].iter().rev();
        for &start in nearest.take(WIDEST_CLASS).chain([&latest, &0]) {
            let leaves_a_class =
                start == 0 || (start >= crowd && spans[start - 1] < spans[end - 1]);
            let total = above + cost(start, end) + penalty;
            if leaves_a_class && total < best[start].0 {
                best[start] = (total, end);
            }
        }
    }
    let ends = std::iter::successors(Some(best[0].1), |&end| Some(best[end].1));
    ends.take_while(|&end| end < count).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Size;

    #[test]
    fn a_lone_giant_raises_only_as_many_units_as_its_crowd_needs() {
        let unit =
            |bytes| Unit { files: Vec::new(), bytes, chance: 0.01, pinned: false, bundle: None };
        let units = [vec![10; 40], vec![35; 59], vec![400]].concat();
        let units: Vec<Unit> = units.into_iter().map(unit).collect();
        let units: Vec<&Unit> = units.iter().collect();
        let settings = Settings { tiers: Tiering::Auto, ..Settings::planned(9, Size::Share(0.2)) };
        let pool = Pool::new(&units, 10, &settings).unwrap();
        assert_eq!(Vec::from_iter(pool.classes.iter().map(|class| class.slots)), [1, 4, 40]);
        assert_eq!(pool.ends, [40, 84, 100]);
        assert_eq!(Vec::from_iter(pool.raised(&units).iter().map(|it| it.1)), [40; 15]);
    }
}
