//! The coefficient vectors of a program's folds, and how some of them are made from bits.

use std::ops::Range;

use super::{Block, Fold};
use crate::field::{BitMatrix, Matrix};

/// A row as a combination of rows of bits: the sum of `weights[j] * bits[self.bits.start + j]`.
///
/// Folding by it is then an XOR of slots for each row of bits, and a product of those sums that
/// does not grow with the slots. Two recipes have either the same `bits` or none in common.
#[derive(Clone, PartialEq, Eq, Debug)]
pub(crate) struct Recipe<'a> {
    pub(crate) bits: Range<usize>,
    pub(crate) weights: &'a [u8],
}

impl Recipe<'_> {
    /// Whether the row is itself a row of bits, so that its XOR can go straight to the target.
    pub(crate) fn is_plain(&self) -> bool {
        self.weights == [1]
    }
}

/// Consecutive terms of a fold whose rows are made from the same rows of bits.
pub(crate) struct Run<'a> {
    pub(crate) bits: Range<usize>,
    /// It is one term, and its recipe is plain.
    pub(crate) plain: bool,
    pub(crate) rows: &'a [u32],
    pub(crate) targets: &'a [Block],
}

/// What some folds take, for one byte position, if their terms with recipes go by XOR.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(crate) struct BitWork {
    /// The terms with recipes, each of which would otherwise be a multiply-add for each slot.
    pub(crate) terms: usize,
    /// The rows of bits, each of which is an XOR over the slots.
    pub(crate) xors: usize,
    /// Those XORs that are not plain, and so need room until they are mixed.
    pub(crate) sums: usize,
    /// The multiply-adds that mix those sums into the targets, once.
    pub(crate) mixing: usize,
}

impl<'a> FromIterator<Run<'a>> for BitWork {
    fn from_iter<I: IntoIterator<Item = Run<'a>>>(runs: I) -> Self {
        runs.into_iter().fold(Self::default(), |work, run| {
            let sums = if run.plain { 0 } else { run.bits.len() };
            Self {
                terms: work.terms + run.rows.len(),
                xors: work.xors + run.bits.len(),
                sums: work.sums + sums,
                mixing: work.mixing + sums * run.rows.len(),
            }
        })
    }
}

pub(super) struct Rows {
    pub(super) coefficients: Matrix,
    pub(super) bits: BitMatrix,
    /// For each row, its rows of bits and where its weights start. No bits means no recipe.
    recipes: Vec<(Range<usize>, usize)>,
    weights: Vec<u8>,
}

impl Rows {
    pub(super) fn new(slots: usize) -> Self {
        let coefficients = Matrix::zero(0, slots);
        let bits = BitMatrix::new(slots);
        Self { coefficients, bits, recipes: Vec::new(), weights: Vec::new() }
    }

    /// Returns the row's number.
    pub(super) fn push(&mut self, coefficients: &[u8], recipe: Option<Recipe>) -> u32 {
        let Recipe { bits, weights } = recipe.unwrap_or(Recipe { bits: 0..0, weights: &[] });
        self.recipes.push((bits, self.weights.len()));
        self.weights.extend_from_slice(weights);
        self.coefficients.push_row(coefficients);
        self.coefficients.height() as u32 - 1
    }

    pub(super) fn push_bits<'a>(&mut self, rows: impl Iterator<Item = &'a [u8]>) -> Range<usize> {
        let first = self.bits.height();
        for row in rows {
            self.bits.push_row(row);
        }
        first..self.bits.height()
    }

    pub(super) fn recipe(&self, row: u32) -> Option<Recipe<'_>> {
        let (bits, first) = self.recipes[row as usize].clone();
        let weights = &self.weights[first..][..bits.len()];
        (!bits.is_empty()).then_some(Recipe { bits, weights })
    }

    pub(super) fn runs<'a>(&'a self, fold: &'a Fold) -> impl Iterator<Item = Run<'a>> {
        let bits = |row: u32| &self.recipes[row as usize].0;
        let mut end = 0;
        fold.rows.chunk_by(move |&a, &b| bits(a) == bits(b)).filter_map(move |rows| {
            end += rows.len();
            let recipe = self.recipe(rows[0])?;
            let targets = &fold.targets[end - rows.len()..end];
            let plain = rows.len() == 1 && recipe.is_plain();
            Some(Run { bits: recipe.bits, plain, rows, targets })
        })
    }
}
