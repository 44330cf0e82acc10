//! Moves a cache from one edition of its library to a later one, in one step.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::Cache;
use super::store::{Item, Staging};
use super::trust::Arrival;
use crate::format::Owner;
use crate::format::ledger::{Ledger, Stock};
use crate::scheme::Ticket;
use crate::storage::Staged;
use crate::user::make::key_counts::NewKey;
use crate::{Catalog, Error, Result};

/// All that replaces a cache's files. None of it counts until [`Cache::move_on`].
pub(crate) struct NextEdition {
    catalog: Catalog,
    pub(crate) staging: Box<dyn Staging>,
    has_digests: bool,
    /// The tiers whose unspent keys are dropped, and those whose keys are all replaced.
    void: BTreeSet<usize>,
    renewed: BTreeSet<usize>,
    successors: HashMap<Ticket, Ticket>,
    /// Whether keys were deleted as soon as they had successors.
    has_deleted_keys: bool,
    /// Keys that were drawn for the new edition.
    drawn: Vec<NewKey>,
}

impl NextEdition {
    pub(crate) fn stage(&mut self, item: Item, len: u64) -> Result<Arc<dyn Staged>> {
        self.has_digests |= item == Item::Digests;
        self.staging.stage(item, len)
    }

    pub(crate) fn unstage(&mut self, item: Item) {
        self.staging.unstage(item);
    }

    /// Room for the key that takes the place of `old`, and its ticket.
    ///
    /// The ticket follows from the old one, so a server can still tell when two copies of a cache
    /// spend the same pad.
    pub(crate) fn stage_key(
        &mut self,
        old: &Ticket,
        len: u64,
    ) -> Result<(Ticket, Arc<dyn Staged>)> {
        let mut ticket = Ticket::default();
        blake3::Hasher::new_keyed(&self.catalog.id().0)
            .update(old)
            .finalize_xof()
            .fill(&mut ticket);
        self.successors.insert(*old, ticket);
        Ok((ticket, self.staging.stage(Item::Key(ticket), len)?))
    }

    pub(crate) fn void(&mut self, tier: usize) {
        self.void.insert(tier);
    }

    pub(crate) fn renew(&mut self, tier: usize) {
        self.renewed.insert(tier);
    }

    /// Drops all the keys that the cache has, for these and for digests that are in the staging.
    pub(crate) fn start_again(&mut self, drawn: Vec<NewKey>) {
        self.void.extend(0..self.catalog.tiers().len());
        self.drawn = drawn;
        self.has_digests = true;
    }

    /// `None` if the cache has gained keys or digests that this edition lacks.
    fn ledger_after(&self, old: &Ledger) -> Option<Ledger> {
        let owner = Owner { placement: self.catalog.id(), ..old.owner };
        let mut ledger = Ledger::new(owner, self.catalog.tiers().len());
        ledger.packs = old.packs.clone();
        ledger.has_digests = self.has_digests;
        for (tier, (new, old)) in ledger.stocks.iter_mut().zip(&old.stocks).enumerate() {
            if self.renewed.contains(&tier) {
                *new = old.renamed(|ticket| self.successors.get(ticket).copied())?;
            } else if !self.void.contains(&tier) {
                new.clone_from(old);
            }
        }
        for &NewKey { tier, ticket } in &self.drawn {
            ledger.stocks[tier].add_own(ticket);
        }
        (self.has_digests || !old.has_digests).then_some(ledger)
    }
}

/// What a cache lost as it moved on, and what it has left.
pub(crate) struct Moved {
    pub(crate) void_keys: usize,
    pub(crate) retired: usize,
    pub(crate) keys_left: Option<usize>,
}

impl Cache {
    /// It fails early if the cache may not take this edition.
    pub(crate) fn next_edition(&self, arrival: &Arrival) -> Result<NextEdition> {
        self.trust_after(&self.ledger()?, arrival)?;
        let catalog = arrival.catalog.clone();
        let mut staging = self.store.staging()?;
        let text = catalog.to_json();
        let file = staging.stage(Item::Catalog, text.len() as u64)?;
        let written = file.write_all_at(text.as_bytes(), 0);
        written.map_err(|cause| Error::io("write", Item::Catalog.role(), cause))?;
        Ok(NextEdition {
            catalog,
            staging,
            has_digests: false,
            void: Default::default(),
            renewed: Default::default(),
            successors: Default::default(),
            has_deleted_keys: false,
            drawn: Default::default(),
        })
    }

    /// Deletes keys that have their successors in `next`. Unless that comes to count, they are lost.
    pub(crate) fn delete_succeeded(&self, next: &mut NextEdition, tickets: &[Ticket]) {
        next.has_deleted_keys = true;
        for ticket in tickets {
            self.store.discard(ticket);
        }
    }

    /// The ledger as it is now. Others may change it at any time.
    pub(crate) fn snapshot(&self) -> Result<Ledger> {
        self.without_lost_keys(self.ledger()?)
    }

    /// Whether the cache has left this handle's edition, or lost a key of an earlier `snapshot`.
    pub(crate) fn has_moved_from(&self, snapshot: Option<&Ledger>) -> bool {
        self.store.ledger().is_ok_and(|now| {
            let listed = now.ticket_set();
            let is_lost = |ticket: &Ticket| !listed.contains(ticket);
            self.is_behind(&now) || snapshot.is_some_and(|then| then.tickets().any(is_lost))
        })
    }

    /// Whether the ledger is of an edition that the folder has taken since this handle was opened.
    pub(super) fn is_behind(&self, ledger: &Ledger) -> bool {
        ledger.owner != self.owner()
            && self.folder().and_then(|folder| Self::open(folder).ok()).is_some_and(|present| {
                present.owner() != self.owner() && present.catalog.origin() == self.catalog.origin()
            })
    }

    /// Opens the folder again if another handle has moved it on.
    pub(crate) fn refresh(&mut self) -> Result<()> {
        if let Some(folder) = self.folder().filter(|_| self.has_moved_from(None)) {
            *self = Self::open(folder)?.drawing_from(self.entropy.clone());
        }
        Ok(())
    }

    /// Clears up after an update that was killed once it had come to count. Returns the keys left.
    pub(crate) fn tidy(&self, catalog_is_trusted: bool) -> Result<Option<usize>> {
        self.with_ledger(|mut ledger| {
            if catalog_is_trusted && !ledger.trust.needs_trusted_catalog {
                ledger.trust.needs_trusted_catalog = true;
                self.store.save(&ledger)?;
            }
            self.store.settle()?;
            self.store.discard_unlisted(&ledger);
            Ok(self.keys_left(&ledger))
        })
    }

    /// Takes the next edition, and retires all requests. Returns `None`, and changes nothing, if
    /// the cache has gained keys or digests meanwhile that would be left behind.
    pub(crate) fn move_on(
        &mut self,
        mut next: NextEdition,
        arrival: &Arrival,
    ) -> Result<Option<Moved>> {
        next.staging.sync()?;
        let moved = self.with_ledger(|old| {
            let old = if next.has_deleted_keys { old } else { self.without_lost_keys(old)? };
            let Some(mut ledger) = next.ledger_after(&old) else { return Ok(None) };
            ledger.trust = self.trust_after(&old, arrival)?;
            if ledger.repeats_a_key() {
                return Err(Error::damaged(arrival.file, "it would give two keys the same ticket"));
            }
            next.staging.admit(Some(next.catalog.id()))?;
            self.store.save(&ledger)?;
            // The cache has moved on. What fails from here on is done by the next change to it.
            let _ = self.store.finish_move(&ledger);
            self.store.discard_unlisted(&ledger);
            let void = next.void.iter().filter_map(|&tier| old.stocks.get(tier));
            let stocks = next.catalog.tiers().with_keys().map(|it| &ledger.stocks[it.tier()]);
            Ok(Some(Moved {
                void_keys: void.map(|stock| stock.tickets().len()).sum(),
                retired: old.issued.iter().filter(|issued| !issued.decoded).count(),
                keys_left: stocks.map(Stock::tickets).map(<[Ticket]>::len).min(),
            }))
        })?;
        if moved.is_some() {
            self.reload(next.catalog)?;
        }
        Ok(moved)
    }
}
