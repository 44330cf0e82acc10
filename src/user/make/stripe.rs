//! One stripe of a window, on its way into the outputs of one program.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::holdings::HoldingsProgram;
use super::output::{Key, Output};
use super::{Maker, Window, is_last};
use crate::Result;
use crate::backend::{SharedSlots, Stripe};
use crate::format::body::Address;
use crate::format::coded_data::DataRecord;
use crate::format::records::RecordWriter;
use crate::sync::locked;

/// The outputs that one program makes from a window.
pub(super) struct Batch<'b, 'a> {
    pub(super) maker: &'b Maker<'a>,
    pub(super) window: &'b dyn Window,
    pub(super) outputs: &'b [&'a Output<'a>],
    /// Its place among the window's batches.
    pub(super) index: usize,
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
        let open = locked(&batch.maker.open_lanes).remove(&(index, batch.index));
        let lanes = open.unwrap_or_else(|| batch.made.lanes.iter().map(start).collect());
        Self { batch, index, lanes }
    }

    /// The batch's keys, each with the address of its record for this stripe.
    fn keys(&self) -> impl Iterator<Item = (&Key<'a>, Address)> {
        self.batch.made.keys.iter().map(|&index| {
            let output = self.batch.outputs[index];
            let Output::Key(key) = output else { unreachable!("only a key has a secret") };
            (key, output.holding().address(self.batch.window.part(), self.index))
        })
    }

    fn key_len(&self) -> usize {
        (self.batch.window.part().size.key_blocks * self.block_len()).max(1)
    }
}

impl SharedSlots for MakingStripe<'_, '_> {
    fn read(&self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.batch.window.read(self.index, slots, blocks)
    }

    fn borrow(&self, slot: usize) -> Option<&[u8]> {
        self.batch.window.borrow(self.index, slot)
    }
}

impl Stripe for MakingStripe<'_, '_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.batch.window.part().striping.block_len(self.index)
    }

    fn load(&mut self, blocks: &mut [u8]) -> Result<()> {
        for ((key, at), sum) in self.keys().zip(blocks.chunks_mut(self.key_len())) {
            key.writer.read_back(key.sums.expect("a key of several windows is staged"), at, sum)?;
        }
        Ok(())
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.batch.window.read(self.index, slots, blocks)
    }

    fn shared_slots(&self) -> Option<&dyn SharedSlots> {
        Some(self)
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
        let Batch { maker, window, index: batch, .. } = *self.batch;
        for ((key, at), sum) in self.keys().zip(output.chunks(self.key_len())) {
            if is_last(window) {
                key.writer.record(at).write(sum)?;
            } else {
                key.writer.write_draft(at, sum)?;
            }
        }
        if !is_last(window) {
            locked(&maker.open_lanes).insert((self.index, batch), self.lanes);
        }
        maker.monitor.finish_stripe(window.progress(self.index))
    }
}
