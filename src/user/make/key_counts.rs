//! How many keys a call is to make for each tier.

use crate::catalog::tiers::Tiers;
use crate::engine::entropy::Entropy;
use crate::scheme::Ticket;
use crate::{Advice, Catalog, Error, Layout, Result, limits};

/// In place of a number of keys, it asks for as many as the site's plan has room for.
pub(crate) const FULL_STOCK: u32 = u32::MAX;

/// A key that is being made.
#[derive(Clone, Copy)]
pub(crate) struct NewKey {
    pub(crate) tier: usize,
    pub(crate) ticket: Ticket,
}

/// It leaves out the tiers that need no keys.
pub(crate) struct KeyCounts<'a>(Vec<(&'a Layout, u32)>);

impl<'a> KeyCounts<'a> {
    pub(crate) fn by_tier(tiers: &'a Tiers, counts: &[u32]) -> Result<Self> {
        if counts.len() != tiers.len() {
            let given = counts.len();
            let tiers = tiers.len();
            return Err(Error::invalid(format!("{given} counts of keys do not fit {tiers} tiers")));
        }
        Ok(Self(tiers.with_keys().map(|layout| (layout, counts[layout.tier()])).collect()))
    }

    /// So many for each tier of a cache that has none, or its [full stock](FULL_STOCK).
    pub(crate) fn for_new_cache(catalog: &'a Catalog, count: u32) -> Result<Self> {
        if count == FULL_STOCK {
            return Self::by_tier(catalog.tiers(), &catalog.full_stock(0));
        }
        Self::by_tier(catalog.tiers(), &vec![count; catalog.tiers().len()])
    }

    pub(crate) fn fewest(&self) -> u32 {
        self.iter().map(|(_, count)| count).min().unwrap_or(0)
    }

    pub(crate) fn most(&self) -> u32 {
        self.iter().map(|(_, count)| count).max().unwrap_or(0)
    }

    fn iter(&self) -> impl Iterator<Item = (&'a Layout, u32)> {
        self.0.iter().copied()
    }

    /// Draws a ticket for each key.
    pub(crate) fn new_keys(&self, entropy: &Entropy) -> Result<Vec<NewKey>> {
        limits::KEYS.check(self.total(), Advice::FewerKeys)?;
        let mut keys = Vec::new();
        for (layout, count) in self.iter() {
            for _ in 0..count {
                keys.push(NewKey { tier: layout.tier(), ticket: entropy.identifier()? });
            }
        }
        Ok(keys)
    }

    pub(crate) fn total(&self) -> u64 {
        self.sum(|_| 1)
    }

    /// Adds up something that each key has, such as its size.
    pub(crate) fn sum(&self, each: impl Fn(&Layout) -> u64) -> u64 {
        let of_tier = |(layout, count): (&Layout, u32)| each(layout).saturating_mul(count.into());
        self.iter().map(of_tier).fold(0, u64::saturating_add)
    }
}
