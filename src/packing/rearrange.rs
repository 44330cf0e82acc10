//! Fits a changed library into the slots that it was placed in, and moves as little as it can.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::free_space::FreeSpace;
use super::units;
use super::units::Unit;
use crate::catalog::tiers::{TierSize, Tiers};
use crate::catalog::{CatalogFile, Extent, Grouping, spans};
use crate::{Catalog, Error, Globs, Layout, Result, limits};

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

/// Gives extents to `files`, which are in order of name and have their hashes.
pub(crate) fn rearrange(old: &Catalog, files: &mut [CatalogFile]) -> Result<Rearranged> {
    let grouping = old.grouping();
    let pin = Globs::new(&grouping.pin_patterns)?;
    let bundle = Globs::new(&grouping.bundle_patterns)?;
    let listing: Vec<_> = files.iter().map(|file| (file.name.clone(), file.size)).collect();
    let mut units = units::of(&listing, &pin, &bundle)?;
    units.sort_by_key(|unit| Reverse(unit.bytes));

    let one_per_slot = grouping.one_per_slot || (old.edition() == 0 && shuns_sharing(old));
    let mover = Mover { old, files, units: &units, one_per_slot };
    let (places, rooms) = mover.place_all()?;
    let tiers = old.tiers().grown(&mover.sizes(&places, &rooms)?)?;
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

/// Catalogs of version 1 do not state their packing. One for each slot shows where files are alone
/// though they could have shared.
fn shuns_sharing(catalog: &Catalog) -> bool {
    let layout = catalog.layout();
    let mut sizes: Vec<u64> =
        catalog.files().iter().map(CatalogFile::size).filter(|&size| size > 0).collect();
    sizes.sort_unstable();
    !layout.tiered
        && matches!(sizes[..], [least, next, ..] if least + next <= layout.slot_bytes())
        && (0..layout.slots()).all(|slot| catalog.occupants(slot, &(0..u64::MAX)).len() <= 1)
}

struct Mover<'a> {
    old: &'a Catalog,
    files: &'a [CatalogFile],
    /// Largest first.
    units: &'a [Unit],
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
        for unit in self.units {
            let home = self.home(unit, &staying);
            for &file in &unit.files {
                staying[file].take_if(|(tier, extents)| {
                    let is_home = extents.len() == 1 && home == Some((*tier, extents[0].slot));
                    *tier != self.pinned_tier()
                        && (unit.pinned || (unit.bundle.is_some() && !is_home))
                });
            }
        }
        // A bundle that has outgrown its slot leaves it, and that makes room for others.
        let (mut places, mut rooms) = loop {
            let mut places = staying.clone();
            let mut rooms = self.rooms(&staying);
            let mut outgrown = self.units.iter().filter(|unit| {
                self.pin(unit, &mut places, &mut rooms);
                !self.join(unit, &mut places, &mut rooms)
            });
            let leaving: Vec<usize> =
                outgrown.by_ref().flat_map(|unit| &unit.files).copied().collect();
            if leaving.is_empty() {
                break (places, rooms);
            }
            for file in leaving {
                staying[file].take_if(|(tier, _)| *tier != self.pinned_tier());
            }
        };
        for unit in self.units {
            self.settle(unit, &mut places, &mut rooms)?;
        }
        Ok((places.into_iter().flatten().collect(), rooms))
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
    fn rooms(&self, places: &[Option<Place>]) -> Vec<FreeSpace> {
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
        let room = |(taken, shape): (_, (u32, u64))| {
            FreeSpace::around(taken, shape, self.one_per_slot && shape.1 != u64::MAX)
        };
        taken.into_iter().zip(shapes).map(room).collect()
    }

    /// Places the unit's new files that are to be pinned.
    fn pin(&self, unit: &Unit, places: &mut [Option<Place>], rooms: &mut [FreeSpace]) {
        let tier = self.pinned_tier();
        for &index in &unit.files {
            let file = &self.files[index];
            let was_pinned = || {
                self.namesake(file).map(|at| &self.old.files()[at]).is_some_and(|old| {
                    self.old.tier_of(old).is_pinned() && file.size <= 2 * old.size + PINNED_GROWTH
                })
            };
            if places[index].is_none() && (unit.pinned || tier == 0 || was_pinned()) {
                places[index] = Some((tier, rooms[tier].take(file.size)));
            }
        }
    }

    /// Places a bundle's new files in the slot of its others. Returns whether they fit.
    fn join(&self, unit: &Unit, places: &mut [Option<Place>], rooms: &mut [FreeSpace]) -> bool {
        let Some((tier, slot)) = self.home(unit, places) else { return true };
        unit.files.iter().all(|&file| {
            if places[file].is_none() {
                let extent = rooms[tier].take_in(slot, self.files[file].size);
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
        rooms: &mut [FreeSpace],
    ) -> Result<()> {
        let left: Vec<usize> =
            unit.files.iter().copied().filter(|&at| places[at].is_none()).collect();
        let bytes = left.iter().fold(0, |sum, &file| self.files[file].size.saturating_add(sum));
        let sent = rooms[..self.pinned_tier()].iter_mut().enumerate();
        let nearest =
            sent.min_by_key(|(_, room)| (room.slot_bytes < bytes, room.slot_bytes.abs_diff(bytes)));
        let Some((tier, room)) = nearest.filter(|_| !left.is_empty()) else { return Ok(()) };
        if let Some(bundle) = unit.bundle.as_ref().filter(|_| bytes > room.slot_bytes) {
            let most = room.slot_bytes;
            let reason =
                format!("the bundle \"{bundle}\" has {bytes} bytes, and a slot only {most}");
            return Err(Error::limit(reason, REMEDY));
        }
        limits::EXTENTS.check(bytes.div_ceil(room.slot_bytes), REMEDY)?;
        let mut extents = room.take(bytes);
        limits::SLOTS.check(room.slots.into(), REMEDY)?;
        for file in left {
            places[file] = Some((tier, extents.clone()));
            extents[0].offset += self.files[file].size;
        }
        Ok(())
    }

    fn sizes(&self, places: &[Place], rooms: &[FreeSpace]) -> Result<Vec<TierSize>> {
        let mut sizes = self.old.tiers().sizes();
        let pinned = self.pinned_tier();
        for (size, room) in sizes.iter_mut().zip(rooms) {
            size.slots = room.slots;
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
                let mut room = FreeSpace::around(Vec::new(), (0, slot_bytes), self.one_per_slot);
                for &bytes in &loads {
                    let _ = room.take(bytes);
                }
                u64::from(room.slots) * slot_bytes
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
