//! Makes a cache's digests on the server, for a user who trusts it and so reads no feed.

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use super::Site;
use super::site::reader::SlotReader;
use crate::check::digest::{DIGEST_BYTES, DigestKey, Seed};
use crate::engine::Engine;
use crate::engine::progress::{Monitor, Phase};
use crate::format::body::Address;
use crate::format::{Owner, digests};
use crate::sync::locked;
use crate::{Result, WriteAt};

/// More would not read faster, and each holds a stripe.
const MOST_THREADS: usize = 8;

impl Engine {
    /// Writes digests for [`Cache::create_with_digests`](crate::Cache::create_with_digests). The
    /// bytes are the same each time, and are no secret. So unlike the digests that a user makes
    /// from a feed, they catch faults but not forgery.
    pub fn write_digests(&self, site: &Site, user: u32, target: &dyn WriteAt) -> Result<()> {
        let placement = site.catalog().id();
        let tiers = site.catalog().tiers();
        tiers[0].system.check_user(user)?;
        let seed = Seed::new(placement.0);
        let key = DigestKey::new(&seed, self.core.cpu.kernel);
        let writer = digests::start(target, Owner { placement, user }, &seed, tiers)?;
        site.reading(self, || {
            let monitor = Monitor::start(self, Phase::Hash, tiers.slots_bytes())?;
            let reader = SlotReader::new(site, &monitor);
            let stripes = tiers
                .parts()
                .flat_map(|part| (0..part.striping.stripes()).map(move |stripe| (part, stripe)));
            let waiting = Mutex::new(stripes);
            self.core.cpu.threads.run(MOST_THREADS, |failed| {
                let mut blocks = Vec::new();
                let mut record = Vec::new();
                while !failed.load(Ordering::Relaxed)
                    && let Some((part, stripe)) = { locked(&waiting).next() }
                {
                    let slots = reader.stripe(part, stripe);
                    let each = digests::per_stripe(part) * DIGEST_BYTES;
                    blocks.resize(part.size.subfiles * slots.block_len, 0);
                    record.resize(part.size.slots() * each, 0);
                    for (slot, digest) in record.chunks_mut(each).enumerate() {
                        slots.read(slot..slot + 1, &mut blocks)?;
                        key.digest(&blocks, digest)?;
                    }
                    let at = Address { section: part.section, stripe, record: 0 };
                    writer.record(at).write(&record)?;
                    slots.finish()?;
                }
                Ok(())
            })
        })
    }
}
