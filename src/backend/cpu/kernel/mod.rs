//! GF(2^8) matrix products on blocks of bytes.
//!
//! `schedule` cuts a product into slabs that fit the registers and the cache, and `sweep` runs one
//! slab. `turned` runs a product whose matrix is all bits. Both use the loop in `accumulate`, which is
//! written over the traits in `vector`, and a file for each instruction set implements those.

#![allow(unsafe_code, reason = "SIMD intrinsics and raw block pointers")]

mod accumulate;
#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod maps;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod prefetch;
mod schedule;
#[cfg(target_arch = "x86_64")]
mod ssse3;
mod sweep;
#[cfg(test)]
mod tests;
mod turned;
mod vector;

use std::mem::MaybeUninit;
use std::{fmt, slice};

pub(crate) use self::prefetch::{CACHE_LINE, fetch_bytes};
use self::sweep::{Slab, Sweep};
use self::turned::{BitMaps, Turned};
pub(crate) use self::turned::{BitProduct, WIDEST_TILE, tile_width, widest_tile};
use crate::field::BitMatrix;
use crate::{Error, Result};

/// The kernels of every architecture, best first.
const NAMES: [&str; 7] =
    ["avx512-gfni", "avx2-gfni", "avx512", "avx2", "ssse3", "neon", "portable"];

/// The kernels of this architecture, best first.
const BUILT: &[&Routines] = &[
    #[cfg(target_arch = "x86_64")]
    &avx512::GFNI,
    #[cfg(target_arch = "x86_64")]
    &avx2::GFNI,
    #[cfg(target_arch = "x86_64")]
    &avx512::SHUFFLE,
    #[cfg(target_arch = "x86_64")]
    &avx2::SHUFFLE,
    #[cfg(target_arch = "x86_64")]
    &ssse3::SHUFFLE,
    #[cfg(target_arch = "aarch64")]
    &neon::SHUFFLE,
    &portable::MASKS,
];

/// The inputs and outputs whose pointers [`Kernel::multiply`] gathers at a time, on the stack.
const BATCH_INPUTS: usize = 128;
const BATCH_OUTPUTS: usize = 16;
/// The blocks of a smaller product were most likely just used, and prefetching them would only cost.
const CACHED_BYTES: usize = 2 << 20;

/// A kernel's code, which this CPU may or may not be able to run.
struct Routines {
    name: &'static str,
    /// Whether this CPU has every feature that `turned` and `sweeps` are compiled with.
    detect: fn() -> bool,
    /// The time of a multiply-add, where a plain XOR of the same bytes from the cache takes 1.
    multiply_cost: f64,
    turned: Turned,
    /// The routines for one output, two outputs, and so on up to as many as the registers hold.
    sweeps: &'static [Sweep],
}

/// What a product does with the bytes that its outputs already hold.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Mode {
    Set,
    Add,
}

/// A matrix-product routine that this CPU can run.
///
/// Every constructor checks the CPU's features, so any `Kernel` is safe to use. All kernels
/// compute the same bytes, in GF(2^8) with the polynomial 0x11D.
#[derive(Clone, Copy)]
pub struct Kernel(&'static Routines);

impl Kernel {
    /// The kernels that this CPU can run, best first. The last is `portable`.
    pub fn available() -> Vec<Self> {
        Self::detected().collect()
    }

    /// The fastest kernel that this CPU can run.
    pub fn best() -> Self {
        Self::detected().next().unwrap_or(Self(&portable::MASKS))
    }

    /// The kernel of this name: `avx512-gfni`, `avx2-gfni`, `avx512`, `avx2`, `ssse3`, `neon` or
    /// `portable`.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for any other name, and [`Error::Backend`] for a kernel that this CPU
    /// cannot run. Both list those that it can.
    pub fn named(name: &str) -> Result<Self> {
        Self::detected().find(|kernel| kernel.name() == name).ok_or_else(|| {
            let usable = Self::detected().map(Self::name).collect::<Vec<_>>().join(", ");
            if NAMES.contains(&name) {
                Error::backend(format!(
                    "this CPU cannot run the {name} kernel; use one of: {usable}"
                ))
            } else {
                Error::invalid(format!("no kernel is named {name:?}; use one of: {usable}"))
            }
        })
    }

    fn detected() -> impl Iterator<Item = Self> {
        BUILT.iter().copied().filter(|routines| (routines.detect)()).map(Self)
    }

    /// Its name, such as `avx512-gfni`.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// Sets each output to a linear combination of the inputs, byte by byte, on this thread.
    ///
    /// `matrix` is row-major: a row for each output, holding a coefficient for each input. Blocks
    /// may have any length and alignment. With no inputs, the outputs become zero.
    ///
    /// ```
    /// use veilcast::Kernel;
    ///
    /// let (a, b) = ([1, 2, 0x80], [4, 4, 4]);
    /// let (mut sum, mut twice_a) = ([0; 3], [0; 3]);
    /// Kernel::best().multiply(&[1, 1, 2, 0], &[&a, &b], &mut [&mut sum, &mut twice_a])?;
    /// assert_eq!(sum, [5, 6, 0x84]);
    /// assert_eq!(twice_a, [2, 4, 0x1D]);
    /// # Ok::<(), veilcast::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`], with the outputs untouched, if the blocks differ in length or the matrix
    /// has the wrong size.
    pub fn multiply(
        self,
        matrix: &[u8],
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) -> Result<()> {
        let len = checked_block_len(matrix, inputs, outputs)?;
        if inputs.is_empty() {
            for output in outputs.iter_mut() {
                output.fill(0);
            }
            return Ok(());
        }
        let fetches = (inputs.len() + outputs.len()).saturating_mul(len) > CACHED_BYTES;
        let mut rows = [MaybeUninit::uninit(); BATCH_OUTPUTS];
        let mut sources = [MaybeUninit::uninit(); BATCH_INPUTS];
        let mut targets = [MaybeUninit::uninit(); BATCH_OUTPUTS];
        for (top, batch) in (0..).step_by(BATCH_OUTPUTS).zip(outputs.chunks_mut(BATCH_OUTPUTS)) {
            let targets = gather(&mut targets, batch.iter_mut().map(|block| block.as_mut_ptr()));
            for (left, batch) in (0..).step_by(BATCH_INPUTS).zip(inputs.chunks(BATCH_INPUTS)) {
                let sources = gather(&mut sources, batch.iter().map(|block| block.as_ptr()));
                let row = |output| &matrix[output * inputs.len() + left..][..batch.len()];
                let rows = gather(&mut rows, (top..top + targets.len()).map(row));
                let mode = if left == 0 { Mode::Set } else { Mode::Add };
                // SAFETY: every block has `len` bytes, and each output is borrowed exclusively.
                unsafe { self.multiply_raw(rows, sources, targets, len, mode, fetches) };
            }
        }
        Ok(())
    }

    /// For each output `o`: `outputs[o] = or += sum over i of rows[o][i] * inputs[i]`.
    ///
    /// With `fetches` it prefetches, even past the end of each input, where the next call's input
    /// usually lies.
    ///
    /// # Panics
    ///
    /// Unless there is a row for each output, with a coefficient for each input.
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
        fetches: bool,
    ) {
        assert!(rows.len() == outputs.len() && rows.iter().all(|row| row.len() == inputs.len()));
        let product = Slab { rows, column: 0, inputs, outputs, start: 0, end: len, mode, fetches };
        // SAFETY: the CPU was checked when `self` was made and the rows just now, and the caller
        // vouches for the pointers.
        unsafe { schedule::run(self.0.sweeps, &product) }
    }

    /// The time of a multiply-add, where a plain XOR of the same bytes from the cache takes 1.
    pub(crate) fn multiply_cost(self) -> f64 {
        self.0.multiply_cost
    }

    /// The memory that a [`BitKernel`] takes for this matrix.
    pub(crate) fn bit_kernel_bytes(self, bits: &BitMatrix) -> usize {
        bits.height().div_ceil(8) * bits.width().div_ceil(8) * self.0.turned.map_bytes
    }

    /// The room that a [`BitKernel`] needs for `len` bytes of so many inputs.
    pub(crate) fn scratch_len(self, inputs: usize, len: usize) -> usize {
        turned::scratch_len(self.0.turned.operand_vectors, inputs, len)
    }
}

/// A kernel that is ready for products with parts of one matrix of bits.
pub(crate) struct BitKernel {
    kernel: Kernel,
    maps: BitMaps,
}

impl BitKernel {
    pub(crate) fn new(kernel: Kernel, bits: &BitMatrix) -> Self {
        Self { kernel, maps: (kernel.0.turned.maps)(bits) }
    }

    /// It prefetches past the end of each input, where the next call's input usually lies.
    ///
    /// # Panics
    ///
    /// Unless the inputs and outputs are whole eights within the matrix, and `scratch` starts a cache
    /// line and has [`Kernel::scratch_len`] bytes.
    ///
    /// # Safety
    ///
    /// The product is sound.
    pub(crate) unsafe fn run(&self, product: &BitProduct, scratch: &mut [u8]) {
        let BitProduct { row_eights, first_eight, inputs, outputs, len, .. } = *product;
        assert!(inputs.len().is_multiple_of(8) && outputs.len() == 8 * row_eights.len());
        assert!(first_eight + inputs.len() / 8 <= self.maps.column_eights);
        assert!(row_eights.iter().all(|&eight| eight < self.maps.row_eights));
        assert!(scratch.as_ptr().addr().is_multiple_of(CACHE_LINE));
        assert!(scratch.len() >= self.kernel.scratch_len(inputs.len(), len));
        // SAFETY: the CPU was checked when the kernel was made, the maps are that kernel's own, the
        // shape was checked just now, and the caller vouches for the pointers.
        unsafe { (self.kernel.0.turned.run)(&self.maps, product, scratch.as_mut_ptr()) }
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Kernel {}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Kernel").field(&self.name()).finish()
    }
}

/// The length that all the blocks share, if the matrix fits them.
fn checked_block_len(matrix: &[u8], inputs: &[&[u8]], outputs: &[&mut [u8]]) -> Result<usize> {
    let columns = inputs.len();
    let rows = outputs.len();
    if columns.checked_mul(rows) != Some(matrix.len()) {
        return Err(Error::invalid(format!(
            "the matrix has {} coefficient(s); give it {rows} row(s) of {columns}, a row for each \
             output and a column for each input",
            matrix.len()
        )));
    }
    let mut lens =
        inputs.iter().map(|block| block.len()).chain(outputs.iter().map(|block| block.len()));
    let len = lens.next().unwrap_or(0);
    match lens.find(|&other| other != len) {
        None => Ok(len),
        Some(other) => Err(Error::invalid(format!(
            "blocks of {len} and {other} bytes cannot be combined; give every input and output \
             the same length"
        ))),
    }
}

/// Puts as many `items` as fit at the start of `list`, and returns that part.
fn gather<T>(list: &mut [MaybeUninit<T>], items: impl Iterator<Item = T>) -> &[T] {
    let mut len = 0;
    for (place, item) in list.iter_mut().zip(items) {
        place.write(item);
        len += 1;
    }
    // SAFETY: the first `len` places were just written.
    unsafe { slice::from_raw_parts(list.as_ptr().cast(), len) }
}
