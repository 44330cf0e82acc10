//! Keeps a library in memory, or on a graphics card, between deliveries.

use super::Site;
use super::site::reader::SlotReader;
use crate::Result;
use crate::backend::{Backend, ContentId, SlotShape};
use crate::engine::Engine;
use crate::engine::choice::Home;
use crate::engine::job::PartJob;
use crate::engine::progress::{Monitor, Phase};

/// A library's place in an engine's memory, or in its adapter's. Dropping it frees that memory.
#[derive(Debug)]
#[must_use = "dropping it frees the copy of the library"]
pub struct Resident {
    engine: Engine,
    contents: Vec<ContentId>,
    bytes: u64,
    home: Home,
}

impl Resident {
    /// How much of the library is kept.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether it is on a graphics card, and not in the machine's memory.
    pub fn is_on_card(&self) -> bool {
        self.home == Home::Card
    }

    fn holder(&self) -> &dyn Backend {
        let core = &self.engine.core;
        core.choice.backend_at(self.home, &core.cpu)
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        for &content in &self.contents {
            self.holder().release(content);
        }
    }
}

impl Engine {
    /// Copies up to `budget` bytes of a site's library to the graphics adapter, or without one into
    /// memory. While the result lives, this engine and its clones read only the rest of the library
    /// to deliver and to make keys.
    ///
    /// It is an error if that much of the library does not fit in an adapter's memory. The CPU keeps
    /// no more than three quarters of the memory that the process may have, apart from its buffers.
    /// The reference back end keeps nothing.
    pub fn retain(&self, site: &Site, budget: u64) -> Result<Resident> {
        let home = self.core.choice.home(&self.core.cpu);
        let empty = |home| Resident { engine: self.clone(), contents: Vec::new(), bytes: 0, home };
        let Some(mut resident) = home.map(empty) else { return Ok(empty(Home::Memory)) };
        site.reading(self, || {
            let tiers = site.catalog().tiers();
            let total = budget.min(tiers.slots_bytes());
            let monitor = Monitor::start(self, Phase::Upload, total)?;
            let reader = SlotReader::new(site, &monitor);
            for part in tiers.parts().filter(|part| !tiers[part.tier].is_pinned()) {
                let open = |stripe| Ok(reader.stripe(part, stripe));
                let job = PartJob::new(part, 0..part.striping.stripes(), &monitor, &open)
                    .of_content(Some(site.content(part.section)));
                let shape = SlotShape { slots: part.size.slots(), slot_blocks: part.size.subfiles };
                let room = budget.saturating_sub(resident.bytes);
                let kept = resident.holder().retain(shape, &job, room)?;
                if kept > 0 {
                    resident.contents.push(site.content(part.section));
                }
                resident.bytes += kept;
            }
            monitor.advance(total)
        })?;
        Ok(resident)
    }
}
