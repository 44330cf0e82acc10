//! Runs a program on one stripe after another, on one thread, by turning its steps into kernel calls.

#![allow(unsafe_code, reason = "steps address many blocks of one buffer at once")]

use std::cell::Cell;
use std::ops::Range;

use super::buffer::Buffers;
use super::kernel::{Kernel, Mode, Picks};
use super::strategy::{Strategy, Xor};
use crate::Result;
use crate::backend::Stripe;
use crate::program::{Block, Fold, Program, Run};

pub(super) struct Interpreter<'a> {
    kernel: Kernel,
    program: &'a Program,
    strategy: Strategy,
    picks: Picks,
    // The lists are kept between calls only for their allocations.
    rows: Vec<&'a [u8]>,
    bit_rows: Vec<usize>,
    inputs: Vec<*const u8>,
    outputs: Vec<*mut u8>,
    upcoming: Vec<*const u8>,
}

impl<'a> Interpreter<'a> {
    pub(super) fn new(kernel: Kernel, program: &'a Program, strategy: Strategy) -> Self {
        Self {
            kernel,
            program,
            strategy,
            picks: Default::default(),
            rows: Default::default(),
            bit_rows: Default::default(),
            inputs: Default::default(),
            outputs: Default::default(),
            upcoming: Default::default(),
        }
    }

    /// `buffers` have the sizes that [`Strategy::buffer_lens`] gives.
    pub(super) fn run(
        &mut self,
        buffers: &mut Buffers,
        mut stripe: Box<dyn Stripe + '_>,
    ) -> Result<()> {
        let program = self.program;
        let strategy = self.strategy;
        let len = stripe.block_len();
        let slot_len = program.slot_blocks() * len;

        let workspace = buffers.work.bytes(program.work_blocks() * len);
        let (loaded, fresh) = workspace.split_at_mut(program.loaded_blocks() * len);
        stripe.load(loaded)?;
        fresh.fill(0);
        let work = Blocks::new(workspace, len);
        let sums = buffers.sums.bytes(strategy.sums_len());

        let mut group = 0..0;
        while group.end < program.slots() {
            let candidates =
                group.end..program.slots().min(group.end + strategy.lent_group(program));
            let lacking = candidates.clone().filter(|&n| stripe.borrow_slot(n).is_none());
            let lacking: Vec<usize> = lacking.take(strategy.group).collect();
            let end = lacking.get(strategy.group - 1).map_or(candidates.end, |n| n + 1);
            group = candidates.start..end;

            let copies = buffers.slots.bytes(lacking.len() * slot_len);
            let mut room = &mut *copies;
            for run in lacking.chunk_by(|a, b| a + 1 == *b) {
                let bytes;
                (bytes, room) = room.split_at_mut(run.len() * slot_len);
                stripe.read_slots(run[0]..run[0] + run.len(), bytes)?;
            }
            let mut copies = copies.chunks(slot_len);
            let slots = group.clone().map(|n| stripe.borrow_slot(n).or_else(|| copies.next()));
            let slots: Vec<&[u8]> = slots.collect::<Option<_>>().expect("each was lent or read");

            let lanes = buffers.lanes.bytes(group.len() * program.lane_blocks() * len);
            self.fold(&work, sums, &Group { numbers: group.clone(), slots: &slots });
            self.map(lanes, &slots, len);

            let unit = group.len() * len;
            for (lane, blocks) in program.lanes().iter().enumerate() {
                let blocks = &lanes[blocks.start * unit..blocks.end * unit];
                stripe.write_lane(lane, group.clone(), blocks)?;
            }
        }

        self.multiply(&work);
        let output = program.output();
        stripe.finish(&workspace[output.start * len..output.end * len])
    }

    /// Adds a group's share of every fold to the workspace.
    fn fold(&mut self, work: &Blocks, sums: &mut [u8], group: &Group) {
        for fold in self.program.folds() {
            self.fold_by_multiplying(fold, work, group);
            if let Some(xor) = self.strategy.xor {
                self.fold_by_xor(fold, work, group, xor, &Blocks::new(sums, xor.stride()));
            }
        }
    }

    /// Adds the terms that are not left to XOR.
    fn fold_by_multiplying(&mut self, fold: &Fold, work: &Blocks, group: &Group) {
        let program = self.program;
        let all = self.strategy.xor.is_none();
        let terms = fold.rows.iter().zip(&fold.targets);
        let terms = terms.filter(|&(&row, _)| all || program.recipe(row).is_none());
        let row = |(&row, _)| &program.rows().row(row as usize)[group.numbers.clone()];
        let columns = 0..work.len;
        let inputs = group.blocks(fold.source, work.len, &columns);
        let outputs = terms.clone().map(|(_, &target)| work.part(target as usize, &columns));
        // SAFETY: `blocks` and `part` check the bounds, and a fold's targets are distinct.
        unsafe { self.call(terms.map(row), inputs, outputs, work.len, Mode::Add) };
    }

    /// Adds the terms with recipes, a slice of their columns at a time. While one slice is worked
    /// on, the next is fetched; after a block's last slice comes the next block's first.
    fn fold_by_xor(&mut self, fold: &Fold, work: &Blocks, group: &Group, xor: Xor, sums: &Blocks) {
        let runs: Vec<Run> = self.program.runs(fold).collect();
        refill(&mut self.bit_rows, runs.iter().flat_map(|run| run.bits.clone()));
        self.picks.select(self.program.bits(), &self.bit_rows, group.numbers.clone());
        for start in (0..work.len).step_by(xor.width) {
            let columns = start..work.len.min(start + xor.width);
            let next = |block: *const u8| block.wrapping_add(columns.len());
            let targets = runs.iter().flat_map(|run| run.targets);
            let targets = targets.map(|&target| work.part(target as usize, &columns));

            refill(&mut self.inputs, group.blocks(fold.source, work.len, &columns));
            refill(&mut self.upcoming, self.inputs.iter().copied().map(next));
            if xor.mixes {
                let sum = |index| sums.part(index, &(0..columns.len()));
                refill(&mut self.outputs, (0..self.bit_rows.len()).map(sum));
                self.upcoming.extend(targets.map(<*mut u8>::cast_const));
            } else {
                refill(&mut self.outputs, targets);
                self.upcoming.extend(self.outputs.iter().map(|&target| next(target)));
            }
            let Self { kernel, picks, inputs, outputs, upcoming, .. } = self;
            let mode = if xor.mixes { Mode::Set } else { Mode::Add };
            // SAFETY: `blocks` and `part` check the bounds. A fold's targets are distinct, and so
            // are the sums, and neither lie among the slots.
            unsafe { kernel.xor_raw(picks, inputs, outputs, upcoming, columns.len(), mode) };
            if xor.mixes {
                self.mix(&runs, sums, work, &columns);
            }
        }
    }

    /// Adds the sums of some runs, one for each of their rows of bits, to these columns of their targets.
    fn mix(&mut self, runs: &[Run], sums: &Blocks, work: &Blocks, columns: &Range<usize>) {
        let program = self.program;
        let mut first = 0;
        let sum = |index| sums.part(index, &(0..columns.len())).cast_const();
        for Run { bits, rows, targets, .. } in runs {
            let rows = rows.iter().filter_map(|&row| Some(program.recipe(row)?.weights));
            let inputs = (first..first + bits.len()).map(sum);
            let outputs = targets.iter().map(|&target| work.part(target as usize, columns));
            // SAFETY: `part` checks the bounds, a fold's targets are distinct, and the sums lie in
            // another buffer.
            unsafe { self.call(rows, inputs, outputs, columns.len(), Mode::Add) };
            first += bits.len();
        }
    }

    /// Fills `lanes` lane by lane, and each lane slot by slot, as [`Stripe::write_lane`] takes them.
    fn map(&mut self, lanes: &mut [u8], slots: &[&[u8]], len: usize) {
        let program = self.program;
        let lanes = Blocks::new(lanes, len);
        for (n, slot) in slots.iter().enumerate() {
            let place = |&output: &Block| {
                let output = output as usize;
                let lane = &program.lanes()[program.lanes().partition_point(|l| l.end <= output)];
                let index = lane.start * slots.len() + n * lane.len() + (output - lane.start);
                lanes.part(index, &(0..len))
            };
            for map in program.maps().iter() {
                let inputs = map.inputs.iter().map(|&input| block(slot, input, len).as_ptr());
                let outputs = map.outputs.iter().map(place);
                // SAFETY: `block` and `part` check the bounds. A map's outputs are distinct lane
                // blocks, and `place` takes them to distinct blocks of `lanes`.
                unsafe { self.call(map.rows(), inputs, outputs, len, Mode::Set) };
            }
        }
    }

    fn multiply(&mut self, work: &Blocks) {
        let place = |&block: &Block| work.part(block as usize, &(0..work.len));
        for product in self.program.products().iter() {
            let inputs = product.inputs.iter().map(|input| place(input).cast_const());
            let outputs = product.outputs.iter().map(place);
            // SAFETY: `part` checks the bounds, and a product's outputs are distinct from each other
            // and from its inputs.
            unsafe { self.call(product.rows(), inputs, outputs, work.len, Mode::Add) };
        }
    }

    /// # Safety
    ///
    /// As for [`Kernel::multiply_raw`].
    unsafe fn call(
        &mut self,
        rows: impl Iterator<Item = &'a [u8]>,
        inputs: impl Iterator<Item = *const u8>,
        outputs: impl Iterator<Item = *mut u8>,
        len: usize,
        mode: Mode,
    ) {
        refill(&mut self.rows, rows);
        refill(&mut self.inputs, inputs);
        refill(&mut self.outputs, outputs);
        // SAFETY: the caller vouches for the pointers.
        unsafe { self.kernel.multiply_raw(&self.rows, &self.inputs, &self.outputs, len, mode) }
    }
}

/// The slots that are folded together.
struct Group<'a> {
    numbers: Range<usize>,
    slots: &'a [&'a [u8]],
}

impl Group<'_> {
    /// Where these columns of one block start in each slot.
    fn blocks(
        &self,
        source: Block,
        len: usize,
        columns: &Range<usize>,
    ) -> impl Iterator<Item = *const u8> {
        self.slots.iter().map(move |slot| block(slot, source, len)[columns.clone()].as_ptr())
    }
}

/// A buffer that is borrowed exclusively, as blocks that a kernel can write side by side.
struct Blocks<'a> {
    bytes: &'a [Cell<u8>],
    len: usize,
}

impl<'a> Blocks<'a> {
    fn new(bytes: &'a mut [u8], len: usize) -> Self {
        Self { bytes: Cell::from_mut(bytes).as_slice_of_cells(), len }
    }

    /// Where these columns of a block start. It panics unless they all exist.
    fn part(&self, block: usize, columns: &Range<usize>) -> *mut u8 {
        self.bytes[block * self.len..][..self.len][columns.clone()].as_ptr().cast_mut().cast()
    }
}

fn block(blocks: &[u8], index: Block, len: usize) -> &[u8] {
    &blocks[index as usize * len..][..len]
}

fn refill<T>(list: &mut Vec<T>, items: impl Iterator<Item = T>) {
    list.clear();
    list.extend(items);
}
