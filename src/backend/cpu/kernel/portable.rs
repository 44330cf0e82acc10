//! Any CPU: eight bytes at a time in an ordinary word.

use super::maps::Words;
use super::turned::{self, Turned};
use super::vector::{Multiplier, Vector};
use super::{Routines, sweep};

pub(super) static MASKS: Routines = Routines {
    name: "portable",
    detect: || true,
    multiply_cost: 12.0,
    turned: Turned::new::<Masks>(turned::run::<Masks, 2>),
    sweeps: &[
        sweep::run::<Masks, 1, 2>,
        sweep::run::<Masks, 2, 2>,
        sweep::run::<Masks, 3, 2>,
        sweep::run::<Masks, 4, 2>,
    ],
};

// SAFETY: it is one word of plain bytes.
unsafe impl Vector for u64 {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        self ^ other
    }

    #[inline(always)]
    unsafe fn exchange(self, other: Self, distance: u8, mask: u8) -> [Self; 2] {
        let differing = (self >> distance ^ other) & Self::from_ne_bytes([mask; 8]);
        [self ^ differing << distance, other ^ differing]
    }
}

/// Sums the images of the single bits that each byte has set.
struct Masks;

impl Multiplier for Masks {
    type Vector = u64;
    type Map = Words;
    /// For each bit, 0xFF in the bytes that have it set.
    type Operand = [u64; 8];
    type Factor = [u64; 8];

    #[inline(always)]
    unsafe fn operand(input: u64) -> Self::Operand {
        std::array::from_fn(|bit| (input >> bit & u64::from_ne_bytes([1; 8])) * 0xFF)
    }

    #[inline(always)]
    unsafe fn factor(map: &Words) -> Self::Factor {
        map.0
    }

    #[inline(always)]
    unsafe fn add_product(sum: u64, factor: Self::Factor, operand: Self::Operand) -> u64 {
        (0..8).fold(sum, |sum, bit| sum ^ factor[bit] & operand[bit])
    }
}
