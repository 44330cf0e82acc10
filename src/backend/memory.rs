//! A job on plain buffers, for small products, self-tests and measurements.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use super::{Backend, ContentId, Job, SharedSlots, Stripe};
use crate::Result;
use crate::program::Program;
use crate::sync::locked;

/// Runs a program on whole blocks of any length, by cutting them into stripes.
pub(crate) struct MemoryJob<'a> {
    program: &'a Program,
    loaded: &'a [&'a [u8]],
    slots: &'a [&'a [u8]],
    len: usize,
    block_len: usize,
    content: Option<ContentId>,
    next: AtomicUsize,
    results: Mutex<Results>,
}

/// Whole output blocks.
#[derive(Clone, PartialEq, Eq, Debug)]
pub(crate) struct Results {
    /// Each slot's lane blocks, one slot after another.
    pub(crate) lanes: Vec<Vec<u8>>,
    pub(crate) output: Vec<Vec<u8>>,
}

impl<'a> MemoryJob<'a> {
    /// `slots` lists each slot's blocks, one slot after another. Every block has `len` bytes, and a
    /// stripe takes `block_len` of them.
    pub(crate) fn new(
        program: &'a Program,
        loaded: &'a [&'a [u8]],
        slots: &'a [&'a [u8]],
        len: usize,
        block_len: usize,
    ) -> Self {
        let results = Results {
            lanes: vec![vec![0; len]; program.slots() * program.lane_blocks()],
            output: vec![vec![0; len]; program.output().len()],
        };
        let next = AtomicUsize::new(0);
        let results = Mutex::new(results);
        Self { program, loaded, slots, len, block_len, content: None, next, results }
    }

    /// Has a back end treat the slots as it does a library's. All such jobs count as one content.
    pub(crate) fn like_a_library(self) -> Self {
        Self { content: Some(ContentId([0; 32])), ..self }
    }

    pub(crate) fn run(self, backend: &dyn Backend) -> Result<Results> {
        backend.run(self.program, &self)?;
        Ok(self.into_results())
    }

    pub(crate) fn into_results(self) -> Results {
        self.results.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Job for MemoryJob<'_> {
    fn stripes(&self) -> u64 {
        self.len.div_ceil(self.block_len) as u64
    }

    fn block_len(&self) -> usize {
        self.block_len
    }

    fn content(&self) -> Option<ContentId> {
        self.content
    }

    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>> {
        let start = self.next.fetch_add(self.block_len, Ordering::Relaxed);
        let columns = start..self.len.min(start + self.block_len);
        Ok((start < self.len).then(|| Box::new(Columns { job: self, columns }) as _))
    }
}

struct Columns<'a> {
    job: &'a MemoryJob<'a>,
    columns: Range<usize>,
}

impl Columns<'_> {
    fn gather(&self, whole: &[&[u8]], blocks: &mut [u8]) {
        for (block, whole) in blocks.chunks_mut(self.columns.len()).zip(whole) {
            block.copy_from_slice(&whole[self.columns.clone()]);
        }
    }

    fn scatter(&self, blocks: &[u8], pick: impl FnOnce(&mut Results) -> &mut [Vec<u8>]) {
        let mut results = locked(&self.job.results);
        for (block, whole) in blocks.chunks(self.columns.len()).zip(pick(&mut results)) {
            whole[self.columns.clone()].copy_from_slice(block);
        }
    }
}

impl SharedSlots for Columns<'_> {
    fn read(&self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.gather(&self.job.slots[slots.start * self.job.program.slot_blocks()..], blocks);
        Ok(())
    }

    /// Only a single block lies in one piece.
    fn borrow(&self, slot: usize) -> Option<&[u8]> {
        (self.job.program.slot_blocks() == 1).then(|| &self.job.slots[slot][self.columns.clone()])
    }
}

impl Stripe for Columns<'_> {
    fn index(&self) -> u64 {
        (self.columns.start / self.job.block_len) as u64
    }

    fn block_len(&self) -> usize {
        self.columns.len()
    }

    fn load(&mut self, blocks: &mut [u8]) -> Result<()> {
        self.gather(self.job.loaded, blocks);
        Ok(())
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.read(slots, blocks)
    }

    fn shared_slots(&self) -> Option<&dyn SharedSlots> {
        Some(self)
    }

    fn write_lane(&mut self, lane: usize, slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        let program = self.job.program;
        let lane = &program.lanes()[lane];
        for (slot, blocks) in slots.zip(blocks.chunks(lane.len() * self.columns.len())) {
            let first = slot * program.lane_blocks() + lane.start;
            self.scatter(blocks, |results| &mut results.lanes[first..]);
        }
        Ok(())
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        self.scatter(output, |results| &mut results.output);
        Ok(())
    }
}

/// Runs `program` on seeded random bytes. Equal arguments must give equal results on any back end.
#[cfg(test)]
pub(crate) fn run_on_random_bytes(
    backend: &dyn Backend,
    program: &Program,
    len: usize,
    block_len: usize,
) -> Result<Results> {
    let count = program.loaded_blocks() + program.slots() * program.slot_blocks();
    let bytes = crate::testing::Random::new(len as u64).bytes(count * len);
    let blocks: Vec<&[u8]> = (0..count).map(|block| &bytes[block * len..][..len]).collect();
    let (loaded, slots) = blocks.split_at(program.loaded_blocks());
    MemoryJob::new(program, loaded, slots, len, block_len).run(backend)
}
