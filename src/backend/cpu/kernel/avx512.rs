//! AVX-512, with and without GFNI: 32 registers of 64 bytes, and masks for the tail of a block.

use std::arch::x86_64::*;

use super::Routines;
use super::maps::{Affine, Nibbles};
use super::sweep::{self, Slab};
use super::turned::{self, BitMaps, BitProduct, Turned};
use super::vector::{Multiplier, Vector};

/// The truth table of `a ^ b ^ c`.
const XOR3: i32 = 0x96;
/// That of `if a { b } else { c }`.
const SELECT: i32 = 0xCA;

pub(super) static GFNI: Routines = Routines {
    name: "avx512-gfni",
    detect: || {
        is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("gfni")
    },
    multiply_cost: 1.2,
    turned: Turned::new::<Gfni>(gfni_turned),
    sweeps: &[
        gfni::<1, 4>,
        gfni::<2, 4>,
        gfni::<3, 4>,
        gfni::<4, 4>,
        gfni::<5, 3>,
        gfni::<6, 3>,
        gfni::<7, 3>,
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
    turned: Turned::new::<Shuffle>(shuffle_turned),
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

#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn gfni_turned(maps: &BitMaps, product: &BitProduct, scratch: *mut u8) {
    // SAFETY: the caller vouches for the arguments and the CPU.
    unsafe { turned::run::<Gfni, 4>(maps, product, scratch) }
}

#[target_feature(enable = "avx512f,avx512bw")]
unsafe fn shuffle_turned(maps: &BitMaps, product: &BitProduct, scratch: *mut u8) {
    // SAFETY: the caller vouches for the arguments and the CPU.
    unsafe { turned::run::<Shuffle, 4>(maps, product, scratch) }
}

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for __m512i {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { _mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn exchange(self, other: Self, distance: u8, mask: u8) -> [Self; 2] {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let distance = _mm_cvtsi32_si128(distance.into());
            let mask = _mm512_set1_epi8(mask as i8);
            [
                _mm512_ternarylogic_epi64::<SELECT>(mask, self, _mm512_sll_epi64(other, distance)),
                _mm512_ternarylogic_epi64::<SELECT>(mask, _mm512_srl_epi64(self, distance), other),
            ]
        }
    }

    #[inline(always)]
    unsafe fn load_part(from: *const u8, len: usize) -> Self {
        // SAFETY: the caller vouches for the CPU and `len` bytes, and the mask covers no more.
        unsafe { _mm512_maskz_loadu_epi8(first_bytes(len), from.cast()) }
    }

    #[inline(always)]
    unsafe fn store_part(self, to: *mut u8, len: usize) {
        // SAFETY: the caller vouches for the CPU and `len` bytes, and the mask covers no more.
        unsafe { _mm512_mask_storeu_epi8(to.cast(), first_bytes(len), self) }
    }
}

/// Applies a matrix of bits, in one instruction.
struct Gfni;

impl Multiplier for Gfni {
    const PAIR_INPUTS: bool = true;

    type Vector = __m512i;
    type Map = Affine;
    type Operand = __m512i;
    type Factor = __m512i;

    #[inline(always)]
    unsafe fn operand(input: __m512i) -> Self::Operand {
        input
    }

    #[inline(always)]
    unsafe fn factor(map: &Affine) -> Self::Factor {
        // SAFETY: the caller vouches for the CPU.
        unsafe { _mm512_set1_epi64(map.0 as i64) }
    }

    #[inline(always)]
    unsafe fn add_product(sum: __m512i, factor: Self::Factor, operand: Self::Operand) -> __m512i {
        // SAFETY: the caller vouches for the CPU.
        unsafe { sum.add(_mm512_gf2p8affine_epi64_epi8::<0>(operand, factor)) }
    }
}

/// Looks up the images of the low and high nibbles with byte shuffles.
struct Shuffle;

impl Multiplier for Shuffle {
    type Vector = __m512i;
    type Map = Nibbles;
    type Operand = [__m512i; 2];
    type Factor = [__m512i; 2];

    #[inline(always)]
    unsafe fn operand(input: __m512i) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let mask = _mm512_set1_epi8(0x0F);
            [_mm512_and_si512(input, mask), _mm512_and_si512(_mm512_srli_epi64::<4>(input), mask)]
        }
    }

    #[inline(always)]
    unsafe fn factor(map: &Nibbles) -> Self::Factor {
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe {
            [
                _mm512_broadcast_i32x4(_mm_loadu_si128(map.low.as_ptr().cast())),
                _mm512_broadcast_i32x4(_mm_loadu_si128(map.high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    unsafe fn add_product(sum: __m512i, factor: Self::Factor, operand: Self::Operand) -> __m512i {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = _mm512_shuffle_epi8(factor[0], operand[0]);
            let high = _mm512_shuffle_epi8(factor[1], operand[1]);
            _mm512_ternarylogic_epi64::<XOR3>(sum, low, high)
        }
    }
}

#[inline(always)]
fn first_bytes(len: usize) -> __mmask64 {
    (1 << len) - 1
}
