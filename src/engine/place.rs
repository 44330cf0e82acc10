//! Makes caches and keys. One pass over the library makes many of them.

use std::ops::Range;
use std::sync::Mutex;

use zeroize::Zeroizing;

use super::job::PartJob;
use super::progress::{Monitor, Phase};
use super::site::reader::{SlotReader, SlotStripe};
use super::{Cache, Engine, Site, Work};
use crate::backend::Stripe;
use crate::format::body::Address;
use crate::format::keys::{self, Pack};
use crate::format::layout::Part;
use crate::format::records::{BodyWriter, RecordWriter};
use crate::format::{Owner, cache};
use crate::program::{Block, Builder, Program};
use crate::scheme::{self, Holder, Secret, Ticket};
use crate::sync::locked;
use crate::{Error, Result, Source, WriteAt, limits};

/// One pass writes to at most this many files, which keeps it within a low open-file limit.
const MOST_PER_PASS: u64 = 64;
/// And it makes at most this many bytes from each stripe of a slot.
const PASS_BYTES: u64 = 16 << 20;

impl Engine {
    /// Makes a user's cache in memory, with `keys` keys.
    pub fn place(&self, site: &Site, user: u32, keys: u32) -> Result<Cache> {
        let layout = site.catalog().layout();
        limits::KEYS.check(keys.into(), "import more later")?;
        let data = in_memory(cache::ROLE, layout.cache_bytes(), |data| {
            self.write_cache(site, user, data)
        })?;
        let cache =
            Cache::in_memory(site.catalog().clone(), data)?.drawing_from(self.core.entropy.clone());
        if keys > 0 && layout.needs_keys() {
            let bytes =
                layout.key_bytes().saturating_mul(keys.into()).saturating_add(Pack::HEADER_BYTES);
            cache
                .import(in_memory(keys::ROLE, bytes, |pack| self.rekey(site, user, keys, pack))?)?;
        }
        Ok(cache)
    }

    /// Writes a user's coded data, without keys, for [`Cache::create`] or [`Cache::in_memory`].
    /// The bytes are no secret, and are the same each time.
    pub fn write_cache(&self, site: &Site, user: u32, target: &dyn WriteAt) -> Result<Work> {
        site.catalog().layout().system.check_user(user)?;
        site.reading(self, || {
            let mut placing = Placing::start(self, site, 1)?;
            placing.fill(&[Order { user, product: Product::Cache, target, offset: 0 }])?;
            Ok(placing.finish())
        })
    }

    /// Writes a pack of `count` new keys, for [`Cache::import`]. It must reach the user in secret.
    /// Delivery does not need it, so the server should keep no copy.
    pub fn rekey(&self, site: &Site, user: u32, count: u32, target: &dyn WriteAt) -> Result<Work> {
        let layout = site.catalog().layout();
        layout.system.check_user(user)?;
        if !layout.needs_keys() {
            return Err(Error::invalid(
                "this placement uses no keys: its caches serve any number of requests",
            ));
        }
        if count == 0 {
            return Err(Error::invalid("a pack needs at least one key"));
        }
        limits::KEYS.check(count.into(), "make several packs")?;
        limits::LIBRARY_BYTES
            .check(layout.key_bytes().saturating_mul(count.into()), "make fewer keys")?;
        site.reading(self, || {
            let (entropy, owner) =
                (&self.core.entropy, Owner { placement: site.catalog().id(), user });
            Pack { owner, id: entropy.identifier()?, count }.start(target)?;
            let order = |index| {
                let offset = Pack::HEADER_BYTES + u64::from(index) * layout.key_bytes();
                Ok(Order { user, product: Product::Key(entropy.identifier()?), target, offset })
            };
            let orders: Vec<Order> = (0..count).map(order).collect::<Result<_>>()?;
            let mut placing = Placing::start(self, site, orders.len())?;
            orders.chunks(placing.batch_size()).try_for_each(|batch| placing.fill(batch))?;
            Ok(placing.finish())
        })
    }
}

/// Collects `len` bytes in one allocation, which is wiped when its last reader is done.
pub(super) fn in_memory<T>(
    role: &str,
    len: u64,
    write: impl FnOnce(&dyn WriteAt) -> Result<T>,
) -> Result<Source> {
    let mut bytes = Vec::new();
    let reserved = bytes.try_reserve_exact(len.try_into().unwrap_or(usize::MAX));
    reserved.map_err(|error| Error::io("make room for", role, error.into()))?;
    let target = Mutex::new(bytes);
    let written = write(&target);
    let bytes = Zeroizing::new(std::mem::take(&mut *locked(&target)));
    written.map(|_| Source::memory(role, bytes))
}

#[derive(Clone, Copy)]
pub(super) enum Product {
    Cache,
    Key(Ticket),
}

/// One thing to make, and where it goes.
pub(super) struct Order<'a> {
    pub(super) user: u32,
    pub(super) product: Product,
    pub(super) target: &'a dyn WriteAt,
    pub(super) offset: u64,
}

/// An order whose header is written.
struct Started<'a> {
    user: u32,
    /// `None` for a cache.
    secret: Option<Secret>,
    writer: BodyWriter<'a>,
}

/// The passes of one call.
pub(super) struct Placing<'a> {
    engine: &'a Engine,
    site: &'a Site,
    monitor: Monitor<'a>,
    batch_size: usize,
    work: Work,
}

impl<'a> Placing<'a> {
    pub(super) fn start(engine: &'a Engine, site: &'a Site, orders: usize) -> Result<Self> {
        let layout = site.catalog().layout();
        let widest = |part: &Part| {
            (part.size.held + 2 * part.size.subfiles) as u64 * u64::from(part.striping.block)
        };
        let widest = layout.parts().iter().map(widest).max().unwrap_or(1);
        let batch_size = (PASS_BYTES / widest).clamp(1, MOST_PER_PASS) as usize;
        let pass = layout.slot_bytes() * u64::from(layout.slots());
        let monitor = Monitor::start(
            engine,
            Phase::Place,
            pass.saturating_mul(orders.div_ceil(batch_size) as u64),
        )?;
        Ok(Self { engine, site, monitor, batch_size, work: engine.no_work() })
    }

    /// How many orders one pass takes.
    pub(super) fn batch_size(&self) -> usize {
        self.batch_size
    }

    pub(super) fn fill(&mut self, orders: &[Order]) -> Result<()> {
        if orders.is_empty() {
            return Ok(());
        }
        let started: Vec<Started> =
            orders.iter().map(|order| self.begin(order)).collect::<Result<_>>()?;
        let reader = SlotReader::new(self.site, &self.monitor);
        for (section, part) in self.site.catalog().layout().parts().iter().enumerate() {
            let (program, lanes, folded) = program(part, &started);
            let open = |stripe| {
                let at = Address { section, stripe, record: 0 };
                Ok(PlacementStripe {
                    slots: reader.stripe(part, stripe),
                    lanes: lanes.iter().map(|writer| writer.record(at)).collect(),
                    folded: folded.iter().map(|writer| writer.record(at)).collect(),
                })
            };
            PartJob::new(part, 0..part.striping.stripes(), &self.monitor, &open)
                .of_content(self.site.content(section))
                .run(self.engine, &program, &mut self.work)?;
        }
        Ok(())
    }

    fn begin<'o>(&self, order: &Order<'o>) -> Result<Started<'o>> {
        let (catalog, &Order { user, target, offset, .. }) = (self.site.catalog(), order);
        let (owner, layout) = (Owner { placement: catalog.id(), user }, catalog.layout());
        let Product::Key(ticket) = &order.product else {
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

    pub(super) fn finish(self) -> Work {
        self.work
    }
}

type Writers<'a> = Vec<&'a BodyWriter<'a>>;

/// The program for all the orders, those that its lanes go to, and those that share its output.
fn program<'a>(part: &Part, orders: &'a [Started]) -> (Program, Writers<'a>, Writers<'a>) {
    let (size, code) = (&part.size, scheme::code(&part.size));
    let mut builder = Builder::new(size.slots(), size.subfiles, 0);
    let output_blocks =
        orders.iter().filter(|order| order.secret.is_some()).count() * size.key_blocks;
    let first = builder.allocate(output_blocks);
    let (mut lanes, mut folded) = (Vec::new(), Vec::new());
    for Started { user, secret, writer } in orders {
        let holder = match secret {
            None => {
                code.place_cache(&mut builder, *user);
                Holder::Cache
            }
            Some(secret) => {
                code.place_key(
                    &mut builder,
                    first + (folded.len() * size.key_blocks) as Block,
                    *user,
                    secret,
                );
                folded.extend((size.key_blocks > 0).then_some(writer));
                Holder::Key
            }
        };
        lanes.extend((size.holder() == holder && size.held > 0).then_some(writer));
    }
    (builder.finish(first, output_blocks), lanes, folded)
}

struct PlacementStripe<'a> {
    slots: SlotStripe<'a>,
    lanes: Vec<RecordWriter<'a>>,
    folded: Vec<RecordWriter<'a>>,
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
        if let Some(len) = output.len().checked_div(self.folded.len()) {
            output
                .chunks(len)
                .zip(&mut self.folded)
                .try_for_each(|(key, writer)| writer.write(key))?;
        }
        self.slots.finish()
    }
}
