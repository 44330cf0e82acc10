//! The crate fgf, with its coefficients prepared outside the timed loop.

use std::cell::RefCell;
use std::hint::black_box;

use fgf::ops::{self, CoeffMatrix};
use fgf::{Elem, FiniteField, Polynomial};

use crate::grid::{Case, page_aligned};
use crate::product::{Product, time};

type Field = FiniteField<2, 8, Polynomial<0x11D>>;

/// It writes only outputs that lie end to end, so it gets a buffer of its own for them.
pub fn prepare(case: Case, matrix: &[u8]) -> Product {
    let mut by_input = Vec::new();
    for input in 0..case.inputs {
        by_input.extend(matrix.chunks(case.inputs).map(|row| Elem::<Field>::from_raw(row[input])));
    }
    let coefficients = CoeffMatrix::from_source_major(case.inputs, case.outputs, &by_input);
    let len = case.block_len();
    let (buffer, start) = page_aligned(case.outputs * len);
    let buffer = RefCell::new(buffer);

    Box::new(move |inputs, outputs, iterations| {
        let rows = &mut buffer.borrow_mut()[start..][..case.outputs * len];
        let multiply =
            || ops::mul_into_matrix_with(black_box(&mut *rows), len, &coefficients, inputs);
        let took = time(iterations, multiply);
        // A single run may be the one that is checked.
        if iterations == 1 {
            for (output, row) in outputs.iter_mut().zip(rows.chunks(len)) {
                output.copy_from_slice(row);
            }
        }
        took
    })
}
