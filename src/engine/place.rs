//! Makes caches and keys on the server, for users who trust it.

use super::site::placing::{Order, Placing};
use super::{Cache, Engine, Site, Work};
use crate::format::keys::{self, Pack};
use crate::format::{Owner, cache};
use crate::storage::SecretBuffer;
use crate::{Error, Result, Source, WriteAt, limits};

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
            placing.make(&[Order { user, key: None, target, offset: 0 }])?;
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
                Ok(Order { user, key: Some(entropy.identifier()?), target, offset })
            };
            let orders: Vec<Order> = (0..count).map(order).collect::<Result<_>>()?;
            let mut placing = Placing::start(self, site, orders.len())?;
            orders.chunks(placing.batch_size()).try_for_each(|batch| placing.make(batch))?;
            Ok(placing.finish())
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
