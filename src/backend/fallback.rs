//! Finishes a job on a second back end when the first fails in the middle of it.
//!
//! Starting again would not do: a stream cannot be read twice, nor unwritten. But an open stripe can
//! be read again, so the second back end takes over the open stripes and then the rest of the job.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::{Backend, ContentId, Job, SharedSlots, Stripe};
use crate::program::Program;
use crate::sync::locked;
use crate::{Error, Result};

/// Returns the error of `first`, if `second` had to take over. An error of the job's own, such as
/// damaged input, is no reason for that.
///
/// `first` must finish stripes in order, as one that it drops does not end the waits of others.
pub(crate) fn run(
    [first, second]: [&dyn Backend; 2],
    program: &Program,
    job: &dyn Job,
) -> Result<Option<Error>> {
    let mut job = Resumable {
        job,
        stripes: job.stripes(),
        saving: AtomicBool::new(true),
        saved: Mutex::default(),
        finished: AtomicU64::new(0),
    };
    let Err(error) = first.run(program, &job) else { return Ok(None) };
    if !job.saving.swap(false, Ordering::Relaxed) {
        return Err(error);
    }
    job.stripes -= *job.finished.get_mut();
    second.run(program, &job).map(|()| Some(error))
}

struct Resumable<'a> {
    job: &'a dyn Job,
    /// Those that the current back end is to do.
    stripes: u64,
    /// Whether dropped stripes are saved. It ends when the job itself fails, or changes hands.
    saving: AtomicBool,
    /// By index.
    saved: Mutex<BTreeMap<u64, Open<'a>>>,
    finished: AtomicU64,
}

struct Open<'a> {
    stripe: Box<dyn Stripe + 'a>,
    /// For each lane, the slots that have been written.
    written: Vec<usize>,
}

impl Resumable<'_> {
    fn noting_failure<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|_| self.saving.store(false, Ordering::Relaxed))
    }
}

impl Job for Resumable<'_> {
    fn stripes(&self) -> u64 {
        self.stripes
    }

    fn first_index(&self) -> u64 {
        self.job.first_index() + self.job.stripes() - self.stripes
    }

    fn block_len(&self) -> usize {
        self.job.block_len()
    }

    fn held_bytes(&self) -> usize {
        self.job.held_bytes()
    }

    fn content(&self) -> Option<ContentId> {
        self.job.content()
    }

    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>> {
        let saved = locked(&self.saved).pop_first();
        let open = match saved {
            Some((_, open)) => Some(open),
            None => {
                self.noting_failure(self.job.next())?.map(|stripe| Open { stripe, written: vec![] })
            }
        };
        Ok(open.map(|open| Box::new(Lent { job: self, open: Some(open) }) as _))
    }
}

/// A stripe that returns to its job if it is dropped unfinished.
struct Lent<'j, 'a> {
    job: &'j Resumable<'a>,
    open: Option<Open<'a>>,
}

const OPEN: &str = "only finishing or dropping takes the stripe";

impl<'a> Lent<'_, 'a> {
    fn stripe(&self) -> &dyn Stripe {
        &*self.open.as_ref().expect(OPEN).stripe
    }

    fn with(&mut self, action: impl FnOnce(&mut Open<'a>) -> Result<()>) -> Result<()> {
        self.job.noting_failure(action(self.open.as_mut().expect(OPEN)))
    }
}

impl Stripe for Lent<'_, '_> {
    fn index(&self) -> u64 {
        self.stripe().index()
    }

    fn block_len(&self) -> usize {
        self.stripe().block_len()
    }

    fn load(&mut self, blocks: &mut [u8]) -> Result<()> {
        self.with(|open| open.stripe.load(blocks))
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.with(|open| open.stripe.read_slots(slots, blocks))
    }

    fn shared_slots(&self) -> Option<&dyn SharedSlots> {
        self.stripe().shared_slots()
    }

    /// Skips what the first back end wrote already.
    fn write_lane(&mut self, lane: usize, slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        self.with(|Open { stripe, written }| {
            written.resize(written.len().max(lane + 1), 0);
            let new = written[lane].max(slots.start)..slots.end;
            if new.is_empty() {
                return Ok(());
            }
            written[lane] = new.end;
            let skipped = (new.start - slots.start) * (blocks.len() / slots.len());
            stripe.write_lane(lane, new, &blocks[skipped..])
        })
    }

    fn finish(mut self: Box<Self>, output: &[u8]) -> Result<()> {
        self.job.finished.fetch_add(1, Ordering::Relaxed);
        self.job.noting_failure(self.open.take().expect(OPEN).stripe.finish(output))
    }
}

impl Drop for Lent<'_, '_> {
    fn drop(&mut self) {
        if self.job.saving.load(Ordering::Relaxed)
            && let Some(open) = self.open.take()
        {
            locked(&self.job.saved).insert(open.stripe.index(), open);
        }
    }
}
