//! GF(2^8) matrix products on blocks of bytes.

#![allow(unsafe_code, reason = "SIMD intrinsics and raw block pointers")]

use crate::{Error, Result, field};

/// What a product does with the bytes that its outputs already hold.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Mode {
    Set,
    Add,
}

/// A matrix-product routine that this CPU can run.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Kernel(());

impl Kernel {
    /// The kernels that this CPU can run, best first. The last is `portable`.
    pub fn available() -> Vec<Self> {
        vec![Self(())]
    }

    /// The fastest kernel that this CPU can run.
    pub fn best() -> Self {
        Self(())
    }

    /// The kernel of this name, or an error that lists those which this CPU can run.
    pub fn named(name: &str) -> Result<Self> {
        let found = Self::available().into_iter().find(|kernel| kernel.name() == name);
        found.ok_or_else(|| Error::invalid(format!("no kernel is named {name:?}")))
    }

    /// Its name, such as `avx512-gfni`.
    pub fn name(self) -> &'static str {
        "portable"
    }

    /// For each output `o`: `outputs[o] = or += sum over i of rows[o][i] * inputs[i]`.
    ///
    /// # Safety
    ///
    /// Every input is readable and every output writable for `len` bytes, and no output overlaps
    /// an input or another output.
    pub(crate) unsafe fn multiply_raw(
        self,
        rows: &[&[u8]],
        inputs: &[*const u8],
        outputs: &[*mut u8],
        len: usize,
        mode: Mode,
    ) {
        for (&output, row) in outputs.iter().zip(rows) {
            // SAFETY: the caller vouches for the pointer.
            let output = unsafe { std::slice::from_raw_parts_mut(output, len) };
            if mode == Mode::Set {
                output.fill(0);
            }
            for (&input, &coefficient) in inputs.iter().zip(*row) {
                // SAFETY: the caller vouches for the pointer.
                let input = unsafe { std::slice::from_raw_parts(input, len) };
                field::add_scaled(output, coefficient, input);
            }
        }
    }
}
