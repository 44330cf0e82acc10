//! SSSE3: 16 registers of 16 bytes.

use std::arch::x86_64::*;

use super::Routines;
use super::maps::Nibbles;
use super::sweep::{self, Slab};
use super::turned::{self, BitMaps, BitProduct, Turned};
use super::vector::{Multiplier, Vector};

pub(super) static SHUFFLE: Routines = Routines {
    name: "ssse3",
    detect: || is_x86_feature_detected!("ssse3"),
    multiply_cost: 2.6,
    turned: Turned::new::<Shuffle>(shuffle_turned),
    sweeps: &[shuffle::<1, 4>, shuffle::<2, 2>, shuffle::<3, 2>, shuffle::<4, 2>],
};

#[target_feature(enable = "ssse3")]
unsafe fn shuffle<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Shuffle, OUTPUTS, WIDTH>(slab) }
}

#[target_feature(enable = "ssse3")]
unsafe fn shuffle_turned(maps: &BitMaps, product: &BitProduct, scratch: *mut u8) {
    // SAFETY: the caller vouches for the arguments and the CPU.
    unsafe { turned::run::<Shuffle, 2>(maps, product, scratch) }
}

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for __m128i {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { _mm_xor_si128(self, other) }
    }

    #[inline(always)]
    unsafe fn exchange(self, other: Self, distance: u8, mask: u8) -> [Self; 2] {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let distance = _mm_cvtsi32_si128(distance.into());
            let differing = _mm_srl_epi64(self, distance).add(other);
            let differing = _mm_and_si128(differing, _mm_set1_epi8(mask as i8));
            [self.add(_mm_sll_epi64(differing, distance)), other.add(differing)]
        }
    }
}

/// Looks up the images of the low and high nibbles with byte shuffles.
struct Shuffle;

impl Multiplier for Shuffle {
    type Vector = __m128i;
    type Map = Nibbles;
    type Operand = [__m128i; 2];
    type Factor = [__m128i; 2];

    #[inline(always)]
    unsafe fn operand(input: __m128i) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let mask = _mm_set1_epi8(0x0F);
            [_mm_and_si128(input, mask), _mm_and_si128(_mm_srli_epi64::<4>(input), mask)]
        }
    }

    #[inline(always)]
    unsafe fn factor(map: &Nibbles) -> Self::Factor {
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe {
            [_mm_loadu_si128(map.low.as_ptr().cast()), _mm_loadu_si128(map.high.as_ptr().cast())]
        }
    }

    #[inline(always)]
    unsafe fn add_product(sum: __m128i, factor: Self::Factor, operand: Self::Operand) -> __m128i {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = _mm_shuffle_epi8(factor[0], operand[0]);
            let high = _mm_shuffle_epi8(factor[1], operand[1]);
            sum.add(low).add(high)
        }
    }
}
