//! The disk space of a cache's folder, and the keys that a site's budget has room for.

use crate::catalog::Catalog;
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::limits;

/// Files and folders take whole blocks of a disk.
pub(crate) const DISK_BLOCK: u64 = 4096;
/// What a key adds to the ledger once it is spent, or to the listing of its folder.
pub(crate) const BOOKKEEPING_PER_KEY: u64 = 64;
/// The files and folders of one block that [`Tiers::headroom`] allows for.
const SMALL_FILES: u64 = 6;
/// A stock that no longer fits is cut down in so many steps.
const STEPS: u32 = 256;

impl Tiers {
    /// A bound on the disk space of a cache's folder. `keys` has a count for each tier that needs any.
    pub(crate) fn footprint(&self, keys: &[u32], catalog_bytes: u64) -> u64 {
        let blocks = |bytes: u64| bytes.div_ceil(DISK_BLOCK);
        let all_keys = self.sum_over_keys(keys, |_| 1);
        let ledger = 1 + all_keys * BOOKKEEPING_PER_KEY / DISK_BLOCK;
        let key_folder = 1 + all_keys * 2 * BOOKKEEPING_PER_KEY / DISK_BLOCK;
        // Sites of the first version were sized without the digests, and must come out the same today.
        let digests = if self[0].tiered { blocks(self.digest_bytes()) } else { 0 };
        let data = blocks(self.cache_bytes()) + digests;
        let fixed = data + blocks(catalog_bytes) + ledger + key_folder + 1;
        let key_files = self.sum_over_keys(keys, |tier| blocks(tier.key_bytes()));
        key_files.saturating_add(fixed).saturating_mul(DISK_BLOCK)
    }

    /// What a budget must leave beside that: for the next ledger and digests while they are written,
    /// and for an edge's own few files.
    pub(crate) fn headroom(&self, keys: &[u32]) -> u64 {
        let lists = 3 * BOOKKEEPING_PER_KEY * self.sum_over_keys(keys, |_| 1);
        let digests = self.digest_bytes().next_multiple_of(DISK_BLOCK);
        let uncounted_digests = if self[0].tiered { 0 } else { digests };
        SMALL_FILES * DISK_BLOCK + lists + digests + uncounted_digests
    }

    /// Adds up something that each key has, such as its size.
    pub(crate) fn sum_over_keys(&self, keys: &[u32], each: impl Fn(&Layout) -> u64) -> u64 {
        let of_tier = |tier: &Layout| each(tier).saturating_mul(keys[tier.tier()].into());
        self.with_keys().map(of_tier).fold(0, u64::saturating_add)
    }

    pub(crate) fn pad_bytes(&self, keys: &[u32]) -> u64 {
        self.sum_over_keys(keys, |tier| tier.masking().pad_len() as u64)
    }
}

impl Catalog {
    /// For each tier, enough keys for any one request.
    pub(crate) fn least_stock(&self) -> Vec<u32> {
        let least = |tier: &Layout| self.most_extents(tier.tier()) as u32;
        self.tiers().iter().map(|tier| if tier.needs_keys() { least(tier) } else { 0 }).collect()
    }

    /// As many of the `wanted` keys as a cache can hold in so much `room`, and at least the least stock.
    pub(crate) fn stock_within(&self, wanted: &[u32], room: u64) -> Vec<u32> {
        let tiers = self.tiers();
        let catalog_bytes = self.to_json().len() as u64;
        let least = self.least_stock();
        for steps in (1..=STEPS).rev() {
            let mut keys = least.clone();
            for tier in tiers.with_keys().map(Layout::tier) {
                keys[tier] = keys[tier].max(wanted[tier] * steps / STEPS);
            }
            let bytes = tiers.footprint(&keys, catalog_bytes).saturating_add(tiers.headroom(&keys));
            if bytes <= room && tiers.pad_bytes(&keys) <= limits::PAD_BYTES.most {
                return keys;
            }
        }
        least
    }

    /// The planned stock, as far as it fits the budget beside `other_bytes` now that the library may
    /// have grown. Without a plan, it is the least stock.
    pub(crate) fn full_stock(&self, other_bytes: u64) -> Vec<u32> {
        match self.plan() {
            Some(plan) => {
                self.stock_within(&plan.keys, plan.cache_bytes.saturating_sub(other_bytes))
            }
            None => self.least_stock(),
        }
    }
}
