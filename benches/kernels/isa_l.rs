//! ISA-L, with its tables and pointer lists made outside the timed loop.

#![allow(unsafe_code, reason = "ISA-L is a C library")]

use std::ffi::c_int;

use erasure_isa_l_sys as sys;

use crate::chunks::{Chunk, in_best_chunks};
use crate::grid::{Case, page_aligned};
use crate::product::{Product, time};

/// ISA-L's documented table size for each coefficient.
const TABLE_BYTES: usize = 32;

type Init = unsafe extern "C" fn(c_int, c_int, *mut u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *mut u8, *mut *mut u8, *mut *mut u8);

pub fn best(case: Case, matrix: &[u8]) -> Product {
    // SAFETY: both functions dispatch on the CPU's features, and agree on the tables.
    unsafe { prepare(sys::ec_init_tables, sys::ec_encode_data, case, matrix) }
}

#[cfg(target_arch = "x86_64")]
pub fn avx2(case: Case, matrix: &[u8]) -> Product {
    assert!(is_x86_feature_detected!("avx2"));
    // SAFETY: the CPU has AVX2, and the base tables are the nibble tables that this encoder takes.
    unsafe { prepare(sys::ec_init_tables_base, sys::ec_encode_data_avx2, case, matrix) }
}

/// # Safety
///
/// This CPU can run both functions, and `encode` takes the tables that `init` makes.
unsafe fn prepare(init: Init, encode: Encode, case: Case, matrix: &[u8]) -> Product {
    assert_eq!(matrix.len(), case.inputs * case.outputs);
    let [columns, rows] = [case.inputs, case.outputs].map(|size| c_int::try_from(size).unwrap());
    let (mut tables, start) = page_aligned(TABLE_BYTES * matrix.len());
    // SAFETY: the matrix, which is only read, and the tables have the sizes that ISA-L asks for.
    unsafe { init(columns, rows, matrix.as_ptr().cast_mut(), tables[start..].as_mut_ptr()) };

    in_best_chunks(move |chunks, iterations| {
        let mut lens = Vec::new();
        let mut from = Vec::new();
        let mut to = Vec::new();
        for Chunk { inputs, outputs } in chunks {
            let len = inputs[0].len();
            assert_eq!((inputs.len(), outputs.len()), (case.inputs, case.outputs));
            assert!(inputs.iter().all(|block| block.len() == len));
            assert!(outputs.iter().all(|block| block.len() == len));
            lens.push(c_int::try_from(len).unwrap());
            from.extend(inputs.iter().map(|block| block.as_ptr().cast_mut()));
            to.extend(outputs.iter_mut().map(|block| block.as_mut_ptr()));
        }
        let tables = tables[start..].as_ptr().cast_mut();
        time(iterations, || {
            let calls = from.chunks_mut(case.inputs).zip(to.chunks_mut(case.outputs)).zip(&lens);
            for ((from, to), &len) in calls {
                // SAFETY: the blocks were checked above, and the tables and inputs are only read.
                unsafe { encode(len, columns, rows, tables, from.as_mut_ptr(), to.as_mut_ptr()) };
            }
        })
    })
}
