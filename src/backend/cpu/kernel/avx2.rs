//! AVX2, with and without GFNI: 16 registers of 32 bytes.

use std::arch::x86_64::*;

use super::Routines;
use super::maps::{Affine, Nibbles};
use super::sweep::{self, Slab};
use super::turned::{self, BitMaps, BitProduct, Turned};
use super::vector::{Multiplier, Vector};

pub(super) static GFNI: Routines = Routines {
    name: "avx2-gfni",
    detect: || is_x86_feature_detected!("avx2") && is_x86_feature_detected!("gfni"),
    multiply_cost: 1.0,
    turned: Turned::new::<Gfni>(gfni_turned),
    sweeps: &[gfni::<1, 4>, gfni::<2, 4>, gfni::<3, 2>, gfni::<4, 2>, gfni::<5, 2>, gfni::<6, 2>],
};

#[target_feature(enable = "avx2,gfni")]
unsafe fn gfni<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Gfni, OUTPUTS, WIDTH>(slab) }
}

pub(super) static SHUFFLE: Routines = Routines {
    name: "avx2",
    detect: || is_x86_feature_detected!("avx2"),
    multiply_cost: 2.3,
    turned: Turned::new::<Shuffle>(shuffle_turned),
    sweeps: &[shuffle::<1, 2>, shuffle::<2, 2>, shuffle::<3, 2>, shuffle::<4, 2>],
};

#[target_feature(enable = "avx2")]
unsafe fn shuffle<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Shuffle, OUTPUTS, WIDTH>(slab) }
}

#[target_feature(enable = "avx2,gfni")]
unsafe fn gfni_turned(maps: &BitMaps, product: &BitProduct, scratch: *mut u8) {
    // SAFETY: the caller vouches for the arguments and the CPU.
    unsafe { turned::run::<Gfni, 2>(maps, product, scratch) }
}

#[target_feature(enable = "avx2")]
unsafe fn shuffle_turned(maps: &BitMaps, product: &BitProduct, scratch: *mut u8) {
    // SAFETY: the caller vouches for the arguments and the CPU.
    unsafe { turned::run::<Shuffle, 2>(maps, product, scratch) }
}

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for __m256i {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { _mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn exchange(self, other: Self, distance: u8, mask: u8) -> [Self; 2] {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let distance = _mm_cvtsi32_si128(distance.into());
            let differing = _mm256_srl_epi64(self, distance).add(other);
            let differing = _mm256_and_si256(differing, _mm256_set1_epi8(mask as i8));
            [self.add(_mm256_sll_epi64(differing, distance)), other.add(differing)]
        }
    }
}

/// Applies a matrix of bits, in one instruction.
struct Gfni;

impl Multiplier for Gfni {
    type Vector = __m256i;
    type Map = Affine;
    type Operand = __m256i;
    type Factor = __m256i;

    #[inline(always)]
    unsafe fn operand(input: __m256i) -> Self::Operand {
        input
    }

    #[inline(always)]
    unsafe fn factor(map: &Affine) -> Self::Factor {
        // SAFETY: the caller vouches for the CPU.
        unsafe { _mm256_set1_epi64x(map.0 as i64) }
    }

    #[inline(always)]
    unsafe fn add_product(sum: __m256i, factor: Self::Factor, operand: Self::Operand) -> __m256i {
        // SAFETY: the caller vouches for the CPU.
        unsafe { sum.add(_mm256_gf2p8affine_epi64_epi8::<0>(operand, factor)) }
    }
}

/// Looks up the images of the low and high nibbles with byte shuffles.
struct Shuffle;

impl Multiplier for Shuffle {
    type Vector = __m256i;
    type Map = Nibbles;
    type Operand = [__m256i; 2];
    type Factor = [__m256i; 2];

    #[inline(always)]
    unsafe fn operand(input: __m256i) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let mask = _mm256_set1_epi8(0x0F);
            [_mm256_and_si256(input, mask), _mm256_and_si256(_mm256_srli_epi64::<4>(input), mask)]
        }
    }

    #[inline(always)]
    unsafe fn factor(map: &Nibbles) -> Self::Factor {
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(map.low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(map.high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    unsafe fn add_product(sum: __m256i, factor: Self::Factor, operand: Self::Operand) -> __m256i {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = _mm256_shuffle_epi8(factor[0], operand[0]);
            let high = _mm256_shuffle_epi8(factor[1], operand[1]);
            sum.add(low).add(high)
        }
    }
}
