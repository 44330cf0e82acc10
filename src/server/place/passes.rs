//! Gives a site's library to the maker of caches, keys and digests.

use std::ops::Range;

use crate::backend::ContentId;
use crate::backend::SharedSlots;
use crate::catalog::layout::Part;
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::server::site::Site;
use crate::server::site::reader::SlotReader;
use crate::user::make::holdings::Capacity;
use crate::user::make::key_counts::NewKey;
use crate::user::make::{Digester, Maker, Output, Window, holdings};
use crate::{Result, scheme};

/// One pass makes at most this many caches, which keeps it within a low open-file limit.
const MOST_CACHES: usize = 64;

/// One thing to make.
#[derive(Clone, Copy)]
pub(super) struct Product {
    pub(super) user: u32,
    /// `None` for the coded data of all tiers.
    pub(super) key: Option<NewKey>,
}

/// The parts that a pass for these products reads.
fn parts_for<'a>(site: &'a Site, products: &'a [Product]) -> impl Iterator<Item = &'a Part> {
    let needs =
        |part: &&Part| products.iter().any(|it| it.key.is_none_or(|key| key.tier == part.tier));
    site.catalog().tiers().parts().filter(needs)
}

/// The passes of one call.
pub(super) struct Passes<'a> {
    engine: &'a Engine,
    site: &'a Site,
    monitor: Monitor<'a>,
    /// The products of each pass.
    pub(super) batches: Vec<&'a [Product]>,
    pub(super) work: Work,
}

impl<'a> Passes<'a> {
    /// A pass reads only the tiers that it needs, so keys should come tier by tier.
    pub(super) fn start(
        engine: &'a Engine,
        site: &'a Site,
        products: &'a [Product],
    ) -> Result<Self> {
        let each = site.catalog().tiers().parts().map(|part| Capacity::of(part, engine.ram()));
        let capacity = each.fold(
            Capacity { data: MOST_CACHES, keys: holdings::most_open_keys().max(MOST_CACHES) },
            Capacity::min,
        );
        let batches = capacity.batches(products, |product| product.key.is_some());
        let read = batches.iter().flat_map(|batch| parts_for(site, batch));
        let total = read.map(Part::slots_bytes).fold(0, u64::saturating_add);
        let monitor = Monitor::start(engine, Phase::Place, total)?;
        Ok(Self { engine, site, monitor, batches, work: engine.no_work() })
    }

    /// Makes one batch of the products, each into its output.
    pub(super) fn make(&mut self, batch: &[Product], outputs: &[Output]) -> Result<()> {
        let reader = SlotReader::new(self.site, &self.monitor);
        let maker = Maker::new(self.engine, 0, &self.monitor, outputs, None);
        for part in parts_for(self.site, batch) {
            let window = WholePart { site: self.site, reader: &reader, part };
            maker.add(&window, &*scheme::code(&part.size), &mut self.work)?;
        }
        Ok(())
    }
}

pub(super) fn make_digests(engine: &Engine, site: &Site, digester: &Digester) -> Result<()> {
    let tiers = site.catalog().tiers();
    let monitor = Monitor::start(engine, Phase::Hash, tiers.slots_bytes())?;
    let reader = SlotReader::new(site, &monitor);
    let maker = Maker::new(engine, 0, &monitor, &[], Some(digester));
    for part in tiers.parts() {
        let window = WholePart { site, reader: &reader, part };
        maker.add(&window, &*scheme::code(&part.size), &mut engine.no_work())?;
    }
    Ok(())
}

struct WholePart<'a> {
    site: &'a Site,
    reader: &'a SlotReader<'a>,
    part: &'a Part,
}

impl Window for WholePart<'_> {
    fn part(&self) -> &Part {
        self.part
    }

    fn stripes(&self) -> Range<u64> {
        0..self.part.striping.stripes()
    }

    fn slots(&self) -> Range<usize> {
        0..self.part.size.slots()
    }

    fn read(&self, stripe: u64, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.reader.stripe(self.part, stripe).read(slots, blocks)
    }

    fn borrow(&self, stripe: u64, slot: usize) -> Option<&[u8]> {
        self.reader.stripe(self.part, stripe).lend(slot)
    }

    fn progress(&self, stripe: u64) -> u64 {
        self.reader.stripe(self.part, stripe).slot_bytes() * self.slots().len() as u64
    }

    fn content(&self) -> Option<ContentId> {
        Some(self.site.content(self.part.section))
    }
}
