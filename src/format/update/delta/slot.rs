//! What an update adds to one slot.

use std::ops::Range;

use crate::catalog::layout::Part;
use crate::format::ranges::{merged, overlap};
use crate::format::update::UpdateFile;
use crate::{Result, field};

/// Some bytes of a slot, and their offset in the body.
pub(super) type Span = (Range<u64>, u64);

#[derive(Default)]
pub(crate) struct SlotDelta {
    /// It counts from the tier's first.
    pub(crate) slot: usize,
    pub(super) new: Vec<Span>,
    pub(super) old: Vec<Span>,
    /// Whole stripes that are zeroed first.
    pub(super) replaced: Vec<Range<u64>>,
}

impl SlotDelta {
    /// The stripes of a part that it changes.
    pub(crate) fn stripes(&self, part: &Part) -> Vec<Range<u64>> {
        let bytes = self.new.iter().chain(&self.old).map(|(bytes, _)| bytes).chain(&self.replaced);
        merged(bytes.map(|bytes| part.stripes_of(bytes)).collect())
    }

    pub(crate) fn replaces(&self, part: &Part, stripe: u64) -> bool {
        let start = part.span(stripe..stripe + 1).start;
        let next = self.replaced.partition_point(|bytes| bytes.end <= start);
        self.replaced.get(next).is_some_and(|bytes| bytes.contains(&start))
    }

    /// Fills `blocks` with one stripe.
    pub(crate) fn read(
        &self,
        update: &UpdateFile,
        part: &Part,
        stripe: u64,
        blocks: &mut [u8],
    ) -> Result<()> {
        let stripe = part.span(stripe..stripe + 1);
        blocks.fill(0);
        for (within, offset) in clipped(&self.new, &stripe) {
            update.read(&mut blocks[within], offset)?;
        }
        let mut old = Vec::new();
        for (within, offset) in clipped(&self.old, &stripe) {
            old.resize(within.len(), 0);
            update.read(&mut old, offset)?;
            field::add(&mut blocks[within], &old);
        }
        Ok(())
    }
}

/// The shares that sorted spans have in a stripe: where each lies in it, and in the body.
fn clipped(spans: &[Span], stripe: &Range<u64>) -> impl Iterator<Item = (Range<usize>, u64)> {
    let first = spans.partition_point(|(bytes, _)| bytes.end <= stripe.start);
    spans[first..].iter().take_while(|(bytes, _)| bytes.start < stripe.end).map(
        |(bytes, offset)| {
            let Range { start, end } = overlap(bytes, stripe);
            let within = (start - stripe.start) as usize..(end - stripe.start) as usize;
            (within, offset + (start - bytes.start))
        },
    )
}
