//! Moves blocks to and from the device through two fixed rings of staging buffers.
//!
//! While the device works from one buffer of a ring, the host fills or drains another.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use wgpu::{Buffer, BufferUsages, MapMode, WriteOnly};
use zeroize::Zeroize;

use super::commands::Commands;
use super::context::Context;
use super::device::Mapping;
use super::layout::{Batch, Region, padded, parts};
use crate::Result;
use crate::sync::locked;

/// The buffers in a ring.
const DEPTH: usize = 3;

/// As much of a region as one staging buffer holds: some blocks of one slice, stripe by stripe.
struct Transfer {
    slice: usize,
    columns: Range<usize>,
    blocks: Range<usize>,
}

impl Transfer {
    /// Even an empty region has a transfer, which keeps its place in the order of downloads.
    fn all(batch: Batch, blocks: usize, capacity: usize) -> Vec<Self> {
        let mut transfers = Vec::new();
        for (slice, columns) in batch.slices().enumerate() {
            let step = capacity / (batch.stripes * padded(columns.len()));
            let transfer = |blocks| Self { slice, columns: columns.clone(), blocks };
            transfers.extend(parts(0..blocks, step).map(transfer));
        }
        if transfers.is_empty() {
            transfers.push(Self { slice: 0, columns: 0..batch.len, blocks: 0..0 });
        }
        transfers
    }

    fn pitch(&self) -> usize {
        padded(self.columns.len())
    }

    /// Whether staged blocks lie as packed blocks of `len` bytes do.
    fn is_unpadded(&self, len: usize) -> bool {
        self.columns.len() == len && self.pitch() == len
    }

    fn stripe_bytes(&self) -> usize {
        self.blocks.len() * self.pitch()
    }

    /// The offset in the staging buffer, the offset in the region's buffer, and the length of each
    /// contiguous run.
    fn copies(&self, stripes: usize, region: Region) -> impl Iterator<Item = [u64; 3]> {
        let (runs, len) = match self.blocks.len() {
            0 => (0, 0),
            blocks if blocks == region.stride => (1, stripes * self.stripe_bytes()),
            _ => (stripes, self.stripe_bytes()),
        };
        (0..runs).map(move |run| {
            let block = region.first + run * region.stride + self.blocks.start;
            [run * len, block * self.pitch(), len].map(|bytes| bytes as u64)
        })
    }

    /// Pairs ranges of one stripe's packed blocks with their offsets in its staged bytes.
    fn spans(&self, len: usize) -> impl Iterator<Item = (Range<usize>, usize)> {
        let step = if self.is_unpadded(len) { self.blocks.len().max(1) } else { 1 };
        parts(self.blocks.clone(), step).map(move |blocks| {
            let packed =
                blocks.start * len + self.columns.start..(blocks.end - 1) * len + self.columns.end;
            (packed, (blocks.start - self.blocks.start) * self.pitch())
        })
    }
}

/// Host memory for packed blocks. A decoder's would give away its demand, so it is wiped.
#[derive(Default)]
struct Scratch(Vec<u64>);

impl Scratch {
    /// A share of `bytes` for each of `count` stripes.
    fn shares(&mut self, count: usize, bytes: usize) -> impl Iterator<Item = &mut [u8]> {
        let words = bytes.div_ceil(8).max(1);
        if self.0.len() < count * words {
            *self = Self::default();
            self.0 = vec![0; count * words];
        }
        let shares = self.0.chunks_mut(words).take(count);
        shares.map(move |share| &mut bytemuck::cast_slice_mut(share)[..bytes])
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.0.as_mut_slice().zeroize();
    }
}

pub(super) struct Uploads {
    capacity: usize,
    /// Oldest first.
    ring: VecDeque<(Buffer, Mapping)>,
    scratch: Scratch,
}

impl Uploads {
    /// `capacity` must hold one slice of one block of every stripe of a batch.
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, ring: VecDeque::new(), scratch: Scratch::default() }
    }

    /// Fills `region` with the packed blocks that `read` gives for each stripe, on several threads.
    pub(super) fn blocks<S: Send>(
        &mut self,
        commands: &mut Commands,
        batch: Batch,
        region: Region,
        stripes: &mut [S],
        read: impl Fn(&mut S, &mut [u8]) -> Result<()> + Sync,
    ) -> Result<()> {
        let context = commands.context;
        for (index, transfer) in
            Transfer::all(batch, region.blocks, self.capacity).iter().enumerate()
        {
            let staging = self.acquire(context)?;
            let mut view =
                staging.get_mapped_range_mut(..).map_err(|it| context.device.fail(it))?;
            // Mapped memory may be uncached, and readers check what they read: hence the scratch.
            let packed = self.scratch.shares(batch.stripes, region.blocks * batch.len);
            let mut rest = view.slice(..);
            let staged = std::iter::from_fn(|| rest.split_off(..transfer.stripe_bytes()));
            let shares = stripes.iter_mut().zip(packed).zip(staged).collect();
            in_parallel(
                context,
                shares,
                |((stripe, packed), mut staged): (_, WriteOnly<[u8]>)| {
                    if index == 0 {
                        read(stripe, packed)?;
                    }
                    for (span, at) in transfer.spans(batch.len) {
                        staged.slice(at..at + span.len()).copy_from_slice(&packed[span]);
                    }
                    Ok(())
                },
            )?;
            drop(view);
            let copies = transfer.copies(batch.stripes, region);
            self.send(commands, staging, &region.buffers[transfer.slice], copies)?;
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
            let copy = [0, part.start as u64, padded(part.len()) as u64];
            self.send(commands, staging, &buffer, [copy].into_iter())?;
        }
        Ok(buffer)
    }

    pub(super) fn wipe(&mut self, context: &Context) -> Result<()> {
        for (staging, mapping) in self.ring.drain(..) {
            context.device.wait_mapped(mapping, context.limits.deadline)?;
            let mut view =
                staging.get_mapped_range_mut(..).map_err(|it| context.device.fail(it))?;
            view.slice(..).fill(0);
        }
        Ok(())
    }

    fn acquire(&mut self, context: &Context) -> Result<Buffer> {
        if self.ring.len() == DEPTH
            && let Some((staging, mapping)) = self.ring.pop_front()
        {
            return context.device.wait_mapped(mapping, context.limits.deadline).map(|()| staging);
        }
        context.device.buffer(self.capacity, BufferUsages::MAP_WRITE | BufferUsages::COPY_SRC)
    }

    fn send(
        &mut self,
        commands: &mut Commands,
        staging: Buffer,
        target: &Buffer,
        copies: impl Iterator<Item = [u64; 3]>,
    ) -> Result<()> {
        staging.unmap();
        for [from, to, len] in copies {
            commands.encoder().copy_buffer_to_buffer(&staging, from, target, to, len);
        }
        let mapping = Mapping::request(&staging, MapMode::Write, commands.submit()?);
        self.ring.push_back((staging, mapping));
        Ok(())
    }
}

/// Takes finished downloads, in the order that they were asked for.
pub(super) trait Receiver {
    /// What a download is for.
    type Purpose: Clone;

    /// `blocks` has each stripe's packed blocks.
    fn receive(&mut self, purpose: Self::Purpose, blocks: Vec<&[u8]>) -> Result<()>;
}

struct Download<P> {
    mapping: Mapping,
    batch: Batch,
    blocks: usize,
    transfer: Transfer,
    /// Given with a region's last transfer.
    purpose: Option<P>,
}

pub(super) struct Downloads<R: Receiver> {
    pub(super) receiver: R,
    capacity: usize,
    /// The next download takes buffer `started % DEPTH`.
    ring: Vec<Buffer>,
    started: usize,
    /// Oldest first.
    pending: VecDeque<Download<R::Purpose>>,
    scratch: Scratch,
}

impl<R: Receiver> Downloads<R> {
    /// `capacity` is as for [`Uploads::new`].
    pub(super) fn new(receiver: R, capacity: usize) -> Self {
        let (ring, pending, scratch) = Default::default();
        Self { receiver, capacity, ring, started: 0, pending, scratch }
    }

    /// Asks for `region`, as it is after the commands so far. Earlier downloads may be received.
    pub(super) fn request(
        &mut self,
        commands: &mut Commands,
        batch: Batch,
        region: Region,
        purpose: R::Purpose,
    ) -> Result<()> {
        let transfers = Transfer::all(batch, region.blocks, self.capacity);
        for (left, transfer) in (0..transfers.len()).rev().zip(transfers) {
            if self.ring.len() < DEPTH {
                let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
                self.ring.push(commands.context.device.buffer(self.capacity, usage)?);
            } else if self.pending.len() == DEPTH {
                commands.flush()?;
                self.receive_oldest(commands.context)?;
            }
            let (staging, source) =
                (&self.ring[self.started % DEPTH], &region.buffers[transfer.slice]);
            for [to, from, len] in transfer.copies(batch.stripes, region) {
                commands.encoder().copy_buffer_to_buffer(source, from, staging, to, len);
            }
            let mapping = Mapping::request(staging, MapMode::Read, commands.submit()?);
            let (blocks, purpose) = (region.blocks, (left == 0).then(|| purpose.clone()));
            self.pending.push_back(Download { mapping, batch, blocks, transfer, purpose });
            self.started += 1;
        }
        Ok(())
    }

    /// Receives what has arrived, without waiting.
    pub(super) fn receive_ready(&mut self, context: &Context) -> Result<()> {
        while self.pending.front().is_some_and(|download| download.mapping.is_answered()) {
            self.receive_oldest(context)?;
        }
        Ok(())
    }

    pub(super) fn receive_all(&mut self, context: &Context) -> Result<()> {
        (0..self.pending.len()).try_for_each(|_| self.receive_oldest(context))
    }

    /// Forgets what is pending, and clears the ring.
    pub(super) fn wipe(&mut self, commands: &mut Commands) {
        for age in 1..=self.pending.drain(..).count() {
            self.ring[(self.started - age) % DEPTH].unmap();
        }
        for staging in self.ring.drain(..) {
            commands.encoder().clear_buffer(&staging, 0, None);
        }
    }

    fn receive_oldest(&mut self, context: &Context) -> Result<()> {
        let Some(download) = self.pending.pop_front() else { return Ok(()) };
        let Download { mapping, batch, blocks, transfer, purpose } = download;
        let staging = &self.ring[(self.started - self.pending.len() - 1) % DEPTH];
        context.device.wait_mapped(mapping, context.limits.deadline)?;
        let view = staging.get_mapped_range(..).map_err(|it| context.device.fail(it))?;

        let bytes = transfer.stripe_bytes();
        let mut stripes: Vec<_> = (0..batch.stripes).map(|n| &view[n * bytes..][..bytes]).collect();
        let already_packed = transfer.blocks.len() == blocks && transfer.is_unpadded(batch.len);
        if !already_packed {
            let packed = self.scratch.shares(batch.stripes, blocks * batch.len);
            for (stripe, packed) in stripes.iter_mut().zip(packed) {
                for (span, at) in transfer.spans(batch.len) {
                    packed[span.clone()].copy_from_slice(&stripe[at..at + span.len()]);
                }
                *stripe = packed;
            }
        }
        let outcome = purpose.map_or(Ok(()), |purpose| self.receiver.receive(purpose, stripes));
        drop(view);
        staging.unmap();
        outcome
    }
}

/// Starts the items in order, on the back end's threads.
pub(super) fn in_parallel<T: Send>(
    context: &Context,
    items: Vec<T>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let (count, items) = (items.len(), Mutex::new(items.into_iter()));
    let next = || locked(&items).next();
    context.threads.run(count, |failed| {
        while !failed.load(Ordering::Relaxed)
            && let Some(item) = next()
        {
            work(item)?;
        }
        Ok(())
    })
}
