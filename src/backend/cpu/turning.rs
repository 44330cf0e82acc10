//! Runs the terms of folds that have recipes as products of bits, a tile of columns at a time.

#![allow(unsafe_code, reason = "a product addresses many blocks of one buffer at once")]

use std::ops::Range;
use std::ptr;
use std::sync::Mutex;

use super::blocks::{Blocks, Group};
use super::buffer::Buffer;
use super::interpreter::{Interpreter, refill};
use super::kernel::{BitKernel, BitProduct, CACHE_LINE, Kernel, Mode, fetch_bytes};
use super::kernel::{WIDEST_TILE, tile_width, widest_tile};
use crate::program::{Fold, Program, Run};
use crate::sync::locked;

/// How far ahead of their mixing a round's targets are fetched.
const RUNS_AHEAD: usize = 2;
/// Stands in for the slots that a group lacks to whole eights.
static ZEROS: [u8; WIDEST_TILE] = [0; WIDEST_TILE];

/// The room that a thread needs for groups of any of these sizes, and folds of so many eights of rows.
pub(super) fn room(
    kernel: Kernel,
    slots: Range<usize>,
    row_eights: usize,
    block_len: usize,
) -> usize {
    let for_group = |slots| {
        let width = widest_tile(slots).min(block_len.next_multiple_of(CACHE_LINE));
        // Zeros may come before the slots, and after them.
        kernel.scratch_len(slots + 14, width) + 8 * row_eights * sum_stride(width)
    };
    slots.map(for_group).max().unwrap_or(0)
}

/// An odd number of lines spreads the sums over all the cache's sets.
fn sum_stride(width: usize) -> usize {
    ((width / CACHE_LINE) | 1) * CACHE_LINE
}

/// The eights of the program's rows of bits that some runs need, in ascending order.
pub(super) fn row_eights(runs: &[Run]) -> Vec<usize> {
    let spans = runs.iter().map(|run| run.bits.start / 8..run.bits.end.div_ceil(8));
    let mut eights: Vec<usize> = spans.flatten().collect();
    eights.sort_unstable();
    eights.dedup();
    eights
}

pub(super) struct Turner<'a> {
    program: &'a Program,
    kernel: Kernel,
    bit_kernel: BitKernel,
    /// Whether two folds add to one block by recipes, as those of a broadcast do. A key's do not.
    shares_targets: bool,
}

/// One group on its way into a workspace.
pub(super) struct Tiles<'a> {
    group: &'a Group<'a>,
    work: &'a Blocks<'a>,
    width: usize,
    /// For each tile, held while adding to its columns of the workspace.
    locks: Vec<Mutex<()>>,
}

impl<'a> Tiles<'a> {
    pub(super) fn new(group: &'a Group, work: &'a Blocks) -> Self {
        let width = tile_width(group.slots.len(), group.block_len);
        let locks = (0..group.block_len.div_ceil(width)).map(|_| Mutex::new(())).collect();
        Self { group, work, width, locks }
    }

    pub(super) fn count(&self) -> usize {
        self.locks.len()
    }
}

impl<'a> Turner<'a> {
    pub(super) fn new(kernel: Kernel, program: &'a Program) -> Self {
        let mut is_target = vec![false; program.work_blocks()];
        let mut shares_targets = false;
        for run in program.folds().iter().flat_map(|fold| program.runs(fold)) {
            for &target in run.targets {
                shares_targets |= std::mem::replace(&mut is_target[target as usize], true);
            }
        }
        Self { program, kernel, bit_kernel: BitKernel::new(kernel, program.bits()), shares_targets }
    }

    /// Adds one fold's terms with recipes, in some of the tiles. `room` has the size that [`room`]
    /// gives.
    ///
    /// # Safety
    ///
    /// Meanwhile other threads use the workspace only through this function, with the same `tiles`,
    /// and never for the same fold and tile.
    pub(super) unsafe fn fold(
        &self,
        fold: &Fold,
        tiles: &Tiles,
        numbers: Range<usize>,
        room: &mut Buffer,
        interpreter: &mut Interpreter,
    ) {
        let Tiles { group, work, width, .. } = *tiles;
        let runs: Vec<Run> = self.program.runs(fold).collect();
        if runs.is_empty() {
            return;
        }
        let row_eights = &row_eights(&runs);
        let output_of = |row: usize| 8 * row_eights.partition_point(|&it| it < row / 8) + row % 8;
        let firsts: Vec<usize> = runs.iter().map(|run| output_of(run.bits.start)).collect();
        // Such sums need no mixing and no lock, so the kernel adds them to their targets itself.
        let is_direct = !self.shares_targets
            && runs.iter().all(|run| run.plain)
            && firsts.is_sorted_by(|a, b| a < b);

        let first_eight = group.numbers.start / 8;
        let mut inputs =
            vec![ZEROS.as_ptr(); group.numbers.end.next_multiple_of(8) - 8 * first_eight];
        let mut outputs = vec![ptr::null_mut(); 8 * row_eights.len()];
        let scratch_len = self.kernel.scratch_len(inputs.len(), width);
        let room = room.bytes(scratch_len + outputs.len() * sum_stride(width));
        let (scratch, sums) = room.split_at_mut(scratch_len);
        let sums = Blocks::new(sums, sum_stride(width));

        for tile in numbers {
            let columns = tile * width..group.block_len.min((tile + 1) * width);
            let len = columns.len();
            let own = inputs[group.numbers.start % 8..].iter_mut();
            for (input, part) in own.zip(group.parts(fold.source, &columns)) {
                *input = part;
            }
            if is_direct {
                for (run, &output) in runs.iter().zip(&firsts) {
                    outputs[output] = work.part(run.targets[0] as usize, &columns);
                }
            } else {
                let all = 0..8 * row_eights.len();
                refill(&mut outputs, all.map(|sum| sums.part(sum, &(0..len))));
            }
            let mode = if is_direct { Mode::Add } else { Mode::Set };
            let product = BitProduct {
                row_eights,
                first_eight,
                inputs: &inputs,
                outputs: &outputs,
                len,
                mode,
            };
            // SAFETY: `parts` and `part` check the bounds, and no tile is wider than the zeros. The
            // sums are distinct and this thread's own. So are direct targets, in these columns.
            unsafe { self.bit_kernel.run(&product, scratch) };
            if !is_direct {
                let _adding = locked(&tiles.locks[tile]);
                for (index, (run, &first)) in runs.iter().zip(&firsts).enumerate() {
                    for &target in runs.get(index + RUNS_AHEAD).map_or(&[][..], |run| run.targets) {
                        fetch_bytes(work.part(target as usize, &columns), len);
                    }
                    // SAFETY: the lock keeps other threads from these columns, but for direct
                    // targets, which no other fold has.
                    unsafe { interpreter.mix(run, &sums, first, work, &columns) };
                }
            }
        }
    }
}
