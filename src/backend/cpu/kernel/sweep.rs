//! Runs a slab of a general product, a few vectors of all its outputs at a time.

#![allow(clippy::needless_range_loop, reason = "one index addresses several arrays of registers")]

use std::mem::MaybeUninit;

use super::Mode;
use super::accumulate::{Terms, accumulate};
use super::maps::ByteMap;
use super::prefetch::prefetch;
use super::vector::{Multiplier, Vector};

/// The most inputs that one sweep streams side by side.
pub(super) const SLAB_INPUTS: usize = 64;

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
    /// Whether to prefetch, which only costs time where the blocks are in the core's cache already.
    pub(super) fetches: bool,
}

/// [`run`] for one instruction set and one number of outputs, with the same conditions for safety.
pub(super) type Sweep = unsafe fn(&Slab);

/// Runs a slab of `OUTPUTS` outputs, and up to [`SLAB_INPUTS`] inputs.
///
/// # Safety
///
/// The slab is sound, and the CPU has the instruction set of `M`.
#[inline(always)]
pub(super) unsafe fn run<M: Multiplier, const OUTPUTS: usize, const WIDTH: usize>(slab: &Slab) {
    let rows = &slab.rows[..OUTPUTS];
    // Looking each coefficient up at every step would take a tenth of the loop.
    let mut maps = [[MaybeUninit::uninit(); OUTPUTS]; SLAB_INPUTS];
    let maps = &mut maps[..slab.inputs.len()];
    for output in 0..OUTPUTS {
        for (maps, &coefficient) in maps.iter_mut().zip(&rows[output][slab.column..]) {
            maps[output].write(*M::Map::multiplying_by(coefficient));
        }
    }
    let blocks = Blocks::<M, OUTPUTS> {
        maps,
        inputs: slab.inputs,
        outputs: &slab.outputs[..OUTPUTS],
        mode: slab.mode,
        fetches: slab.fetches,
    };
    let start = slab.start;
    let end = slab.end;
    // SAFETY: the tail ends with the slab, and the caller vouches for the rest.
    unsafe {
        let at = blocks.steps::<WIDTH>(start, end);
        let at = blocks.steps::<1>(at, end);
        if at < end {
            blocks.step::<1>(at, Some(end - at));
        }
    }
}

/// The pointers of a sound slab.
struct Blocks<'a, M: Multiplier, const OUTPUTS: usize> {
    /// For each input. All are written.
    maps: &'a [[MaybeUninit<M::Map>; OUTPUTS]],
    inputs: &'a [*const u8],
    outputs: &'a [*mut u8],
    mode: Mode,
    fetches: bool,
}

impl<M: Multiplier, const OUTPUTS: usize> Blocks<'_, M, OUTPUTS> {
    /// Takes as many whole steps as fit `at..end`, and returns where they stop.
    ///
    /// # Safety
    ///
    /// As for [`Self::step`], for all those bytes.
    #[inline(always)]
    unsafe fn steps<const WIDTH: usize>(&self, mut at: usize, end: usize) -> usize {
        while end - at >= size_of::<[M::Vector; WIDTH]>() {
            // SAFETY: the step fits, and the caller vouches for the rest.
            unsafe { self.step::<WIDTH>(at, None) };
            at += size_of::<[M::Vector; WIDTH]>();
        }
        at
    }

    /// Computes `WIDTH` vectors of each output from offset `at`, or only `part` bytes of one.
    ///
    /// # Safety
    ///
    /// Those bytes lie within the slab, and the CPU has the instruction set of `M`.
    #[inline(always)]
    unsafe fn step<const WIDTH: usize>(&self, at: usize, part: Option<usize>) {
        let mut sums = [[M::Vector::zero(); WIDTH]; OUTPUTS];
        // SAFETY: the caller vouches for the bytes and the CPU.
        unsafe {
            if self.mode == Mode::Add {
                for output in 0..OUTPUTS {
                    sums[output] = M::Vector::load(self.outputs[output].add(at), part);
                }
            }
            accumulate::<M, OUTPUTS, WIDTH>(&Step { blocks: self, at, part }, &mut sums);
            for output in 0..OUTPUTS {
                let to = self.outputs[output].add(at);
                if self.fetches {
                    prefetch(to, size_of::<[M::Vector; WIDTH]>());
                }
                M::Vector::store(sums[output], to, part);
            }
        }
    }
}

/// The vectors from offset `at`, or `part` bytes of one, which lie within the slab.
struct Step<'a, M: Multiplier, const OUTPUTS: usize> {
    blocks: &'a Blocks<'a, M, OUTPUTS>,
    at: usize,
    part: Option<usize>,
}

impl<M: Multiplier, const OUTPUTS: usize, const WIDTH: usize> Terms<M, WIDTH>
    for Step<'_, M, OUTPUTS>
{
    #[inline(always)]
    fn inputs(&self) -> usize {
        self.blocks.inputs.len()
    }

    #[inline(always)]
    unsafe fn operands(&self, input: usize) -> [M::Operand; WIDTH] {
        // SAFETY: the caller vouches for the input and the CPU, and the slab is sound.
        unsafe {
            let from = self.blocks.inputs.get_unchecked(input).add(self.at);
            if self.blocks.fetches {
                prefetch(from, size_of::<[M::Vector; WIDTH]>());
            }
            let vectors = M::Vector::load::<WIDTH>(from, self.part);
            let mut operands = [M::operand(vectors[0]); WIDTH];
            for lane in 1..WIDTH {
                operands[lane] = M::operand(vectors[lane]);
            }
            operands
        }
    }

    #[inline(always)]
    unsafe fn map(&self, output: usize, input: usize) -> &M::Map {
        // SAFETY: each row of a sound slab covers every input, so each input has its maps.
        unsafe { self.blocks.maps.get_unchecked(input)[output].assume_init_ref() }
    }
}
