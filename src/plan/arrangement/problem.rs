//! Works the search's candidates out by exact sizes, and takes the best.

use std::time::Duration;

use super::allot::{self, Allotment, Allowance};
use super::candidate::{self, Candidate, POOL_AS_TIERS};
use super::model::{Model, TierShape};
use super::pool::{self, Pool};
use super::search;
use crate::catalog::layout::Layout;
use crate::catalog::site_plan::SitePlan;
use crate::catalog::tiers::Tiers;
use crate::catalog::{CatalogFile, Extent, Grouping};
use crate::format::catalog_json;
use crate::format::footprint::DISK_BLOCK;
use crate::packing::units::Unit;
use crate::packing::{self, Human, Packed, Packing, Size, Survey, servable};
use crate::plan::outlook::{Asking, Outlook};
use crate::plan::{Memory, Settings, budget, slot_size};
use crate::{Advice, Error, Name, Result, limits};

/// A candidate is not worked out unless its estimate beats the best so far by this factor.
const ESTIMATES_ERR: f64 = 1.02;
/// The planner has few candidates, and works out all that come close.
const PLANNED_ESTIMATES_ERR: f64 = 0.97;

pub(super) struct Problem<'a> {
    pub(super) files: &'a [(Name, u64)],
    pub(super) units: &'a [Unit],
    pub(super) grouping: &'a Grouping,
    pub(super) settings: &'a Settings,
    /// Present for the planner.
    pub(super) outlook: Option<&'a Outlook>,
    pub(super) library_bytes: u64,
}

pub(super) struct Solution {
    pub(super) files: Vec<CatalogFile>,
    pub(super) survey: Survey,
    pub(super) tiers: Tiers,
    pub(super) catalog_bytes: u64,
    pub(super) plan: Option<SitePlan>,
    /// For comparing solutions.
    cost: f64,
    cores: f64,
}

impl Problem<'_> {
    /// One tier, and nothing pinned or bundled.
    pub(super) fn plain(&self) -> Result<Solution> {
        let sizes: Vec<u64> = self.files.iter().map(|&(_, size)| size).collect();
        let Packed { survey, extents } = slot_size::advised(&sizes, self.settings.packing)?;
        let files = self.listed(extents);
        let catalog_bytes = self.catalog_bytes(&files, survey.slots, None)?;
        let tiers = Tiers::single(budget::layout(self.settings, &survey, catalog_bytes)?);
        Ok(Solution { files, survey, tiers, catalog_bytes, plan: None, cost: 0.0, cores: 0.0 })
    }

    pub(super) fn best(&self) -> Result<Solution> {
        let settings = self.settings;
        let overhead = if self.ceiling().is_some() { self.rough_overhead() } else { 0 };
        let spare_bytes = self.ceiling().map(|ceiling| {
            let pinned = self.units.iter().filter(|unit| unit.pinned).map(|unit| unit.bytes);
            ceiling.saturating_sub(pinned.sum::<u64>() + overhead)
        });
        let model =
            |active| Model::new(Settings { active, ..settings.clone() }, self.outlook, overhead);
        let mut models: Vec<Model> =
            search::actives(settings, self.outlook).into_iter().map(model).collect();
        let error = if self.outlook.is_some() { PLANNED_ESTIMATES_ERR } else { ESTIMATES_ERR };

        let mut best: Option<Solution> = None;
        let mut refusal = None;
        for candidate in search::candidates(self.units, settings, &mut models, spare_bytes) {
            if best.as_ref().is_some_and(|best| best.cost <= error * candidate.estimate) {
                break;
            }
            match self.work_out(&candidate, &model(candidate.active)) {
                Ok(next) if best.as_ref().is_none_or(|best| next.cost < best.cost) => {
                    best = Some(next)
                }
                Ok(_) => {}
                Err(error) => refusal = Some(error),
            }
        }
        let best = best.ok_or_else(|| refusal.expect("one tier is always among the candidates"))?;
        let Some(most) = candidate::exceeded_cores(settings, best.cores) else { return Ok(best) };
        let least = (best.cores * 10.0).ceil() / 10.0;
        let reason =
            format!("no plan keeps the origin within {most} core(s); the least is {least}");
        Err(Error::limit(reason, "allow more cores, a later deadline, a larger cache, or tiers"))
    }

    fn ceiling(&self) -> Option<u64> {
        let Memory::Cache(size) = self.settings.memory else { return None };
        Some(size.of(self.library_bytes))
    }

    /// About what a cache's folder takes before it holds anything.
    fn rough_overhead(&self) -> u64 {
        let somewhere = vec![Extent { slot: 9999, offset: 9999 }];
        let files = self.listed(vec![somewhere; self.files.len()]);
        let bound = self.catalog_bytes(&files, 0, Some(7)).unwrap_or(limits::CATALOG_BYTES.most);
        bound + 8 * DISK_BLOCK
    }

    fn work_out(&self, candidate: &Candidate, model: &Model) -> Result<Solution> {
        let settings = &model.settings;
        let packing =
            candidate.pool.map_or(settings.packing, |bytes| Packing::SlotSize(Size::Bytes(bytes)));
        let mut extents = vec![Vec::new(); self.files.len()];
        let mut surveys = Vec::new();
        let mut pools = Vec::new();
        let mut raised = Vec::new();
        let mut slots = 0;
        for members in &candidate.division {
            let members: Vec<&Unit> = members.iter().map(|&unit| &self.units[unit]).collect();
            let Packed { survey, extents: packed } = self.pack(&members, packing)?;
            for (unit, mut own) in members.iter().zip(packed) {
                for extent in &mut own {
                    extent.slot += slots;
                }
                self.lay(unit, own, &mut extents);
            }
            slots += survey.slots;
            limits::SLOTS.check(slots.into(), Advice::LargerSlots)?;
            // A tier of whole units is a pool with one class.
            let pool = Pool::new(&members, survey.slot_bytes, settings).expect("it was packed");
            raised.extend(pool.raised(&members));
            pools.push(pool);
            surveys.push(survey);
        }
        let pinned = self.pin_the_rest(settings, slots, &mut extents)?;

        let survey = self.survey(&surveys, pinned.as_ref());
        let files = self.listed(extents);
        let mut plan = self.draft_plan(&pools, raised);
        let catalog_bytes = self.catalog_bytes(&files, survey.slots, Some(pools.len()))?
            + plan.as_ref().map_or(0, catalog_json::plan_size_bound);
        let mut shapes = Vec::new();
        for (Pool { classes, .. }, &Survey { slots, slot_bytes, .. }) in pools.iter().zip(&surveys)
        {
            shapes.push(TierShape { slots, slot_bytes, asking: Asking::of(classes), classes });
        }
        let allowance = Allowance { ceiling: self.ceiling(), catalog_bytes, pinned };
        let Allotment { tiers, keys, traffic, work } = allot::allot(model, &shapes, &allowance)?;
        for (tier, survey) in tiers.iter().zip(&surveys) {
            servable::check(tier, survey)?;
        }
        if let Some(plan) = &mut plan {
            limits::KEYS.check(tiers.sum_over_keys(&keys, |_| 1), Advice::FewerKeys)?;
            limits::PAD_BYTES.check(tiers.pad_bytes(&keys), Advice::LargerSlots)?;
            plan.keys = keys;
        }
        let shown = if candidate.pool.is_some() { POOL_AS_TIERS } else { pools.len() };
        let cost = candidate::cost(settings, traffic, shown, work.cores);
        Ok(Solution { files, survey, tiers, catalog_bytes, plan, cost, cores: work.cores })
    }

    /// What the site is to remember, but for its numbers of keys. It is `None` without the planner.
    fn draft_plan(&self, pools: &[Pool], raised: Vec<(&Unit, u32)>) -> Option<SitePlan> {
        let deadline = Duration::from_millis((self.outlook?.deadline() * 1000.0).round() as u64);
        let mut classes = Vec::new();
        if let [only] = pools
            && pool::has_classes(self.settings)
            && Asking::of(&only.classes).most > 1
        {
            classes.extend(only.classes.iter().map(|class| class.slots));
        }
        let name =
            |unit: &Unit| unit.bundle.as_ref().unwrap_or(&self.files[unit.files[0]].0).clone();
        let mut raised: Vec<_> =
            raised.into_iter().map(|(unit, class)| (name(unit), class)).collect();
        raised.sort_unstable();
        let keys = vec![0; pools.len()];
        Some(SitePlan { cache_bytes: self.ceiling()?, deadline, keys, classes, raised })
    }

    fn pack(&self, members: &[&Unit], packing: Packing) -> Result<Packed> {
        let packing = match packing {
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
    fn pin_the_rest(
        &self,
        settings: &Settings,
        slot: u32,
        extents: &mut [Vec<Extent>],
    ) -> Result<Option<Layout>> {
        let mut end = None;
        for unit in self.units {
            if extents[unit.files[0]].is_empty() {
                let offset = end.unwrap_or(0);
                self.lay(unit, vec![Extent { slot, offset }], extents);
                end = Some(offset + unit.bytes);
            }
        }
        let system = settings.checked_system(1)?;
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

    fn catalog_bytes(
        &self,
        files: &[CatalogFile],
        slots: u32,
        tiers: Option<usize>,
    ) -> Result<u64> {
        let bytes = super::catalog_bytes(files, slots, tiers, self.grouping);
        limits::CATALOG_BYTES.check(bytes, "split the library")?;
        Ok(bytes)
    }
}
