//! Hands a range of one part's stripes to a back end.

use std::ops::Range;
use std::sync::Mutex;

use super::progress::Monitor;
use super::{Engine, Work};
use crate::backend::{ContentId, Job, Stripe};
use crate::catalog::layout::Part;
use crate::program::Program;
use crate::sync::locked;
use crate::{Error, Result};

/// Opens a stripe. Calls come one at a time and in order, so it can read a stream. A stripe that
/// is finished must say so with [`Monitor::finish_stripe`].
type Open<'a, S> = &'a (dyn Fn(u64) -> Result<S> + Sync);

pub(crate) struct PartJob<'a, S> {
    part: &'a Part,
    stripes: Range<u64>,
    waiting: Mutex<Range<u64>>,
    monitor: &'a Monitor<'a>,
    content: Option<ContentId>,
    held_blocks: u64,
    open: Open<'a, S>,
}

impl<'a, S: Stripe> PartJob<'a, S> {
    pub(crate) fn new(
        part: &'a Part,
        stripes: Range<u64>,
        monitor: &'a Monitor<'a>,
        open: Open<'a, S>,
    ) -> Self {
        let waiting = Mutex::new(stripes.clone());
        Self { part, stripes, waiting, monitor, content: None, held_blocks: 0, open }
    }

    /// Lets a back end use the slots that it has retained.
    pub(crate) fn of_content(self, content: Option<ContentId>) -> Self {
        Self { content, ..self }
    }

    /// Each open stripe keeps so many blocks of its own.
    pub(crate) fn holding(self, held_blocks: u64) -> Self {
        Self { held_blocks, ..self }
    }

    pub(crate) fn run(&self, engine: &Engine, program: &Program, work: &mut Work) -> Result<()> {
        let blocks = (program.slots() * program.slot_blocks() + program.loaded_blocks()) as u64;
        work.input_bytes += blocks * self.part.striping.columns(&self.stripes);
        let finished_before = self.monitor.finished_stripes();
        engine.run(program, self, work)?;
        if self.monitor.finished_stripes() - finished_before < self.stripes() {
            let reason = format!("the {} back end left stripes undone", work.backend);
            return Err(Error::backend(reason));
        }
        Ok(())
    }
}

impl<S: Stripe> Job for PartJob<'_, S> {
    fn stripes(&self) -> u64 {
        self.stripes.end - self.stripes.start
    }

    fn first_index(&self) -> u64 {
        self.stripes.start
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
        let stripe = (self.open)(index)?;
        *waiting = rest;
        Ok(Some(Box::new(stripe)))
    }
}
