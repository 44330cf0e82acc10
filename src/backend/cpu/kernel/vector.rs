//! What the algorithms need of an instruction set.
//!
//! Every unsafe method here may be called only on a CPU that has its instruction set, with pointers
//! that are valid for the bytes they move.

#![allow(clippy::needless_range_loop, reason = "the compiler must see a plain loop to unroll it")]

use std::ptr;

use super::maps::ByteMap;

/// A register of field elements.
///
/// # Safety
///
/// An implementation is plain bytes with no padding.
pub(super) unsafe trait Vector: Copy {
    /// `self + other`, which is their XOR.
    unsafe fn add(self, other: Self) -> Self;

    /// In each byte, swaps the bits that `mask` selects in `other` with those `distance` higher in
    /// `self`.
    unsafe fn exchange(self, other: Self, distance: u8, mask: u8) -> [Self; 2];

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

    /// Reads `WIDTH` vectors, or else `part` bytes of one.
    #[inline(always)]
    unsafe fn load<const WIDTH: usize>(from: *const u8, part: Option<usize>) -> [Self; WIDTH] {
        let mut vectors = [Self::zero(); WIDTH];
        for lane in 0..WIDTH {
            // SAFETY: the caller vouches for the bytes and the CPU, and a vector is plain bytes.
            vectors[lane] = unsafe {
                match part {
                    None => from.cast::<Self>().add(lane).read_unaligned(),
                    Some(len) => Self::load_part(from, len),
                }
            };
        }
        vectors
    }

    /// Writes `WIDTH` vectors, or else `part` bytes of one.
    #[inline(always)]
    unsafe fn store<const WIDTH: usize>(vectors: [Self; WIDTH], to: *mut u8, part: Option<usize>) {
        for lane in 0..WIDTH {
            // SAFETY: the caller vouches for the bytes and the CPU.
            unsafe {
                match part {
                    None => to.cast::<Self>().add(lane).write_unaligned(vectors[lane]),
                    Some(len) => vectors[lane].store_part(to, len),
                }
            }
        }
    }
}

/// A way to apply one map to every byte of a vector.
pub(super) trait Multiplier {
    /// Whether to take inputs two at a time, so that both products join a sum in one three-way XOR.
    const PAIR_INPUTS: bool = false;

    type Vector: Vector;
    type Map: ByteMap;
    /// An input after the work that all its products share.
    type Operand: Copy;
    /// A map in registers.
    type Factor: Copy;

    unsafe fn operand(input: Self::Vector) -> Self::Operand;

    unsafe fn factor(map: &Self::Map) -> Self::Factor;

    /// `sum + factor * operand`.
    unsafe fn add_product(
        sum: Self::Vector,
        factor: Self::Factor,
        operand: Self::Operand,
    ) -> Self::Vector;
}
