//! One stripe of a window, on its way into the outputs of one program.

use std::ops::Range;
use std::sync::atomic::Ordering;

use zeroize::Zeroizing;

use super::holdings::HoldingsProgram;
use super::output::{Key, Output};
use super::{Maker, Window, is_last};
use crate::backend::Stripe;
use crate::format::coded_data::DataRecord;
use crate::format::records::RecordWriter;
use crate::sync::locked;
use crate::{Result, field};

/// The outputs that one program makes from a window.
pub(super) struct Batch<'b, 'a> {
    pub(super) maker: &'b Maker<'a>,
    pub(super) window: &'b dyn Window,
    pub(super) outputs: &'b [&'a Output<'a>],
    /// The place of the first among all that take the window.
    pub(super) first: usize,
    pub(super) made: &'b HoldingsProgram,
}

/// A record that has a share for each slot.
pub(super) enum Lane<'a> {
    Written(RecordWriter<'a>),
    Compared(DataRecord<'a>),
}

pub(super) struct MakingStripe<'b, 'a> {
    batch: &'b Batch<'b, 'a>,
    index: u64,
    lanes: Vec<Lane<'a>>,
}

impl<'b, 'a> MakingStripe<'b, 'a> {
    pub(super) fn open(batch: &'b Batch<'b, 'a>, index: u64) -> Self {
        let start = |&output: &usize| {
            let output: &'a Output = batch.outputs[output];
            let at = output.holding().address(batch.window.part(), index);
            match output {
                Output::Data { writer, .. } => Lane::Written(writer.record(at)),
                Output::Comparison(stored) => Lane::Compared(stored.record(at)),
                Output::Key(key) => Lane::Written(key.writer.record(at)),
            }
        };
        let open = locked(&batch.maker.open_lanes).remove(&(index, batch.first));
        let lanes = open.unwrap_or_else(|| batch.made.lanes.iter().map(start).collect());
        Self { batch, index, lanes }
    }

    /// Adds what this window gives to a key. `sum` has room for that.
    fn add_to_key(&self, output: &Output, blocks: &[u8], sum: &mut [u8]) -> Result<()> {
        let window = self.batch.window;
        let at = output.holding().address(window.part(), self.index);
        let Output::Key(Key { writer, sums, .. }) = output else {
            unreachable!("only a key has a secret");
        };
        if window.slots().start == 0 {
            return writer.record(at).write(blocks);
        }
        writer.read_back(sums.expect("a key of several windows is staged"), at, sum)?;
        field::add(sum, blocks);
        writer.record(at).write(sum)
    }
}

impl Stripe for MakingStripe<'_, '_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.batch.window.part().striping.block_len(self.index)
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.batch.window.read(self.index, slots, blocks)
    }

    fn borrow_slot(&self, slot: usize) -> Option<&[u8]> {
        self.batch.window.borrow(self.index, slot)
    }

    fn write_lane(&mut self, lane: usize, _slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        match &mut self.lanes[lane] {
            Lane::Written(record) => record.write(blocks),
            Lane::Compared(record) => {
                let mut stored = vec![0; blocks.len()];
                record.read(&mut stored)?;
                self.batch.maker.differs.fetch_or(stored != blocks, Ordering::Relaxed);
                Ok(())
            }
        }
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        let Batch { maker, window, outputs, first, made } = *self.batch;
        let len = window.part().size.key_blocks * self.block_len();
        let mut sum = Zeroizing::new(vec![0; if window.slots().start > 0 { len } else { 0 }]);
        for (&key, blocks) in made.keys.iter().zip(output.chunks(len.max(1))) {
            self.add_to_key(outputs[key], blocks, &mut sum)?;
        }
        if !is_last(window) {
            locked(&maker.open_lanes).insert((self.index, first), self.lanes);
        }
        maker.monitor.finish_stripe(window.progress(self.index))
    }
}
