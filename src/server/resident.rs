//! Keeps a library on a graphics card between deliveries.

use std::ops::Range;

use super::Site;
use super::site::reader::{SlotReader, SlotStripe};
use crate::Result;
use crate::backend::{ContentId, SlotShape, Stripe};
use crate::engine::Engine;
use crate::engine::job::PartJob;
use crate::engine::progress::{Monitor, Phase};

/// A library's place in an adapter's memory. Dropping it frees that memory.
#[derive(Debug)]
#[must_use = "dropping it takes the library off the device"]
pub struct Resident {
    engine: Engine,
    contents: Vec<ContentId>,
    bytes: u64,
}

impl Resident {
    /// How much of the library is on the device.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        if let Some(card) = self.engine.core.choice.opened_card() {
            for &content in &self.contents {
                card.release(content);
            }
        }
    }
}

impl Engine {
    /// Uploads up to `budget` bytes of a site's library to the graphics adapter. While the result
    /// lives, this engine and its clones read and upload only the rest of the library.
    ///
    /// It is an error if that much of the library does not fit in the adapter's memory.
    ///
    /// An engine that works on the CPU keeps nothing. Give it a library in memory instead, which
    /// its kernels read in place.
    pub fn retain(&self, site: &Site, budget: u64) -> Result<Resident> {
        let mut resident = Resident { engine: self.clone(), contents: Vec::new(), bytes: 0 };
        let Some(card) = self.core.choice.card_to_retain_on(&self.core.cpu) else {
            return Ok(resident);
        };
        site.reading(self, || {
            let tiers = site.catalog().tiers();
            let total = budget.min(tiers.slots_bytes());
            let monitor = Monitor::start(self, Phase::Upload, total)?;
            let reader = SlotReader::new(site, &monitor);
            for part in tiers.parts().filter(|part| !tiers[part.tier].is_pinned()) {
                let open = |stripe| Ok(Upload(reader.stripe(part, stripe)));
                let job = PartJob::new(part, 0..part.striping.stripes(), &monitor, &open)
                    .of_content(Some(site.content(part.section)));
                let shape = SlotShape { slots: part.size.slots(), slot_blocks: part.size.subfiles };
                let kept = card.retain(shape, &job, budget.saturating_sub(resident.bytes))?;
                resident.contents.extend((kept > 0).then(|| site.content(part.section)));
                resident.bytes += kept;
            }
            monitor.advance(total)
        })?;
        Ok(resident)
    }
}

struct Upload<'a>(SlotStripe<'a>);

impl Stripe for Upload<'_> {
    fn index(&self) -> u64 {
        self.0.index
    }

    fn block_len(&self) -> usize {
        self.0.block_len
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.0.read(slots, blocks)
    }

    fn finish(self: Box<Self>, _output: &[u8]) -> Result<()> {
        Ok(())
    }
}
