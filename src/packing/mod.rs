//! Packs files of unequal sizes into slots of equal size.
//!
//! The result is part of a placement's identity, so a change here changes what equal settings give.

mod free_space;
pub(crate) mod rearrange;
pub(crate) mod servable;
mod size;
pub(crate) mod units;

use std::cmp::Reverse;

use self::free_space::FreeSpace;
pub(crate) use self::size::Human;
pub use self::size::Size;
use crate::catalog::Extent;
use crate::{Advice, Error, Result, limits};

/// How a library's files go into slots. One request fetches one slot, and every delivery reads all.
#[derive(Clone, Copy, PartialEq, Debug, Default)]
#[non_exhaustive]
pub enum Packing {
    /// Slots are as large as the largest file, and smaller files share them.
    #[default]
    Shared,
    /// Each file has a slot of its own, as in the paper. Any files can then be combined.
    OnePerSlot,
    /// Slots have this size, or the library's if that is less, and larger files span several.
    /// Others can see how many slots a request asks for.
    SlotSize(Size),
}

/// How a library fills its slots.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Survey {
    /// The number of files.
    pub files: usize,
    /// The bytes of all the files.
    pub library_bytes: u64,
    /// N, the number of slots.
    pub slots: u32,
    /// The size of each slot, or with tiers the size of the largest.
    pub slot_bytes: u64,
    /// The slots that the largest file spans. A request for it spends as many keys.
    pub largest_file_slots: u32,
    /// The bytes of the slots that no file fills. They are never stored in the library, but caches
    /// and broadcasts are as large as if they were.
    pub padding_bytes: u64,
    /// Where the padding is over a tenth of the slots: a slot size that has less, and that makes
    /// the average request no dearer.
    pub suggested_slot_bytes: Option<u64>,
}

impl Survey {
    /// The padding as a share of all the slots.
    pub fn padding(&self) -> f64 {
        self.padding_bytes as f64 / (self.padding_bytes + self.library_bytes).max(1) as f64
    }
}

pub(crate) struct Packed {
    pub(crate) survey: Survey,
    /// For each file.
    pub(crate) extents: Vec<Vec<Extent>>,
}

/// The bytes of a library, if they are within the limit.
pub(crate) fn total(sizes: impl Iterator<Item = u64>) -> Result<u64> {
    let total = sizes.fold(0, u64::saturating_add);
    limits::LIBRARY_BYTES.check(total, "split the library")?;
    Ok(total)
}

pub(crate) fn pack(sizes: &[u64], packing: Packing) -> Result<Packed> {
    let total = total(sizes.iter().copied())?;
    let largest = sizes.iter().copied().max().unwrap_or(0).max(1);
    match packing {
        Packing::Shared => best_fit(sizes, largest),
        Packing::OnePerSlot => {
            let extents = (0..sizes.len() as u32).map(|slot| vec![Extent { slot, offset: 0 }]);
            Packed::new(sizes, sizes.len() as u64, largest, extents.collect())
        }
        Packing::SlotSize(size) if size.of(total) == 0 => {
            Err(Error::invalid(format!("a slot size of {size} is less than one byte")))
        }
        Packing::SlotSize(size) => best_fit(sizes, size.of(total).min(total.max(1))),
    }
}

impl Packed {
    fn new(sizes: &[u64], slots: u64, slot_bytes: u64, extents: Vec<Vec<Extent>>) -> Result<Self> {
        limits::SLOTS.check(slots, Advice::LargerSlots)?;
        limits::SLOT_BYTES.check(slot_bytes, Advice::SmallerSlots)?;
        limits::LIBRARY_BYTES.check(slots.saturating_mul(slot_bytes), Advice::SmallerSlots)?;
        let library_bytes = sizes.iter().sum();
        let survey = Survey {
            files: sizes.len(),
            library_bytes,
            slots: slots as u32,
            slot_bytes,
            largest_file_slots: extents.iter().map(Vec::len).max().unwrap_or(0) as u32,
            padding_bytes: slots * slot_bytes - library_bytes,
            suggested_slot_bytes: None,
        };
        Ok(Self { survey, extents })
    }
}

/// Files first fill whole slots. What is left of each, largest first, goes where it fits tightest.
pub(crate) fn best_fit(sizes: &[u64], slot_bytes: u64) -> Result<Packed> {
    let whole_slots = |size: &u64| size / slot_bytes;
    let most_extents = sizes.iter().map(|size| size.div_ceil(slot_bytes)).max().unwrap_or(0);
    limits::EXTENTS.check(most_extents, Advice::LargerSlots)?;
    limits::SLOTS.check(sizes.iter().map(whole_slots).sum(), Advice::LargerSlots)?;

    let mut space = FreeSpace::around(Vec::new(), 0, slot_bytes, false);
    let mut extents: Vec<Vec<Extent>> = Vec::with_capacity(sizes.len());
    for size in sizes {
        let mut own = Vec::with_capacity(size.div_ceil(slot_bytes).max(1) as usize);
        own.extend((0..whole_slots(size)).map(|_| space.take_extent(slot_bytes)));
        extents.push(own);
    }

    let mut order: Vec<usize> = (0..sizes.len()).collect();
    order.sort_by_key(|&file| Reverse(sizes[file] % slot_bytes));
    for file in order {
        let rest = sizes[file] % slot_bytes;
        if rest > 0 || sizes[file] == 0 {
            extents[file].push(space.take_extent(rest));
        }
    }
    Packed::new(sizes, space.slots.max(1).into(), slot_bytes, extents)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;

    #[test]
    fn hundreds_of_mixed_files_pad_by_under_a_tenth() {
        let mut random = Random::new(8);
        for _ in 0..20 {
            let uniform: Vec<u64> = (0..300).map(|_| random.below(1 << 24) as u64).collect();
            let skewed: Vec<u64> = uniform.iter().map(|size| size >> random.below(12)).collect();
            for sizes in [uniform, skewed] {
                let survey = pack(&sizes, Packing::Shared).unwrap().survey;
                assert!(survey.padding() < 0.10, "{survey:?}");
            }
        }
    }

    #[test]
    fn large_files_span_slots_and_their_tails_share() {
        let packed = pack(&[25, 0, 4, 10], Packing::SlotSize(Size::Bytes(10))).unwrap();
        let places =
            |extents: &Vec<Extent>| extents.iter().map(|p| (p.slot, p.offset)).collect::<Vec<_>>();
        let expected = [vec![(0, 0), (1, 0), (3, 0)], vec![(0, 0)], vec![(3, 5)], vec![(2, 0)]];
        assert_eq!(packed.extents.iter().map(places).collect::<Vec<_>>(), expected);
        assert_eq!((packed.survey.slots, packed.survey.padding_bytes), (4, 1));
    }
}
