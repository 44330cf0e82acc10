//! Any CPU: eight bytes at a time in an ordinary word.

use super::Routines;
use super::sweep;
use super::tables::BIT_PRODUCTS;
use super::vector::Vector;
use super::xor;

pub(super) static MASKS: Routines = Routines {
    name: "portable",
    detect: || true,
    multiply_cost: 12.0,
    xor: xor::run::<Masks, 8>,
    sweeps: &[
        sweep::run::<Masks, 1, 2>,
        sweep::run::<Masks, 2, 2>,
        sweep::run::<Masks, 3, 2>,
        sweep::run::<Masks, 4, 2>,
    ],
};

/// Sums the coefficient's products with the single bits that each byte has set.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Masks(u64);

// SAFETY: it is one word of plain bytes.
unsafe impl Vector for Masks {
    /// For each bit, 0xFF in the bytes that have it set.
    type Operand = [u64; 8];
    type Factor = &'static [u64; 8];

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        std::array::from_fn(|bit| (self.0 >> bit & u64::from_ne_bytes([1; 8])) * 0xFF)
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        &BIT_PRODUCTS[usize::from(coefficient)]
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        Self((0..8).fold(self.0, |sum, bit| sum ^ factor[bit] & operand[bit]))
    }
}
