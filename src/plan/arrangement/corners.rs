//! The corner points that a tier can run at, and the blocks that their rounds send.

use std::iter;

use crate::Result;
use crate::plan::outlook::Seats;
use crate::plan::rank::{Ranks, most_seats};
use crate::plan::{Settings, budget};
use crate::scheme::{Dimensions, QueryKind};

/// To the planner, queries without pads repeat no less often among more slots than this.
const MANY_SLOTS: u32 = 4096;

/// A corner point, and the blocks that it sends for a query.
#[derive(Clone, Copy)]
pub(super) struct Corner {
    pub(super) size: Dimensions,
    pub(super) blocks: f64,
    pub(super) has_vector: bool,
}

/// A corner point, and the mean blocks of a round, by the number of queries in it.
pub(super) struct Curve {
    pub(super) size: Dimensions,
    /// Without the planner, only the first and the last are worked out.
    rounds: Vec<f64>,
}

impl Curve {
    pub(super) fn corner(&self, seats: &Seats) -> Corner {
        let query = self.size.scheme.design().query;
        let blocks = match query {
            QueryKind::Blank => seats.broadcasts * self.size.full_round_record() as f64,
            _ => seats.mean(|seated| self.rounds[seated - 1]),
        };
        Corner { size: self.size, blocks, has_vector: query == QueryKind::Vector }
    }
}

/// The planner keeps to the default scheme unless it is given another, since none does better.
pub(super) fn curves(settings: &Settings, slots: u32) -> Result<Vec<Curve>> {
    let system = settings.checked_system(slots)?;
    let is_planned = settings.planner.is_some();
    let scheme = settings.scheme.unwrap_or_default();
    let sizes = match settings.t() {
        Some(t) => vec![Dimensions::new(system, scheme, t)?],
        None if is_planned => budget::corners(system, Some(scheme), u64::MAX)?,
        None => budget::corners(system, settings.scheme, u64::MAX)?,
    };
    let mut curves: Vec<Curve> =
        sizes.into_iter().map(|size| Curve { size, rounds: Vec::new() }).collect();
    let distinct = if is_planned { slots.min(MANY_SLOTS) } else { slots };
    let evenly = iter::repeat_n(1.0 / f64::from(distinct), distinct as usize);
    let mut ranks = Ranks::new(system, evenly);
    for seated in 1..=most_seats(system) {
        ranks.add_query();
        let is_needed = is_planned || seated == 1 || seated == most_seats(system);
        for Curve { size, rounds } in &mut curves {
            rounds.push(if is_needed { ranks.mean(size, |sent| sent as f64) } else { f64::NAN });
        }
    }
    Ok(curves)
}
