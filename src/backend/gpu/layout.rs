//! Where blocks lie on the device, and how many are there at once.
//!
//! Stripes go to the device in *batches* of equal block length, and a batch's slots in *groups*.
//! Steps treat each column alone, so blocks too long for one buffer are cut into *slices* of
//! columns, with a buffer for each slice. Ordinary programs have one slice.

use std::ops::Range;

use wgpu::Buffer;

use super::arguments::{VECTOR, WORKGROUP};
use super::limits::Limits;
use super::plan::Plan;
use super::shaders::Step;
use crate::advice::Advice;
use crate::backend::Job;
use crate::program::Program;
use crate::{Error, Result};

/// The most stripes in a batch.
pub(super) const BATCH_STRIPES: usize = 256;
/// The host memory that a batch's stripes may hold. At most four batches are unfinished at once.
const HELD_BYTES: usize = 12 << 20;
/// One thread reads each stripe, and this many threads fill a card's bus.
const READERS: usize = 8;

/// Each group costs an update of every fold target, so a batch leaves room for this many slots.
const GROUP_SLOTS: usize = 32;
/// To have a stripe for each reader, a batch may shrink its groups to this.
const SMALLEST_GROUP_SLOTS: usize = 8;
/// But not below this if it folds by XOR, where each group also costs a mixing of the sums.
const SMALLEST_XOR_GROUP_SLOTS: usize = 128;

pub(super) fn padded(len: usize) -> usize {
    len.next_multiple_of(VECTOR)
}

/// `range`, cut into parts of `step` and a remainder.
pub(super) fn parts(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(step).map(move |start| start..range.end.min(start + step))
}

/// The shape of a batch.
#[derive(Clone, Copy)]
pub(super) struct Batch {
    pub(super) stripes: usize,
    /// The bytes of a block.
    pub(super) len: usize,
    /// The bytes of a block in each slice but the last: whole vectors.
    pub(super) width: usize,
}

impl Batch {
    /// The bytes of a block that each slice holds.
    pub(super) fn slices(self) -> impl Iterator<Item = Range<usize>> {
        parts(0..self.len, self.width)
    }
}

/// Where one range of blocks of every stripe of a batch lies on the device.
#[derive(Clone, Copy)]
pub(super) struct Region<'a> {
    /// One for each slice.
    pub(super) buffers: &'a [Buffer],
    /// The first stripe's first block.
    pub(super) first: usize,
    /// The blocks from one stripe to the next.
    pub(super) stride: usize,
    /// The blocks of each stripe.
    pub(super) blocks: usize,
}

impl<'a> Region<'a> {
    /// With no gap before or between the stripes.
    pub(super) fn packed(buffers: &'a [Buffer], blocks: usize) -> Self {
        Self { buffers, first: 0, stride: blocks, blocks }
    }
}

/// The sizes of one job's batches and buffers. They follow the program and the device alone.
pub(super) struct Layout<'a> {
    program: &'a Program,
    pub(super) width: usize,
    pub(super) slices: usize,
    /// The most stripes in a batch whose slots are uploaded.
    pub(super) streamed_stripes: usize,
    /// The most stripes in a batch whose slots are already on the device. No fewer.
    pub(super) resident_stripes: usize,
    /// The slots' share of the bytes of a group.
    slot_room: usize,
    lane_room: usize,
    transfer: usize,
}

impl<'a> Layout<'a> {
    /// A batch has enough stripes to fill the device, the readers and a transfer, if memory allows.
    /// More would only delay its results.
    pub(super) fn new(
        program: &'a Program,
        plan: &Plan,
        job: &dyn Job,
        limits: &Limits,
        any_resident: bool,
    ) -> Result<Self> {
        let slot_blocks = slot_blocks(program);
        let lane_blocks = program.lane_blocks();
        let pitch = padded(job.block_len().max(1));
        let blocks = program.work_blocks().max(slot_blocks).max(lane_blocks).max(1);
        let width = pitch.min(limits.buffer / blocks / VECTOR * VECTOR);
        if width == 0 {
            let reason = format!("a program of {blocks} blocks exceeds the buffers of this GPU");
            return Err(Error::limit(reason, Advice::UseCpu));
        }
        let lane_room = limits.group / (slot_blocks + lane_blocks).max(1) * lane_blocks;
        let slot_room = limits.group - lane_room;

        let fitting =
            |bytes: usize, blocks| bytes.checked_div(blocks * pitch).unwrap_or(usize::MAX);
        let smallest =
            if plan.bits.rows.is_empty() { SMALLEST_GROUP_SLOTS } else { SMALLEST_XOR_GROUP_SLOTS };
        let [usual, smallest] = [GROUP_SLOTS, smallest].map(|slots| slots.min(program.slots()));
        let most = (job.stripes().min(BATCH_STRIPES as u64) as usize)
            .min(HELD_BYTES / job.held_bytes().max(1))
            .min(fitting(limits.workspace, program.work_blocks()))
            .min(fitting(lane_room, SMALLEST_GROUP_SLOTS.min(usual) * lane_blocks))
            .max(1);

        let invocations = tasks_at_once(plan, usual) * (pitch / VECTOR) as u64;
        let for_device = (limits.filling * WORKGROUP).div_ceil(invocations) as usize;
        let own_blocks = program.loaded_blocks().max(program.output().len());
        let for_transfer = |blocks: usize| fitting(limits.transfer, own_blocks.max(usual * blocks));
        let streamed_stripes = (for_device.min(fitting(slot_room, usual * slot_blocks)))
            .max(READERS.min(fitting(slot_room, smallest * slot_blocks)))
            .max(for_transfer(slot_blocks.max(lane_blocks)))
            .clamp(1, most);
        let resident = if any_resident { for_device.max(for_transfer(lane_blocks)) } else { 0 };
        Ok(Self {
            program,
            width,
            slices: pitch.div_ceil(width),
            streamed_stripes,
            resident_stripes: resident.clamp(streamed_stripes, most),
            slot_room,
            lane_room,
            transfer: limits.transfer,
        })
    }

    /// The most slots in a group of `batch` that is uploaded.
    pub(super) fn streamed_slots(&self, batch: Batch) -> usize {
        match slots_in(self.slot_room, batch.stripes * slot_blocks(self.program), batch) {
            // Whole words of each row of bits.
            slots @ 32.. => slots / 32 * 32,
            slots => slots,
        }
    }

    /// The most slots in a group of `batch` whose lanes fit, and come back several stripes at once.
    pub(super) fn mapped_slots(&self, batch: Batch) -> usize {
        let blocks = self.program.lane_blocks();
        slots_in(self.lane_room, batch.stripes * blocks, batch).min(slots_in(
            self.transfer,
            batch.stripes.min(READERS) * blocks,
            batch,
        ))
    }

    // Each of the rest is the size of a buffer, which holds one slice.

    pub(super) fn work_bytes(&self) -> usize {
        self.resident_stripes * self.program.work_blocks() * self.width
    }

    pub(super) fn slot_bytes(&self) -> usize {
        let count = self.streamed_stripes * self.program.slots();
        self.room_for(count, slot_blocks(self.program), self.slot_room)
    }

    pub(super) fn lane_bytes(&self) -> usize {
        let count = self.resident_stripes * self.program.slots();
        self.room_for(count, self.program.lane_blocks(), self.lane_room)
    }

    pub(super) fn upload_bytes(&self) -> usize {
        self.staging_bytes(slot_blocks(self.program), self.program.loaded_blocks())
    }

    pub(super) fn download_bytes(&self) -> usize {
        self.staging_bytes(self.program.lane_blocks(), self.program.output().len())
    }

    fn staging_bytes(&self, blocks_a_slot: usize, blocks_a_stripe: usize) -> usize {
        let slots = self.resident_stripes * self.program.slots();
        self.room_for(slots, blocks_a_slot, self.transfer).max(self.room_for(
            self.resident_stripes,
            blocks_a_stripe,
            self.transfer,
        ))
    }

    /// The bytes for `count` times `blocks`, or `room` if that is less, but for at least one time.
    fn room_for(&self, count: usize, blocks: usize, room: usize) -> usize {
        (count * blocks * self.width).min(room).max(blocks * self.width)
    }
}

fn slot_blocks(program: &Program) -> usize {
    if program.slots() > 0 { program.slot_blocks() } else { 0 }
}

/// How many slots of `blocks` blocks fit in `room`, and at least one.
fn slots_in(room: usize, blocks: usize, batch: Batch) -> usize {
    room.checked_div(blocks * padded(batch.len)).map_or(usize::MAX, |slots| slots.max(1))
}

/// The invocations for each column in the largest dispatch over a group of `slots`. Products count
/// only where there are no slots, since the work on those is usually far more.
fn tasks_at_once(plan: &Plan, slots: usize) -> u64 {
    let tasks = plan.sets.iter().map(|set| match set.shader.step() {
        Step::Fold => set.tasks,
        Step::Map => set.tasks * slots,
        Step::Product if slots == 0 => set.tasks,
        Step::Product => 0,
    });
    tasks.fold(1, usize::max) as u64
}
