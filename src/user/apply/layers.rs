//! Runs a program over the stripes that an update changes, with its layers as the slots.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::backend::Stripe;
use crate::catalog::layout::Part;
use crate::engine::job::PartJob;
use crate::engine::progress::Monitor;
use crate::engine::{Engine, Work};
use crate::format::Owner;
use crate::format::delta::{Delta, Layer};
use crate::format::update::UpdateFile;
use crate::program::Program;
use crate::user::Cache;
use crate::{Catalog, Result};

/// Stripes that the same layers change.
pub(super) struct Segment {
    pub(super) stripes: Range<u64>,
    /// Places among the layers that were given. There may be none.
    pub(super) layers: Vec<usize>,
}

/// All of a part's stripes, in order.
pub(super) fn segments<'a>(
    part: &Part,
    layers: impl IntoIterator<Item = &'a Layer>,
) -> Vec<Segment> {
    let mut edges = BTreeMap::from([(part.striping.stripes(), Vec::new())]);
    for (index, layer) in layers.into_iter().enumerate() {
        for edge in layer.stripes(part).into_iter().flat_map(|run| [run.start, run.end]) {
            edges.entry(edge).or_default().push(index);
        }
    }
    let mut segments = Vec::new();
    let mut active = BTreeSet::new();
    let mut start = 0;
    for (end, layers) in edges {
        if start < end {
            segments
                .push(Segment { stripes: start..end, layers: active.iter().copied().collect() });
        }
        for layer in layers {
            if !active.remove(&layer) {
                active.insert(layer);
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
        (part, stripes): (&Part, Range<u64>),
        layers: &[&Layer],
        program: &Program,
        sink: Sink,
        work: &mut Work,
    ) -> Result<()> {
        let open = |index| Ok(LayerStripe { coder: self, part, layers, index, sink });
        PartJob::new(part, stripes, self.monitor, &open).run(self.engine, program, work)
    }
}

struct LayerStripe<'a> {
    coder: &'a Coder<'a>,
    part: &'a Part,
    layers: &'a [&'a Layer],
    index: u64,
    sink: Sink<'a>,
}

impl Stripe for LayerStripe<'_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.part.striping.block_len(self.index)
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        let each = blocks.chunks_mut(blocks.len() / slots.len());
        for (layer, blocks) in self.layers[slots].iter().zip(each) {
            layer.read(self.coder.update, (self.part, self.index), blocks)?;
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
