//! Where blocks lie on the device, and how many are there at once.
//!
//! Stripes go to the device in *batches* of equal block length, and a batch's slots in *groups*.
//! Steps treat each column alone, so blocks too long for one buffer are cut into *slices* of
//! columns, with a buffer for each slice. Ordinary programs have one slice.

use std::ops::Range;

use wgpu::Buffer;

use super::device::{Limits, VECTOR};
use crate::advice::Advice;
use crate::backend::Job;
use crate::program::Program;
use crate::{Error, Result};

/// The most stripes in a batch.
pub(super) const BATCH_STRIPES: usize = 256;
/// Each group costs an update of every fold target, so a batch leaves room for this many slots.
const GROUP_SLOTS: usize = 32;
/// One thread reads each stripe. A batch may shrink its groups to this to give every thread one.
const SMALLEST_GROUP_SLOTS: usize = 8;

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
    /// The bytes of a block in each slice but the last: whole vectors, and at most one transfer.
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

/// The sizes that bound one job's memory.
pub(super) struct Layout {
    pub(super) width: usize,
    pub(super) slices: usize,
    /// The most stripes in a batch whose slots are uploaded.
    pub(super) streamed_stripes: usize,
    /// The most stripes in a batch whose slots are already on the device. No fewer.
    pub(super) resident_stripes: usize,
    transfer: usize,
}

impl Layout {
    pub(super) fn new(
        program: &Program,
        job: &dyn Job,
        limits: &Limits,
        threads: usize,
    ) -> Result<Self> {
        let slots = program.slots();
        let slot_blocks = if slots > 0 { program.slot_blocks() } else { 0 };
        let pitch = padded(job.block_len().max(1));

        let blocks = program.work_blocks().max(slot_blocks).max(program.lane_blocks()).max(1);
        let width = pitch.min((limits.buffer / blocks).min(limits.transfer) / VECTOR * VECTOR);
        if width == 0 {
            return Err(Error::limit(
                format!("a program of {blocks} blocks exceeds the buffers of this GPU"),
                Advice::UseCpu,
            ));
        }

        let fitting = |bytes: usize, blocks: usize| bytes / (blocks.max(1) * pitch);
        let in_groups_of =
            |group: usize, blocks| fitting(limits.transfer, group.min(slots) * blocks);
        let with_room_for = |blocks| {
            let for_threads = threads.min(in_groups_of(SMALLEST_GROUP_SLOTS, blocks));
            in_groups_of(GROUP_SLOTS, blocks).max(for_threads)
        };
        let resident_stripes = (job.stripes().min(BATCH_STRIPES as u64) as usize)
            .min(fitting(limits.workspace, program.work_blocks()))
            .min(fitting(limits.transfer, program.loaded_blocks().max(program.output().len())))
            .min(with_room_for(program.lane_blocks()))
            .max(1);
        Ok(Self {
            width,
            slices: pitch.div_ceil(width),
            streamed_stripes: resident_stripes.min(with_room_for(slot_blocks)).max(1),
            resident_stripes,
            transfer: limits.transfer,
        })
    }

    /// The most slots in a group of `batch`, if each needs room for `blocks` blocks.
    pub(super) fn group(&self, batch: Batch, blocks: usize) -> usize {
        let slot_bytes = batch.stripes * blocks * padded(batch.len);
        self.transfer.checked_div(slot_bytes).map_or(usize::MAX, |slots| slots.max(1))
    }

    /// The bytes of one slice of any such group.
    pub(super) fn group_bytes(&self, slots: usize, blocks: usize) -> usize {
        let slot_bytes = blocks * self.width;
        (self.resident_stripes * slots * slot_bytes).min(self.transfer.max(slot_bytes))
    }
}
