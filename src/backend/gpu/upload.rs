//! Moves blocks to the device through a ring of staging buffers.

use std::collections::VecDeque;
use std::ops::Range;

use wgpu::{Buffer, MapMode, WriteOnly};

use super::batches::Shared;
use super::commands::Commands;
use super::context::Context;
use super::device::Mapping;
use super::layout::{Batch, Region, padded, parts};
use super::transfer::{Scratch, Transfer, in_parallel, ring_len};
use crate::Result;
use crate::backend::Job;

/// What a reader does with the buffer that it fills.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reader {
    /// It can fill staging memory itself.
    OnlyWrites,
    /// Staging memory may be uncached and very slow to read, so this one fills a scratch buffer.
    ReadsBack,
}

impl Reader {
    pub(super) fn of_slots(job: &dyn Job) -> Self {
        if job.content().is_some() { Self::OnlyWrites } else { Self::ReadsBack }
    }
}

pub(super) struct Uploads {
    capacity: usize,
    /// Oldest first.
    ring: VecDeque<(Buffer, Mapping)>,
    scratch: Scratch,
}

impl Uploads {
    /// `capacity` must hold one slice of one slot, and of one stripe's other blocks.
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, ring: VecDeque::new(), scratch: Scratch::default() }
    }

    /// Fills `region` with these slots of each stripe. A stripe has one reader at a time, so each
    /// transfer takes a few slots of enough stripes for all the threads.
    pub(super) fn slots(
        &mut self,
        commands: &mut Commands,
        (batch, region): (Batch, Region),
        (stripes, slots): (&[Shared], Range<usize>),
        reader: Reader,
    ) -> Result<()> {
        let slot_blocks = region.blocks / slots.len();
        let room = self.capacity / (slot_blocks * padded(batch.len.min(batch.width)));
        let for_threads = commands.context.threads.count().min(room);
        let abreast = (room / slots.len()).max(for_threads).min(stripes.len());
        for some in parts(0..stripes.len(), abreast) {
            let batch = Batch { stripes: some.len(), ..batch };
            for part in parts(slots.clone(), room / some.len()) {
                let skipped = some.start * region.stride + (part.start - slots.start) * slot_blocks;
                let first = region.first + skipped;
                let blocks = part.len() * slot_blocks;
                let target = (batch, Region { first, blocks, ..region });
                self.blocks(commands, target, reader, |stripe, blocks| {
                    stripes[some.start + stripe].with(|it| it.read_slots(part.clone(), blocks))
                })?;
            }
        }
        Ok(())
    }

    /// Fills `region` with the packed blocks that `read` gives for each stripe, on several threads.
    pub(super) fn blocks(
        &mut self,
        commands: &mut Commands,
        (batch, region): (Batch, Region),
        reader: Reader,
        read: impl Fn(usize, &mut [u8]) -> Result<()> + Sync,
    ) -> Result<()> {
        let context = commands.context;
        let read = |stripe, blocks: &mut [u8]| {
            context.counts.read.add(blocks.len());
            read(stripe, blocks)
        };
        for transfer in Transfer::all(batch, region.blocks, self.capacity) {
            let direct = reader == Reader::OnlyWrites && transfer.is_packed();
            let spare = if direct { 0 } else { transfer.packed_bytes() };
            let staging = self.acquire(context)?;
            let mut view =
                staging.get_mapped_range_mut(..).map_err(|it| context.device.fail(it))?;
            let mut rest = view.slice(..);
            let staged = std::iter::from_fn(|| rest.split_off(..transfer.staged_bytes()));
            let packed = self.scratch.shares(transfer.stripes.len(), spare);
            let shares = transfer.stripes.clone().zip(packed).zip(staged).collect();
            let filled = in_parallel(&context.threads, shares, |((stripe, packed), mut staged)| {
                if direct {
                    return read(stripe, as_bytes(staged));
                } else if transfer.slice == 0 {
                    read(stripe, packed)?;
                }
                for (span, at) in transfer.spans() {
                    context.counts.copied.add(span.len());
                    staged.slice(at..at + span.len()).copy_from_slice(&packed[span]);
                }
                Ok(())
            });
            if filled.is_err() {
                // It does not return to the ring, where it would have been wiped.
                view.slice(..).fill(0);
                return filled;
            }
            drop(view);
            self.send(commands, staging, &region.buffers[transfer.slice], transfer.runs(region))?;
        }
        Ok(())
    }

    /// A new buffer that holds `bytes`.
    pub(super) fn buffer(&mut self, commands: &mut Commands, bytes: &[u8]) -> Result<Buffer> {
        let device = &commands.context.device;
        let buffer = device.storage(bytes.len())?;
        for part in parts(0..bytes.len(), self.capacity) {
            let staging = self.acquire(commands.context)?;
            let mut view = staging.get_mapped_range_mut(..).map_err(|it| device.fail(it))?;
            view.slice(..part.len()).copy_from_slice(&bytes[part.clone()]);
            drop(view);
            let run = [0, part.start as u64, padded(part.len()) as u64];
            self.send(commands, staging, &buffer, [run].into_iter())?;
        }
        Ok(buffer)
    }

    pub(super) fn wipe(&mut self, context: &Context) -> Result<()> {
        for (staging, mapping) in self.ring.drain(..) {
            context.device.wait_mapped(&mapping, context.limits.deadline)?;
            let mut view =
                staging.get_mapped_range_mut(..).map_err(|it| context.device.fail(it))?;
            view.slice(..).fill(0);
        }
        Ok(())
    }

    fn acquire(&mut self, context: &Context) -> Result<Buffer> {
        if self.ring.len() == ring_len(&context.limits, self.capacity)
            && let Some((staging, mapping)) = self.ring.pop_front()
        {
            return context.device.wait_mapped(&mapping, context.limits.deadline).map(|()| staging);
        }
        context.device.upload_buffer(self.capacity)
    }

    fn send(
        &mut self,
        commands: &mut Commands,
        staging: Buffer,
        target: &Buffer,
        runs: impl Iterator<Item = [u64; 3]>,
    ) -> Result<()> {
        staging.unmap();
        let uploaded = &commands.context.counts.uploaded;
        commands.copy(&staging, target, runs.inspect(|&[.., len]| uploaded.add(len as usize)))?;
        let mapping = Mapping::request(&staging, MapMode::Write, commands.submit()?);
        self.ring.push_back((staging, mapping));
        Ok(())
    }
}

/// Lets a file be read straight into staging memory, which spares the host a copy of every byte.
#[allow(unsafe_code, reason = "readers take a slice, and wgpu gives only a write-only pointer")]
fn as_bytes<'a>(mut staged: WriteOnly<'a, [u8]>) -> &'a mut [u8] {
    // SAFETY: `staged` has sole use of these bytes for `'a`. Its type alone does not promise that
    // they are initialized and readable, but they are a mapped buffer's. wgpu zeroes that before it
    // is first mapped, and Vulkan and Metal both allow plain loads from it, however slow.
    unsafe { staged.as_raw_ptr().as_mut() }
}
