//! Shares a cache among tiers, and between their coded data and their keys: each byte goes where it
//! saves the most traffic.

use super::model::{self, Choices, MOST_PAD_BYTES, Model, TierShape, Way};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::plan::budget;
use crate::plan::hull::Position;
use crate::plan::outlook::OriginWork;
use crate::{Result, limits};

/// An edge holds spent keys beside its stock.
const MOST_STOCKED: u64 = limits::KEYS.most / 2;

/// What the tiers have to fit into.
pub(super) struct Allowance {
    /// `None` where the corner point is given.
    pub(super) ceiling: Option<u64>,
    pub(super) catalog_bytes: u64,
    pub(super) pinned: Option<Layout>,
}

/// The layouts of all the tiers.
pub(super) struct Allotment {
    pub(super) tiers: Tiers,
    /// For each tier that is not pinned.
    pub(super) keys: Vec<u32>,
    /// The estimate of a request's traffic under them.
    pub(super) traffic: f64,
    pub(super) work: OriginWork,
}

/// What one tier has been given so far.
#[derive(Clone)]
struct Share {
    layout: Layout,
    keys: u32,
    position: Position,
}

struct Sharing<'a> {
    model: &'a Model<'a>,
    shapes: &'a [TierShape<'a>],
    choices: Vec<Choices>,
    allowance: &'a Allowance,
    shares: Vec<Share>,
}

pub(super) fn allot(
    model: &Model,
    shapes: &[TierShape],
    allowance: &Allowance,
) -> Result<Allotment> {
    let ceiling = allowance.ceiling.unwrap_or(u64::MAX);
    let choices = shapes.iter().map(|&tier| model.choices(tier)).collect::<Result<_>>()?;
    let mut sharing = Sharing { model, shapes, choices, allowance, shares: Vec::new() };
    let mut positions: Vec<Vec<Position>> = Vec::new();
    let mut ways: Vec<Vec<Way>> = Vec::new();
    for (tier, &shape) in shapes.iter().enumerate() {
        let points = model.points(&sharing.choices[tier], shape, ceiling as f64);
        sharing.shares.push(sharing.share(tier, points[0].1, 0)?);
        let (its_positions, its_ways) = points.into_iter().unzip();
        positions.push(its_positions);
        ways.push(its_ways);
    }
    let least = sharing.space()?;
    if least > ceiling {
        return Err(budget::too_small(ceiling, least, allowance.pinned.as_ref()));
    }

    let mut is_full = vec![false; shapes.len()];
    for (tier, point) in model::steps(&positions) {
        if is_full[tier] {
            continue;
        }
        let (from, to) = (ways[tier][point - 1], ways[tier][point]);
        let whole_step = sharing.share(tier, to, 0)?;
        if sharing.fits(tier, &whole_step)? {
            sharing.shares[tier] = whole_step;
            continue;
        }
        is_full[tier] = true;
        if model.settings.planner.is_some() {
            sharing.give_the_rest(tier)?;
        } else {
            sharing.split(tier, Way { upper: Some((to.lower, 0.0)), ..from })?;
        }
    }
    sharing.finish()
}

impl Sharing<'_> {
    /// The way's upper corner, if it has one, gets so many bytes of each slot.
    fn share(&self, tier: usize, mut way: Way, upper_bytes: u64) -> Result<Share> {
        let shape = self.shapes[tier];
        let mut parts = vec![(way.lower.size, shape.slot_bytes - upper_bytes)];
        if let Some((upper, share)) = &mut way.upper {
            parts.push((upper.size, upper_bytes));
            *share = upper_bytes as f64 / shape.slot_bytes as f64;
        }
        let position = self.model.position(&way, &self.choices[tier], shape);
        Ok(Share { layout: Layout::new(&parts)?, keys: way.keys, position })
    }

    fn tiers(&self) -> Result<Tiers> {
        let layouts = self.shares.iter().map(|share| share.layout.clone());
        Tiers::new(layouts.chain(self.allowance.pinned.clone()).collect())
    }

    fn keys(&self) -> Vec<u32> {
        self.shares.iter().map(|share| share.keys).collect()
    }

    fn space(&self) -> Result<u64> {
        Ok(self.space_for(&self.tiers()?, &self.keys()))
    }

    /// A plan's budget holds at every moment, and that of other settings while the cache is at rest.
    fn space_for(&self, tiers: &Tiers, keys: &[u32]) -> u64 {
        let headroom = if self.model.settings.planner.is_some() { tiers.headroom(keys) } else { 0 };
        tiers.footprint(keys, self.allowance.catalog_bytes).saturating_add(headroom)
    }

    /// Whether everything would fit if the tier had this share.
    fn fits(&mut self, tier: usize, share: &Share) -> Result<bool> {
        let before = std::mem::replace(&mut self.shares[tier], share.clone());
        let tiers = self.tiers()?;
        let keys = self.keys();
        let can_be_drawn = share.keys <= before.keys
            || (tiers.sum_over_keys(&keys, |_| 1) <= MOST_STOCKED
                && tiers.pad_bytes(&keys) <= MOST_PAD_BYTES);
        self.shares[tier] = before;
        let space = self.space_for(&tiers, &keys);
        Ok(can_be_drawn && self.allowance.ceiling.is_none_or(|ceiling| space <= ceiling))
    }

    /// The largest of the shares that `make` gives for the numbers up to `most`, if any fits.
    fn largest(
        &mut self,
        tier: usize,
        most: u64,
        make: impl Fn(&Self, u64) -> Result<Share>,
    ) -> Result<Option<(u64, Share)>> {
        let number = budget::most_that_fits(most, |number| self.fits(tier, &make(self, number)?))?;
        let share = make(self, number)?;
        Ok(self.fits(tier, &share)?.then_some((number, share)))
    }

    /// Gives the way's upper corner as many bytes as fit.
    fn split(&mut self, tier: usize, way: Way) -> Result<()> {
        let slot_bytes = self.shapes[tier].slot_bytes;
        let largest = self.largest(tier, slot_bytes, |it, bytes| it.share(tier, way, bytes))?;
        let Some((upper_bytes, share)) = largest else { return Ok(()) };
        let before = &self.shares[tier];
        // A sliver of a second part costs a pass of its own, and headers that may exceed its saving.
        let saves = match self.model.settings.planner {
            Some(_) => share.position.1 < before.position.1,
            None => share.layout.broadcast_bytes() < before.layout.broadcast_bytes(),
        };
        if saves && upper_bytes >= slot_bytes / 100 {
            self.shares[tier] = share;
        }
        Ok(())
    }

    /// Spends all the room that is left on one tier, in whichever way is best.
    fn give_the_rest(&mut self, tier: usize) -> Result<()> {
        let shape = self.shapes[tier];
        let left = self.allowance.ceiling.unwrap_or(u64::MAX) - self.space()?;
        let memory = self.shares[tier].position.0 + left as f64;
        let best = self.model.best_within(&self.choices[tier], shape, memory);
        let Some((_, way)) = best else { return Ok(()) };

        // Exact sizes may not bear out a split, so its lower corner by itself is tried too.
        let fewest = self.model.fewest_keys(shape);
        let with_more_keys = |it: &Self, more: u64| {
            it.share(tier, Way { upper: None, keys: fewest + more as u32, ..way }, 0)
        };
        let most = self.model.most_keys(shape) - fewest;
        if let Some((_, share)) = self.largest(tier, most.into(), with_more_keys)?
            && share.position.1 < self.shares[tier].position.1
        {
            self.shares[tier] = share;
        }
        if way.upper.is_some() { self.split(tier, way) } else { Ok(()) }
    }

    fn finish(self) -> Result<Allotment> {
        let tiers = self.tiers()?;
        let mut keys = self.keys();
        for (keys, layout) in keys.iter_mut().zip(tiers.iter()) {
            *keys *= u32::from(layout.needs_keys());
        }
        let work = |(choices, &shape)| self.model.origin_work(choices, shape);
        Ok(Allotment {
            tiers,
            keys,
            traffic: self.shares.iter().map(|share| share.position.1).sum(),
            work: self.choices.iter().zip(self.shapes).map(work).sum(),
        })
    }
}
