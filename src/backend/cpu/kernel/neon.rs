//! NEON on AArch64: 32 registers of 16 bytes.

use std::arch::aarch64::*;

use super::Routines;
use super::sweep::{self, Slab};
use super::tables::{NIBBLES, Nibbles};
use super::vector::Vector;
use super::xor::{self, BitProduct};

pub(super) static SHUFFLE: Routines = Routines {
    name: "neon",
    detect: || std::arch::is_aarch64_feature_detected!("neon"),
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

#[target_feature(enable = "neon")]
unsafe fn shuffle<const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    // SAFETY: the caller vouches for the slab and the CPU.
    unsafe { sweep::run::<Shuffle, OUTPUTS, WIDTH>(slab) }
}

#[target_feature(enable = "neon")]
unsafe fn xor(product: &BitProduct) {
    // SAFETY: the caller vouches for the product and the CPU.
    unsafe { xor::run::<Shuffle, 4>(product) }
}

/// Looks up the products of the low and high nibbles with byte shuffles.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shuffle(uint8x16_t);

// SAFETY: it is one register of plain bytes.
unsafe impl Vector for Shuffle {
    type Operand = [uint8x16_t; 2];
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        // SAFETY: the caller vouches for the CPU.
        unsafe { [vandq_u8(self.0, vdupq_n_u8(0x0F)), vshrq_n_u8::<4>(self.0)] }
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        let Nibbles { low, high } = &NIBBLES[usize::from(coefficient)];
        // SAFETY: each table has 16 bytes, and the caller vouches for the CPU.
        unsafe { [vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr())] }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe { Self(veorq_u8(self.0, other.0)) }
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        // SAFETY: the caller vouches for the CPU.
        unsafe {
            let low = vqtbl1q_u8(factor[0], operand[0]);
            let high = vqtbl1q_u8(factor[1], operand[1]);
            Self(veorq_u8(self.0, veorq_u8(low, high)))
        }
    }
}
