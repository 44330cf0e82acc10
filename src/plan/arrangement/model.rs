//! Quick estimates of what a tier costs at each corner point, for comparing thousands of tiers.
//!
//! They only steer choices. The ceiling on a cache and the figures in a plan go by exact sizes.

use std::collections::HashMap;
use std::iter;

use crate::plan::hull::{self, Position};
use crate::plan::rank::{Ranks, most_seats};
use crate::plan::{Memory, Settings, budget};
use crate::scheme::{Demands, Dimensions, QueryKind};
use crate::{Result, limits};

/// A broadcast's header, without its queries.
const HEADER_BYTES: f64 = 150.0;
/// A query in that header, without its vector.
const QUERY_BYTES: f64 = 40.0;
/// A slot's fingerprint in the catalog, and its digest.
const SLOT_OVERHEAD: f64 = 80.0;
/// A key's header, and the unused end of its last block on the disk.
const KEY_OVERHEAD: f64 = 2500.0;

/// A tier, as far as its costs go.
#[derive(Clone, Copy)]
pub(super) struct TierShape {
    pub(super) slots: u32,
    pub(super) slot_bytes: u64,
    /// The slots of this tier that the average request asks for.
    pub(super) demand: f64,
}

/// A corner point, and the blocks that it sends for a request: the mean of what the request costs
/// alone and of its share of a full round. How full rounds will be is not known in advance.
#[derive(Clone, Copy)]
struct Corner {
    size: Dimensions,
    blocks: f64,
}

pub(super) struct Model<'a> {
    settings: &'a Settings,
    /// The keys of each tier that a cache must be able to hold.
    keys: u32,
    /// By the number of slots.
    corners: HashMap<u32, Vec<Corner>>,
    /// Those that are worth having, by the number of slots and the most subfiles.
    useful: HashMap<(u32, u64), Vec<Corner>>,
}

impl<'a> Model<'a> {
    pub(super) fn new(settings: &'a Settings, keys: u32) -> Self {
        Self { settings, keys, corners: HashMap::new(), useful: HashMap::new() }
    }

    /// The memory and the traffic of the tier's useful points, by rising memory.
    pub(super) fn points(&self, tier: TierShape) -> Result<Vec<(Position, Dimensions)>> {
        let corners = self.corners(tier.slots)?;
        let useful = self.useful(&corners, tier).into_iter();
        Ok(useful.map(|corner| (self.position(&corner, tier), corner.size)).collect())
    }

    /// As [`points`](Self::points), but from those of a tier of about this shape, which are
    /// remembered. There are none if the tier cannot run.
    pub(super) fn rough_points(&mut self, tier: TierShape) -> Vec<Position> {
        let slots = tier.slots.next_multiple_of(1 << tier.slots.ilog2().saturating_sub(3));
        let slot_bytes = 1 << tier.slot_bytes.min(limits::SUBFILES.most * 4).ilog2();
        if !self.corners.contains_key(&slots) {
            self.corners.insert(slots, self.corners(slots).unwrap_or_default());
        }
        if !self.useful.contains_key(&(slots, slot_bytes)) {
            let similar = TierShape { slots, slot_bytes, demand: 1.0 };
            self.useful.insert((slots, slot_bytes), self.useful(&self.corners[&slots], similar));
        }
        self.useful[&(slots, slot_bytes)].iter().map(|corner| self.position(corner, tier)).collect()
    }

    fn corners(&self, slots: u32) -> Result<Vec<Corner>> {
        let system = self.settings.checked_system(slots)?;
        let scheme = self.settings.scheme;
        let sizes = match self.settings.memory {
            Memory::T(t) => vec![Dimensions::new(system, scheme.unwrap_or_default(), t)?],
            Memory::Cache(_) => budget::corners(system, scheme, u64::MAX)?,
        };
        let ranks_of = |queries| {
            let evenly = iter::repeat_n(1.0 / f64::from(slots), slots as usize);
            let mut ranks = Ranks::new(system, evenly);
            for _ in 0..queries {
                ranks.add_query();
            }
            ranks
        };
        let alone = ranks_of(1);
        let full = ranks_of(most_seats(system));
        let corner = |size: Dimensions| {
            let alone = alone.mean(&size, |sent| sent as f64);
            let full = full.mean(&size, |sent| sent as f64);
            Corner { size, blocks: alone.midpoint(full / f64::from(system.active)) }
        };
        Ok(sizes.into_iter().map(corner).collect())
    }

    fn useful(&self, corners: &[Corner], tier: TierShape) -> Vec<Corner> {
        let chosen = matches!(self.settings.memory, Memory::T(_));
        let coarse = |corner: &&Corner| chosen || corner.size.subfiles as u64 <= tier.slot_bytes;
        let points =
            corners.iter().filter(coarse).map(|corner| (self.position(corner, tier), *corner));
        hull::lower_hull(points.collect()).into_iter().map(|(_, corner)| corner).collect()
    }

    fn position(&self, Corner { size, blocks }: &Corner, tier: TierShape) -> Position {
        let slots = f64::from(tier.slots);
        let system = size.system;
        let block = tier.slot_bytes.div_ceil(size.subfiles as u64) as f64;
        let vector = match size.scheme.design().query {
            QueryKind::Vector if system.demands == Demands::Any => slots,
            QueryKind::Vector => slots / 8.0,
            _ => 0.0,
        };
        let data = block * size.cache_record() as f64 * slots / f64::from(system.slots);
        let key = match size.key_record() {
            0 if vector == 0.0 || !system.private => 0.0,
            blocks => block * blocks as f64 + vector + KEY_OVERHEAD,
        };
        let header = HEADER_BYTES.midpoint(HEADER_BYTES / f64::from(system.active)) + QUERY_BYTES;
        (
            data + f64::from(self.keys) * key + slots * SLOT_OVERHEAD,
            tier.demand * (block * blocks + header + vector),
        )
    }
}

/// The steps from each tier's points to its next, as a tier and the index of the point that the
/// step reaches. Those that save the most traffic for each byte of memory come first.
pub(super) fn steps(tiers: &[Vec<Position>]) -> Vec<(usize, usize)> {
    let mut steps = Vec::new();
    for (tier, points) in tiers.iter().enumerate() {
        // A tier's steps must stay in order, even where rounding bends its curve.
        let mut slope = f64::NEG_INFINITY;
        for (index, pair) in points.windows(2).enumerate() {
            slope = slope.max(hull::slope(pair[0], pair[1]));
            steps.push((slope, tier, index + 1));
        }
    }
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    steps.into_iter().map(|(_, tier, point)| (tier, point)).collect()
}
