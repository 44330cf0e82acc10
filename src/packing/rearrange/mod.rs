//! Fits a changed library into the slots that it was placed in, and moves as little as it can.

mod spread;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::catalog::tiers::{TierSize, Tiers};
use crate::catalog::{CatalogFile, Extent, Grouping, spans};
use crate::format::update::delta::unchanged::Unchanged;
use crate::packing::free_space::FreeSpace;
use crate::packing::units;
use crate::packing::units::Unit;
use crate::{Catalog, Globs, Layout, Result, limits};

/// A pinned file that is changed stays pinned, unless it grows by more than its size and this.
const PINNED_GROWTH: u64 = 64 << 10;
const REMEDY: &str = "place the library anew, in larger slots";

pub(crate) struct Rearranged {
    pub(crate) tiers: Tiers,
    pub(crate) grouping: Grouping,
    /// The bytes of all slots, if the same tiers were packed anew.
    pub(crate) repacked_bytes: u64,
}

/// A tier, and extents whose slots count from that tier's first.
type Place = (usize, Vec<Extent>);

/// Gives extents to `files`, which are in order of name and have their hashes. Those that have
/// much in common with their old versions, as `alike` says in that order, stay where they can.
pub(crate) fn rearrange(
    old: &Catalog,
    files: &mut [CatalogFile],
    alike: &[Unchanged],
) -> Result<Rearranged> {
    let grouping = old.grouping();
    let pin = Globs::new(&grouping.pin_patterns)?;
    let bundle = Globs::new(&grouping.bundle_patterns)?;
    let listing: Vec<_> = files.iter().map(|file| (file.name.clone(), file.size)).collect();
    let mut units = units::of(&listing, &pin, &bundle)?;
    units.sort_by_key(|unit| Reverse(unit.bytes));

    let one_per_slot = old.gives_each_file_a_slot();
    let mover = Mover { old, files, units: &units, alike, one_per_slot };
    let (places, spaces) = mover.place_all()?;
    let tiers = old.tiers().grown(&mover.sizes(&places, &spaces)?)?;
    let repacked_bytes = mover.repacked_bytes(&places, &tiers);

    for (file, (tier, mut extents)) in files.iter_mut().zip(places) {
        for extent in &mut extents {
            extent.slot += tiers[tier].first_slot();
        }
        file.extents = extents;
    }
    let bundles: BTreeSet<_> = units.into_iter().filter_map(|unit| unit.bundle).collect();
    let grouping =
        Grouping { bundles: bundles.into_iter().collect(), one_per_slot, ..grouping.clone() };
    Ok(Rearranged { tiers, grouping, repacked_bytes })
}

struct Mover<'a> {
    old: &'a Catalog,
    files: &'a [CatalogFile],
    /// Largest first.
    units: &'a [Unit],
    alike: &'a [Unchanged],
    one_per_slot: bool,
}

impl Mover<'_> {
    /// The number that the pinned tier has, or would get.
    fn pinned_tier(&self) -> usize {
        self.old.tiers().iter().filter(|layout| !layout.is_pinned()).count()
    }

    fn namesake(&self, file: &CatalogFile) -> Option<usize> {
        self.old.files().binary_search_by(|old| old.name.cmp(&file.name)).ok()
    }

    /// The place of each file that the library had before, under any name.
    fn inherited(&self) -> Vec<Option<Place>> {
        let old = self.old.files();
        let mut heirs: Vec<Option<usize>> = (self.files.iter())
            .map(|file| self.namesake(file).filter(|&at| old[at].contents() == file.contents()))
            .collect();
        let mut unclaimed: Vec<bool> = vec![true; old.len()];
        for &at in heirs.iter().flatten() {
            unclaimed[at] = false;
        }
        let mut by_contents: HashMap<_, Vec<usize>> = HashMap::new();
        for at in (0..old.len()).rev().filter(|&at| unclaimed[at]) {
            by_contents.entry(old[at].contents()).or_default().push(at);
        }
        for (heir, file) in heirs.iter_mut().zip(self.files).filter(|(heir, _)| heir.is_none()) {
            *heir = by_contents.get_mut(&file.contents()).and_then(Vec::pop);
        }
        heirs.into_iter().map(|heir| heir.map(|at| self.old.place_of(&old[at]))).collect()
    }

    fn place_all(&self) -> Result<(Vec<Place>, Vec<FreeSpace>)> {
        let mut staying = self.inherited();
        let (spread, compact): (Vec<&Unit>, Vec<&Unit>) =
            self.units.iter().partition(|unit| self.must_spread(unit, &staying));
        for unit in &compact {
            let home = self.home(unit, &staying);
            self.evict(unit, &mut staying, |(tier, extents)| {
                let is_home = extents.len() == 1 && home == Some((*tier, extents[0].slot));
                unit.pinned || (unit.bundle.is_some() && !is_home)
            });
        }
        for unit in &spread {
            let (tier, slot_bytes) = self.largest_tier();
            self.evict(unit, &mut staying, |place| place.0 != tier);
            // Each slot costs its readers a key, so one that changes have scattered is packed anew.
            if self.slots_of(unit, &staying).len() as u64 > 2 * unit.bytes.div_ceil(slot_bytes) {
                self.evict(unit, &mut staying, |_| true);
            }
        }

        // A bundle that has outgrown its slot leaves it, and that makes room for others.
        let mut has_left = vec![false; compact.len()];
        let (mut places, mut spaces) = loop {
            let mut places = staying.clone();
            let mut spaces = self.spaces(&staying);
            let mut all_fit = true;
            for (unit, has_left) in compact.iter().zip(&mut has_left) {
                self.pin(unit, &mut places, &mut spaces);
                if !*has_left {
                    self.reclaim(unit, &mut places, &mut spaces)?;
                }
                if !self.join(unit, &mut places, &mut spaces) {
                    self.evict(unit, &mut staying, |_| true);
                    *has_left = true;
                    all_fit = false;
                }
            }
            if all_fit {
                break (places, spaces);
            }
        };
        for unit in spread {
            self.pin(unit, &mut places, &mut spaces);
            self.spread(unit, &mut places, &mut spaces)?;
        }
        for unit in compact {
            self.settle(unit, &mut places, &mut spaces)?;
        }
        Ok((places.into_iter().flatten().collect(), spaces))
    }

    /// Takes their places from those of a unit's files that are not pinned, and that `goes` picks.
    fn evict(&self, unit: &Unit, places: &mut [Option<Place>], goes: impl Fn(&Place) -> bool) {
        for &file in &unit.files {
            places[file].take_if(|place| place.0 != self.pinned_tier() && goes(place));
        }
    }

    /// The tier with the largest slots, and their size.
    fn largest_tier(&self) -> (usize, u64) {
        let sent = self.old.tiers()[..self.pinned_tier()].iter();
        let largest = sent.min_by_key(|layout| Reverse(layout.slot_bytes()));
        largest.map_or((0, u64::MAX), |layout| (layout.tier(), layout.slot_bytes()))
    }

    /// Gives a changed file as much of its old place as is free, so that its unchanged bytes stay.
    fn reclaim(
        &self,
        unit: &Unit,
        places: &mut [Option<Place>],
        spaces: &mut [FreeSpace],
    ) -> Result<()> {
        for &file in &unit.files {
            let Ok(pair) = self.alike.binary_search_by_key(&file, |pair| pair.new) else {
                continue;
            };
            let (tier, before) = self.old.place_of(&self.old.files()[self.alike[pair].old]);
            let space = &mut spaces[tier];
            let size = self.files[file].size;
            // It would rather move than span slots, which others can count.
            let fits = unit.bytes <= space.slot_bytes
                || (unit.bundle.is_none() && space.slot_bytes == self.largest_tier().1);
            let is_at_home =
                self.home(unit, places).is_none_or(|home| home == (tier, before[0].slot));
            if places[file].is_some() || tier == self.pinned_tier() || !fits || !is_at_home {
                continue;
            }
            limits::EXTENTS.check(size.div_ceil(space.slot_bytes), REMEDY)?;
            let mut extents = Vec::new();
            let mut placed = 0;
            for extent in before {
                let len = space.slot_bytes.min(size - placed);
                if len == 0 || !space.take_at(extent, len) {
                    break;
                }
                extents.push(extent);
                placed += len;
            }
            if placed > 0 {
                if placed < size {
                    extents.extend(space.take(size - placed));
                }
                places[file] = Some((tier, extents));
            }
        }
        Ok(())
    }

    /// The tier and the slot that hold most of a bundle's bytes.
    fn home(&self, unit: &Unit, places: &[Option<Place>]) -> Option<(usize, u32)> {
        let mut bytes: BTreeMap<(usize, u32), u64> = BTreeMap::new();
        for &file in unit.files.iter().filter(|_| unit.bundle.is_some()) {
            if let Some((tier, extents)) = &places[file]
                && *tier != self.pinned_tier()
                && let [extent] = extents[..]
            {
                *bytes.entry((*tier, extent.slot)).or_default() += self.files[file].size;
            }
        }
        bytes.into_iter().max_by_key(|&(_, bytes)| bytes).map(|(home, _)| home)
    }

    /// One for each tier. The pinned tier's has one slot without end.
    fn spaces(&self, places: &[Option<Place>]) -> Vec<FreeSpace> {
        let sent = self.old.tiers()[..self.pinned_tier()].iter();
        let shapes: Vec<(u32, u64)> = sent
            .map(|layout| (layout.slots(), layout.slot_bytes()))
            .chain([(1, u64::MAX)])
            .collect();
        let mut taken = vec![Vec::new(); shapes.len()];
        for (file, place) in self.files.iter().zip(places) {
            if let Some((tier, extents)) = place {
                let spans = spans(extents, file.size, shapes[*tier].1);
                taken[*tier].extend(spans.map(|(slot, bytes, _)| (slot, bytes)));
            }
        }
        let space = |(taken, shape): (_, (u32, u64))| {
            FreeSpace::around(taken, shape.0, shape.1, self.one_per_slot && shape.1 != u64::MAX)
        };
        taken.into_iter().zip(shapes).map(space).collect()
    }

    /// Places the unit's new files that are to be pinned.
    fn pin(&self, unit: &Unit, places: &mut [Option<Place>], spaces: &mut [FreeSpace]) {
        let tier = self.pinned_tier();
        for &index in &unit.files {
            if places[index].is_none() && self.is_to_be_pinned(unit, index) {
                places[index] = Some((tier, spaces[tier].take(self.files[index].size)));
            }
        }
    }

    /// For a file that has no place.
    fn is_to_be_pinned(&self, unit: &Unit, index: usize) -> bool {
        let file = &self.files[index];
        let was_pinned = self.namesake(file).map(|at| &self.old.files()[at]).is_some_and(|old| {
            self.old.tier_of(old).is_pinned() && file.size <= 2 * old.size + PINNED_GROWTH
        });
        unit.pinned || self.pinned_tier() == 0 || was_pinned
    }

    /// Places a bundle's new files in the slot of its others. Returns whether they fit.
    fn join(&self, unit: &Unit, places: &mut [Option<Place>], spaces: &mut [FreeSpace]) -> bool {
        let Some((tier, slot)) = self.home(unit, places) else { return true };
        unit.files.iter().all(|&file| {
            if places[file].is_none() {
                let extent = spaces[tier].take_in(slot, self.files[file].size);
                places[file] = extent.map(|extent| (tier, vec![extent]));
            }
            places[file].is_some()
        })
    }

    /// Places what is left of a unit, as one run of bytes, in the smallest slots that hold it.
    fn settle(
        &self,
        unit: &Unit,
        places: &mut [Option<Place>],
        spaces: &mut [FreeSpace],
    ) -> Result<()> {
        let left: Vec<usize> =
            unit.files.iter().copied().filter(|&at| places[at].is_none()).collect();
        let bytes = left.iter().fold(0, |sum, &file| self.files[file].size.saturating_add(sum));
        let sent = spaces[..self.pinned_tier()].iter_mut().enumerate();
        let nearest = sent
            .min_by_key(|(_, space)| (space.slot_bytes < bytes, space.slot_bytes.abs_diff(bytes)));
        let Some((tier, space)) = nearest.filter(|_| !left.is_empty()) else { return Ok(()) };
        limits::EXTENTS.check(bytes.div_ceil(space.slot_bytes), REMEDY)?;
        let extents = space.take(bytes);
        limits::SLOTS.check(space.slots.into(), REMEDY)?;
        self.lay(&left, (tier, extents), places);
        Ok(())
    }

    /// Lays files end to end, from this place on.
    fn lay(&self, files: &[usize], mut place: Place, places: &mut [Option<Place>]) {
        for &file in files {
            places[file] = Some(place.clone());
            place.1[0].offset += self.files[file].size;
        }
    }

    fn sizes(&self, places: &[Place], spaces: &[FreeSpace]) -> Result<Vec<TierSize>> {
        let mut sizes = self.old.tiers().sizes();
        let pinned = self.pinned_tier();
        for (size, space) in sizes.iter_mut().zip(spaces) {
            size.slots = space.slots;
        }
        let ends = self.files.iter().zip(places).filter(|(_, (tier, _))| *tier == pinned);
        if let Some(end) = ends.map(|(file, (_, at))| at[0].offset.saturating_add(file.size)).max()
        {
            match sizes.get_mut(pinned) {
                Some(size) => size.slot_bytes = size.slot_bytes.max(end),
                None => sizes.push(TierSize::of(&Layout::pinned(self.old.layout().system, end)?)),
            }
        }
        Ok(sizes)
    }

    fn repacked_bytes(&self, places: &[Place], tiers: &Tiers) -> u64 {
        let mut loads = vec![Vec::new(); tiers.len()];
        for unit in self.units {
            let mut by_tier: BTreeMap<usize, u64> = BTreeMap::new();
            for &file in &unit.files {
                *by_tier.entry(places[file].0).or_default() += self.files[file].size;
            }
            for (tier, bytes) in by_tier {
                loads[tier].push(bytes);
            }
        }
        let packed = |(layout, loads): (&Layout, Vec<u64>)| {
            let in_slots_of = |slot_bytes: u64| {
                let mut space = FreeSpace::around(Vec::new(), 0, slot_bytes, self.one_per_slot);
                for &bytes in &loads {
                    let _ = space.take(bytes);
                }
                u64::from(space.slots) * slot_bytes
            };
            let largest = loads.iter().copied().max().unwrap_or(0).clamp(1, layout.slot_bytes());
            if layout.is_pinned() {
                loads.iter().sum()
            } else {
                in_slots_of(largest).min(in_slots_of(layout.slot_bytes()))
            }
        };
        tiers.iter().zip(loads).map(packed).sum()
    }
}
