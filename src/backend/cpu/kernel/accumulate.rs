//! The innermost loop of every product: all its inputs, into sums that stay in registers.
//!
//! Everything here is inlined into a function that enables an instruction set. A closure would
//! not inherit those features, so vectors are handled in plain loops, which the compiler unrolls.

#![allow(clippy::needless_range_loop, reason = "one index addresses several arrays of registers")]

use super::vector::Multiplier;

/// `WIDTH` vectors of each input of a product, and the map from each input to each output.
pub(super) trait Terms<M: Multiplier, const WIDTH: usize> {
    fn inputs(&self) -> usize;

    /// # Safety
    ///
    /// There is such an input, and the CPU has the instruction set of `M`.
    unsafe fn operands(&self, input: usize) -> [M::Operand; WIDTH];

    /// # Safety
    ///
    /// There are such an output and such an input.
    unsafe fn map(&self, output: usize, input: usize) -> &M::Map;
}

/// Each map, once fetched, serves `WIDTH` vectors, and each vector serves `OUTPUTS` maps.
///
/// # Safety
///
/// The terms have `OUTPUTS` outputs, and the CPU has the instruction set of `M`.
#[inline(always)]
pub(super) unsafe fn accumulate<M: Multiplier, const OUTPUTS: usize, const WIDTH: usize>(
    terms: &impl Terms<M, WIDTH>,
    sums: &mut [[M::Vector; WIDTH]; OUTPUTS],
) {
    let inputs = terms.inputs();
    let alone = if M::PAIR_INPUTS { inputs % 2 } else { inputs };
    // SAFETY: `input` stays among the inputs, and the caller vouches for the rest.
    unsafe {
        for input in 0..alone {
            add_inputs::<M, OUTPUTS, WIDTH, 1>(terms, sums, input);
        }
        let mut input = alone;
        while input < inputs {
            add_inputs::<M, OUTPUTS, WIDTH, 2>(terms, sums, input);
            input += 2;
        }
    }
}

/// # Safety
///
/// As for [`accumulate`], and the terms have `INPUTS` inputs from `first` on.
#[inline(always)]
unsafe fn add_inputs<
    M: Multiplier,
    const OUTPUTS: usize,
    const WIDTH: usize,
    const INPUTS: usize,
>(
    terms: &impl Terms<M, WIDTH>,
    sums: &mut [[M::Vector; WIDTH]; OUTPUTS],
    first: usize,
) {
    // SAFETY: the caller vouches for the inputs, the outputs and the CPU.
    unsafe {
        let mut operands = [terms.operands(first); INPUTS];
        for input in 1..INPUTS {
            operands[input] = terms.operands(first + input);
        }
        for output in 0..OUTPUTS {
            let mut factors = [M::factor(terms.map(output, first)); INPUTS];
            for input in 1..INPUTS {
                factors[input] = M::factor(terms.map(output, first + input));
            }
            for lane in 0..WIDTH {
                let sum = &mut sums[output][lane];
                for input in 0..INPUTS {
                    *sum = M::add_product(*sum, factors[input], operands[input][lane]);
                }
            }
        }
    }
}
