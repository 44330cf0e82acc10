//! What a back end runs: GF(2^8) matrix products over numbered blocks.
//!
//! A program treats one *stripe*. All of a stripe's blocks have one length, and every step works on
//! each byte position alone. The blocks live in three places:
//!
//! - **Slots.** `slots` inputs of `slot_blocks` blocks each. They stream past, a few at a time.
//! - **Lanes.** Outputs with a few blocks for each slot, which stream out as the slots pass.
//! - **The workspace.** `work_blocks` blocks that last for the stripe. The first `loaded_blocks`
//!   are inputs, the others start as zeros, and the range `output` is the result.
//!
//! and there are three kinds of step:
//!
//! 1. A *map* combines blocks of one slot into that slot's lane blocks. Every slot gets the same maps.
//! 2. A *fold* combines the same block of every slot, and adds the results into the workspace.
//! 3. After all folds, each *product* in turn adds a combination of workspace blocks to others.
//!
//! So the steps do not multiply with the number of slots, and a back end needs room for only the
//! workspace and as many slots as it cares to hold.

mod builder;
#[cfg(test)]
pub(crate) mod random;
mod steps;

use std::ops::Range;

pub(crate) use builder::{Builder, Row};
pub(crate) use steps::{Fold, Product, Products};

use crate::field::Matrix;

/// The number of a block within a slot, the lanes or the workspace.
pub(crate) type Block = u32;

/// A checked program: every block number is in range, and no step writes a block twice or writes
/// one that it reads. Only [`Builder`] makes one, and back ends rely on that.
pub(crate) struct Program {
    slots: usize,
    slot_blocks: usize,
    lanes: Vec<Range<usize>>,
    maps: Products,
    rows: Matrix,
    folds: Vec<Fold>,
    products: Products,
    loaded_blocks: usize,
    work_blocks: usize,
    output: Range<usize>,
}

impl Program {
    /// How many slots stream past: zero if no step reads one.
    pub(crate) fn slots(&self) -> usize {
        self.slots
    }

    pub(crate) fn slot_blocks(&self) -> usize {
        self.slot_blocks
    }

    /// Each lane's share of `0..lane_blocks()`, in order and never empty.
    pub(crate) fn lanes(&self) -> &[Range<usize>] {
        &self.lanes
    }

    /// The blocks that the maps make from one slot.
    pub(crate) fn lane_blocks(&self) -> usize {
        self.lanes.last().map_or(0, |lane| lane.end)
    }

    /// Inputs are a slot's blocks. Outputs are lane blocks, each *set* by exactly one map.
    pub(crate) fn maps(&self) -> &Products {
        &self.maps
    }

    /// The coefficient vectors that folds refer to, with a column for each slot.
    pub(crate) fn rows(&self) -> &Matrix {
        &self.rows
    }

    /// At most one for each source block, in ascending order. Different folds may share targets.
    pub(crate) fn folds(&self) -> &[Fold] {
        &self.folds
    }

    /// Inputs and outputs are workspace blocks, and results are *added*. Order matters.
    pub(crate) fn products(&self) -> &Products {
        &self.products
    }

    pub(crate) fn loaded_blocks(&self) -> usize {
        self.loaded_blocks
    }

    pub(crate) fn work_blocks(&self) -> usize {
        self.work_blocks
    }

    pub(crate) fn output(&self) -> Range<usize> {
        self.output.clone()
    }

    /// The multiply-adds for one byte position of a stripe.
    pub(crate) fn cost(&self) -> u64 {
        let folded: usize = self.folds.iter().map(|fold| fold.targets.len()).sum();
        (self.slots as u64) * (folded + self.maps.terms()) as u64 + self.products.terms() as u64
    }
}
