//! What an edge's disk budget allows for one catalog: its stock of keys, and its room to work in.

use super::config::EdgeConfig;
use super::room::{MEMORY_BYTES, Room};
use crate::catalog::tiers::Tiers;
use crate::format::footprint::DISK_BLOCK;
use crate::net::error::{Error, Result};
use crate::{Cache, Catalog, Layout};

pub struct Budget {
    /// What each tier is topped up to.
    pub stock: Vec<u32>,
    /// That of the settings or of the site's plan, and the least that works.
    given: Option<u64>,
    least: u64,
    for_broadcasts: u64,
    tiers: Tiers,
    catalog_bytes: u64,
    patch_bytes: u64,
}

/// The most that the files of a request take. It goes by the request's shape, which is public.
pub fn decoded_bytes(tier: &Layout, slots: usize) -> u64 {
    tier.slot_bytes().saturating_mul(slots as u64).saturating_add(3 * DISK_BLOCK)
}

/// What their decoding takes beside that: all slots but the first wait in a file for their turn.
pub fn scratch_bytes(tier: &Layout, slots: usize) -> u64 {
    if slots > 1 { decoded_bytes(tier, slots - 1) } else { 0 }
}

impl Budget {
    /// It takes a while for a large catalog.
    pub fn new(config: &EdgeConfig, catalog: &Catalog, patch_bytes: u64) -> Self {
        let tiers = catalog.tiers();
        let beyond_memory = |bytes: fn(&Layout, usize) -> u64| {
            let sent = tiers.iter().filter(|tier| !tier.is_pinned());
            let most = sent.map(|tier| bytes(tier, catalog.most_extents(tier.tier()))).max();
            most.filter(|&most| most > MEMORY_BYTES).unwrap_or(0)
        };
        let for_broadcasts =
            beyond_memory(|tier, slots| tier.broadcast_bytes().saturating_mul(slots as u64));
        let for_files = beyond_memory(|tier, slots| {
            decoded_bytes(tier, slots).saturating_add(scratch_bytes(tier, slots))
        });
        let working = for_broadcasts.saturating_add(for_files);
        let mut budget = Self {
            stock: config.stock(catalog),
            given: config.disk_bytes.or(catalog.plan().map(|plan| plan.cache_bytes)),
            least: 0,
            for_broadcasts,
            tiers: tiers.clone(),
            catalog_bytes: catalog.to_json().len() as u64,
            patch_bytes,
        };
        budget.least = budget.cache_bytes(&catalog.least_stock()).saturating_add(working);
        if let Some(given) = budget.given {
            let room = given.saturating_sub(working).saturating_sub(patch_bytes);
            budget.stock = catalog.stock_within(&budget.stock, room);
        }
        budget
    }

    pub fn of_cache(config: &EdgeConfig, cache: &Cache) -> Self {
        Self::new(config, cache.catalog(), cache.patch_bytes())
    }

    pub fn check(&self) -> Result<()> {
        match self.given {
            Some(budget) if budget < self.least => {
                Err(Error::DiskTooSmall { budget, least: self.least })
            }
            _ => Ok(()),
        }
    }

    /// For a cache that holds so many `keys`. If the library has outgrown the budget, the edge takes
    /// the least that works.
    pub fn impose(&self, room: &Room, keys: &[u32]) {
        room.set_budget(self.given.map(|given| given.max(self.least)), self.for_broadcasts);
        room.set_cache_bytes(self.cache_bytes(keys));
    }

    /// Also deletes as many keys as the budget has no room for. It blocks.
    pub fn enforce(&self, room: &Room, cache: &Cache) -> crate::Result<()> {
        self.impose(room, &cache.stored_keys()?);
        let excess = room.excess();
        if excess > 0 {
            cache.give_up_keys(excess)?;
            self.impose(room, &cache.stored_keys()?);
        }
        Ok(())
    }

    pub fn cache_bytes(&self, keys: &[u32]) -> u64 {
        let folder = self.tiers.footprint(keys, self.catalog_bytes);
        folder.saturating_add(self.tiers.headroom(keys)).saturating_add(self.patch_bytes)
    }

    pub fn key_bytes(&self, keys: &[u32]) -> u64 {
        self.tiers.sum_over_keys(keys, |tier| tier.key_bytes().next_multiple_of(DISK_BLOCK))
    }

    /// What an update of this size adds while it is applied, apart from keys: a copy of itself, the
    /// next catalog, and the next patch.
    pub fn edition_bytes(&self, update_bytes: u64) -> u64 {
        let present = self.catalog_bytes + self.patch_bytes + 8 * DISK_BLOCK;
        update_bytes.saturating_mul(2).saturating_add(present)
    }
}
