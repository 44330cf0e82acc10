//! The specification of a program's meaning: one thread, one byte at a time.
//!
//! Its multiplication comes from reed-solomon-erasure, so it shares no arithmetic with the kernels
//! or the shaders that it checks.

use reed_solomon_erasure::galois_8::mul;

use super::{Backend, Job};
use crate::Result;
use crate::program::{Block, Program};

pub(crate) struct Reference;

impl Backend for Reference {
    fn describe(&self) -> String {
        "reference".to_owned()
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        while let Some(mut stripe) = job.next()? {
            let len = stripe.block_len();
            let at = |block: Block| block as usize * len..(block as usize + 1) * len;

            let mut work = vec![0; program.work_blocks() * len];
            stripe.load(&mut work[..program.loaded_blocks() * len])?;

            for n in 0..program.slots() {
                let mut slot = vec![0; program.slot_blocks() * len];
                stripe.read_slots(n..n + 1, &mut slot)?;

                let mut lanes = vec![0; program.lane_blocks() * len];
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
                        let coefficient = program.rows().row(row as usize)[n];
                        multiply_add(&mut work[at(target)], coefficient, &slot[at(fold.source)]);
                    }
                }
            }

            for product in program.products().iter() {
                for (&output, row) in product.outputs.iter().zip(product.rows()) {
                    for (&input, &coefficient) in product.inputs.iter().zip(row) {
                        let term = work[at(input)].to_vec();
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

/// `sum += coefficient * term`. Addition in GF(2^8) is XOR.
pub(crate) fn multiply_add(sum: &mut [u8], coefficient: u8, term: &[u8]) {
    for (sum, &term) in sum.iter_mut().zip(term) {
        *sum ^= mul(coefficient, term);
    }
}
