//! Takes a job's stripes in batches.

use crate::Result;
use crate::backend::{Job, Stripe};

pub(super) type Held<'a> = Vec<Box<dyn Stripe + 'a>>;

pub(super) struct Batches<'a> {
    job: &'a dyn Job,
    ahead: Option<Box<dyn Stripe + 'a>>,
}

impl<'a> Batches<'a> {
    pub(super) fn new(job: &'a dyn Job) -> Self {
        Self { job, ahead: None }
    }

    /// The stripe that the next batch starts with.
    pub(super) fn peek(&mut self) -> Result<Option<&dyn Stripe>> {
        if self.ahead.is_none() {
            self.ahead = self.job.next()?;
        }
        Ok(self.ahead.as_deref())
    }

    /// Up to `most` consecutive stripes of one block length, each of which `belongs`.
    pub(super) fn batch(
        &mut self,
        most: usize,
        belongs: impl Fn(&dyn Stripe) -> bool,
    ) -> Result<Held<'a>> {
        let mut batch = Held::new();
        while batch.len() < most
            && let Some(stripe) = self.peek()?
            && belongs(stripe)
            && batch.last().is_none_or(|last| {
                (last.index() + 1, last.block_len()) == (stripe.index(), stripe.block_len())
            })
        {
            batch.extend(self.ahead.take());
        }
        Ok(batch)
    }
}
