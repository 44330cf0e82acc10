//! Makes caches and keys on the server, for users who trust it.

use super::Site;
use super::site::placing::{Order, Placing};
use crate::engine::{Engine, Work};
use crate::format::keys::{self, Pack};
use crate::format::{Owner, cache};
use crate::storage::SecretBuffer;
use crate::user::Cache;
use crate::user::key_counts::KeyCounts;
use crate::{Error, Layout, Result, Source, WriteAt, limits};

impl Engine {
    /// Makes a user's cache in memory, with `keys` keys for each tier.
    pub fn place(&self, site: &Site, user: u32, keys: u32) -> Result<Cache> {
        let tiers = site.catalog().tiers();
        limits::KEYS.check(keys.into(), "import more later")?;
        let data =
            in_memory(cache::ROLE, tiers.cache_bytes(), |data| self.write_cache(site, user, data))?;
        let cache =
            Cache::in_memory(site.catalog().clone(), data)?.drawing_from(self.core.entropy.clone());
        if keys > 0 && tiers.needs_keys() {
            let bytes =
                tiers.key_bytes().saturating_mul(keys.into()).saturating_add(Pack::HEADER_BYTES);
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
            let order = Order { user, key: None };
            let mut placing = Placing::start(self, site, &[order])?;
            placing.make([(order, target, 0)]).map(|()| placing.work)
        })
    }

    /// Writes a pack of `count` new keys for each tier, for [`Cache::import`]. It must reach the
    /// user in secret. Delivery does not need it, so the server should keep no copy.
    pub fn rekey(&self, site: &Site, user: u32, count: u32, target: &dyn WriteAt) -> Result<Work> {
        self.rekey_tiers(site, user, &vec![count; site.catalog().tiers().len()], target)
    }

    /// [`rekey`](Self::rekey), with a number of keys for each of the [tiers](crate::Catalog::tiers).
    /// It reads only the tiers that get some.
    pub fn rekey_tiers(
        &self,
        site: &Site,
        user: u32,
        counts: &[u32],
        target: &dyn WriteAt,
    ) -> Result<Work> {
        let tiers = site.catalog().tiers();
        let counts = KeyCounts::by_tier(tiers, counts)?;
        tiers[0].system.check_user(user)?;
        if !tiers.needs_keys() {
            return Err(Error::invalid(
                "this placement uses no keys: its caches serve any number of requests",
            ));
        }
        if counts.total() == 0 {
            return Err(Error::invalid("a pack needs at least one key"));
        }
        limits::KEYS.check(counts.total(), "make several packs")?;
        limits::LIBRARY_BYTES.check(counts.sum(Layout::key_bytes), "make fewer keys")?;
        site.reading(self, || {
            let entropy = &self.core.entropy;
            let owner = Owner { placement: site.catalog().id(), user };
            let id = entropy.identifier()?;
            let keys = entropy.tickets(&counts)?;
            Pack { owner, id, count: keys.len() as u32 }.start(target)?;
            let orders: Vec<Order> =
                keys.iter().map(|&key| Order { user, key: Some(key) }).collect();
            let mut end = Pack::HEADER_BYTES;
            let offsets = keys.iter().map(|&(tier, _)| {
                let offset = end;
                end += tiers[tier].key_bytes();
                offset
            });
            let all: Vec<_> = orders
                .iter()
                .zip(offsets)
                .map(|(&order, offset)| (order, target, offset))
                .collect();
            let mut placing = Placing::start(self, site, &orders)?;
            for batch in all.chunks(placing.batch_size) {
                placing.make(batch.iter().copied())?;
            }
            Ok(placing.work)
        })
    }
}

/// Collects `len` bytes in one allocation, which is wiped when its last reader is done.
fn in_memory(
    role: &str,
    len: u64,
    write: impl FnOnce(&dyn WriteAt) -> Result<Work>,
) -> Result<Source> {
    let buffer = SecretBuffer::new(role, len)?;
    write(&buffer).map(|_| Source::new(role, buffer))
}
