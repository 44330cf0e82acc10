//! Spreads a bundle that no slot can hold over several, each of its files in as few as it can.

use std::collections::BTreeSet;

use super::{Mover, Place, REMEDY};
use crate::packing::free_space::FreeSpace;
use crate::packing::units::Unit;
use crate::{Result, limits};

impl Mover<'_> {
    pub(super) fn must_spread(&self, unit: &Unit, staying: &[Option<Place>]) -> bool {
        if unit.bundle.is_none() || unit.pinned {
            return false;
        }
        let mut sent_bytes = 0u64;
        for &file in &unit.files {
            let is_pinned = match &staying[file] {
                Some((tier, _)) => *tier == self.pinned_tier(),
                None => self.is_to_be_pinned(unit, file),
            };
            if !is_pinned {
                sent_bytes = sent_bytes.saturating_add(self.files[file].size);
            }
        }
        sent_bytes > self.largest_tier().1
    }

    /// The slots that the unit has in the tier with the largest ones.
    pub(super) fn slots_of(&self, unit: &Unit, places: &[Option<Place>]) -> BTreeSet<u32> {
        let (tier, _) = self.largest_tier();
        let own = unit.files.iter().filter_map(|&file| places[file].as_ref());
        own.filter(|place| place.0 == tier).flat_map(|place| &place.1).map(|it| it.slot).collect()
    }

    /// Places what is left of the bundle: in the slots that it has, or else in runs of up to a slot.
    pub(super) fn spread(
        &self,
        unit: &Unit,
        places: &mut [Option<Place>],
        spaces: &mut [FreeSpace],
    ) -> Result<()> {
        let (tier, slot_bytes) = self.largest_tier();
        let space = &mut spaces[tier];
        limits::EXTENTS.check(unit.bytes.div_ceil(slot_bytes), REMEDY)?;
        for &file in &unit.files {
            if places[file].is_none() && self.files[file].size > slot_bytes {
                places[file] = Some((tier, space.take(self.files[file].size)));
            }
        }
        let slots = self.slots_of(unit, places);
        let mut run = Vec::new();
        let mut run_bytes = 0;
        for &file in &unit.files {
            let size = self.files[file].size;
            if places[file].is_some() {
                continue;
            }
            if let Some(extent) = slots.iter().find_map(|&slot| space.take_in(slot, size)) {
                places[file] = Some((tier, vec![extent]));
                continue;
            }
            if run_bytes + size > slot_bytes {
                self.lay(&run, (tier, space.take(run_bytes)), places);
                run.clear();
                run_bytes = 0;
            }
            run.push(file);
            run_bytes += size;
        }
        if !run.is_empty() {
            self.lay(&run, (tier, space.take(run_bytes)), places);
        }
        limits::SLOTS.check(space.slots.into(), REMEDY)
    }
}
