//! What the algorithm needs of an instruction set.

use std::ptr;

/// A register of field elements, and a way to multiply them all by one coefficient.
///
/// # Safety
///
/// An implementation is plain bytes with no padding. Its methods may be called only on a CPU that
/// has its instruction set, with pointers that are valid for the bytes they move.
pub(super) unsafe trait Vector: Copy {
    /// Whether to take inputs two at a time, so that both products join a sum in one three-way XOR.
    const PAIR_INPUTS: bool = false;

    /// An input after the work that all its products share.
    type Operand: Copy;
    /// A coefficient in the form that `add_product` takes.
    type Factor: Copy;

    unsafe fn operand(self) -> Self::Operand;

    unsafe fn factor(coefficient: u8) -> Self::Factor;

    /// `self + other`, which is their XOR.
    unsafe fn add(self, other: Self) -> Self;

    /// `self + factor * operand`.
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self;

    #[inline(always)]
    fn zero() -> Self {
        // SAFETY: a vector is plain bytes.
        unsafe { std::mem::zeroed() }
    }

    /// Reads `len` bytes, fewer than a whole vector, and touches none beyond them.
    #[inline(always)]
    unsafe fn load_part(from: *const u8, len: usize) -> Self {
        let mut vector = Self::zero();
        // SAFETY: the caller vouches for `from`, and the vector has more than `len` bytes.
        unsafe { ptr::copy_nonoverlapping(from, (&raw mut vector).cast(), len) };
        vector
    }

    /// Writes `len` bytes, fewer than a whole vector, and touches none beyond them.
    #[inline(always)]
    unsafe fn store_part(self, to: *mut u8, len: usize) {
        // SAFETY: the caller vouches for `to`, and the vector has more than `len` bytes.
        unsafe { ptr::copy_nonoverlapping((&raw const self).cast(), to, len) }
    }
}
