//! Shares a cache among tiers: each byte goes where it saves the most traffic.

use super::model::{self, Model, TierShape};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::plan::budget;
use crate::plan::hull::Position;
use crate::scheme::Dimensions;
use crate::{Error, Result};

/// What the tiers have to fit into.
pub(super) struct Allowance {
    /// `None` where the corner point is given.
    pub(super) ceiling: Option<u64>,
    pub(super) keys: u32,
    pub(super) catalog_bytes: u64,
    pub(super) pinned: Option<Layout>,
}

/// The layouts of all the tiers.
pub(super) struct Allotment {
    pub(super) tiers: Tiers,
    /// The estimate of a request's traffic under them.
    pub(super) traffic: f64,
}

pub(super) fn allot(
    model: &Model,
    shapes: &[TierShape],
    allowance: &Allowance,
) -> Result<Allotment> {
    let mut positions: Vec<Vec<Position>> = Vec::new();
    let mut sizes: Vec<Vec<Dimensions>> = Vec::new();
    for &tier in shapes {
        let (its_positions, its_sizes) = model.points(tier)?.into_iter().unzip();
        positions.push(its_positions);
        sizes.push(its_sizes);
    }
    let mut layouts = Vec::new();
    for (tier, sizes) in shapes.iter().zip(&sizes) {
        layouts.push(Layout::new(&[(sizes[0], tier.slot_bytes)])?);
    }
    if let Some(pinned) = &allowance.pinned {
        layouts.push(pinned.clone());
    }
    let mut traffic: Vec<f64> = positions.iter().map(|points| points[0].1).collect();

    let space = |layouts: &[Layout]| {
        let tiers = Tiers::new(layouts.to_vec())?;
        Ok::<_, Error>(budget::footprint(&tiers, allowance.keys, allowance.catalog_bytes))
    };
    let least = space(&layouts)?;
    let ceiling = allowance.ceiling.unwrap_or(u64::MAX);
    if least > ceiling {
        return Err(budget::too_small(ceiling, least, allowance.pinned.as_ref()));
    }
    let mut full = vec![false; shapes.len()];
    for (tier, point) in model::steps(&positions) {
        if full[tier] {
            continue;
        }
        let slot_bytes = shapes[tier].slot_bytes;
        let lower = sizes[tier][point - 1];
        let upper = sizes[tier][point];
        let before = layouts[tier].clone();
        let split =
            |upper_bytes| Layout::new(&[(lower, slot_bytes - upper_bytes), (upper, upper_bytes)]);
        let upper_bytes = budget::most_that_fits(slot_bytes, |upper_bytes| {
            layouts[tier] = split(upper_bytes)?;
            Ok(space(&layouts)? <= ceiling)
        })?;
        layouts[tier] = split(upper_bytes)?;
        full[tier] = upper_bytes < slot_bytes;
        // A sliver of a second part costs a pass of its own, and headers that may exceed its saving.
        let futile = upper_bytes < slot_bytes / 100
            || layouts[tier].broadcast_bytes() >= before.broadcast_bytes();
        if full[tier] && futile {
            layouts[tier] = before;
        } else {
            let share = upper_bytes as f64 / slot_bytes as f64;
            traffic[tier] += share * (positions[tier][point].1 - positions[tier][point - 1].1);
        }
    }
    Ok(Allotment { tiers: Tiers::new(layouts)?, traffic: traffic.into_iter().sum() })
}
