//! The inner loops, written once: a pass over some inputs with all its sums in registers.
//!
//! Everything here is inlined into a function that enables an instruction set. A closure would
//! not inherit those features, so vectors are handled in plain loops, which the compiler unrolls.

#![allow(clippy::needless_range_loop, reason = "one index addresses several arrays of registers")]

use super::Mode;
use super::vector::Vector;

const CACHE_LINE: usize = 64;
/// How far ahead each input is fetched. The hardware prefetcher follows too few streams.
const PREFETCH_DISTANCE: usize = 512;

/// Bytes `start..end` of `outputs[o] = or += sum over i of rows[o][column + i] * inputs[i]`.
///
/// A pass is *sound* if it has a row for each output that covers those columns, those bytes of
/// every input are readable and of every output writable, and no output overlaps another block.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub(super) rows: &'a [&'a [u8]],
    pub(super) column: usize,
    pub(super) inputs: &'a [*const u8],
    pub(super) outputs: &'a [*mut u8],
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) mode: Mode,
}

/// [`run`] for one instruction set and one number of outputs, with the same conditions for safety.
pub(super) type Sweep = unsafe fn(&Pass);

/// Runs a pass of `OUTPUTS` outputs. Each coefficient, once fetched, serves `WIDTH` vectors.
///
/// # Safety
///
/// The pass is sound, and the CPU has the instruction set of `V`.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const OUTPUTS: usize, const WIDTH: usize>(pass: &Pass) {
    let (rows, outputs) = (&pass.rows[..OUTPUTS], &pass.outputs[..OUTPUTS]);
    let blocks = Blocks::<OUTPUTS> {
        rows: std::array::from_fn(|output| rows[output].as_ptr().wrapping_add(pass.column)),
        inputs: pass.inputs,
        outputs,
        mode: pass.mode,
    };
    let (mut at, end, bytes) = (pass.start, pass.end, size_of::<V>());
    // SAFETY: each step stays within `start..end`, and the caller vouches for the rest.
    unsafe {
        while end - at >= WIDTH * bytes {
            blocks.step::<V, WIDTH>(at, None);
            at += WIDTH * bytes;
        }
        while WIDTH > 1 && end - at >= bytes {
            blocks.step::<V, 1>(at, None);
            at += bytes;
        }
        if at < end {
            blocks.step::<V, 1>(at, Some(end - at));
        }
    }
}

/// The pointers of a sound pass.
struct Blocks<'a, const OUTPUTS: usize> {
    rows: [*const u8; OUTPUTS],
    inputs: &'a [*const u8],
    outputs: &'a [*mut u8],
    mode: Mode,
}

impl<const OUTPUTS: usize> Blocks<'_, OUTPUTS> {
    /// Computes `WIDTH` vectors of each output from offset `at`, or only `part` bytes of one.
    ///
    /// # Safety
    ///
    /// Those bytes lie within the pass, and the CPU has the instruction set of `V`.
    #[inline(always)]
    unsafe fn step<V: Vector, const WIDTH: usize>(&self, at: usize, part: Option<usize>) {
        let mut sums = [[V::zero(); WIDTH]; OUTPUTS];
        // SAFETY: the caller vouches for the bytes and the CPU, and `input` stays among the inputs.
        unsafe {
            if self.mode == Mode::Add {
                for output in 0..OUTPUTS {
                    sums[output] = load(self.outputs[output].add(at), part);
                }
            }
            let mut input = 0;
            while V::PAIR_INPUTS && input + 1 < self.inputs.len() {
                self.add_input(&mut sums, input, at, part);
                self.add_input(&mut sums, input + 1, at, part);
                input += 2;
            }
            while input < self.inputs.len() {
                self.add_input(&mut sums, input, at, part);
                input += 1;
            }
            for output in 0..OUTPUTS {
                store(sums[output], self.outputs[output].add(at), part);
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Self::step`], and `input` is the index of an input.
    #[inline(always)]
    unsafe fn add_input<V: Vector, const WIDTH: usize>(
        &self,
        sums: &mut [[V; WIDTH]; OUTPUTS],
        input: usize,
        at: usize,
        part: Option<usize>,
    ) {
        // SAFETY: the caller vouches for the bytes and the CPU, and each row covers every input.
        unsafe {
            let from = self.inputs.get_unchecked(input).add(at);
            for line in 0..size_of::<[V; WIDTH]>().div_ceil(CACHE_LINE) {
                prefetch(from.wrapping_add(PREFETCH_DISTANCE + line * CACHE_LINE));
            }
            let vectors: [V; WIDTH] = load(from, part);
            let mut operands = [vectors[0].operand(); WIDTH];
            for lane in 1..WIDTH {
                operands[lane] = vectors[lane].operand();
            }
            for output in 0..OUTPUTS {
                let factor = V::factor(*self.rows[output].add(input));
                for lane in 0..WIDTH {
                    sums[output][lane] = sums[output][lane].add_product(factor, operands[lane]);
                }
            }
        }
    }
}

/// # Safety
///
/// `WIDTH` vectors are readable, or else `part` bytes, and the CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn load<V: Vector, const WIDTH: usize>(from: *const u8, part: Option<usize>) -> [V; WIDTH] {
    let mut vectors = [V::zero(); WIDTH];
    for lane in 0..WIDTH {
        // SAFETY: the caller vouches for the bytes and the CPU, and a vector is plain bytes.
        vectors[lane] = unsafe {
            match part {
                None => from.cast::<V>().add(lane).read_unaligned(),
                Some(len) => V::load_part(from, len),
            }
        };
    }
    vectors
}

/// # Safety
///
/// `WIDTH` vectors are writable, or else `part` bytes, and the CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn store<V: Vector, const WIDTH: usize>(
    vectors: [V; WIDTH],
    to: *mut u8,
    part: Option<usize>,
) {
    for lane in 0..WIDTH {
        // SAFETY: the caller vouches for the bytes and the CPU.
        unsafe {
            match part {
                None => to.cast::<V>().add(lane).write_unaligned(vectors[lane]),
                Some(len) => vectors[lane].store_part(to, len),
            }
        }
    }
}

/// A hint only: the address need not be valid.
#[inline(always)]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
