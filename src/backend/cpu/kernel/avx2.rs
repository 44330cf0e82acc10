//! AVX2, with and without GFNI: 16 registers of 32 bytes.

use std::arch::x86_64::*;

use super::Routines;
use super::sweep::{self, Slab};
use super::tables::{BIT_MATRICES, NIBBLES, Nibbles};
use super::vector::Vector;
use super::xor::{self, BitProduct};

pub(super) static GFNI: Routines = Routines {
    name: "avx2-gfni",
    detect: || is_x86_feature_detected!("avx2") && is_x86_feature_detected!("gfni"),
    multiply_cost: 1.0,
    xor,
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
    xor,
    sweeps: &[shuffle::<1, 2>, shuffle::<2, 2>, shuffle::<3, 2>, shuffle::<4, 2>],
};

#[target_feature(enable = "avx2")]
unsafe fn shuffle<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Shuffle, OUTPUTS, WIDTH>(slab) }
}

#[target_feature(enable = "avx2")]
unsafe fn xor(product: &BitProduct) {
    // SAFETY: the caller vouches for the product and the CPU.
    unsafe { xor::run::<Shuffle, 2>(product) }
}

/// Multiplies by a matrix of bits, in one instruction.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Gfni(__m256i);

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for Gfni {
    type Operand = __m256i;
    type Factor = __m256i;

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        self.0
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        // SAFETY: the caller vouches for the CPU.
        unsafe { _mm256_set1_epi64x(BIT_MATRICES[usize::from(coefficient)] as i64) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { Self(_mm256_xor_si256(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            Self(_mm256_xor_si256(self.0, _mm256_gf2p8affine_epi64_epi8::<0>(operand, factor)))
        }
    }
}

/// Looks up the products of the low and high nibbles with byte shuffles.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shuffle(__m256i);

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for Shuffle {
    type Operand = [__m256i; 2];
    type Factor = [__m256i; 2];

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let mask = _mm256_set1_epi8(0x0F);
            [_mm256_and_si256(self.0, mask), _mm256_and_si256(_mm256_srli_epi64::<4>(self.0), mask)]
        }
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        let Nibbles { low, high } = &NIBBLES[usize::from(coefficient)];
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { Self(_mm256_xor_si256(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = _mm256_shuffle_epi8(factor[0], operand[0]);
            let high = _mm256_shuffle_epi8(factor[1], operand[1]);
            Self(_mm256_xor_si256(_mm256_xor_si256(self.0, low), high))
        }
    }
}
