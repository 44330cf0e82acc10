//! Decides where each file lies: pinned or in which tier, in which slot, and under which layout.
//!
//! It depends only on the names, the sizes and the settings.

mod allot;
mod boundaries;
mod candidate;
mod corners;
mod model;
mod pins;
mod pool;
mod problem;
mod search;
mod sorted_units;

use self::problem::{Problem, Solution};
use super::outlook::Outlook;
use super::{Memory, Settings, popularity, slot_size};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::catalog::{CatalogFile, Grouping};
use crate::format::catalog_json;
use crate::format::feed::FeedKind;
use crate::packing::units::{self, Unit};
use crate::packing::{self, Packing, Survey};
use crate::{Catalog, Globs, Name, Result};

/// What each earlier edition adds to a catalog's text.
const EDITION_BYTES: u64 = 72;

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
    /// For each tier, the keys that the site's plan has room for, if it has a plan.
    pub(super) planned_keys: Option<Vec<u32>>,
    /// Present where the settings have a workload.
    pub(super) outlook: Option<Outlook>,
}

impl Arrangement {
    /// `files` are in order of name.
    pub(crate) fn new(files: &[(Name, u64)], settings: &Settings) -> Result<Self> {
        settings.check()?;
        let library_bytes = packing::total(files.iter().map(|&(_, size)| size))?;
        let (units, outlook) = weighted_units(files, settings)?;
        let mut bundles: Vec<Name> = units.iter().filter_map(|unit| unit.bundle.clone()).collect();
        bundles.sort_unstable();
        bundles.dedup();
        let texts = |globs: &Globs| globs.patterns().into_iter().map(str::to_owned).collect();
        let pin_patterns = texts(&settings.pin);
        let bundle_patterns = texts(&settings.bundle);
        let one_per_slot = settings.packing == Packing::OnePerSlot && !settings.is_plain();
        let grouping =
            Grouping { bundles, pin_patterns, bundle_patterns, one_per_slot, plan: None };
        let problem = Problem {
            files,
            units: &units,
            grouping: &grouping,
            settings,
            outlook: outlook.as_ref().filter(|_| settings.planner.is_some()),
            library_bytes,
        };
        let Solution { files, survey, tiers, catalog_bytes, plan, .. } =
            if settings.is_plain() { problem.plain()? } else { problem.best()? };
        let planned_keys = plan.as_ref().map(|plan| {
            (0..tiers.len()).map(|tier| plan.keys.get(tier).copied().unwrap_or(0)).collect()
        });
        let grouping = Grouping { plan, ..grouping };
        Ok(Self { files, units, grouping, survey, tiers, catalog_bytes, planned_keys, outlook })
    }

    /// That of a site as it is. The settings only say what is asked of it.
    pub(crate) fn of_catalog(catalog: &Catalog, settings: &Settings) -> Result<Self> {
        settings.check()?;
        let files = catalog.files();
        let tiers = catalog.tiers();
        let grouping = catalog.grouping();
        let listing: Vec<_> = files.iter().map(|file| (file.name.clone(), file.size)).collect();
        let (units, outlook) = weighted_units(&listing, &settings.grouped_as(grouping)?)?;
        let library_bytes = files.iter().map(CatalogFile::size).sum();
        let sent = tiers.iter().filter(|tier| !tier.is_pinned());
        let sent_tiers = sent.clone().count();
        let mut survey = Survey {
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
        if !tiers[0].tiered && catalog.edition() == 0 {
            slot_size::advise(&Vec::from_iter(files.iter().map(CatalogFile::size)), &mut survey);
        }
        let files = files.to_vec();
        let listed = (tiers[0].tiered || catalog.edition() > 0).then_some(sent_tiers);
        let catalog_bytes = catalog_bytes(&files, tiers.slots(), listed, grouping)
            + grouping.plan.as_ref().map_or(0, catalog_json::plan_size_bound)
            + EDITION_BYTES * u64::from(catalog.edition());
        Ok(Self {
            files,
            units,
            grouping: grouping.clone(),
            survey,
            tiers: tiers.clone(),
            catalog_bytes,
            planned_keys: catalog.plan().map(|_| catalog.full_stock(0)),
            outlook,
        })
    }

    /// The tier of a unit, and its slots, counted within that tier.
    pub(crate) fn place_of(&self, unit: &Unit) -> (usize, impl ExactSizeIterator<Item = u32>) {
        let extents = &self.files[unit.files[0]].extents;
        let tier = self.tiers.of_slot(extents[0].slot);
        (tier.tier(), extents.iter().map(|extent| extent.slot - tier.first_slot()))
    }

    /// What a rival's caches get: the whole budget, or else as much as a cache's folder takes.
    pub(super) fn disk_bytes(&self, settings: &Settings, folder_bytes: u64) -> u64 {
        match settings.memory {
            Memory::Cache(size) => size.of(self.survey.library_bytes),
            Memory::T(_) => folder_bytes,
        }
    }

    /// A key feed for one tier, with its catalog.
    pub(super) fn feed_bytes(&self, tier: usize) -> u64 {
        self.tiers.feed_bytes(FeedKind::ForTier(tier)) + self.catalog_bytes
    }

    /// The slots that a request for a unit asks for, dummies included.
    pub(crate) fn request_slots(&self, unit: &Unit) -> usize {
        let first = &self.files[unit.files[0]];
        let name = unit.bundle.as_ref().unwrap_or(&first.name);
        self.grouping.plan.as_ref().map_or(first.slots(), |plan| plan.padded(name, first.slots()))
    }
}

/// The units of a library, each with its share of the requests, and the outlook for those requests.
fn weighted_units(
    files: &[(Name, u64)],
    settings: &Settings,
) -> Result<(Vec<Unit>, Option<Outlook>)> {
    let mut units = units::of(files, &settings.pin, &settings.bundle)?;
    // One request brings a whole bundle, however many of its files are then read.
    let count = |unit: &Unit| {
        unit.files.iter().map(|&file| settings.popularity.of(&files[file].0)).max().unwrap_or(0)
    };
    let counts: Vec<u64> = units.iter().map(count).collect();
    let chances = popularity::chances(&counts);
    for (unit, chance) in units.iter_mut().zip(chances) {
        unit.chance = chance;
    }
    let of_units: f64 = counts.iter().map(|&count| count as f64).sum();
    let of_files: f64 = files.iter().map(|(name, _)| settings.popularity.of(name) as f64).sum();
    let distinct = if of_files > 0.0 { of_units / of_files } else { 1.0 };
    let outlook =
        settings.expected_workload().map(|it| Outlook::new(&it, settings.users, distinct));
    Ok((units, outlook))
}

/// A bound on a catalog's text, without its plan. `tiers` is `None` for one that does not list them.
/// The bound has room for a tier of pinned files, whether there is one or not.
fn catalog_bytes(
    files: &[CatalogFile],
    slots: u32,
    tiers: Option<usize>,
    grouping: &Grouping,
) -> u64 {
    let listed = tiers.map_or(0, |sent| catalog_json::tiers_size_bound(sent + 1, grouping));
    catalog_json::size_bound(files, slots) + listed
}
