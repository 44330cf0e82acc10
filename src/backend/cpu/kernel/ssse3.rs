//! SSSE3: 16 registers of 16 bytes.

use std::arch::x86_64::*;

use super::Routines;
use super::sweep::{self, Slab};
use super::tables::{NIBBLES, Nibbles};
use super::vector::Vector;
use super::xor::{self, BitProduct};

pub(super) static SHUFFLE: Routines = Routines {
    name: "ssse3",
    detect: || is_x86_feature_detected!("ssse3"),
    multiply_cost: 2.6,
    xor,
    sweeps: &[shuffle::<1, 4>, shuffle::<2, 2>, shuffle::<3, 2>, shuffle::<4, 2>],
};

#[target_feature(enable = "ssse3")]
unsafe fn shuffle<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Shuffle, OUTPUTS, WIDTH>(slab) }
}

#[target_feature(enable = "ssse3")]
unsafe fn xor(product: &BitProduct) {
    // SAFETY: the caller vouches for the product and the CPU.
    unsafe { xor::run::<Shuffle, 4>(product) }
}

/// Looks up the products of the low and high nibbles with byte shuffles.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shuffle(__m128i);

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for Shuffle {
    type Operand = [__m128i; 2];
    type Factor = [__m128i; 2];

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let mask = _mm_set1_epi8(0x0F);
            [_mm_and_si128(self.0, mask), _mm_and_si128(_mm_srli_epi64::<4>(self.0), mask)]
        }
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        let Nibbles { low, high } = &NIBBLES[usize::from(coefficient)];
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe { [_mm_loadu_si128(low.as_ptr().cast()), _mm_loadu_si128(high.as_ptr().cast())] }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { Self(_mm_xor_si128(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = _mm_shuffle_epi8(factor[0], operand[0]);
            let high = _mm_shuffle_epi8(factor[1], operand[1]);
            Self(_mm_xor_si128(_mm_xor_si128(self.0, low), high))
        }
    }
}
