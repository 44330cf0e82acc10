//! Hands a range of one part's stripes to a back end.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::ordered::Ordered;
use super::progress::Monitor;
use super::{Engine, Work};
use crate::backend::{ContentId, Job, Stripe};
use crate::format::layout::Part;
use crate::program::Program;
use crate::sync::locked;
use crate::{Error, Result};

/// The part of a [`Stripe`] that differs between placing, delivering and decoding.
pub(super) trait Task: Send {
    fn load(&mut self, _blocks: &mut [u8]) -> Result<()> {
        Ok(())
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()>;

    fn borrow_slot(&self, _slot: usize) -> Option<&[u8]> {
        None
    }

    fn write_lane(&mut self, _lane: usize, _blocks: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Returns the bytes of progress that the stripe stands for.
    fn finish(&mut self, output: &[u8]) -> Result<u64>;
}

pub(super) struct Stripes<'a, 'w, T> {
    part: &'a Part,
    count: u64,
    waiting: Mutex<Range<u64>>,
    finished: AtomicU64,
    monitor: &'a Monitor<'a>,
    content: Option<ContentId>,
    held_blocks: u64,
    ordered: Option<&'a Ordered<'w>>,
    /// Makes a stripe's task. Calls come one at a time and in order, so it can read a stream.
    open: &'a (dyn Fn(u64) -> Result<T> + Sync),
}

impl<'a, 'w, T: Task> Stripes<'a, 'w, T> {
    pub(super) fn new(
        part: &'a Part,
        stripes: Range<u64>,
        monitor: &'a Monitor<'a>,
        open: &'a (dyn Fn(u64) -> Result<T> + Sync),
    ) -> Self {
        let (count, waiting, finished) =
            (stripes.end - stripes.start, Mutex::new(stripes), 0.into());
        Self {
            part,
            count,
            waiting,
            finished,
            monitor,
            content: None,
            held_blocks: 0,
            ordered: None,
            open,
        }
    }

    /// Lets a back end use the slots that it has retained.
    pub(super) fn of_content(self, content: ContentId) -> Self {
        Self { content: Some(content), ..self }
    }

    /// Each task keeps so many blocks of its own.
    pub(super) fn holding(self, held_blocks: u64) -> Self {
        Self { held_blocks, ..self }
    }

    /// The tasks write here, so it must learn of any stripe that will never come.
    pub(super) fn writing_to(self, ordered: &'a Ordered<'w>) -> Self {
        Self { ordered: Some(ordered), ..self }
    }

    pub(super) fn run(&self, engine: &Engine, program: &Program, work: &mut Work) -> Result<()> {
        let stripes = locked(&self.waiting).clone();
        let blocks = (program.slots() * program.slot_blocks() + program.loaded_blocks()) as u64;
        work.input_bytes += blocks * self.part.striping.columns(&stripes);
        engine.run(program, self, work)?;
        if self.finished.load(Ordering::Relaxed) < self.count {
            return Err(Error::backend(format!(
                "the {} back end left stripes undone",
                work.backend
            )));
        }
        Ok(())
    }
}

impl<T: Task> Job for Stripes<'_, '_, T> {
    fn stripes(&self) -> u64 {
        self.count
    }

    fn block_len(&self) -> usize {
        self.part.striping.block_len(0)
    }

    fn held_bytes(&self) -> usize {
        self.held_blocks as usize * self.block_len()
    }

    fn content(&self) -> Option<ContentId> {
        self.content
    }

    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>> {
        self.monitor.check()?;
        let mut waiting = locked(&self.waiting);
        // Emptied meanwhile, so that after a failure or a panic here no later stripe goes out.
        let mut rest = std::mem::take(&mut *waiting);
        let Some(index) = rest.next() else { return Ok(None) };
        let task = (self.open)(index)?;
        *waiting = rest;
        Ok(Some(Box::new(Running { job: self, index, task, finished: false })))
    }
}

struct Running<'a, 'w, T> {
    job: &'a Stripes<'a, 'w, T>,
    index: u64,
    task: T,
    finished: bool,
}

impl<T: Task> Stripe for Running<'_, '_, T> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.job.part.striping.block_len(self.index)
    }

    fn load(&mut self, blocks: &mut [u8]) -> Result<()> {
        self.task.load(blocks)
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.job.monitor.check()?;
        self.task.read_slots(slots, blocks)
    }

    fn borrow_slot(&self, slot: usize) -> Option<&[u8]> {
        self.task.borrow_slot(slot)
    }

    fn write_lane(&mut self, lane: usize, _slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        self.task.write_lane(lane, blocks)
    }

    fn finish(mut self: Box<Self>, output: &[u8]) -> Result<()> {
        let progress = self.task.finish(output)?;
        self.finished = true;
        self.job.finished.fetch_add(1, Ordering::Relaxed);
        self.job.monitor.advance(progress)
    }
}

impl<T> Drop for Running<'_, '_, T> {
    fn drop(&mut self) {
        if let (false, Some(ordered)) = (self.finished, self.job.ordered) {
            ordered.abandon();
        }
    }
}
