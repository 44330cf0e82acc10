//! Slots that stay in memory from one job to the next, laid out so that kernels read them in place.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use super::buffer::Buffer;
use super::kernel::CACHE_LINE;
use super::{Threads, ram};
use crate::Result;
use crate::backend::{ContentId, Job, SharedSlots, SlotShape, Stripe};
use crate::sync::locked;

#[derive(Default)]
pub(super) struct Residents(Mutex<HashMap<ContentId, Entry>>);

struct Entry {
    /// The content's first stripes. A running job holds those that it uses, past any release.
    stripes: Vec<Arc<KeptStripe>>,
    holders: usize,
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
        let entries = locked(&self.0);
        let known = entries.get(&content).map_or(Vec::new(), |entry| entry.stripes.clone());
        let others = entries.iter().filter(|&(&id, _)| id != content);
        let taken: u64 = others.map(|(_, entry)| bytes_of(&entry.stripes)).sum();
        drop(entries);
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
        let mut stripes = known;
        stripes.extend(new.into_iter().filter_map(OnceLock::into_inner));
        if stripes.is_empty() {
            return Ok(0);
        }
        let mut entries = locked(&self.0);
        let entry = entries.entry(content).or_insert(Entry { stripes: Vec::new(), holders: 0 });
        if stripes.len() > entry.stripes.len() {
            entry.stripes = stripes;
        }
        entry.holders += 1;
        Ok(bytes_of(&entry.stripes))
    }

    pub(super) fn release(&self, content: ContentId) {
        let mut entries = locked(&self.0);
        let Some(entry) = entries.get_mut(&content) else { return };
        entry.holders -= 1;
        if entry.holders == 0 {
            let freed = entries.remove(&content);
            // Freeing gigabytes takes a while.
            drop(entries);
            drop(freed);
        }
    }

    pub(super) fn find(
        &self,
        content: Option<ContentId>,
        shape: SlotShape,
        stripe: &dyn Stripe,
    ) -> Option<Arc<KeptStripe>> {
        let index = usize::try_from(stripe.index()).ok()?;
        let kept = Arc::clone(locked(&self.0).get(&content?)?.stripes.get(index)?);
        (kept.shape == shape && kept.block_len == stripe.block_len()).then_some(kept)
    }
}

fn stripe_bytes(shape: SlotShape, block_len: usize) -> u64 {
    shape.slots as u64 * (shape.slot_blocks * block_len) as u64
}

fn bytes_of(stripes: &[Arc<KeptStripe>]) -> u64 {
    stripes.iter().map(|kept| stripe_bytes(kept.shape, kept.block_len)).sum()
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
