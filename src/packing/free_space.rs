//! The free space in a tier's slots.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::catalog::Extent;

/// Slots count from the tier's first.
pub(super) struct FreeSpace {
    pub(super) slot_bytes: u64,
    pub(super) slots: u32,
    /// Whether a file that takes any of a slot takes all of it.
    one_per_slot: bool,
    /// Each gap as its length, slot and offset, and again as its slot, length and offset.
    by_length: BTreeSet<(u64, u32, u64)>,
    by_slot: BTreeSet<(u32, u64, u64)>,
}

impl FreeSpace {
    pub(super) fn around(
        mut taken: Vec<(u32, Range<u64>)>,
        slots: u32,
        slot_bytes: u64,
        one_per_slot: bool,
    ) -> Self {
        let mut space = Self {
            slot_bytes,
            slots,
            one_per_slot,
            by_length: Default::default(),
            by_slot: Default::default(),
        };
        taken.retain(|(_, bytes)| !bytes.is_empty());
        taken.sort_unstable_by_key(|(slot, bytes)| (*slot, bytes.start));
        let mut taken = taken.into_iter().peekable();
        for slot in 0..slots {
            let mut free = 0;
            while let Some((_, bytes)) = taken.next_if(|(other, _)| *other == slot) {
                space.release(slot, free..bytes.start);
                free = bytes.end;
            }
            space.release(slot, free..slot_bytes);
        }
        space
    }

    /// Space for a file, in the tightest gaps that hold its extents, or else in new slots.
    pub(super) fn take(&mut self, bytes: u64) -> Vec<Extent> {
        let starts =
            (0..bytes.div_ceil(self.slot_bytes).max(1)).map(|index| index * self.slot_bytes);
        let lengths: Vec<u64> = starts.map(|start| self.slot_bytes.min(bytes - start)).collect();
        lengths.into_iter().map(|len| self.take_extent(len)).collect()
    }

    /// Space within one slot, if it has any.
    pub(super) fn take_in(&mut self, slot: u32, len: u64) -> Option<Extent> {
        if len == 0 {
            return Some(Extent { slot, offset: 0 });
        }
        let &(_, _, offset) = self.by_slot.range((slot, len, 0)..(slot + 1, 0, 0)).next()?;
        self.take_at(Extent { slot, offset }, len);
        Some(Extent { slot, offset })
    }

    /// Takes these very bytes, and returns whether they were free.
    pub(super) fn take_at(&mut self, Extent { slot, offset }: Extent, len: u64) -> bool {
        let mut gaps = self.by_slot.range((slot, len, 0)..(slot + 1, 0, 0));
        let found = gaps.find(|&&(_, gap, start)| start <= offset && offset + len <= start + gap);
        let Some(&(_, gap, start)) = found else { return false };
        self.by_length.remove(&(gap, slot, start));
        self.by_slot.remove(&(slot, gap, start));
        self.release(slot, start..offset);
        self.release(slot, offset + len..start + gap);
        true
    }

    /// Space for at most a slot's bytes. An empty file is at the start of the first slot.
    pub(super) fn take_extent(&mut self, len: u64) -> Extent {
        let slot = match self.by_length.range((len, 0, 0)..).next() {
            _ if len == 0 => 0,
            Some(&(_, tightest, _)) => tightest,
            None => {
                self.release(self.slots, 0..self.slot_bytes);
                self.slots += 1;
                self.slots - 1
            }
        };
        self.take_in(slot, len).expect("the slot has a gap of that length")
    }

    fn release(&mut self, slot: u32, gap: Range<u64>) {
        let len = gap.end - gap.start;
        if len == self.slot_bytes || (len > 0 && !self.one_per_slot) {
            self.by_length.insert((len, slot, gap.start));
            self.by_slot.insert((slot, len, gap.start));
        }
    }
}
