//! Takes a job's stripes in batches.

use std::sync::{Arc, Mutex};

use crate::Result;
use crate::backend::{Job, Stripe};
use crate::sync::locked;

/// A stripe whose slots one thread reads while another writes its results.
#[derive(Clone)]
pub(super) struct Shared<'a>(Arc<Mutex<Option<Box<dyn Stripe + 'a>>>>);

impl Shared<'_> {
    pub(super) fn with(&self, action: impl FnOnce(&mut dyn Stripe) -> Result<()>) -> Result<()> {
        action(locked(&self.0).as_deref_mut().expect("finishing is a stripe's last use"))
    }

    pub(super) fn finish(&self, output: &[u8]) -> Result<()> {
        locked(&self.0).take().expect("a stripe is finished once").finish(output)
    }
}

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
    pub(super) fn take(
        &mut self,
        most: usize,
        belongs: impl Fn(&dyn Stripe) -> bool,
    ) -> Result<Vec<Shared<'a>>> {
        let mut batch = Vec::new();
        let mut expected = None;
        while batch.len() < most
            && let Some(stripe) = self.peek()?
            && belongs(stripe)
            && expected.is_none_or(|expected| expected == (stripe.index(), stripe.block_len()))
        {
            expected = Some((stripe.index() + 1, stripe.block_len()));
            batch.push(Shared(Arc::new(Mutex::new(self.ahead.take()))));
        }
        Ok(batch)
    }
}
