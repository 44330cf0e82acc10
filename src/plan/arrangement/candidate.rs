//! A way to arrange a library that may be worth working out in full, and how such ways are ranked.

use crate::plan::{Settings, Tiering};

/// `auto` adds a tier only if it saves this share of the traffic, since each makes crowds smaller.
const WORTH_A_TIER: f64 = 0.005;
/// Without the planner, it also makes rounds emptier than the estimates know.
const WORTH_AN_UNPLANNED_TIER: f64 = 0.02;
/// Where a number of tiers was asked for, only those that save next to nothing are left out.
const WORTH_AN_ASKED_TIER: f64 = 0.0005;
/// A pool shows size classes too, and so must beat one tier as two tiers would have to.
pub(super) const POOL_AS_TIERS: usize = 2;
/// More than any traffic.
const BEYOND_THE_CORES: f64 = 1e60;

#[derive(PartialEq)]
pub(super) struct Candidate {
    /// Of its [`cost`].
    pub(super) estimate: f64,
    pub(super) active: u32,
    /// The units of each tier, from the smallest sizes up. Every other unit is pinned.
    pub(super) division: Vec<Vec<usize>>,
    /// The size of the slots, if the planner has chosen it for the only tier.
    pub(super) pool: Option<u64>,
}

/// A request's traffic, with a penalty for each tier. What needs too many cores comes after all else,
/// in order of those.
pub(super) fn cost(settings: &Settings, traffic: f64, tiers: usize, cores: f64) -> f64 {
    if exceeded_cores(settings, cores).is_some() {
        return BEYOND_THE_CORES * cores;
    }
    let worth = match settings.tiers {
        Tiering::Auto if settings.planner.is_some() => WORTH_A_TIER,
        Tiering::Auto => WORTH_AN_UNPLANNED_TIER,
        _ => WORTH_AN_ASKED_TIER,
    };
    traffic * (0..tiers).map(|_| 1.0 + worth).product::<f64>()
}

/// The origin's cores, if they are fewer than these.
pub(super) fn exceeded_cores(settings: &Settings, cores: f64) -> Option<f64> {
    settings.planner?.origin_cores.filter(|&most| most < cores)
}
