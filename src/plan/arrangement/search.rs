//! Tries each K' with each set of pins, in tiers and in one pool, and keeps the likeliest ways.

use super::boundaries::Boundaries;
use super::candidate::{self, Candidate, POOL_AS_TIERS};
use super::model::Model;
use super::pins::Start;
use super::pool::{self, Pool};
use super::sorted_units::SortedUnits;
use crate::limits;
use crate::packing::Packing;
use crate::packing::units::Unit;
use crate::plan::outlook::Outlook;
use crate::plan::{Settings, Tiering};

/// The K' that the planner tries, with the number of users itself.
const ACTIVE: [u32; 19] = [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256];
/// So many of the largest units are tried as pins, since each sets the size of a pool's last class.
const GIANTS: [usize; 5] = [1, 2, 4, 8, 16];
/// Once a pool's traffic has risen by this factor with K', a larger K' will not bring it down.
const PAST_THE_BEST: f64 = 1.15;
/// How many of the planner's candidates are kept, of tiers and of pools.
const KEPT: usize = 6;

/// The K' that are worth trying. Seats that no deadline could ever fill are not.
pub(super) fn actives(settings: &Settings, outlook: Option<&Outlook>) -> Vec<u32> {
    let Some(outlook) = outlook else { return vec![settings.active] };
    let fillable = (2 * outlook.most_waiting() as u32 + 2).max(settings.t().unwrap_or(0));
    let most = settings.users.min(limits::CODE_VECTORS.most as u32).min(fillable);
    ACTIVE.into_iter().filter(|&active| active < most).chain([most]).collect()
}

struct Search<'a, 'm> {
    units: &'a [Unit],
    settings: &'a Settings,
    models: &'a mut [Model<'m>],
    library_bytes: u64,
    crowd: usize,
    /// Both have the cheapest first.
    in_tiers: Vec<Candidate>,
    in_pools: Vec<Candidate>,
}

/// The cheapest come first. There is a model for each K'.
/// `spare_bytes` is what a cache has for units that the settings do not pin, if it has a ceiling.
pub(super) fn candidates(
    units: &[Unit],
    settings: &Settings,
    models: &mut [Model],
    spare_bytes: Option<u64>,
) -> Vec<Candidate> {
    let mut free: Vec<usize> = (0..units.len()).filter(|&unit| !units[unit].pinned).collect();
    free.sort_by_key(|&unit| units[unit].bytes);
    let active = models[models.len() - 1].settings.active;
    let unrated = |estimate, division| Candidate { estimate, active, division, pool: None };
    if free.is_empty() {
        return vec![unrated(0.0, Vec::new())];
    }
    let crowd = (settings.min_crowd as usize).clamp(1, free.len());
    let starts =
        Start { units: free.clone(), spare_bytes }.with_popular_pins(units, settings, crowd);
    let has_slot_size = matches!(settings.packing, Packing::SlotSize(_));
    if has_slot_size && settings.planner.is_none() {
        // There are so few that all are worked out.
        return starts.into_iter().map(|start| unrated(0.0, vec![start.units])).collect();
    }

    let library_bytes = units.iter().map(|unit| unit.bytes).sum();
    let (in_tiers, in_pools) = (Vec::new(), Vec::new());
    let mut search = Search { units, settings, models, library_bytes, crowd, in_tiers, in_pools };
    for start in &starts {
        if !has_slot_size {
            search.try_tiers(start);
        }
        search.try_pools(start);
    }
    let is_best =
        |start: &&Start| search.in_pools.first().is_some_and(|it| it.division[0] == start.units);
    let best = starts.iter().find(is_best).unwrap_or(&starts[0]);
    for giants in GIANTS {
        search.try_pools(&best.without_largest(units, giants, crowd));
    }

    // One tier is the last resort, and its refusal is the easiest to understand.
    let mut all = vec![unrated(f64::INFINITY, vec![free])];
    all.extend(search.in_tiers.into_iter().chain(search.in_pools));
    all.sort_by(|a, b| a.estimate.total_cmp(&b.estimate));
    all
}

impl Search<'_, '_> {
    fn try_tiers(&mut self, start: &Start) {
        let settings = self.settings;
        let is_planned = settings.planner.is_some();
        let may_pin = start.spare_bytes.is_some()
            && (is_planned || settings.tiers == Tiering::Auto || !settings.popularity.is_empty());
        let sorted = SortedUnits::new(self.units, start.units.clone());
        for model in self.models.iter_mut() {
            let boundaries = Boundaries::new(&sorted, model, self.crowd, start.spare_bytes);
            let with_pins = if may_pin { boundaries.best(true) } else { None };
            for best in boundaries.best(false).into_iter().chain(with_pins) {
                keep(&mut self.in_tiers, best, if is_planned { KEPT } else { usize::MAX });
            }
        }
    }

    fn try_pools(&mut self, start: &Start) {
        let settings = self.settings;
        let members: Vec<&Unit> = start.units.iter().map(|&unit| &self.units[unit]).collect();
        let given = match settings.packing {
            Packing::SlotSize(size) => Some(size.of(self.library_bytes).max(1)),
            _ => None,
        };
        let memory = start.spare_bytes.map_or(f64::INFINITY, |bytes| bytes as f64);
        for slot_bytes in pool::slot_sizes(&members, settings).into_iter().chain(given) {
            let Some(pool) = Pool::new(&members, slot_bytes, settings) else { continue };
            let shape = pool.shape();
            let has_keys = settings.chooses_keys() || shape.asking.most <= settings.keys;
            if settings.private && given.is_none() && !has_keys {
                continue;
            }
            let mut least = f64::INFINITY;
            for model in self.models.iter_mut() {
                let choices = model.rough_choices(shape);
                let Some((traffic, _)) = model.best_within(&choices, shape, memory) else {
                    continue;
                };
                least = least.min(traffic);
                if traffic > PAST_THE_BEST * least {
                    break;
                }
                let cores = model.origin_work(&choices, shape).cores;
                let estimate = candidate::cost(settings, traffic, POOL_AS_TIERS, cores);
                if self.in_pools.get(KEPT - 1).is_none_or(|last| estimate < last.estimate) {
                    let active = model.settings.active;
                    let division = vec![start.units.clone()];
                    let pool = given.is_none().then_some(slot_bytes);
                    keep(&mut self.in_pools, Candidate { estimate, active, division, pool }, KEPT);
                }
            }
        }
    }
}

/// Adds to a list of the cheapest. Earlier ones win ties.
fn keep(list: &mut Vec<Candidate>, new: Candidate, most: usize) {
    if !list.contains(&new) {
        list.insert(list.partition_point(|old| old.estimate <= new.estimate), new);
        list.truncate(most);
    }
}
