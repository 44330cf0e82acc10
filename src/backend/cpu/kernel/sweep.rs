//! The inner loops, written once: a slab over some inputs with all its sums in registers.
//!
//! Everything here is inlined into a function that enables an instruction set. A closure would
//! not inherit those features, so vectors are handled in plain loops, which the compiler unrolls.

#![allow(clippy::needless_range_loop, reason = "one index addresses several arrays of registers")]

use super::Mode;
use super::prefetch::prefetch;
use super::vector::Vector;

/// Bytes `start..end` of `outputs[o] = or += sum over i of rows[o][column + i] * inputs[i]`.
///
/// A slab is *sound* if it has a row for each output that covers those columns, those bytes of
/// every input are readable and of every output writable, and no output overlaps another block.
#[derive(Clone, Copy)]
pub(super) struct Slab<'a> {
    pub(super) rows: &'a [&'a [u8]],
    pub(super) column: usize,
    pub(super) inputs: &'a [*const u8],
    pub(super) outputs: &'a [*mut u8],
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) mode: Mode,
}

/// [`run`] for one instruction set and one number of outputs, with the same conditions for safety.
pub(super) type Sweep = unsafe fn(&Slab);

/// Runs a slab of `OUTPUTS` outputs. Each coefficient, once fetched, serves `WIDTH` vectors.
///
/// # Safety
///
/// The slab is sound, and the CPU has the instruction set of `V`.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    let rows = &slab.rows[..OUTPUTS];
    let outputs = &slab.outputs[..OUTPUTS];
    let blocks = Blocks::<OUTPUTS> {
        rows: std::array::from_fn(|output| rows[output].as_ptr().wrapping_add(slab.column)),
        inputs: slab.inputs,
        outputs,
        mode: slab.mode,
    };
    let start = slab.start;
    let end = slab.end;
    // SAFETY: the tail ends with the slab, and the caller vouches for the rest.
    unsafe {
        let at = blocks.steps::<V, WIDTH>(start, end);
        let at = blocks.steps::<V, 1>(at, end);
        if at < end {
            blocks.step::<V, 1>(at, Some(end - at));
        }
    }
}

/// The pointers of a sound slab.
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
    unsafe fn steps<V: Vector, const WIDTH: usize>(&self, mut at: usize, end: usize) -> usize {
        while end - at >= size_of::<[V; WIDTH]>() {
            // SAFETY: the step fits, and the caller vouches for the rest.
            unsafe { self.step::<V, WIDTH>(at, None) };
            at += size_of::<[V; WIDTH]>();
        }
        at
    }

    /// Computes `WIDTH` vectors of each output from offset `at`, or only `part` bytes of one.
    ///
    /// # Safety
    ///
    /// Those bytes lie within the slab, and the CPU has the instruction set of `V`.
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
            let alone = if V::PAIR_INPUTS { self.inputs.len() % 2 } else { self.inputs.len() };
            for input in 0..alone {
                self.add_inputs::<V, WIDTH, 1>(&mut sums, input, at, part);
            }
            let mut input = alone;
            while input < self.inputs.len() {
                self.add_inputs::<V, WIDTH, 2>(&mut sums, input, at, part);
                input += 2;
            }
            for output in 0..OUTPUTS {
                store(sums[output], self.outputs[output].add(at), part);
            }
        }
    }

    /// Adds the products of `INPUTS` inputs, numbered from `first`, to the sums.
    ///
    /// # Safety
    ///
    /// As for [`Self::step`], and the slab has those inputs.
    #[inline(always)]
    unsafe fn add_inputs<V: Vector, const WIDTH: usize, const INPUTS: usize>(
        &self,
        sums: &mut [[V; WIDTH]; OUTPUTS],
        first: usize,
        at: usize,
        part: Option<usize>,
    ) {
        // SAFETY: the caller vouches for the bytes and the CPU, and each row covers every input.
        unsafe {
            let mut operands = [[V::zero().operand(); WIDTH]; INPUTS];
            for input in 0..INPUTS {
                let from = self.inputs.get_unchecked(first + input).add(at);
                prefetch(from, size_of::<[V; WIDTH]>());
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
/// `WIDTH` vectors are writable, or else `part` bytes, and the CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn store<V: Vector, const WIDTH: usize>(
    vectors: [V; WIDTH],
    to: *mut u8,
    part: Option<usize>,
) {
    prefetch(to, size_of_val(&vectors));
    for lane in 0..WIDTH {
        // SAFETY: the caller vouches for the bytes and the CPU.
        unsafe {
            let vector = vectors[lane];
            let to = to.cast::<V>().add(lane);
            match part {
                Some(len) => vector.store_part(to.cast(), len),
                None => to.write_unaligned(vector),
            }
        }
    }
}
