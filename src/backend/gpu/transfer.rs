//! What uploads and downloads share: how blocks lie in staging buffers, and host memory to spare.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use zeroize::Zeroize;

use super::layout::{Batch, Region, padded, parts};
use super::limits::Limits;
use crate::Result;
use crate::backend::cpu::Threads;
use crate::sync::locked;

/// The staging buffers of one direction: three, or fewer if a stripe needs larger ones. While the
/// device works from one, the host fills or drains another.
pub(super) fn ring_len(limits: &Limits, capacity: usize) -> usize {
    ((7 * limits.transfer / 2) / capacity.max(1)).clamp(1, 3)
}

/// As much of a region as one staging buffer holds: one slice of some stripes' blocks.
pub(super) struct Transfer {
    pub(super) stripes: Range<usize>,
    pub(super) slice: usize,
    columns: Range<usize>,
    blocks: usize,
    /// The bytes of a whole block.
    len: usize,
}

impl Transfer {
    /// Each run of stripes has its slices in turn. `capacity` must hold a slice of one stripe.
    pub(super) fn all(batch: Batch, blocks: usize, capacity: usize) -> impl Iterator<Item = Self> {
        let stripe_bytes = blocks * padded(batch.len.min(batch.width));
        let step = capacity.checked_div(stripe_bytes).unwrap_or(batch.stripes);
        parts(0..batch.stripes, step).flat_map(move |stripes| {
            batch.slices().enumerate().map(move |(slice, columns)| Self {
                stripes: stripes.clone(),
                slice,
                columns,
                blocks,
                len: batch.len,
            })
        })
    }

    pub(super) fn is_last_slice(&self) -> bool {
        self.columns.end == self.len
    }

    /// Whether staged blocks lie as a stripe's packed blocks do.
    pub(super) fn is_packed(&self) -> bool {
        self.columns.len() == self.len && self.pitch() == self.len
    }

    fn pitch(&self) -> usize {
        padded(self.columns.len())
    }

    /// The bytes of one stripe in the staging buffer.
    pub(super) fn staged_bytes(&self) -> usize {
        self.blocks * self.pitch()
    }

    /// The bytes of one stripe's packed blocks.
    pub(super) fn packed_bytes(&self) -> usize {
        self.blocks * self.len
    }

    /// The offset in the staging buffer, the offset in the region's buffer, and the length of each
    /// contiguous run.
    pub(super) fn runs(&self, region: Region) -> impl Iterator<Item = [u64; 3]> {
        let (runs, len) = match self.blocks {
            0 => (0, 0),
            blocks if blocks == region.stride => (1, self.stripes.len() * self.staged_bytes()),
            _ => (self.stripes.len(), self.staged_bytes()),
        };
        (0..runs).map(move |run| {
            let block = region.first + (self.stripes.start + run) * region.stride;
            [run * len, block * self.pitch(), len].map(|bytes| bytes as u64)
        })
    }

    /// Pairs ranges of one stripe's packed blocks with their offsets in its staged bytes.
    pub(super) fn spans(&self) -> impl Iterator<Item = (Range<usize>, usize)> {
        let step = if self.is_packed() { self.blocks.max(1) } else { 1 };
        parts(0..self.blocks, step).map(|blocks| {
            let start = blocks.start * self.len + self.columns.start;
            (start..(blocks.end - 1) * self.len + self.columns.end, blocks.start * self.pitch())
        })
    }
}

/// Host memory for packed blocks. A decoder's would give away its demand, so it is wiped.
#[derive(Default)]
pub(super) struct Scratch(Vec<u64>);

impl Scratch {
    /// A share of `bytes` for each of `count` stripes.
    pub(super) fn shares(&mut self, count: usize, bytes: usize) -> impl Iterator<Item = &mut [u8]> {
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

/// Starts the items in order.
pub(super) fn in_parallel<T: Send>(
    threads: &Threads,
    items: Vec<T>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let count = items.len();
    let items = Mutex::new(items.into_iter());
    let next = || locked(&items).next();
    threads.run(count, |failed| {
        while !failed.load(Ordering::Relaxed)
            && let Some(item) = next()
        {
            work(item)?;
        }
        Ok(())
    })
}
