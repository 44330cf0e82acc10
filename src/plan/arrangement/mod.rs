//! Decides where each file lies: pinned or in which tier, in which slot, and under which layout.
//!
//! It depends only on the names, the sizes and the settings, so that a later placement reaches the
//! same catalog. Its floating point keeps to the operations that every machine rounds alike.

mod allot;
mod model;
mod search;
mod sorted_units;

use self::allot::{Allotment, Allowance};
use self::model::{Model, TierShape};
use self::search::Candidate;
use super::{Memory, Settings, budget, popularity, slot_size};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::catalog::{CatalogFile, Extent, Grouping};
use crate::format::catalog_json;
use crate::packing::units::{self, Unit};
use crate::packing::{self, Human, Packed, Packing, Size, Survey, servable};
use crate::{Advice, Catalog, Error, Globs, Name, Result, limits};

/// A division is not worked out unless its estimate beats the best so far by this factor.
const ESTIMATES_ERR: f64 = 1.02;

/// A placement, but for the contents of its files.
pub(crate) struct Arrangement {
    /// The catalog's files, without their hashes.
    pub(crate) files: Vec<CatalogFile>,
    pub(crate) units: Vec<Unit>,
    pub(crate) grouping: Grouping,
    pub(crate) survey: Survey,
    pub(crate) tiers: Tiers,
    /// A bound on the size of the catalog.
    pub(crate) catalog_bytes: u64,
}

impl Arrangement {
    /// `files` are in order of name.
    pub(crate) fn new(files: &[(Name, u64)], settings: &Settings) -> Result<Self> {
        settings.check_tiers()?;
        let library_bytes = packing::total(files.iter().map(|&(_, size)| size))?;
        let units = weighted_units(files, settings)?;
        let mut bundles: Vec<Name> = units.iter().filter_map(|unit| unit.bundle.clone()).collect();
        bundles.sort_unstable();
        bundles.dedup();
        let texts = |globs: &Globs| globs.patterns().into_iter().map(str::to_owned).collect();
        let pin_patterns = texts(&settings.pin);
        let bundle_patterns = texts(&settings.bundle);
        let one_per_slot = settings.packing == Packing::OnePerSlot && !settings.is_plain();
        let grouping = Grouping { bundles, pin_patterns, bundle_patterns, one_per_slot };
        let problem =
            Problem { files, units: &units, grouping: &grouping, settings, library_bytes };
        let Solution { files, survey, tiers, catalog_bytes, .. } =
            if settings.is_plain() { problem.plain()? } else { problem.best()? };
        Ok(Self { files, units, grouping, survey, tiers, catalog_bytes })
    }

    /// That of a site which has been updated, and so follows from no settings alone.
    pub(crate) fn of_catalog(catalog: &Catalog, settings: &Settings) -> Result<Self> {
        let files = catalog.files();
        let tiers = catalog.tiers();
        let grouping = catalog.grouping();
        let listing: Vec<_> = files.iter().map(|file| (file.name.clone(), file.size)).collect();
        let units = weighted_units(&listing, &settings.grouped_as(grouping)?)?;
        let library_bytes = files.iter().map(CatalogFile::size).sum();
        let sent = tiers.iter().filter(|tier| !tier.is_pinned());
        let survey = Survey {
            files: files.len(),
            library_bytes,
            slots: tiers.slots(),
            slot_bytes: sent.map(Layout::slot_bytes).max().unwrap_or(tiers.pinned_bytes()),
            largest_file_slots: (0..tiers.len())
                .map(|tier| catalog.most_extents(tier))
                .fold(1, usize::max) as u32,
            padding_bytes: tiers.slots_bytes() - library_bytes,
            suggested_slot_bytes: None,
        };
        let files = files.to_vec();
        let catalog_bytes = catalog.to_json().len() as u64;
        Ok(Self {
            files,
            units,
            grouping: grouping.clone(),
            survey,
            tiers: tiers.clone(),
            catalog_bytes,
        })
    }

    /// The tier of a unit, and its slots, counted within that tier.
    pub(crate) fn place_of(&self, unit: &Unit) -> (usize, impl ExactSizeIterator<Item = u32>) {
        let extents = &self.files[unit.files[0]].extents;
        let tier = self.tiers.of_slot(extents[0].slot);
        (tier.tier(), extents.iter().map(|extent| extent.slot - tier.first_slot()))
    }
}

/// The units of a library, each with its share of the requests.
fn weighted_units(files: &[(Name, u64)], settings: &Settings) -> Result<Vec<Unit>> {
    let mut units = units::of(files, &settings.pin, &settings.bundle)?;
    // One request brings a whole bundle, however many of its files are then read.
    let count = |unit: &Unit| {
        unit.files.iter().map(|&file| settings.popularity.of(&files[file].0)).max().unwrap_or(0)
    };
    let chances = popularity::chances(&units.iter().map(count).collect::<Vec<_>>());
    for (unit, chance) in units.iter_mut().zip(chances) {
        unit.chance = chance;
    }
    Ok(units)
}

struct Problem<'a> {
    files: &'a [(Name, u64)],
    units: &'a [Unit],
    grouping: &'a Grouping,
    settings: &'a Settings,
    library_bytes: u64,
}

struct Solution {
    files: Vec<CatalogFile>,
    survey: Survey,
    tiers: Tiers,
    catalog_bytes: u64,
    /// An estimate of a request's traffic, for comparing solutions.
    cost: f64,
}

impl Problem<'_> {
    /// One tier, and nothing pinned or bundled.
    fn plain(&self) -> Result<Solution> {
        let sizes: Vec<u64> = self.files.iter().map(|&(_, size)| size).collect();
        let Packed { survey, extents } = slot_size::advised(&sizes, self.settings.packing)?;
        let files = self.listed(extents);
        let catalog_bytes = self.catalog_bytes(&files, survey.slots, None)?;
        let tiers = Tiers::single(budget::layout(self.settings, &survey, catalog_bytes)?);
        Ok(Solution { files, survey, tiers, catalog_bytes, cost: 0.0 })
    }

    fn best(&self) -> Result<Solution> {
        let spare_bytes = self.ceiling().map(|ceiling| {
            let pinned = self.units.iter().filter(|unit| unit.pinned).map(|unit| unit.bytes);
            ceiling.saturating_sub(pinned.sum::<u64>() + self.rough_overhead())
        });
        let mut best: Option<Solution> = None;
        let mut refusal = None;
        for Candidate { estimate, division } in
            search::divisions(self.units, self.settings, spare_bytes)
        {
            if best.as_ref().is_some_and(|best| best.cost <= ESTIMATES_ERR * estimate) {
                break;
            }
            match self.work_out(&division) {
                Ok(next) if best.as_ref().is_none_or(|best| next.cost < best.cost) => {
                    best = Some(next)
                }
                Ok(_) => {}
                Err(error) => refusal = Some(error),
            }
        }
        best.ok_or_else(|| refusal.expect("one tier is always among the divisions"))
    }

    fn ceiling(&self) -> Option<u64> {
        let Memory::Cache(size) = self.settings.memory else { return None };
        Some(size.of(self.library_bytes))
    }

    /// About what a cache's folder takes before it holds anything.
    fn rough_overhead(&self) -> u64 {
        let somewhere = vec![Extent { slot: 9999, offset: 9999 }];
        let files = self.listed(vec![somewhere; self.files.len()]);
        let bound = self.catalog_bytes(&files, 0, Some(8)).unwrap_or(limits::CATALOG_BYTES.most);
        bound + 8 * budget::DISK_BLOCK
    }

    fn work_out(&self, division: &[Vec<usize>]) -> Result<Solution> {
        let settings = self.settings;
        let mut extents = vec![Vec::new(); self.files.len()];
        let mut surveys = Vec::new();
        let mut shapes = Vec::new();
        let mut slots = 0;
        for members in division {
            let members: Vec<&Unit> = members.iter().map(|&unit| &self.units[unit]).collect();
            let Packed { survey, extents: packed } = self.pack(&members)?;
            let mut demand = 0.0;
            for (unit, mut own) in members.into_iter().zip(packed) {
                demand += unit.chance * own.len() as f64;
                for extent in &mut own {
                    extent.slot += slots;
                }
                self.lay(unit, own, &mut extents);
            }
            shapes.push(TierShape { slots: survey.slots, slot_bytes: survey.slot_bytes, demand });
            slots += survey.slots;
            limits::SLOTS.check(slots.into(), Advice::LargerSlots)?;
            surveys.push(survey);
        }
        let pinned = self.pin_the_rest(slots, &mut extents)?;

        let survey = self.survey(&surveys, pinned.as_ref());
        let files = self.listed(extents);
        let catalog_bytes = self.catalog_bytes(&files, survey.slots, Some(division.len() + 1))?;
        let keys = settings.keys_to_hold(&survey);
        let allowance = Allowance { ceiling: self.ceiling(), keys, catalog_bytes, pinned };
        let Allotment { tiers, traffic } =
            allot::allot(&Model::new(settings, keys), &shapes, &allowance)?;
        for (tier, survey) in tiers.iter().zip(&surveys) {
            servable::check(tier, survey)?;
        }
        let cost = traffic * search::penalty(settings.tiers, division.len());
        Ok(Solution { files, survey, tiers, catalog_bytes, cost })
    }

    fn pack(&self, members: &[&Unit]) -> Result<Packed> {
        let packing = match self.settings.packing {
            // A share is of the whole library, and not of what is left unpinned.
            Packing::SlotSize(size) if size.of(self.library_bytes) > 0 => {
                let slot_bytes = size.of(self.library_bytes);
                let bundles = members.iter().filter_map(|u| Some((u.bytes, u.bundle.as_ref()?)));
                if let Some((bytes, name)) = bundles.max()
                    && bytes > slot_bytes
                {
                    let reason = format!(
                        "the bundle \"{name}\" has {}, and must lie in one slot of {}",
                        Human(bytes),
                        Human(slot_bytes)
                    );
                    return Err(Error::limit(reason, Advice::SlotSize { bytes }));
                }
                Packing::SlotSize(Size::Bytes(slot_bytes))
            }
            other => other,
        };
        packing::pack(&members.iter().map(|unit| unit.bytes).collect::<Vec<_>>(), packing)
    }

    /// Gives a unit's files their extents. Those of a bundle follow one another.
    fn lay(&self, unit: &Unit, mut own: Vec<Extent>, extents: &mut [Vec<Extent>]) {
        for &file in &unit.files {
            extents[file] = own.clone();
            own[0].offset += self.files[file].1;
        }
    }

    /// Lays the units that have no extents yet end to end in one slot, and returns its layout.
    fn pin_the_rest(&self, slot: u32, extents: &mut [Vec<Extent>]) -> Result<Option<Layout>> {
        let mut end = None;
        for unit in self.units {
            if extents[unit.files[0]].is_empty() {
                let offset = end.unwrap_or(0);
                self.lay(unit, vec![Extent { slot, offset }], extents);
                end = Some(offset + unit.bytes);
            }
        }
        let system = self.settings.checked_system(1)?;
        let Some(bytes) = end else { return Ok(None) };
        Ok(Some(Layout::pinned(system, bytes)?))
    }

    fn survey(&self, tiers: &[Survey], pinned: Option<&Layout>) -> Survey {
        let pinned_bytes = pinned.map(Layout::slot_bytes);
        let slot_bytes = tiers.iter().map(|tier| tier.slot_bytes).max();
        Survey {
            files: self.files.len(),
            library_bytes: self.library_bytes,
            slots: tiers.iter().map(|tier| tier.slots).sum::<u32>() + u32::from(pinned.is_some()),
            slot_bytes: slot_bytes.or(pinned_bytes).unwrap_or(1),
            largest_file_slots: tiers.iter().map(|tier| tier.largest_file_slots).fold(1, u32::max),
            padding_bytes: tiers.iter().map(|tier| tier.padding_bytes).sum(),
            suggested_slot_bytes: None,
        }
    }

    fn listed(&self, extents: Vec<Vec<Extent>>) -> Vec<CatalogFile> {
        let mut files = Vec::with_capacity(self.files.len());
        for ((name, size), extents) in self.files.iter().zip(extents) {
            files.push(CatalogFile { name: name.clone(), size: *size, blake3: [0; 32], extents });
        }
        files
    }

    /// `tiers` is `None` for a plain catalog, which does not list them.
    fn catalog_bytes(
        &self,
        files: &[CatalogFile],
        slots: u32,
        tiers: Option<usize>,
    ) -> Result<u64> {
        let listed = tiers.map_or(0, |tiers| catalog_json::tiers_size_bound(tiers, self.grouping));
        let bytes = catalog_json::size_bound(files, slots) + listed;
        limits::CATALOG_BYTES.check(bytes, "split the library")?;
        Ok(bytes)
    }
}
