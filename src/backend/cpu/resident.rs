//! Slots that stay in memory from one job to the next, laid out so that kernels read them in place.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::buffer::Buffer;
use super::kernel::CACHE_LINE;
use super::{Threads, ram};
use crate::Result;
use crate::backend::retained::{Kept, Retained};
use crate::backend::{ContentId, Job, SharedSlots, SlotShape, Stripe};

#[derive(Default)]
pub(super) struct Residents(Retained<FirstStripes>);

type FirstStripes = Arc<[Arc<KeptStripe>]>;

impl Kept for FirstStripes {
    fn slot_bytes(&self) -> u64 {
        self.iter().map(|kept| stripe_bytes(kept.shape, kept.block_len)).sum()
    }
}

pub(super) struct KeptStripe {
    shape: SlotShape,
    block_len: usize,
    bytes: Buffer,
}

impl Residents {
    /// It leaves the process at least a quarter of the memory that it may have.
    pub(super) fn retain(
        &self,
        threads: &Threads,
        shape: SlotShape,
        job: &dyn Job,
        budget: u64,
    ) -> Result<u64> {
        let Some(content) = job.content().filter(|_| job.first_index() == 0) else { return Ok(0) };
        let known = self.0.get(content).unwrap_or_default();
        let taken = self.0.sum(Kept::slot_bytes).saturating_sub(known.slot_bytes());
        let mut room = budget.min((ram::process_limit() / 4 * 3).saturating_sub(taken));

        let mut wanted = Vec::new();
        while let Some(stripe) = job.next()?
            && let Some(rest) = room.checked_sub(stripe_bytes(shape, stripe.block_len()))
        {
            room = rest;
            wanted.push(stripe);
        }
        let new: Vec<OnceLock<_>> =
            wanted.iter().skip(known.len()).map(|_| OnceLock::new()).collect();
        let unread = wanted.into_iter().skip(known.len()).zip(&new);
        threads.for_each(usize::MAX, unread, |(mut stripe, place), (): &mut ()| {
            let kept = KeptStripe::read(shape, &mut *stripe)?;
            place.get_or_init(|| Arc::new(kept));
            Ok(())
        })?;
        let new = new.into_iter().filter_map(OnceLock::into_inner);
        Ok(self.0.hold(content, &known.iter().cloned().chain(new).collect()))
    }

    pub(super) fn release(&self, content: ContentId) {
        self.0.release(content);
    }

    pub(super) fn find(
        &self,
        content: Option<ContentId>,
        shape: SlotShape,
        stripe: &dyn Stripe,
    ) -> Option<Arc<KeptStripe>> {
        let index = usize::try_from(stripe.index()).ok()?;
        let kept = Arc::clone(self.0.get(content?)?.get(index)?);
        (kept.shape == shape && kept.block_len == stripe.block_len()).then_some(kept)
    }
}

fn stripe_bytes(shape: SlotShape, block_len: usize) -> u64 {
    shape.slots as u64 * (shape.slot_blocks * block_len) as u64
}

/// The distance between slots. An odd number of lines spreads them over all the cache's sets.
fn stride(slot_len: usize) -> usize {
    if slot_len < 4096 { slot_len } else { (slot_len.div_ceil(CACHE_LINE) | 1) * CACHE_LINE }
}

impl KeptStripe {
    fn read(shape: SlotShape, stripe: &mut dyn Stripe) -> Result<Self> {
        let block_len = stripe.block_len();
        let slot_len = shape.slot_blocks * block_len;
        let len = shape.slots * stride(slot_len);
        let mut bytes = Buffer::new(len, false);
        for (slot, room) in bytes.bytes(len).chunks_mut(stride(slot_len)).enumerate() {
            stripe.read_slots(slot..slot + 1, &mut room[..slot_len])?;
        }
        Ok(Self { shape, block_len, bytes })
    }

    fn slot(&self, slot: usize) -> &[u8] {
        let slot_len = self.shape.slot_blocks * self.block_len;
        &self.bytes.as_bytes()[slot * stride(slot_len)..][..slot_len]
    }
}

impl SharedSlots for KeptStripe {
    fn read(&self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        for (blocks, slot) in blocks.chunks_mut(blocks.len() / slots.len()).zip(slots) {
            blocks.copy_from_slice(self.slot(slot));
        }
        Ok(())
    }

    fn borrow(&self, slot: usize) -> Option<&[u8]> {
        Some(self.slot(slot))
    }
}
