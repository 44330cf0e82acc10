//! Keeps a cache's keys within the budget of its site's plan.

use super::Cache;
use crate::Result;
use crate::user::make::key_counts;

impl Cache {
    /// Given as the number of keys to [`Engine::fill`](crate::Engine::fill) or a sibling, it brings
    /// each tier up to the stock that the site's [plan](crate::Catalog::plan) has room for. Without a
    /// plan, that is enough keys for any one request.
    pub const FULL_STOCK: u32 = key_counts::FULL_STOCK;

    pub(crate) fn full_stock(&self) -> Vec<u32> {
        self.catalog.full_stock(self.patch_bytes())
    }

    /// What updates have added to the coded data on disk.
    pub(crate) fn patch_bytes(&self) -> u64 {
        self.data.stored_bytes().saturating_sub(self.catalog.tiers().cache_bytes())
    }

    /// The keys of each tier that take room, spent or not.
    #[cfg(feature = "net")]
    pub(crate) fn stored_keys(&self) -> Result<Vec<u32>> {
        // Under the lock, since a key's file goes only after its entry.
        self.with_ledger(|ledger| {
            let mut stored =
                Vec::from_iter(ledger.stocks.iter().map(|it| it.tickets().len() as u32));
            for issued in &ledger.issued {
                stored[self.tier_of(issued).tier()] += issued.tickets.len() as u32;
            }
            Ok(stored)
        })
    }

    /// Deletes unspent keys, from the tier whose stock is largest, until they come to `bytes`.
    #[cfg(feature = "net")]
    pub(crate) fn give_up_keys(&self, mut bytes: u64) -> Result<()> {
        self.with_ledger(|mut ledger| {
            while bytes > 0 {
                let size = |tier: &&crate::Layout| {
                    tier.key_bytes() * ledger.stocks[tier.tier()].tickets().len() as u64
                };
                let largest = self.catalog.tiers().with_keys().max_by_key(size);
                let Some(tier) = largest.filter(|tier| size(tier) > 0) else { break };
                ledger.stocks[tier.tier()].spend(1);
                bytes = bytes.saturating_sub(tier.key_bytes());
            }
            self.store.save(&ledger)?;
            self.store.discard_unlisted(&ledger);
            Ok(())
        })
    }

    /// The keys that each tier lacks of its full stock. Those of pending requests still take room.
    pub(crate) fn lacking_keys(&self) -> Result<Vec<u32>> {
        let ledger = self.without_lost_keys(self.ledger()?)?;
        let mut lacking = self.full_stock();
        let mut take = |tier: usize, held: usize| {
            lacking[tier] = lacking[tier].saturating_sub(held as u32);
        };
        for (tier, stock) in ledger.stocks.iter().enumerate() {
            take(tier, stock.tickets().len());
        }
        for pending in ledger.issued.iter().filter(|issued| !issued.decoded) {
            take(self.tier_of(pending).tier(), pending.tickets.len());
        }
        Ok(lacking)
    }

    /// Deletes the keys of the requests that have been decoded, and returns how many they were.
    pub(crate) fn free_spent_keys(&self) -> Result<usize> {
        self.with_ledger(|mut ledger| {
            let freed = self.free_decoded(&mut ledger, 0)?;
            if freed > 0 {
                self.store.save(&ledger)?;
                self.store.discard_unlisted(&ledger);
            }
            Ok(freed)
        })
    }
}
