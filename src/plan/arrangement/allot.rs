//! Shares a cache among tiers: each byte goes where it saves the most traffic.

use super::model::{self, Model, Outline};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::plan::budget;
use crate::plan::hull::Place;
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

/// The layouts, and the estimate of a request's traffic under them.
pub(super) fn allot(model: &Model, outlines: &[Outline], room: &Allowance) -> Result<(Tiers, f64)> {
    let points = outlines.iter().map(|&tier| Ok(model.points(tier)?.into_iter().unzip()));
    let (places, sizes): (Vec<Vec<Place>>, Vec<Vec<Dimensions>>) =
        points.collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let leanest = outlines.iter().zip(&sizes).map(|(tier, sizes)| (sizes[0], tier.slot_bytes));
    let mut layouts: Vec<Layout> =
        leanest.map(|share| Layout::new(&[share])).collect::<Result<_>>()?;
    layouts.extend(room.pinned.clone());
    let mut traffic: Vec<f64> = places.iter().map(|points| points[0].1).collect();

    let space = |layouts: &[Layout]| {
        let tiers = Tiers::new(layouts.to_vec())?;
        Ok::<_, Error>(budget::footprint(&tiers, room.keys, room.catalog_bytes))
    };
    let least = space(&layouts)?;
    let ceiling = room.ceiling.unwrap_or(u64::MAX);
    if least > ceiling {
        return Err(budget::too_small(ceiling, least, room.pinned.as_ref()));
    }
    let mut full = vec![false; outlines.len()];
    for (tier, point) in model::steps(&places) {
        if full[tier] {
            continue;
        }
        let slot_bytes = outlines[tier].slot_bytes;
        let lean = sizes[tier][point - 1];
        let rich = sizes[tier][point];
        let before = layouts[tier].clone();
        let split =
            |rich_bytes| Layout::new(&[(lean, slot_bytes - rich_bytes), (rich, rich_bytes)]);
        let rich_bytes = budget::most_that_fits(slot_bytes, |rich_bytes| {
            layouts[tier] = split(rich_bytes)?;
            Ok(space(&layouts)? <= ceiling)
        })?;
        layouts[tier] = split(rich_bytes)?;
        full[tier] = rich_bytes < slot_bytes;
        // A sliver of a second part costs a pass of its own, and headers that may exceed its saving.
        let futile = rich_bytes < slot_bytes / 100
            || layouts[tier].broadcast_bytes() >= before.broadcast_bytes();
        if full[tier] && futile {
            layouts[tier] = before;
        } else {
            let share = rich_bytes as f64 / slot_bytes as f64;
            traffic[tier] += share * (places[tier][point].1 - places[tier][point - 1].1);
        }
    }
    Ok((Tiers::new(layouts)?, traffic.into_iter().sum()))
}
