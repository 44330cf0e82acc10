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
//!
//! A fold's row may come with a [`Recipe`], which makes it from rows of bits. The fold is then also
//! a product of a bit matrix with the slots, which needs only XOR. Both ways give the same bytes,
//! and a back end takes the one that costs it less.

mod builder;
#[cfg(test)]
pub(crate) mod random;
mod rows;
mod steps;

use std::ops::Range;

pub(crate) use builder::{Builder, Row};
pub(crate) use rows::{BitWork, Recipe, Run};
pub(crate) use steps::{Fold, Product, Products};

use self::rows::Rows;
use crate::field::{BitMatrix, Matrix};

/// The number of a block within a slot, the lanes or the workspace.
pub(crate) type Block = u32;

/// A checked program: every block number is in range, and no step writes a block twice or writes
/// one that it reads. Only [`Builder`] makes one, and back ends rely on that.
pub(crate) struct Program {
    slots: usize,
    slot_blocks: usize,
    lanes: Vec<Range<usize>>,
    maps: Products,
    rows: Rows,
    folds: Vec<Fold>,
    products: Products,
    loaded_blocks: usize,
    work_blocks: usize,
    output: Range<usize>,
    public: bool,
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
        &self.rows.coefficients
    }

    /// The rows of bits that recipes refer to, with a column for each slot.
    pub(crate) fn bits(&self) -> &BitMatrix {
        &self.rows.bits
    }

    /// How a row of [`Self::rows`] is made from [`Self::bits`], if it is.
    pub(crate) fn recipe(&self, row: u32) -> Option<Recipe<'_>> {
        self.rows.recipe(row)
    }

    /// The terms of a fold that have recipes. They collect into a [`BitWork`].
    pub(crate) fn runs<'a>(&'a self, fold: &'a Fold) -> impl Iterator<Item = Run<'a>> {
        self.rows.runs(fold)
    }

    /// Of all the folds together.
    pub(crate) fn bit_work(&self) -> BitWork {
        self.folds.iter().flat_map(|fold| self.runs(fold)).collect()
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

    /// Whether its blocks can hold a key or what was decoded, so that a back end must wipe them.
    pub(crate) fn is_secret(&self) -> bool {
        !self.public
    }

    /// Declares that no block holds a secret, which saves the wiping.
    pub(crate) fn made_public(self) -> Self {
        Self { public: true, ..self }
    }

    /// The multiply-adds for one byte position of a stripe, if no recipe is used.
    pub(crate) fn cost(&self) -> u64 {
        let folded: usize = self.folds.iter().map(|fold| fold.targets.len()).sum();
        (self.slots as u64) * (folded + self.maps.terms()) as u64 + self.products.terms() as u64
    }
}
