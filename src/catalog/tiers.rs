//! The tiers of a placement: sets of slots that each have their own size, keys and rounds.

use std::ops::Deref;

use super::layout::{Layout, Part};
use crate::scheme::{Dimensions, Scheme, System};
use crate::{Advice, Error, Result, limits};

/// A placement's tiers, as a slice of their [`Layout`]s. Most placements have one.
///
/// A request shows its tier, and hides which of that tier's files it is for. Pinned files, if
/// there are any, make up the last tier.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
pub struct Tiers(Vec<Layout>);

/// All that an update can change of a tier.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct TierSize {
    pub(crate) slots: u32,
    pub(crate) slot_bytes: u64,
    /// That of its first part.
    pub(crate) block_bytes: u32,
}

impl TierSize {
    pub(crate) fn of(layout: &Layout) -> Self {
        let block_bytes = layout.parts()[0].striping.block;
        Self { slots: layout.slots(), slot_bytes: layout.slot_bytes(), block_bytes }
    }
}

impl Tiers {
    /// One tier, in the formats of version 1.
    pub(crate) fn single(layout: Layout) -> Self {
        Self(vec![layout])
    }

    /// Tiers in the formats of version 2. Their slots and parts are numbered on from each other.
    pub(crate) fn new(mut layouts: Vec<Layout>) -> Result<Self> {
        limits::TIERS.check(layouts.len() as u64, "use fewer")?;
        let Some((last, others)) = layouts.split_last() else {
            return Err(Error::invalid("a placement has no tiers"));
        };
        let alike =
            |layout: &Layout| System { slots: last.slots(), ..layout.system } == last.system;
        if others.iter().any(|layout| layout.is_pinned() || !alike(layout)) {
            return Err(Error::invalid("the tiers do not go together"));
        }
        let mut slots = 0u64;
        let mut sections = 0;
        for (tier, layout) in layouts.iter_mut().enumerate() {
            layout.number(tier, slots as u32, sections);
            slots += u64::from(layout.slots());
            sections += layout.parts().len();
            limits::SLOTS.check(slots, Advice::LargerSlots)?;
        }
        let tiers = Self(layouts);
        limits::LIBRARY_BYTES.check(tiers.slots_bytes(), "split the library")?;
        Ok(tiers)
    }

    pub(crate) fn sizes(&self) -> Vec<TierSize> {
        self.iter().map(TierSize::of).collect()
    }

    /// These tiers with more slots. The pinned one gains bytes instead, and may be new.
    pub(crate) fn grown(&self, sizes: &[TierSize]) -> Result<Self> {
        let tiered = self[0].tiered;
        let system = self[0].system;
        let pinned = |size: &TierSize| {
            let whole =
                Dimensions::new(System { slots: size.slots, ..system }, Scheme::BASELINE, 1)?;
            let share = (whole, size.slot_bytes, size.block_bytes.into());
            Layout::with_blocks([share].into_iter())?.into_pinned()
        };
        let grow = |(tier, size): (usize, &TierSize)| {
            let Some(layout) = self.get(tier).filter(|layout| !layout.is_pinned()) else {
                return pinned(size);
            };
            let system = System { slots: size.slots, ..system };
            let share = |part: &Part| {
                let size = Dimensions::new(system, part.scheme(), part.t())?;
                Ok((size, part.bytes(), part.striping.block.into()))
            };
            Layout::with_blocks(
                layout.parts().iter().map(share).collect::<Result<Vec<_>>>()?.into_iter(),
            )
        };
        let layouts: Vec<Layout> = sizes.iter().enumerate().map(grow).collect::<Result<_>>()?;
        let grown = match &layouts[..] {
            [only] if !tiered => Self::single(only.clone()),
            _ => Self::new(layouts)?,
        };
        let grows = |(old, new): (TierSize, &TierSize)| {
            old.slots <= new.slots
                && old.slot_bytes <= new.slot_bytes
                && old.block_bytes == new.block_bytes
        };
        let sound = grown.sizes() == sizes
            && grown[0].tiered == tiered
            && sizes.len() >= self.len()
            && self.sizes().into_iter().zip(sizes).all(grows);
        if sound { Ok(grown) } else { Err(Error::invalid("the tiers cannot change in that way")) }
    }

    /// The size of the pinned tier's slot, or 0.
    pub(crate) fn pinned_bytes(&self) -> u64 {
        self.iter().filter(|layout| layout.is_pinned()).map(Layout::slot_bytes).sum()
    }

    /// Whether a request for some file spends a key.
    pub fn needs_keys(&self) -> bool {
        self.with_keys().next().is_some()
    }

    /// The tiers whose requests spend keys.
    pub(crate) fn with_keys(&self) -> impl Iterator<Item = &Layout> + Clone {
        self.iter().filter(|layout| layout.needs_keys())
    }

    /// The parts of all the tiers, in the order of their sections.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Part> + Clone {
        self.iter().flat_map(Layout::parts)
    }

    pub(crate) fn slots(&self) -> u32 {
        self.iter().map(Layout::slots).sum()
    }

    /// The bytes of all the slots, with their padding.
    pub(crate) fn slots_bytes(&self) -> u64 {
        self.iter().map(Layout::slots_bytes).sum()
    }

    /// The tier of a slot. One past them all counts as in the last.
    pub(crate) fn of_slot(&self, slot: u32) -> &Layout {
        &self[self.partition_point(|layout| layout.first_slot() <= slot) - 1]
    }
}

impl Deref for Tiers {
    type Target = [Layout];

    fn deref(&self) -> &[Layout] {
        &self.0
    }
}
