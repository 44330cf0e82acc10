//! Chooses a layout: the corner point that was asked for, or the best one for a cache size.

use super::{Memory, Settings, hull};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::packing::{Human, Survey, servable};
use crate::scheme::{Dimensions, Scheme, System};
use crate::{Advice, Error, Result};

/// `catalog_bytes` bounds the size of the catalog, of which each cache has a copy.
pub(super) fn layout(settings: &Settings, survey: &Survey, catalog_bytes: u64) -> Result<Layout> {
    let system = settings.checked_system(survey.slots)?;
    let layout = match settings.memory {
        Memory::T(t) => {
            let size = Dimensions::new(system, settings.scheme.unwrap_or_default(), t)?;
            Layout::new(&[(size, survey.slot_bytes)])
        }
        Memory::Cache(size) => {
            let keys = settings.keys_to_hold(survey);
            let corners = envelope(corners(system, settings.scheme, survey.slot_bytes)?, keys);
            let search = Search { slot_bytes: survey.slot_bytes, keys, catalog_bytes };
            search.best_within(&corners, size.of(survey.library_bytes))
        }
    }?;
    servable::check(&layout, survey)?;
    Ok(layout)
}

/// The largest number up to `most` that fits, given that 0 does and that larger ones fit less well.
pub(super) fn most_that_fits(most: u64, mut fits: impl FnMut(u64) -> Result<bool>) -> Result<u64> {
    let mut enough = if fits(most)? { most } else { 0 };
    let mut too_much = most;
    while too_much - enough > 1 {
        let middle = enough.midpoint(too_much);
        if fits(middle)? {
            enough = middle;
        } else {
            too_much = middle;
        }
    }
    Ok(enough)
}

/// The refusal of a cache size below the `least` that works.
pub(super) fn too_small(budget: u64, least: u64, pinned: Option<&Layout>) -> Error {
    let contents = match pinned {
        Some(pinned) => format!("its catalog and {} of pinned files", Human(pinned.slot_bytes())),
        None => "even its catalog and bookkeeping".to_owned(),
    };
    let reason = format!("a cache of {} cannot hold {contents}", Human(budget));
    Error::limit(reason, Advice::LargerCache { bytes: least })
}

/// The runnable corner points of a scheme, or of all. As in the paper, sending everything and
/// caching everything end every scheme's curve. Earlier points win ties.
pub(crate) fn corners(
    system: System,
    scheme: Option<Scheme>,
    slot_bytes: u64,
) -> Result<Vec<Dimensions>> {
    if let Some(scheme) = scheme
        && Dimensions::runnable(system, scheme).next().is_none()
    {
        Dimensions::new(system, scheme, *scheme.design().t_range(&system).start() as u32)?;
    }
    let mut points: Vec<Dimensions> = Dimensions::runnable(system, Scheme::BASELINE).collect();
    for &other in Scheme::ALL {
        if scheme.is_none_or(|only| only == other) {
            points.extend(Dimensions::runnable(system, other));
        }
    }
    points.retain(|point| too_fine(point, slot_bytes).is_none());
    Ok(points)
}

/// Why a slot cannot be cut into the point's subfiles, if it cannot.
pub(crate) fn too_fine(point: &Dimensions, slot_bytes: u64) -> Option<String> {
    let subfiles = point.subfiles;
    if subfiles as u64 <= slot_bytes {
        return None;
    }
    Some(format!("{subfiles} subfiles are too fine for the slot size of {}", Human(slot_bytes)))
}

/// The corners of the lower convex envelope of load against memory, by rising memory.
pub(crate) fn envelope(corners: Vec<Dimensions>, keys: u32) -> Vec<Dimensions> {
    let position = |size: &Dimensions| {
        let memory = size.cache_record() + u64::from(keys) * size.key_record();
        let subfiles = size.subfiles as f64;
        (memory as f64 / subfiles, size.full_round_record() as f64 / subfiles)
    };
    let points = corners.into_iter().map(|size| (position(&size), size)).collect();
    hull::lower_hull(points).into_iter().map(|(_, size)| size).collect()
}

struct Search {
    slot_bytes: u64,
    keys: u32,
    catalog_bytes: u64,
}

impl Search {
    /// Goes by real bytes, with headers, checksums and padding.
    fn best_within(&self, corners: &[Dimensions], budget: u64) -> Result<Layout> {
        let split = |lower: Dimensions, upper: Dimensions, upper_bytes: u64| {
            Layout::new(&[(lower, self.slot_bytes - upper_bytes), (upper, upper_bytes)])
        };
        let space = |layout: &Layout| {
            Tiers::single(layout.clone()).footprint(&[self.keys], self.catalog_bytes)
        };
        let mut candidates = Vec::new();
        for (index, &lower) in corners.iter().enumerate() {
            candidates.push(split(lower, lower, 0)?);
            if let Some(&upper) = corners.get(index + 1) {
                let fits = |bytes| Ok(space(&split(lower, upper, bytes)?) <= budget);
                candidates.push(split(lower, upper, most_that_fits(self.slot_bytes, fits)?)?);
            }
        }
        let least = candidates.iter().map(space).min().unwrap_or_default();
        let affordable = candidates.into_iter().filter(|layout| space(layout) <= budget);
        affordable.min_by_key(Layout::broadcast_bytes).ok_or_else(|| too_small(budget, least, None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packing::pack;
    use crate::{Packing, Size};

    fn chosen(users: u32, active: u32, slots: usize, slot_bytes: u64, share: f64) -> Layout {
        let survey = pack(&vec![slot_bytes; slots], Packing::Shared).unwrap().survey;
        layout(&Settings::new(users, active, Memory::Cache(Size::Share(share))), &survey, 4000)
            .unwrap()
    }

    fn points(layout: &Layout) -> Vec<(Scheme, u32)> {
        layout.parts().iter().map(|part| (part.scheme(), part.t())).collect()
    }

    #[test]
    fn a_quarter_of_30_12_20_lies_between_t_2_and_3() {
        let slot = 1u64 << 30;
        let layout = chosen(30, 12, 20, slot, 0.25);
        assert_eq!(points(&layout), [(Scheme::Wedge, 2), (Scheme::Wedge, 3)]);
        // M = 5 is 10/19 of the way from (25/6, 10/3) to (23/4, 9/4).
        let load = 10.0 / 3.0 - 10.0 / 19.0 * (10.0 / 3.0 - 9.0 / 4.0);
        assert!((layout.broadcast_bytes() as f64 / slot as f64 / load - 1.0).abs() < 1e-3);
    }

    #[test]
    fn the_load_falls_as_the_budget_grows_and_the_budget_holds() {
        let mut previous = u64::MAX;
        for percent in (1..=110u32).step_by(3) {
            let layout = chosen(30, 25, 20, 1 << 22, f64::from(percent) / 100.0);
            assert!(
                Tiers::single(layout.clone()).footprint(&[1], 4000)
                    <= (20 << 22) * u64::from(percent) / 100
            );
            assert!(layout.broadcast_bytes() <= previous);
            previous = layout.broadcast_bytes();
        }
        assert!(previous < 2000, "a cache that holds everything needs only a header");
    }

    #[test]
    fn no_slot_is_cut_finer_than_its_bytes() {
        let layout = chosen(30, 12, 5000, 200, 0.5);
        assert!(layout.parts().iter().all(|part| part.subfiles() <= 200), "{layout:?}");
    }
}
