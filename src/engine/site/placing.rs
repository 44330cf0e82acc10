//! Makes caches and keys from a site's library, many in each pass.

use std::ops::Range;

use super::Site;
use super::reader::{SlotReader, SlotStripe};
use crate::backend::Stripe;
use crate::engine::holdings::{self, Holding};
use crate::engine::job::PartJob;
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::format::body::Address;
use crate::format::records::{BodyWriter, RecordWriter};
use crate::format::{Owner, cache, keys};
use crate::scheme::{self, Secret, Ticket};
use crate::{Result, WriteAt};

/// One pass writes to at most this many files, which keeps it within a low open-file limit.
const MOST_PER_PASS: usize = 64;

/// One thing to make, and where it goes.
pub(in crate::engine) struct Order<'a> {
    pub(in crate::engine) user: u32,
    /// The key's ticket, or `None` for the coded data.
    pub(in crate::engine) key: Option<Ticket>,
    pub(in crate::engine) target: &'a dyn WriteAt,
    pub(in crate::engine) offset: u64,
}

/// An order whose header is written.
struct Started<'a> {
    user: u32,
    /// `None` for a cache.
    secret: Option<Secret>,
    writer: BodyWriter<'a>,
}

/// The passes of one call.
pub(in crate::engine) struct Placing<'a> {
    engine: &'a Engine,
    site: &'a Site,
    monitor: Monitor<'a>,
    batch_size: usize,
    work: Work,
}

impl<'a> Placing<'a> {
    pub(in crate::engine) fn start(
        engine: &'a Engine,
        site: &'a Site,
        orders: usize,
    ) -> Result<Self> {
        let layout = site.catalog().layout();
        let batch_size =
            layout.parts().iter().map(holdings::most_in_a_program).fold(MOST_PER_PASS, usize::min);
        let pass = layout.slot_bytes() * u64::from(layout.slots());
        let monitor = Monitor::start(
            engine,
            Phase::Place,
            pass.saturating_mul(orders.div_ceil(batch_size) as u64),
        )?;
        Ok(Self { engine, site, monitor, batch_size, work: engine.no_work() })
    }

    /// How many orders one pass takes.
    pub(in crate::engine) fn batch_size(&self) -> usize {
        self.batch_size
    }

    pub(in crate::engine) fn make(&mut self, orders: &[Order]) -> Result<()> {
        if orders.is_empty() {
            return Ok(());
        }
        let started: Vec<Started> =
            orders.iter().map(|order| self.begin(order)).collect::<Result<_>>()?;
        let holdings: Vec<Holding> = started
            .iter()
            .map(|it| Holding { user: it.user, secret: it.secret.as_ref() })
            .collect();
        let reader = SlotReader::new(self.site, &self.monitor);
        for (section, part) in self.site.catalog().layout().parts().iter().enumerate() {
            let (code, slots) = (scheme::code(&part.size), 0..part.size.slots());
            let made = holdings::program(part, &*code, &slots, &holdings);
            let open = |stripe| {
                let at = Address { section, stripe, record: 0 };
                let records = |orders: &[usize]| {
                    orders.iter().map(|&order| started[order].writer.record(at)).collect()
                };
                Ok(PlacementStripe {
                    slots: reader.stripe(part, stripe),
                    lanes: records(&made.lanes),
                    keys: records(&made.keys),
                })
            };
            PartJob::new(part, 0..part.striping.stripes(), &self.monitor, &open)
                .of_content(self.site.content(section))
                .run(self.engine, &made.program, &mut self.work)?;
        }
        Ok(())
    }

    fn begin<'o>(&self, order: &Order<'o>) -> Result<Started<'o>> {
        let (catalog, &Order { user, target, offset, .. }) = (self.site.catalog(), order);
        let (owner, layout) = (Owner { placement: catalog.id(), user }, catalog.layout());
        let Some(ticket) = &order.key else {
            return Ok(Started {
                user,
                secret: None,
                writer: cache::start(target, owner, layout)?,
            });
        };
        let secret = layout.masking().draw(|bytes| self.engine.core.entropy.fill(bytes))?;
        let writer = keys::start(target, offset, owner, (ticket, &secret), layout)?;
        Ok(Started { user, secret: Some(secret), writer })
    }

    pub(in crate::engine) fn finish(self) -> Work {
        self.work
    }
}

struct PlacementStripe<'a> {
    slots: SlotStripe<'a>,
    lanes: Vec<RecordWriter<'a>>,
    keys: Vec<RecordWriter<'a>>,
}

impl Stripe for PlacementStripe<'_> {
    fn index(&self) -> u64 {
        self.slots.index
    }

    fn block_len(&self) -> usize {
        self.slots.block_len
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.slots.read(slots, blocks)
    }

    fn borrow_slot(&self, slot: usize) -> Option<&[u8]> {
        self.slots.borrow(slot)
    }

    fn write_lane(&mut self, lane: usize, _slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        self.lanes[lane].write(blocks)
    }

    fn finish(mut self: Box<Self>, output: &[u8]) -> Result<()> {
        if let Some(len) = output.len().checked_div(self.keys.len()) {
            output
                .chunks(len)
                .zip(&mut self.keys)
                .try_for_each(|(key, writer)| writer.write(key))?;
        }
        self.slots.finish()
    }
}
