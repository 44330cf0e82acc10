//! The specification of a program's meaning: one thread, one byte at a time.
//!
//! Its multiplication comes from reed-solomon-erasure, so it shares no arithmetic with the kernels
//! or the shaders that it checks.

use reed_solomon_erasure::galois_8::mul;
use zeroize::Zeroizing;

use super::{Backend, Job};
use crate::Result;
use crate::program::{Block, Program, Recipe};

pub(crate) struct Reference;

impl Backend for Reference {
    fn describe(&self) -> String {
        "reference".to_owned()
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        while let Some(mut stripe) = job.next()? {
            let len = stripe.block_len();
            let at = |block: Block| block as usize * len..(block as usize + 1) * len;

            // Any of them can hold a key.
            let [mut work, mut slot, mut lanes, mut term] =
                [program.work_blocks(), program.slot_blocks(), program.lane_blocks(), 1]
                    .map(|blocks| Zeroizing::new(vec![0; blocks * len]));
            stripe.load(&mut work[..program.loaded_blocks() * len])?;

            for n in 0..program.slots() {
                stripe.read_slots(n..n + 1, &mut slot)?;

                lanes.fill(0);
                for map in program.maps().iter() {
                    for (&output, row) in map.outputs.iter().zip(map.rows()) {
                        for (&input, &coefficient) in map.inputs.iter().zip(row) {
                            multiply_add(&mut lanes[at(output)], coefficient, &slot[at(input)]);
                        }
                    }
                }
                for (lane, blocks) in program.lanes().iter().enumerate() {
                    let blocks = &lanes[blocks.start * len..blocks.end * len];
                    stripe.write_lane(lane, n..n + 1, blocks)?;
                }

                for fold in program.folds() {
                    for (&target, &row) in fold.targets.iter().zip(&fold.rows) {
                        let coefficient = coefficient(program, row, n);
                        multiply_add(&mut work[at(target)], coefficient, &slot[at(fold.source)]);
                    }
                }
            }

            for product in program.products().iter() {
                for (&output, row) in product.outputs.iter().zip(product.rows()) {
                    for (&input, &coefficient) in product.inputs.iter().zip(row) {
                        term.copy_from_slice(&work[at(input)]);
                        multiply_add(&mut work[at(output)], coefficient, &term);
                    }
                }
            }

            let output = program.output();
            stripe.finish(&work[output.start * len..output.end * len])?;
        }
        Ok(())
    }
}

/// A row with a recipe is worked out from its bits, so the two forms check each other.
fn coefficient(program: &Program, row: u32, slot: usize) -> u8 {
    let Some(Recipe { bits, weights }) = program.recipe(row) else {
        return program.rows().row(row as usize)[slot];
    };
    let bit = |row| program.bits().window(row, slot..slot + 1) as u8;
    bits.zip(weights).fold(0, |sum, (row, &weight)| sum ^ mul(weight, bit(row)))
}

/// `sum += coefficient * term`. Addition in GF(2^8) is XOR.
pub(crate) fn multiply_add(sum: &mut [u8], coefficient: u8, term: &[u8]) {
    for (sum, &term) in sum.iter_mut().zip(term) {
        *sum ^= mul(coefficient, term);
    }
}
