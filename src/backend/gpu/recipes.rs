//! Sorts a fold's terms into those that go by XOR and those that are multiplied.

use std::collections::BTreeMap;

use crate::program::{Block, Fold, Program};

/// The rows of bits in one task.
pub(super) const BIT_ROWS: usize = 8;
/// A header has one byte for the count of outputs.
const MOST_MIXES: usize = 255;
/// A task XORs about this many slots in the time that it multiplies one, or mixes one output.
pub(super) const XORS_A_MULTIPLY: usize = 4;

/// XORs the slots by some rows of bits, and adds a mix of those sums to each target.
pub(super) struct XorTask {
    /// Numbers in [`Program::bits`]. Spare ones repeat a row, and have no weight.
    pub(super) bits: [u32; BIT_ROWS],
    pub(super) mixes: Vec<(Block, [u8; BIT_ROWS])>,
}

/// A number in [`Program::rows`], and a target.
pub(super) type Term = (u32, Block);

/// The tasks for the terms whose recipes pay, and the other terms. No bit's value has a say.
pub(super) fn split(program: &Program, fold: &Fold) -> (Vec<XorTask>, Vec<Term>) {
    let mut plain = Vec::new();
    let mut mixed = BTreeMap::<_, Vec<_>>::new();
    let mut others = Vec::new();
    for term in fold.rows.iter().copied().zip(fold.targets.iter().copied()) {
        match program.recipe(term.0) {
            Some(recipe) if recipe.is_plain() => plain.push((term, recipe)),
            Some(recipe) => mixed.entry(recipe.bits.start).or_default().push((term, recipe)),
            None => others.push(term),
        }
    }

    let mut tasks = Vec::new();
    let families = mixed.values().flat_map(|family| family.chunks(MOST_MIXES));
    for terms in plain.chunks(BIT_ROWS).chain(families) {
        let mut bits: Vec<usize> = terms.iter().flat_map(|(_, it)| it.bits.clone()).collect();
        bits.sort_unstable();
        bits.dedup();
        if !pays(program.slots(), bits.len(), terms.len()) {
            others.extend(terms.iter().map(|&(term, _)| term));
            continue;
        }
        tasks.extend(bits.chunks(BIT_ROWS).map(|bits| {
            let mixes = terms.iter().map(|((_, target), recipe)| {
                let weight = |row: &usize| recipe.weights.get(row.checked_sub(recipe.bits.start)?);
                (*target, std::array::from_fn(|n| *bits.get(n).and_then(weight).unwrap_or(&0)))
            });
            let bits = std::array::from_fn(|n| bits[n.min(bits.len() - 1)] as u32);
            XorTask { bits, mixes: mixes.collect() }
        }));
    }
    (tasks, others)
}

fn pays(slots: usize, bit_rows: usize, outputs: usize) -> bool {
    let by_xor = bit_rows.div_ceil(BIT_ROWS) * (slots + XORS_A_MULTIPLY * outputs);
    by_xor < outputs.div_ceil(BIT_ROWS) * XORS_A_MULTIPLY * slots
}
