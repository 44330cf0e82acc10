//! Runs the programs that make coded data and keys over the windows of one band.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use zeroize::Zeroizing;

use super::window::Window;
use crate::backend::Stripe;
use crate::catalog::layout::Part;
use crate::engine::job::PartJob;
use crate::engine::progress::Monitor;
use crate::engine::{Engine, Work};
use crate::format::body::Address;
use crate::format::coded_data::{CodedData, DataRecord};
use crate::format::records::{BodyWriter, RecordWriter};
use crate::scheme::Code;
use crate::sync::locked;
use crate::user::holdings::{self, Holding, HoldingsProgram};
use crate::{ReadAt, Result, field};

/// Where a holding goes.
pub(super) enum Destination<'a> {
    Data(BodyWriter<'a>),
    /// Coded data that the cache has already, and that must come out the same.
    Comparison(&'a CodedData),
    /// Between a band's windows, a key's own file holds its sum so far.
    Key(BodyWriter<'a>, &'a dyn ReadAt),
}

pub(super) struct Output<'a> {
    pub(super) holding: Holding<'a>,
    /// A key's tier. The coded data is of all tiers.
    pub(super) tier: Option<usize>,
    pub(super) destination: Destination<'a>,
}

/// A holding's record in one stripe. It stays open from a band's first window to its last.
enum Record<'a> {
    Written(RecordWriter<'a>),
    Compared(DataRecord<'a>),
}

pub(super) struct BandCoder<'a> {
    part: &'a Part,
    code: &'a dyn Code,
    stripes: Range<u64>,
    outputs: &'a [&'a Output<'a>],
    /// For each stripe, those of the outputs that have a lane, each with its index.
    records: Vec<Mutex<BTreeMap<usize, Record<'a>>>>,
    differs: AtomicBool,
}

impl<'a> BandCoder<'a> {
    pub(super) fn new(
        part: &'a Part,
        code: &'a dyn Code,
        stripes: Range<u64>,
        outputs: &'a [&'a Output<'a>],
    ) -> Self {
        let records = stripes.clone().map(|_| Mutex::default()).collect();
        Self { part, code, stripes, outputs, records, differs: false.into() }
    }

    /// Whether coded data that was compared came out otherwise.
    pub(super) fn found_a_difference(&self) -> bool {
        self.differs.load(Ordering::Relaxed)
    }

    /// Codes the band's next window into every output.
    pub(super) fn add(
        &self,
        engine: &Engine,
        window: &Window,
        monitor: &Monitor,
        work: &mut Work,
    ) -> Result<()> {
        let most = holdings::most_in_a_program(self.part);
        for (outputs, first) in self.outputs.chunks(most).zip((0..).step_by(most)) {
            let holdings: Vec<Holding> = outputs.iter().map(|output| output.holding).collect();
            let made = holdings::program(self.part, self.code, &window.slots, &holdings);
            if made.lanes.is_empty() && made.keys.is_empty() {
                continue;
            }
            let open = |index| {
                Ok(WindowStripe { coder: self, window, index, made: &made, first, monitor })
            };
            PartJob::new(self.part, self.stripes.clone(), monitor, &open).run(
                engine,
                &made.program,
                work,
            )?;
        }
        Ok(())
    }
}

/// One stripe of a window's slots, and one program's outputs.
struct WindowStripe<'a, 'c> {
    coder: &'a BandCoder<'c>,
    window: &'a Window,
    index: u64,
    made: &'a HoldingsProgram,
    /// The output that is the program's first holding.
    first: usize,
    monitor: &'a Monitor<'a>,
}

impl WindowStripe<'_, '_> {
    fn place_in_band(&self) -> usize {
        (self.index - self.coder.stripes.start) as usize
    }

    fn address(&self, output: usize) -> Address {
        self.coder.outputs[output].holding.address(self.coder.part, self.index)
    }
}

impl Stripe for WindowStripe<'_, '_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.coder.part.striping.block_len(self.index)
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        for (blocks, slot) in blocks.chunks_mut(blocks.len() / slots.len()).zip(slots) {
            blocks.copy_from_slice(self.window.blocks(slot, self.place_in_band()));
        }
        Ok(())
    }

    fn borrow_slot(&self, slot: usize) -> Option<&[u8]> {
        Some(self.window.blocks(slot, self.place_in_band()))
    }

    fn write_lane(&mut self, lane: usize, _slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        let coder = self.coder;
        let output = self.first + self.made.lanes[lane];
        let mut records = locked(&coder.records[self.place_in_band()]);
        let record =
            records.entry(output).or_insert_with(|| match &coder.outputs[output].destination {
                Destination::Data(writer) | Destination::Key(writer, _) => {
                    Record::Written(writer.record(self.address(output)))
                }
                Destination::Comparison(stored) => {
                    Record::Compared(stored.record(self.address(output)))
                }
            });
        match record {
            Record::Written(record) => record.write(blocks),
            Record::Compared(record) => {
                let mut stored = vec![0; blocks.len()];
                record.read(&mut stored)?;
                coder.differs.fetch_or(stored != blocks, Ordering::Relaxed);
                Ok(())
            }
        }
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        let slots = &self.window.slots;
        let len = self.coder.part.size.key_blocks * self.block_len();
        let mut sum = Zeroizing::new(vec![0; if slots.start > 0 { len } else { 0 }]);
        for (&key, mut blocks) in self.made.keys.iter().zip(output.chunks(len.max(1))) {
            let Destination::Key(writer, file) = &self.coder.outputs[self.first + key].destination
            else {
                unreachable!("only a key has a secret");
            };
            let at = self.address(self.first + key);
            if slots.start > 0 {
                writer.read_back(*file, at, &mut sum)?;
                field::add(&mut sum, blocks);
                blocks = &sum;
            }
            writer.record(at).write(blocks)?;
        }
        self.monitor.finish_stripe(0)
    }
}
