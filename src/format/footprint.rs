//! The disk space of a cache's folder, and the keys that a site's budget has room for.

use crate::catalog::Catalog;
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::limits;

/// Files and folders take whole blocks of a disk.
pub(crate) const DISK_BLOCK: u64 = 4096;
/// What a key adds to the ledger once it is spent, or to the listing of its folder.
pub(crate) const BOOKKEEPING_PER_KEY: u64 = 64;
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

    /// Adds up something that each key has, such as its size.
    pub(crate) fn sum_over_keys(&self, keys: &[u32], each: impl Fn(&Layout) -> u64) -> u64 {
        let of_tier = |tier: &Layout| each(tier).saturating_mul(keys[tier.tier()].into());
        self.with_keys().map(of_tier).fold(0, u64::saturating_add)
    }

    pub(crate) fn pad_bytes(&self, keys: &[u32]) -> u64 {
        self.sum_over_keys(keys, |tier| tier.masking().pad_len() as u64)
    }
}

/// What a cache is to hold.
pub(crate) struct FullStock {
    /// For each tier.
    pub(crate) keys: Vec<u32>,
    /// What those leave of the site's budget, if it has one.
    #[cfg_attr(not(feature = "net"), allow(dead_code, reason = "only an edge has a use for it"))]
    pub(crate) spare_bytes: Option<u64>,
}

impl Catalog {
    /// The planned stock, as far as it fits the budget beside `other_bytes` now that the library may
    /// have grown. With a plan or without, it is enough for any one request.
    pub(crate) fn full_stock(&self, other_bytes: u64) -> FullStock {
        let tiers = self.tiers();
        let share_of = |planned: &[u32], steps: u32| -> Vec<u32> {
            let mut keys = vec![0; tiers.len()];
            for tier in tiers.with_keys().map(Layout::tier) {
                let share = planned.get(tier).map_or(0, |keys| keys * steps / STEPS);
                keys[tier] = share.max(self.most_extents(tier) as u32);
            }
            keys
        };
        let Some(plan) = self.plan() else {
            return FullStock { keys: share_of(&[], 0), spare_bytes: None };
        };
        let catalog_bytes = self.to_json().len() as u64;
        let room = plan.cache_bytes.saturating_sub(other_bytes);
        for steps in (1..=STEPS).rev() {
            let keys = share_of(&plan.keys, steps);
            let spare_bytes = room.checked_sub(tiers.footprint(&keys, catalog_bytes));
            if spare_bytes.is_some() && tiers.pad_bytes(&keys) <= limits::PAD_BYTES.most {
                return FullStock { keys, spare_bytes };
            }
        }
        FullStock { keys: share_of(&[], 0), spare_bytes: Some(0) }
    }
}
