//! The free room in a tier's slots.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::catalog::Extent;

/// Slots count from the tier's first.
pub(crate) struct FreeSpace {
    pub(crate) slot_bytes: u64,
    pub(crate) slots: u32,
    /// Whether a file that takes any of a slot takes all of it.
    one_per_slot: bool,
    /// Each gap as its length, slot and offset, and again as its slot, length and offset.
    by_length: BTreeSet<(u64, u32, u64)>,
    by_slot: BTreeSet<(u32, u64, u64)>,
}

impl FreeSpace {
    pub(crate) fn around(
        mut taken: Vec<(u32, Range<u64>)>,
        (slots, slot_bytes): (u32, u64),
        one_per_slot: bool,
    ) -> Self {
        let mut room = Self {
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
                room.release(slot, free..bytes.start);
                free = bytes.end;
            }
            room.release(slot, free..slot_bytes);
        }
        room
    }

    /// FreeSpace for a file, in the tightest gaps that hold its extents, or else in new slots.
    pub(crate) fn take(&mut self, bytes: u64) -> Vec<Extent> {
        let starts =
            (0..bytes.div_ceil(self.slot_bytes).max(1)).map(|index| index * self.slot_bytes);
        let lengths: Vec<u64> = starts.map(|start| self.slot_bytes.min(bytes - start)).collect();
        lengths.into_iter().map(|len| self.take_extent(len)).collect()
    }

    /// FreeSpace within one slot, if it has any.
    pub(crate) fn take_in(&mut self, slot: u32, len: u64) -> Option<Extent> {
        if len == 0 {
            return Some(Extent { slot, offset: 0 });
        }
        let &(_, gap, offset) = self.by_slot.range((slot, len, 0)..(slot + 1, 0, 0)).next()?;
        self.by_length.remove(&(gap, slot, offset));
        self.by_slot.remove(&(slot, gap, offset));
        self.release(slot, offset + len..offset + gap);
        Some(Extent { slot, offset })
    }

    /// FreeSpace for at most a slot's bytes. An empty file is at the start of the first slot.
    pub(crate) fn take_extent(&mut self, len: u64) -> Extent {
        let tightest = self.by_length.range((len, 0, 0)..).next().map(|&(_, slot, _)| slot);
        let slot = (len == 0).then_some(0).or(tightest).unwrap_or_else(|| {
            self.slots += 1;
            self.release(self.slots - 1, 0..self.slot_bytes);
            self.slots - 1
        });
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
