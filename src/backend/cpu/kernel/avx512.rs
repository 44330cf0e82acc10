//! AVX-512, with and without GFNI: 32 registers of 64 bytes, and masks for the tail of a block.

use std::arch::x86_64::*;

use super::Routines;
use super::sweep::{self, Slab};
use super::tables::{BIT_MATRICES, NIBBLES, Nibbles};
use super::vector::Vector;
use super::xor::{self, BitProduct};

/// The truth table of `a ^ b ^ c`.
const XOR3: i32 = 0x96;

pub(super) static GFNI: Routines = Routines {
    name: "avx512-gfni",
    detect: || {
        is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("gfni")
    },
    multiply_cost: 1.2,
    xor,
    sweeps: &[
        gfni::<1, 4>,
        gfni::<2, 4>,
        gfni::<3, 4>,
        gfni::<4, 4>,
        gfni::<5, 2>,
        gfni::<6, 2>,
        gfni::<7, 2>,
        gfni::<8, 2>,
    ],
};

#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn gfni<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Gfni, OUTPUTS, WIDTH>(slab) }
}

pub(super) static SHUFFLE: Routines = Routines {
    name: "avx512",
    detect: || is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"),
    multiply_cost: 2.5,
    xor,
    sweeps: &[
        shuffle::<1, 4>,
        shuffle::<2, 4>,
        shuffle::<3, 4>,
        shuffle::<4, 4>,
        shuffle::<5, 2>,
        shuffle::<6, 2>,
        shuffle::<7, 2>,
        shuffle::<8, 2>,
    ],
};

#[target_feature(enable = "avx512f,avx512bw")]
unsafe fn shuffle<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Shuffle, OUTPUTS, WIDTH>(slab) }
}

#[target_feature(enable = "avx512f,avx512bw")]
unsafe fn xor(product: &BitProduct) {
    // SAFETY: the caller vouches for the product and the CPU.
    unsafe { xor::run::<Shuffle, 1>(product) }
}

/// Multiplies by a matrix of bits, in one instruction.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Gfni(__m512i);

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for Gfni {
    const PAIR_INPUTS: bool = true;

    type Operand = __m512i;
    type Factor = __m512i;

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        self.0
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        // SAFETY: the caller vouches for the CPU.
        unsafe { _mm512_set1_epi64(BIT_MATRICES[usize::from(coefficient)] as i64) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { Self(_mm512_xor_si512(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            Self(_mm512_xor_si512(self.0, _mm512_gf2p8affine_epi64_epi8::<0>(operand, factor)))
        }
    }

    #[inline(always)]
    unsafe fn load_part(from: *const u8, len: usize) -> Self {
        // SAFETY: the caller vouches for the CPU and `len` bytes, and the mask covers no more.
        unsafe { Self(_mm512_maskz_loadu_epi8(first_bytes(len), from.cast())) }
    }

    #[inline(always)]
    unsafe fn store_part(self, to: *mut u8, len: usize) {
        // SAFETY: the caller vouches for the CPU and `len` bytes, and the mask covers no more.
        unsafe { _mm512_mask_storeu_epi8(to.cast(), first_bytes(len), self.0) }
    }
}

/// Looks up the products of the low and high nibbles with byte shuffles.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shuffle(__m512i);

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for Shuffle {
    type Operand = [__m512i; 2];
    type Factor = [__m512i; 2];

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let mask = _mm512_set1_epi8(0x0F);
            [_mm512_and_si512(self.0, mask), _mm512_and_si512(_mm512_srli_epi64::<4>(self.0), mask)]
        }
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        let Nibbles { low, high } = &NIBBLES[usize::from(coefficient)];
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe {
            [
                _mm512_broadcast_i32x4(_mm_loadu_si128(low.as_ptr().cast())),
                _mm512_broadcast_i32x4(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { Self(_mm512_xor_si512(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = _mm512_shuffle_epi8(factor[0], operand[0]);
            let high = _mm512_shuffle_epi8(factor[1], operand[1]);
            Self(_mm512_ternarylogic_epi64::<XOR3>(self.0, low, high))
        }
    }

    #[inline(always)]
    unsafe fn load_part(from: *const u8, len: usize) -> Self {
        // SAFETY: the caller vouches for the CPU and `len` bytes, and the mask covers no more.
        unsafe { Self(_mm512_maskz_loadu_epi8(first_bytes(len), from.cast())) }
    }

    #[inline(always)]
    unsafe fn store_part(self, to: *mut u8, len: usize) {
        // SAFETY: the caller vouches for the CPU and `len` bytes, and the mask covers no more.
        unsafe { _mm512_mask_storeu_epi8(to.cast(), first_bytes(len), self.0) }
    }
}

#[inline(always)]
fn first_bytes(len: usize) -> __mmask64 {
    (1 << len) - 1
}
