//! NEON on AArch64: 32 registers of 16 bytes.

use std::arch::aarch64::*;

use super::Routines;
use super::maps::Nibbles;
use super::sweep::{self, Slab};
use super::turned::{self, BitMaps, BitProduct, Turned};
use super::vector::{Multiplier, Vector};

pub(super) static SHUFFLE: Routines = Routines {
    name: "neon",
    detect: || std::arch::is_aarch64_feature_detected!("neon"),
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

#[target_feature(enable = "neon")]
unsafe fn shuffle<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Shuffle, OUTPUTS, WIDTH>(slab) }
}

#[target_feature(enable = "neon")]
unsafe fn shuffle_turned(maps: &BitMaps, product: &BitProduct, scratch: *mut u8) {
    // SAFETY: the caller vouches for the arguments and the CPU.
    unsafe { turned::run::<Shuffle, 4>(maps, product, scratch) }
}

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for uint8x16_t {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn exchange(self, other: Self, distance: u8, mask: u8) -> [Self; 2] {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let mask = vdupq_n_u8(mask);
            let raised = vshlq_u8(other, vdupq_n_s8(distance as i8));
            let lowered = vshlq_u8(self, vdupq_n_s8(-(distance as i8)));
            [vbslq_u8(mask, self, raised), vbslq_u8(mask, lowered, other)]
        }
    }
}

/// Looks up the images of the low and high nibbles with byte shuffles.
struct Shuffle;

impl Multiplier for Shuffle {
    type Vector = uint8x16_t;
    type Map = Nibbles;
    type Operand = [uint8x16_t; 2];
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    unsafe fn operand(input: uint8x16_t) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe { [vandq_u8(input, vdupq_n_u8(0x0F)), vshrq_n_u8::<4>(input)] }
    }

    #[inline(always)]
    unsafe fn factor(map: &Nibbles) -> Self::Factor {
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe { [vld1q_u8(map.low.as_ptr()), vld1q_u8(map.high.as_ptr())] }
    }

    #[inline(always)]
    unsafe fn add_product(
        sum: uint8x16_t,
        factor: Self::Factor,
        operand: Self::Operand,
    ) -> uint8x16_t {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = vqtbl1q_u8(factor[0], operand[0]);
            let high = vqtbl1q_u8(factor[1], operand[1]);
            sum.add(low.add(high))
        }
    }
}
