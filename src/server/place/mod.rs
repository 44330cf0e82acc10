//! Makes caches and keys on the server, for users who trust it.

mod folder;
mod passes;

pub use self::folder::Placed;
use self::passes::{Passes, Product};
use super::Site;
use crate::check::digest::Seed;
use crate::engine::{Engine, Work};
use crate::format::keys::{self, Pack};
use crate::format::{Owner, cache};
use crate::storage::SecretBuffer;
use crate::user::Cache;
use crate::user::make::key_counts::KeyCounts;
use crate::user::make::{Digester, KeyTarget, Output};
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
            let owner = Owner { placement: site.catalog().id(), user };
            let products = [Product { user, key: None }];
            let mut passes = Passes::start(self, site, &products)?;
            passes.make(&products, &[Output::data(target, owner, site.catalog().tiers())?])?;
            Ok(passes.work)
        })
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn write_digests(&self, site: &Site, user: u32, target: &dyn WriteAt) -> Result<()> {
        let tiers = site.catalog().tiers();
        tiers[0].system.check_user(user)?;
        let owner = Owner { placement: site.catalog().id(), user };
        let digester = Digester::start(self, target, owner, tiers, &Seed::new(owner.placement.0))?;
        site.reading(self, || passes::make_digests(self, site, &digester))
    }

    /// Writes a pack of `count` new keys for each tier, for [`Cache::import`]. It must reach the
    /// user in secret. Delivery does not need it, so the server should keep no copy.
    pub fn rekey(&self, site: &Site, user: u32, count: u32, target: &dyn WriteAt) -> Result<Work> {
        self.rekey_tiers(site, user, &vec![count; site.catalog().tiers().len()], target)
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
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
            let keys = counts.new_keys(entropy)?;
            Pack { owner, id, count: keys.len() as u32 }.start(target)?;
            let products: Vec<_> =
                keys.iter().map(|&key| Product { user, key: Some(key) }).collect();
            let mut passes = Passes::start(self, site, &products)?;
            let mut offset = Pack::HEADER_BYTES;
            for batch in passes.batches.clone() {
                let mut outputs = Vec::new();
                for key in batch.iter().filter_map(|product| product.key) {
                    let target = KeyTarget::Within(target, offset);
                    outputs.push(Output::key(self, target, owner, tiers, key)?);
                    offset += tiers[key.tier].key_bytes();
                }
                passes.make(batch, &outputs)?;
            }
            Ok(passes.work)
        })
    }
}

/// Collects `len` bytes in memory, which is wiped when its last reader is done.
fn in_memory(
    role: &str,
    len: u64,
    write: impl FnOnce(&dyn WriteAt) -> Result<Work>,
) -> Result<Source> {
    // The buffer takes its memory page by page, so a size that can never fit is tried first.
    let probe = Vec::<u8>::new().try_reserve_exact(len.try_into().unwrap_or(usize::MAX));
    probe.map_err(|error| Error::io("make room for", role, error.into()))?;
    let buffer = SecretBuffer::new(len);
    write(&buffer)?;
    Ok(Source::new(role, buffer))
}
