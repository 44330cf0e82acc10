//! What a placement would make, and what it would cost.

use std::path::Path;

use num_rational::BigRational;

use super::arrangement::Arrangement;
use super::costs::{self, Costs, TierSurvey};
use super::{Forecast, Memory, Settings, Traffic};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::packing::Survey;
use crate::{Globs, Name};

/// What placing a library with some settings would make.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// How the files fill the slots, in all tiers together.
    pub survey: Survey,
    /// The schemes, and the sizes of caches, keys and broadcasts. It is the first of the tiers.
    pub layout: Layout,
    /// A close upper bound on the disk space of one cache's folder, with its keys and its catalog.
    pub cache_folder_bytes: u64,
    /// The layout of each tier, from the smallest files up, and then that of any pinned files.
    pub tiers: Tiers,
    /// What each of those holds.
    pub tier_surveys: Vec<TierSurvey>,
    /// The folders that are bundles, in order of name.
    pub bundles: Vec<Name>,
    /// How many keys of each tier a new cache gets, where requests spend any. If the tiers differ in
    /// that, it is the most.
    pub keys: u32,
    /// That number for each tier.
    pub stocks: Vec<u32>,
    /// In a pool, the numbers of slots that requests are padded to. It is empty otherwise.
    pub classes: Vec<u32>,
    /// The traffic of the settings' [workload](Settings::workload), if they have one or assume one.
    pub forecast: Option<Forecast>,
    /// What requests cost.
    pub costs: Costs,
    /// The patterns of [`Settings::pin`] that match no file.
    pub idle_pins: Vec<String>,
    /// The patterns of [`Settings::bundle`] that match no folder.
    pub idle_bundles: Vec<String>,
}

impl Plan {
    pub(crate) fn of(arrangement: &Arrangement, settings: &Settings) -> Self {
        let Arrangement { files, survey, tiers, grouping, catalog_bytes, .. } = arrangement;
        let footprint = |keys| tiers.footprint(&vec![keys; tiers.len()], *catalog_bytes);
        // A site from an earlier release may have left no room for the largest file's keys.
        let fits = |keys| match settings.memory {
            Memory::Cache(size) => footprint(keys) <= size.of(survey.library_bytes),
            Memory::T(_) => true,
        };
        let enough = settings.keys_to_hold(survey);
        let keys = if settings.keys_for_any_file && fits(enough) { enough } else { settings.keys };
        let stocks = match &arrangement.planned_keys {
            Some(planned) if settings.keys_for_any_file => planned.clone(),
            _ => vec![keys; tiers.len()],
        };
        let (costs, tier_surveys) = costs::of(arrangement, &stocks);
        let cache_folder_bytes = tiers.footprint(&stocks, *catalog_bytes);
        let disk_bytes = arrangement.disk_bytes(settings, cache_folder_bytes);
        let forecast = |outlook| Forecast::of(arrangement, outlook, &stocks, disk_bytes);

        let names = || files.iter().map(|file| Path::new(&file.name));
        let folders = || names().flat_map(|name| name.ancestors().skip(1));
        let is_bundled = |glob: &Globs| {
            folders().any(|folder| folder != Path::new("") && glob.matches_entry(folder, true))
        };
        Self {
            survey: survey.clone(),
            layout: tiers[0].clone(),
            cache_folder_bytes,
            tiers: tiers.clone(),
            tier_surveys,
            bundles: grouping.bundles.clone(),
            keys: stocks.iter().copied().max().unwrap_or(0),
            forecast: arrangement.outlook.as_ref().map(forecast),
            classes: grouping.plan.as_ref().map_or_else(Vec::new, |plan| plan.classes.clone()),
            stocks,
            costs,
            idle_pins: idle(&settings.pin, |glob| names().any(|name| glob.matches(name))),
            idle_bundles: idle(&settings.bundle, is_bundled),
        }
    }

    /// All the traffic that requests cause, in bytes.
    pub fn traffic(&self) -> Traffic {
        let exact = |bytes: u64| BigRational::from_integer(bytes.into());
        Traffic {
            broadcast: exact(self.costs.in_full_rounds),
            key: exact(self.costs.keys),
            unicast: exact(self.costs.unicast),
            key_feed: exact(self.costs.key_feed),
            requests_per_feed: self.costs.requests_per_feed,
        }
    }

    /// Whether there is more to it than [`layout`](Self::layout): several tiers, or pinned files.
    pub fn has_tiers(&self) -> bool {
        self.tiers.len() > 1 || self.layout.is_pinned()
    }

    /// What unicast would send of files of `file_bytes` in all, if a plain cache of `cache_bytes`
    /// held an equal share of every file of the library.
    pub fn unicast_bytes(&self, file_bytes: u64, cache_bytes: u64) -> u64 {
        let library_bytes = self.survey.library_bytes;
        let uncached = library_bytes.saturating_sub(cache_bytes);
        (u128::from(file_bytes) * u128::from(uncached) / u128::from(library_bytes.max(1))) as u64
    }
}

fn idle(globs: &Globs, matches: impl Fn(&Globs) -> bool) -> Vec<String> {
    let is_idle = |pattern: &&str| !pattern.parse().is_ok_and(|glob| matches(&glob));
    globs.patterns().into_iter().filter(is_idle).map(str::to_owned).collect()
}
