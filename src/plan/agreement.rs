//! Whether a site that exists is what some settings ask for, so that users can be added under them.
//!
//! It runs no search: the site says what it is, and the settings must not contradict that.

use super::{Arrangement, Memory, Settings, Tiering, budget};
use crate::catalog::layout::Layout;
use crate::scheme::{Scheme, System};
use crate::{Catalog, Globs, Packing};

/// `site` is the catalog's arrangement.
pub(crate) fn holds(catalog: &Catalog, site: &Arrangement, settings: &Settings) -> bool {
    // Updates change all but the users and the schemes.
    has_model(catalog, settings)
        && (catalog.edition() > 0
            || (has_packing(catalog, site, settings)
                && has_tiers(catalog, settings)
                && has_size(catalog, site, settings)))
}

fn sent_tiers(catalog: &Catalog) -> impl Iterator<Item = &Layout> {
    catalog.tiers().iter().filter(|tier| !tier.is_pinned())
}

fn has_model(catalog: &Catalog, settings: &Settings) -> bool {
    let system = catalog.layout().system;
    let active = if settings.planner.is_some() { system.active } else { settings.active };
    let mut parts = sent_tiers(catalog).flat_map(Layout::parts);
    system == System { active, ..settings.system(system.slots) }
        && parts.all(|part| match (settings.t(), settings.scheme) {
            (Some(t), scheme) => (part.scheme(), part.t()) == (scheme.unwrap_or_default(), t),
            (None, Some(scheme)) => [scheme, Scheme::BASELINE].contains(&part.scheme()),
            (None, None) => true,
        })
}

fn has_packing(catalog: &Catalog, site: &Arrangement, settings: &Settings) -> bool {
    let files = catalog.files();
    let is_one_per_slot = catalog.gives_each_file_a_slot();
    match settings.packing {
        Packing::Shared if settings.planner.is_some() => true,
        Packing::Shared => !is_one_per_slot && site.survey.largest_file_slots == 1,
        Packing::OnePerSlot => is_one_per_slot || files.len() == catalog.layout().slots() as usize,
        Packing::SlotSize(size) => {
            let sent = files.iter().filter(|file| !catalog.tier_of(file).is_pinned());
            let sent_bytes: u64 = sent.map(|file| file.size).sum();
            let slot_bytes = size.of(site.survey.library_bytes).min(sent_bytes.max(1));
            sent_tiers(catalog).all(|tier| tier.slot_bytes() == slot_bytes)
        }
    }
}

/// With the planner, what is not given is left to the site.
fn has_tiers(catalog: &Catalog, settings: &Settings) -> bool {
    let is_open = settings.planner.is_some();
    let is_as_given =
        |given: &Globs, own: &[String]| given.patterns() == own || (is_open && given.is_empty());
    let count = sent_tiers(catalog).count();
    let has_count = match settings.tiers {
        Tiering::One => is_open || (count <= 1 && catalog.classes().is_empty()),
        Tiering::AtMost(most) => count <= most as usize && catalog.classes().is_empty(),
        Tiering::Auto => true,
    };
    let has_crowd = settings.tiers == Tiering::One || catalog.has_crowds_of(settings.min_crowd);
    has_count
        && has_crowd
        && is_as_given(&settings.pin, &catalog.grouping().pin_patterns)
        && is_as_given(&settings.bundle, &catalog.grouping().bundle_patterns)
}

fn has_size(catalog: &Catalog, site: &Arrangement, settings: &Settings) -> bool {
    let Memory::Cache(size) = settings.memory else { return true };
    let ceiling = size.of(site.survey.library_bytes);
    if let Some(plan) = catalog.plan() {
        return plan.cache_bytes == ceiling;
    }
    let keys = vec![settings.keys; site.tiers.len()];
    if site.tiers.footprint(&keys, site.catalog_bytes) > ceiling {
        return false;
    }
    if !settings.is_plain() || catalog.layout().tiered {
        return true;
    }
    // The same size in another release may put the boundary between two parts a little elsewhere.
    budget::layout(settings, &site.survey, site.catalog_bytes).ok().is_none_or(|best| {
        let least = best.broadcast_bytes();
        catalog.layout().broadcast_bytes() <= least.saturating_add(least / 100)
    })
}
