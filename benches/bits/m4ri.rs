//! M4RI's product of matrices over GF(2). A block of bytes is a row of bits to it.

#![allow(unsafe_code, reason = "M4RI is a C library")]

use std::ffi::{CString, c_char, c_int, c_void};

type Raw = *mut c_void;

#[link(name = "m4ri")]
unsafe extern "C" {
    fn mzd_from_str(rows: c_int, columns: c_int, digits: *const c_char) -> Raw;
    fn mzd_free(matrix: Raw);
    fn mzd_equal(a: Raw, b: Raw) -> c_int;
    fn mzd_mul(product: Raw, a: Raw, b: Raw, cutoff: c_int) -> Raw;
    fn mzd_mul_m4rm(product: Raw, a: Raw, b: Raw, table_bits: c_int) -> Raw;
}

/// Its two ways to multiply: Strassen's over the four Russians, and those alone.
#[derive(Clone, Copy)]
pub enum Method {
    Strassen,
    /// With tables of so many inputs, or at 0 of its own choice.
    FourRussians(u8),
}

pub struct Matrix {
    raw: Raw,
    rows: usize,
    columns: usize,
}

impl Matrix {
    /// `bits` has a byte of 0 or 1 for each element, row by row.
    pub fn from_bits(rows: usize, bits: impl Iterator<Item = u8>) -> Self {
        let digits: Vec<u8> = bits.map(|bit| b'0' + bit).collect();
        let columns = digits.len() / rows;
        let digits = CString::new(digits).unwrap();
        let [height, width] = [rows, columns].map(|count| c_int::try_from(count).unwrap());
        // SAFETY: there is a digit for every element.
        let raw = unsafe { mzd_from_str(height, width, digits.as_ptr()) };
        Self { raw, rows, columns }
    }

    pub fn from_blocks(blocks: &[&[u8]]) -> Self {
        let bytes = blocks.iter().flat_map(|block| block.iter());
        Self::from_bits(blocks.len(), bytes.flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1)))
    }

    pub fn set_to_product(&mut self, a: &Self, b: &Self, method: Method) {
        assert_eq!([self.rows, a.columns, self.columns], [a.rows, b.rows, b.columns]);
        // SAFETY: the three matrices are alive and distinct, and their sizes fit.
        unsafe {
            match method {
                Method::Strassen => mzd_mul(self.raw, a.raw, b.raw, 0),
                Method::FourRussians(bits) => mzd_mul_m4rm(self.raw, a.raw, b.raw, bits.into()),
            };
        }
    }

    pub fn equals(&self, other: &Self) -> bool {
        // SAFETY: both are alive.
        unsafe { mzd_equal(self.raw, other.raw) != 0 }
    }
}

impl Drop for Matrix {
    fn drop(&mut self) {
        // SAFETY: M4RI made it, and nothing uses it after this.
        unsafe { mzd_free(self.raw) }
    }
}
