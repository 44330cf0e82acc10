//! Runs a program on one stripe after another, on one thread.

#![allow(unsafe_code, reason = "steps address many blocks of one buffer at once")]

use std::ops::Range;

use super::buffer::Buffer;
use super::kernel::{Kernel, Mode};
use crate::Result;
use crate::backend::Stripe;
use crate::program::{Block, Program};

/// Slots are read in groups of about this size, so that the kernel finds them still in cache.
const GROUP_BYTES: usize = 512 << 10;
/// Each group costs a load and a store of every fold target, which smaller groups do not repay.
const GROUP_SLOTS: Range<usize> = 8..32;
/// Slots and lanes that are large even so make a group smaller again.
const GROUP_BYTES_LIMIT: usize = 16 << 20;

pub(super) struct Machine<'a> {
    program: &'a Program,
    /// The most slots that are copied in at a time.
    group: usize,
    slots: Buffer,
    lanes: Buffer,
    work: Buffer,
    steps: Steps<'a>,
}

impl<'a> Machine<'a> {
    /// `buffers` have the sizes that [`Self::buffer_lens`] gives.
    pub(super) fn new(
        kernel: Kernel,
        program: &'a Program,
        block_len: usize,
        buffers: [Buffer; 3],
    ) -> Self {
        let [slots, lanes, work] = buffers;
        let steps = Steps { kernel, program, rows: vec![], inputs: vec![], outputs: vec![] };
        Self { program, group: group_size(program, block_len), slots, lanes, work, steps }
    }

    /// The bytes that one machine needs for slots, for lanes and for the workspace.
    pub(super) fn buffer_lens(program: &Program, block_len: usize) -> [usize; 3] {
        let group = group_size(program, block_len);
        [group * program.slot_blocks(), group * program.lane_blocks(), program.work_blocks()]
            .map(|blocks| blocks * block_len)
    }

    pub(super) fn run(&mut self, mut stripe: Box<dyn Stripe + '_>) -> Result<()> {
        let (program, len) = (self.program, stripe.block_len());
        let slot_len = program.slot_blocks() * len;

        let work = self.work.bytes(program.work_blocks() * len);
        let (loaded, fresh) = work.split_at_mut(program.loaded_blocks() * len);
        stripe.load(loaded)?;
        fresh.fill(0);

        // Slots that are read in place take no room, so more of them can share a pass.
        let widest = if program.lanes().is_empty() { GROUP_SLOTS.end } else { self.group };
        let mut group = 0..0;
        while group.end < program.slots() {
            let candidates = group.end..program.slots().min(group.end + widest);
            let lacking = candidates.clone().filter(|&n| stripe.borrow_slot(n).is_none());
            let lacking: Vec<usize> = lacking.take(self.group).collect();
            group = candidates.start..lacking.get(self.group - 1).map_or(candidates.end, |n| n + 1);

            let copies = self.slots.bytes(lacking.len() * slot_len);
            let mut room = &mut *copies;
            for run in lacking.chunk_by(|a, b| a + 1 == *b) {
                let bytes;
                (bytes, room) = room.split_at_mut(run.len() * slot_len);
                stripe.read_slots(run[0]..run[0] + run.len(), bytes)?;
            }
            let mut copies = copies.chunks(slot_len);
            let slots = group.clone().map(|n| stripe.borrow_slot(n).or_else(|| copies.next()));
            let slots: Vec<&[u8]> = slots.collect::<Option<_>>().expect("each was lent or read");

            let lanes = self.lanes.bytes(group.len() * program.lane_blocks() * len);
            self.steps.fold(work, group.start, &slots, len);
            self.steps.map(lanes, &slots, len);

            let unit = group.len() * len;
            for (lane, blocks) in program.lanes().iter().enumerate() {
                let blocks = &lanes[blocks.start * unit..blocks.end * unit];
                stripe.write_lane(lane, group.clone(), blocks)?;
            }
        }

        self.steps.multiply(work, len);
        let output = program.output();
        stripe.finish(&work[output.start * len..output.end * len])
    }
}

impl Drop for Machine<'_> {
    fn drop(&mut self) {
        self.work.wipe();
    }
}

fn group_size(program: &Program, block_len: usize) -> usize {
    let slot_bytes = ((program.slot_blocks() + program.lane_blocks()) * block_len).max(1);
    let wanted = (GROUP_BYTES / slot_bytes).clamp(GROUP_SLOTS.start, GROUP_SLOTS.end);
    wanted.min(GROUP_BYTES_LIMIT / slot_bytes).min(program.slots()).max(1)
}

/// Turns steps into kernel calls. The lists are kept between calls only for their allocations.
struct Steps<'a> {
    kernel: Kernel,
    program: &'a Program,
    rows: Vec<&'a [u8]>,
    inputs: Vec<*const u8>,
    outputs: Vec<*mut u8>,
}

impl<'a> Steps<'a> {
    /// Folds `slots`, which are numbered from `first`, into the workspace.
    fn fold(&mut self, work: &mut [u8], first: usize, slots: &[&[u8]], len: usize) {
        let program = self.program;
        assert_eq!(work.len(), program.work_blocks() * len);
        let work = work.as_mut_ptr();
        for fold in program.folds() {
            let row = |&row: &u32| &program.rows().row(row as usize)[first..][..slots.len()];
            let inputs = slots.iter().map(|slot| block(slot, fold.source, len));
            let outputs = fold.targets.iter().map(|&to| work.wrapping_add(to as usize * len));
            // SAFETY: `block` checked the inputs. A program's targets are distinct blocks of the
            // workspace, whose length is checked above and which is borrowed exclusively.
            unsafe { self.call(fold.rows.iter().map(row), inputs, outputs, len, Mode::Add) };
        }
    }

    /// Fills `lanes` lane by lane, and each lane slot by slot, as [`Stripe::write_lane`] takes them.
    fn map(&mut self, lanes: &mut [u8], slots: &[&[u8]], len: usize) {
        let program = self.program;
        assert_eq!(lanes.len(), slots.len() * program.lane_blocks() * len);
        let lanes = lanes.as_mut_ptr();
        for (n, slot) in slots.iter().enumerate() {
            let place = |&output: &Block| {
                let output = output as usize;
                let lane = &program.lanes()[program.lanes().partition_point(|l| l.end <= output)];
                let index = lane.start * slots.len() + n * lane.len() + (output - lane.start);
                lanes.wrapping_add(index * len)
            };
            for map in program.maps().iter() {
                let inputs = map.inputs.iter().map(|&input| block(slot, input, len));
                let outputs = map.outputs.iter().map(place);
                // SAFETY: `block` checked the inputs. A map's outputs are distinct lane blocks, and
                // `place` takes them to distinct blocks of `lanes`, whose length is checked above.
                unsafe { self.call(map.rows(), inputs, outputs, len, Mode::Set) };
            }
        }
    }

    fn multiply(&mut self, work: &mut [u8], len: usize) {
        let program = self.program;
        assert_eq!(work.len(), program.work_blocks() * len);
        let work = work.as_mut_ptr();
        let place = |&block: &Block| work.wrapping_add(block as usize * len);
        for product in program.products().iter() {
            let inputs = product.inputs.iter().map(|input| place(input).cast_const());
            let outputs = product.outputs.iter().map(place);
            // SAFETY: a program's products stay within the workspace, whose length is checked
            // above, and their outputs are distinct from each other and from their inputs.
            unsafe { self.call(product.rows(), inputs, outputs, len, Mode::Add) };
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

fn block(blocks: &[u8], index: Block, len: usize) -> *const u8 {
    blocks[index as usize * len..][..len].as_ptr()
}

fn refill<T>(list: &mut Vec<T>, items: impl Iterator<Item = T>) {
    list.clear();
    list.extend(items);
}
