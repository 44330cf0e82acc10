//! Slots that stay on the device from one job to the next.
//!
//! Whole stripes are kept, since a stripe's slots are read either all or not at all.

use std::ops::Range;
use std::sync::Arc;

use wgpu::Buffer;

use super::batches::{Batches, Shared};
use super::commands::Commands;
use super::context::Context;
use super::layout::{BATCH_STRIPES, Batch, Region, padded, parts};
use super::upload::{Reader, Uploads};
use crate::backend::retained::{Kept, Retained};
use crate::backend::{ContentId, Job, SlotShape, Stripe};
use crate::{Error, Result};

/// Consecutive stripes of one block length. Each *page* holds some slots of all of them.
pub(super) struct KeptStripes {
    stripes: Range<u64>,
    len: usize,
    shape: SlotShape,
    page_slots: usize,
    pages: Vec<Buffer>,
}

impl KeptStripes {
    pub(super) fn holds(&self, stripe: &dyn Stripe) -> bool {
        self.stripes.contains(&stripe.index()) && self.len == stripe.block_len()
    }

    /// How many slots from `first` on lie in one page.
    pub(super) fn most_slots(&self, first: usize) -> usize {
        self.page_slots - first % self.page_slots
    }

    /// Slots of one page, for a batch that starts with stripe `index`.
    pub(super) fn region(&self, index: u64, slots: &Range<usize>) -> Region<'_> {
        let page = slots.start / self.page_slots;
        let slot_blocks = self.shape.slot_blocks;
        let stride = self.page_slots.min(self.shape.slots - page * self.page_slots) * slot_blocks;
        let stripe = (index - self.stripes.start) as usize;
        Region {
            buffers: &self.pages[page..=page],
            first: stripe * stride + slots.start % self.page_slots * slot_blocks,
            stride,
            blocks: slots.len() * slot_blocks,
        }
    }

    /// The bytes of its slots, if each block had `len`.
    fn bytes(&self, len: usize) -> u64 {
        (self.stripes.end - self.stripes.start) * stripe_bytes(self.shape, len)
    }
}

fn stripe_bytes(shape: SlotShape, len: usize) -> u64 {
    shape.slots as u64 * shape.slot_blocks as u64 * len as u64
}

/// What is kept of one content.
#[derive(Clone, Default)]
pub(super) struct KeptLibrary {
    /// In ascending order of stripes.
    runs: Vec<Arc<KeptStripes>>,
}

impl Kept for KeptLibrary {
    fn slot_bytes(&self) -> u64 {
        self.runs.iter().map(|kept| kept.bytes(kept.len)).sum()
    }
}

impl KeptLibrary {
    pub(super) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    fn has_shape(&self, shape: SlotShape) -> bool {
        self.runs.iter().all(|kept| kept.shape == shape)
    }

    /// How many of these stripes it has.
    pub(super) fn count_of(&self, stripes: Range<u64>) -> u64 {
        let within = |index: u64| index.clamp(stripes.start, stripes.end);
        self.runs.iter().map(|kept| within(kept.stripes.end) - within(kept.stripes.start)).sum()
    }

    /// With the padding of its blocks.
    fn device_bytes(&self) -> u64 {
        self.runs.iter().map(|kept| kept.bytes(padded(kept.len))).sum()
    }

    pub(super) fn holding(&self, stripe: &dyn Stripe) -> Option<&KeptStripes> {
        let index = self.runs.partition_point(|kept| kept.stripes.end <= stripe.index());
        self.runs.get(index).map(Arc::as_ref).filter(|kept| kept.holds(stripe))
    }

    /// Uploads the stripes after those that it has, until `budget` bytes of the device are in use.
    fn extend(
        &mut self,
        context: &Context,
        shape: SlotShape,
        job: &dyn Job,
        budget: u64,
    ) -> Result<()> {
        let limits = context.limits;
        let pitch = padded(job.block_len());
        if stripe_bytes(shape, pitch) == 0 || shape.slot_blocks * pitch > limits.buffer {
            return Ok(());
        }
        let mut room = budget.saturating_sub(self.device_bytes());
        let first_new = self.runs.last().map_or(0, |kept| kept.stripes.end);

        let capacity = room.min(limits.transfer as u64) as usize;
        let mut uploads = Uploads::new(padded(capacity).max(shape.slot_blocks * pitch));
        let mut commands = Commands::new(context)?;
        let mut stripes = Batches::new(job);
        while let Some(first) = stripes.peek()? {
            let index = first.index();
            let len = first.block_len();
            let bytes = stripe_bytes(shape, padded(len));
            if index < first_new {
                stripes.take(1, |_| true)?;
                continue;
            } else if bytes > room {
                break;
            }
            let most = (room.min(limits.buffer as u64) / bytes).clamp(1, BATCH_STRIPES as u64);
            let held = stripes.take(most as usize, |_| true)?;
            let kept = KeptStripes::new(context, shape, index..index + held.len() as u64, len)?;
            kept.fill(&mut commands, &mut uploads, &held)?;
            room -= kept.bytes(padded(len));
            self.runs.push(Arc::new(kept));
        }
        commands.finish()
    }
}

impl KeptStripes {
    fn new(context: &Context, shape: SlotShape, stripes: Range<u64>, len: usize) -> Result<Self> {
        let slot_bytes = (stripes.end - stripes.start) as usize * shape.slot_blocks * padded(len);
        let page_slots = shape.slots.min(context.limits.buffer / slot_bytes);
        let page = |slots: Range<usize>| context.device.storage(slots.len() * slot_bytes);
        let pages = parts(0..shape.slots, page_slots).map(page).collect::<Result<_>>()?;
        Ok(Self { stripes, len, shape, page_slots, pages })
    }

    fn fill(
        &self,
        commands: &mut Commands,
        uploads: &mut Uploads,
        stripes: &[Shared],
    ) -> Result<()> {
        let batch = Batch { stripes: stripes.len(), len: self.len, width: padded(self.len) };
        for slots in parts(0..self.shape.slots, self.page_slots) {
            let target = (batch, self.region(self.stripes.start, &slots));
            uploads.slots(commands, target, (stripes, slots), Reader::OnlyWrites)?;
        }
        Ok(())
    }
}

/// Every retained library.
#[derive(Default)]
pub(super) struct Residents(Retained<KeptLibrary>);

impl Residents {
    /// Empty if nothing is kept.
    pub(super) fn get(&self, content: Option<ContentId>, shape: SlotShape) -> KeptLibrary {
        let library = content.and_then(|content| self.0.get(content));
        library.filter(|library| library.has_shape(shape)).unwrap_or_default()
    }

    /// A second retain of one content shares what the first kept, and adds to it if its budget is
    /// larger. It all stays until the last release.
    pub(super) fn retain(
        &self,
        context: &Context,
        shape: SlotShape,
        job: &dyn Job,
        budget: u64,
    ) -> Result<u64> {
        let Some(content) = job.content() else { return Ok(0) };
        let mut library = self.0.get(content).unwrap_or_default();
        if !library.has_shape(shape) {
            return Ok(0);
        }
        self.check_room(context, shape, job, budget, &library)?;
        library.extend(context, shape, job, budget)?;
        Ok(self.0.hold(content, &library))
    }

    /// Refuses at once what cannot fit beside a job and whatever else is kept. Many drivers would
    /// take it, and page it in and out for every delivery.
    fn check_room(
        &self,
        context: &Context,
        shape: SlotShape,
        job: &dyn Job,
        budget: u64,
        shared: &KeptLibrary,
    ) -> Result<()> {
        let Some(memory) = context.limits.memory else { return Ok(()) };
        let whole = job.stripes().saturating_mul(stripe_bytes(shape, padded(job.block_len())));
        let wanted = budget.min(whole).saturating_sub(shared.device_bytes());
        let kept = self.0.sum(KeptLibrary::device_bytes);
        let free = memory.saturating_sub(context.limits.job_bytes() + kept);
        if wanted <= free {
            return Ok(());
        }
        let reason = format!(
            "keeping {} MiB of the library exceeds the GPU's memory, which has room for {} MiB",
            wanted.div_ceil(1 << 20),
            free >> 20
        );
        Err(Error::backend(reason).advising("keep less of it there".into()))
    }

    pub(super) fn release(&self, content: ContentId) {
        self.0.release(content);
    }
}
