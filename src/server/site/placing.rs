//! Makes caches and keys from a site's library, many in each pass.

use std::ops::Range;

use super::Site;
use super::reader::{SlotReader, SlotStripe};
use crate::backend::Stripe;
use crate::catalog::layout::Part;
use crate::engine::job::PartJob;
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::format::records::{BodyWriter, RecordWriter};
use crate::format::{Owner, cache, keys};
use crate::scheme::{self, Secret, Ticket};
use crate::user::holdings::{self, Holding};
use crate::{Result, WriteAt};

/// One pass writes to at most this many files, which keeps it within a low open-file limit.
const MOST_PER_PASS: usize = 64;

/// One thing to make.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    pub(crate) user: u32,
    /// A key's tier and ticket, or `None` for the coded data of all tiers.
    pub(crate) key: Option<(usize, Ticket)>,
}

impl Order {
    fn needs(&self, part: &Part) -> bool {
        self.key.is_none_or(|(tier, _)| tier == part.tier)
    }
}

/// An order whose header is written.
struct Started<'a> {
    order: Order,
    secret: Option<Secret>,
    writer: BodyWriter<'a>,
}

/// The passes of one call.
pub(crate) struct Placing<'a> {
    engine: &'a Engine,
    site: &'a Site,
    monitor: Monitor<'a>,
    /// How many orders one pass takes.
    pub(crate) batch_size: usize,
    pub(crate) work: Work,
}

impl<'a> Placing<'a> {
    /// A pass reads only the tiers that its orders need, so keys should come tier by tier.
    pub(crate) fn start(engine: &'a Engine, site: &'a Site, orders: &[Order]) -> Result<Self> {
        let parts = site.catalog().tiers().parts();
        let batch_size =
            parts.clone().map(holdings::most_in_a_program).fold(MOST_PER_PASS, usize::min);
        let read = orders.chunks(batch_size).flat_map(|batch| {
            parts.clone().filter(|part| batch.iter().any(|order| order.needs(part)))
        });
        let total = read.map(Part::slots_bytes).fold(0, u64::saturating_add);
        let monitor = Monitor::start(engine, Phase::Place, total)?;
        Ok(Self { engine, site, monitor, batch_size, work: engine.no_work() })
    }

    /// Makes a batch of orders in one pass, each into its target from an offset on.
    pub(crate) fn make<'t>(
        &mut self,
        batch: impl IntoIterator<Item = (Order, &'t dyn WriteAt, u64)>,
    ) -> Result<()> {
        let started =
            batch.into_iter().map(|(order, target, offset)| self.begin(order, target, offset));
        let started: Vec<Started> = started.collect::<Result<_>>()?;
        let reader = SlotReader::new(self.site, &self.monitor);
        for part in self.site.catalog().tiers().parts() {
            let started: Vec<&Started> = started.iter().filter(|it| it.order.needs(part)).collect();
            if started.is_empty() {
                continue;
            }
            let holdings: Vec<Holding> = started
                .iter()
                .map(|it| Holding { user: it.order.user, secret: it.secret.as_ref() })
                .collect();
            let code = scheme::code(&part.size);
            let slots = 0..part.size.slots();
            let made = holdings::program(part, &*code, &slots, &holdings);
            let open = |stripe| {
                let record = |&index: &usize| {
                    started[index].writer.record(holdings[index].address(part, stripe))
                };
                let [lanes, keys] =
                    [&made.lanes, &made.keys].map(|it| it.iter().map(record).collect());
                Ok(PlacementStripe { slots: reader.stripe(part, stripe), lanes, keys })
            };
            PartJob::new(part, 0..part.striping.stripes(), &self.monitor, &open)
                .of_content(self.site.content(part.section))
                .run(self.engine, &made.program, &mut self.work)?;
        }
        Ok(())
    }

    fn begin<'t>(&self, order: Order, target: &'t dyn WriteAt, offset: u64) -> Result<Started<'t>> {
        let catalog = self.site.catalog();
        let owner = Owner { placement: catalog.id(), user: order.user };
        let tiers = catalog.tiers();
        let Some((tier, ticket)) = &order.key else {
            return Ok(Started {
                order,
                secret: None,
                writer: cache::start(target, owner, tiers)?,
            });
        };
        let secret = tiers[*tier].masking().draw(|bytes| self.engine.core.entropy.fill(bytes))?;
        let writer = keys::start(target, offset, owner, (ticket, &secret), &tiers[*tier])?;
        Ok(Started { order, secret: Some(secret), writer })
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
            for (key, writer) in output.chunks(len).zip(&mut self.keys) {
                writer.write(key)?;
            }
        }
        self.slots.finish()
    }
}
