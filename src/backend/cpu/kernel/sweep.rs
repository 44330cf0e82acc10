//! The inner loops, written once: a patch over some inputs with all its sums in registers.
//!
//! Everything here is inlined into a function that enables an instruction set. A closure would
//! not inherit those features, so vectors are handled in plain loops, which the compiler unrolls.

#![allow(clippy::needless_range_loop, reason = "one index addresses several arrays of registers")]

use super::Mode;
use super::traffic::{CACHE_LINE, Traffic, finish_bypass, prefetch};
use super::vector::Vector;

/// Bytes `start..end` of `outputs[o] = or += sum over i of rows[o][column + i] * inputs[i]`.
///
/// A patch is *sound* if it has a row for each output that covers those columns, those bytes of
/// every input are readable and of every output writable, and no output overlaps another block.
#[derive(Clone, Copy)]
pub(super) struct Patch<'a> {
    pub(super) rows: &'a [&'a [u8]],
    pub(super) column: usize,
    pub(super) inputs: &'a [*const u8],
    pub(super) outputs: &'a [*mut u8],
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) mode: Mode,
    pub(super) traffic: Traffic,
}

/// [`run`] for one instruction set and one number of outputs, with the same conditions for safety.
pub(super) type Sweep = unsafe fn(&Patch);

/// Runs a patch of `OUTPUTS` outputs. Each coefficient, once fetched, serves `WIDTH` vectors.
///
/// # Safety
///
/// The patch is sound, and the CPU has the instruction set of `V`.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const OUTPUTS: usize, const WIDTH: usize>(patch: &Patch) {
    let (rows, outputs) = (&patch.rows[..OUTPUTS], &patch.outputs[..OUTPUTS]);
    let blocks = Blocks::<OUTPUTS> {
        rows: std::array::from_fn(|output| rows[output].as_ptr().wrapping_add(patch.column)),
        inputs: patch.inputs,
        outputs,
        mode: patch.mode,
    };
    let (start, end) = (patch.start, patch.end);
    let on_a_line = |output: &*mut u8| output.wrapping_add(start).addr().is_multiple_of(CACHE_LINE);
    // SAFETY: outputs that bypass the cache are aligned and fenced, the tail ends with the patch,
    // and the caller vouches for the rest.
    unsafe {
        // Each arm passes a constant, which keeps the choice out of the inner loop.
        let at = match patch.traffic {
            Traffic::Plain => blocks.steps::<V, WIDTH>(start, end, Traffic::Plain),
            Traffic::Bypass if outputs.iter().all(on_a_line) => {
                let at = blocks.steps::<V, WIDTH>(start, end, Traffic::Bypass);
                finish_bypass();
                at
            }
            _ => blocks.steps::<V, WIDTH>(start, end, Traffic::Prefetch),
        };
        let at = blocks.steps::<V, 1>(at, end, Traffic::Prefetch);
        if at < end {
            blocks.step::<V, 1>(at, Some(end - at), Traffic::Prefetch);
        }
    }
}

/// The pointers of a sound patch.
struct Blocks<'a, const OUTPUTS: usize> {
    rows: [*const u8; OUTPUTS],
    inputs: &'a [*const u8],
    outputs: &'a [*mut u8],
    mode: Mode,
}

impl<const OUTPUTS: usize> Blocks<'_, OUTPUTS> {
    /// Takes as many whole steps as fit `at..end`, and returns where they stop.
    ///
    /// # Safety
    ///
    /// As for [`Self::step`], for all those bytes.
    #[inline(always)]
    unsafe fn steps<V: Vector, const WIDTH: usize>(
        &self,
        mut at: usize,
        end: usize,
        traffic: Traffic,
    ) -> usize {
        while end - at >= size_of::<[V; WIDTH]>() {
            // SAFETY: the step fits, and the caller vouches for the rest.
            unsafe { self.step::<V, WIDTH>(at, None, traffic) };
            at += size_of::<[V; WIDTH]>();
        }
        at
    }

    /// Computes `WIDTH` vectors of each output from offset `at`, or only `part` bytes of one.
    ///
    /// # Safety
    ///
    /// Those bytes lie within the patch, and the CPU has the instruction set of `V`. To bypass the
    /// cache, the vectors are whole, those of the outputs aligned, and [`finish_bypass`] follows.
    #[inline(always)]
    unsafe fn step<V: Vector, const WIDTH: usize>(
        &self,
        at: usize,
        part: Option<usize>,
        traffic: Traffic,
    ) {
        let mut sums = [[V::zero(); WIDTH]; OUTPUTS];
        // SAFETY: the caller vouches for the bytes and the CPU, and `input` stays among the inputs.
        unsafe {
            if self.mode == Mode::Add {
                for output in 0..OUTPUTS {
                    sums[output] = load(self.outputs[output].add(at), part);
                }
            }
            let alone = if V::PAIR_INPUTS { self.inputs.len() % 2 } else { self.inputs.len() };
            for input in 0..alone {
                self.add_inputs::<V, WIDTH, 1>(&mut sums, input, at, part, traffic);
            }
            let mut input = alone;
            while input < self.inputs.len() {
                self.add_inputs::<V, WIDTH, 2>(&mut sums, input, at, part, traffic);
                input += 2;
            }
            for output in 0..OUTPUTS {
                store(sums[output], self.outputs[output].add(at), part, traffic);
            }
        }
    }

    /// Adds the products of `INPUTS` inputs, numbered from `first`, to the sums.
    ///
    /// # Safety
    ///
    /// As for [`Self::step`], and the patch has those inputs.
    #[inline(always)]
    unsafe fn add_inputs<V: Vector, const WIDTH: usize, const INPUTS: usize>(
        &self,
        sums: &mut [[V; WIDTH]; OUTPUTS],
        first: usize,
        at: usize,
        part: Option<usize>,
        traffic: Traffic,
    ) {
        // SAFETY: the caller vouches for the bytes and the CPU, and each row covers every input.
        unsafe {
            let mut operands = [[V::zero().operand(); WIDTH]; INPUTS];
            for input in 0..INPUTS {
                let from = self.inputs.get_unchecked(first + input).add(at);
                if traffic != Traffic::Plain {
                    prefetch(from, size_of::<[V; WIDTH]>());
                }
                let vectors: [V; WIDTH] = load(from, part);
                for lane in 0..WIDTH {
                    operands[input][lane] = vectors[lane].operand();
                }
            }
            for output in 0..OUTPUTS {
                let row = self.rows[output].add(first);
                let mut factors = [V::factor(*row); INPUTS];
                for input in 1..INPUTS {
                    factors[input] = V::factor(*row.add(input));
                }
                for lane in 0..WIDTH {
                    let sum = &mut sums[output][lane];
                    for input in 0..INPUTS {
                        *sum = sum.add_product(factors[input], operands[input][lane]);
                    }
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
/// `WIDTH` vectors are writable, or else `part` bytes, and the rest is as for [`Blocks::step`].
#[inline(always)]
unsafe fn store<V: Vector, const WIDTH: usize>(
    vectors: [V; WIDTH],
    to: *mut u8,
    part: Option<usize>,
    traffic: Traffic,
) {
    if traffic == Traffic::Prefetch {
        prefetch(to, size_of_val(&vectors));
    }
    for lane in 0..WIDTH {
        // SAFETY: the caller vouches for the bytes, their alignment and the CPU.
        unsafe {
            let (vector, to) = (vectors[lane], to.cast::<V>().add(lane));
            match part {
                Some(len) => vector.store_part(to.cast(), len),
                None if traffic == Traffic::Bypass => vector.store_past_cache(to),
                None => to.write_unaligned(vector),
            }
        }
    }
}
