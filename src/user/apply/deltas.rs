//! Runs a program over the stripes that an update changes, with its deltas as the slots.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::backend::Stripe;
use crate::catalog::layout::Part;
use crate::engine::job::PartJob;
use crate::engine::progress::Monitor;
use crate::engine::{Engine, Work};
use crate::format::Owner;
use crate::format::update::UpdateFile;
use crate::format::update::delta::{Delta, SlotDelta};
use crate::program::Program;
use crate::user::Cache;
use crate::{Catalog, Result};

/// Stripes that the same deltas change.
pub(super) struct Segment {
    pub(super) stripes: Range<u64>,
    /// Places among the deltas that were given. There may be none.
    pub(super) deltas: Vec<usize>,
}

/// All of a part's stripes, in order.
pub(super) fn segments<'a>(
    part: &Part,
    deltas: impl IntoIterator<Item = &'a SlotDelta>,
) -> Vec<Segment> {
    let mut edges = BTreeMap::from([(part.striping.stripes(), Vec::new())]);
    for (index, change) in deltas.into_iter().enumerate() {
        for edge in change.stripes(part).into_iter().flat_map(|run| [run.start, run.end]) {
            edges.entry(edge).or_default().push(index);
        }
    }
    let mut segments = Vec::new();
    let mut active = BTreeSet::new();
    let mut start = 0;
    for (end, deltas) in edges {
        if start < end {
            segments
                .push(Segment { stripes: start..end, deltas: active.iter().copied().collect() });
        }
        for change in deltas {
            if !active.remove(&change) {
                active.insert(change);
            }
        }
        start = end;
    }
    segments
}

/// What every step of applying an update works with.
pub(super) struct Coder<'a> {
    pub(super) engine: &'a Engine,
    pub(super) update: &'a UpdateFile,
    pub(super) delta: &'a Delta,
    /// It is still in the old edition.
    pub(super) cache: &'a Cache,
    /// That of the new edition.
    pub(super) catalog: &'a Catalog,
    pub(super) monitor: &'a Monitor<'a>,
}

/// Takes a stripe's number, the program's slots that the blocks are of, and the blocks. The
/// program's output comes with no slots.
type Sink<'a> = &'a (dyn Fn(u64, Range<usize>, &[u8]) -> Result<()> + Sync);

impl Coder<'_> {
    pub(super) fn owner(&self) -> Owner {
        Owner { placement: self.catalog.id(), user: self.cache.user() }
    }

    pub(super) fn run(
        &self,
        part: &Part,
        stripes: Range<u64>,
        deltas: &[&SlotDelta],
        program: &Program,
        sink: Sink,
        work: &mut Work,
    ) -> Result<()> {
        let open = |index| Ok(DeltaStripe { coder: self, part, deltas, index, sink });
        PartJob::new(part, stripes, self.monitor, &open).run(self.engine, program, work)
    }
}

struct DeltaStripe<'a> {
    coder: &'a Coder<'a>,
    part: &'a Part,
    deltas: &'a [&'a SlotDelta],
    index: u64,
    sink: Sink<'a>,
}

impl Stripe for DeltaStripe<'_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.part.striping.block_len(self.index)
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        let each = blocks.chunks_mut(blocks.len() / slots.len());
        for (change, blocks) in self.deltas[slots].iter().zip(each) {
            change.read(self.coder.update, self.part, self.index, blocks)?;
        }
        Ok(())
    }

    fn write_lane(&mut self, _lane: usize, slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        (self.sink)(self.index, slots, blocks)
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        if !output.is_empty() {
            (self.sink)(self.index, 0..0, output)?;
        }
        self.coder.monitor.finish_stripe(0)
    }
}
