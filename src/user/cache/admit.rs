//! Takes new keys into a cache, and frees those that have done their work.

use super::Cache;
use super::store::{Item, Staging};
use crate::format::envelope::Envelope;
use crate::format::keys::{self, Pack};
use crate::format::ledger::Ledger;
use crate::user::make::key_counts::NewKey;
use crate::{Error, Result, Source, limits};

/// What [`Cache::import`] did.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Imported {
    /// The keys added to each tier, or the most to any if they differ. It is 0 for a pack that was
    /// imported before.
    pub added: usize,
    /// The spent keys that were deleted, because their requests have been decoded.
    pub freed: usize,
    /// The unspent keys that the cache now has, in the tier that has the fewest.
    pub keys_left: usize,
}

/// What else happens as a user's own keys are admitted.
#[derive(Clone, Copy, Default)]
pub(crate) struct Admission {
    /// Whether the user has checked the cache's catalog against a trusted one.
    pub(crate) catalog_is_trusted: bool,
    pub(crate) discards_keys: bool,
}

pub(crate) struct Admitted {
    pub(crate) imported: Imported,
    /// How many unspent keys are a server's.
    pub(crate) server_keys: usize,
    pub(crate) discarded: usize,
}

impl Cache {
    /// Adds the keys of a pack from [`Engine::rekey`](crate::Engine::rekey), all or none, and
    /// deletes the keys whose requests have been decoded.
    ///
    /// A pack that this cache has imported before changes nothing, so no spent key comes back.
    pub fn import(&self, pack: impl Into<Source>) -> Result<Imported> {
        let source = pack.into();
        let pack = Pack::parse(&Envelope::read(&source, 0)?)?;
        self.catalog.expect_current(pack.owner.placement, source.label())?;
        self.owner().expect(pack.owner, source.label())?;

        let mut staging = self.store.staging()?;
        let mut tickets = Vec::new();
        pack.for_each_key(&source, |envelope, key| {
            let layout = key.expect(self.owner(), self.catalog.tiers())?;
            tickets.push(NewKey { tier: layout.tier(), ticket: key.ticket });
            let copy = staging.stage(Item::Key(key.ticket), layout.key_bytes())?;
            key.reader.copy_to(envelope, &*copy, keys::ROLE)
        })?;
        staging.sync()?;

        self.with_ledger(|ledger| {
            let mut ledger = self.without_lost_keys(ledger)?;
            if ledger.packs.contains(&pack.id) {
                // The first import may have been killed before it had cleared up.
                self.store.settle()?;
                self.store.discard_unlisted(&ledger);
                return Ok(Imported {
                    added: 0,
                    freed: 0,
                    keys_left: self.keys_left(&ledger).unwrap_or(0),
                });
            }
            ledger.packs.push(pack.id);
            for &NewKey { tier, ticket } in &tickets {
                ledger.stocks[tier].add_from_server(ticket);
            }
            if ledger.repeats_a_key() {
                return Err(source.damaged("it repeats a key"));
            }
            limits::PACKS.check(ledger.packs.len() as u64, "place this user anew")?;
            self.commit_keys(&mut ledger, &mut *staging, &tickets)
        })
    }

    /// A place for the keys and digests of a feed. It fails early if the cache has no room for
    /// so many more keys.
    pub(crate) fn staging_for(&self, keys: u64, admission: Admission) -> Result<Box<dyn Staging>> {
        let mut ledger = self.without_lost_keys(self.ledger()?)?;
        if admission.discards_keys {
            ledger.discard_keys();
        }
        self.free_decoded(&mut ledger, usize::try_from(keys).unwrap_or(usize::MAX))?;
        self.store.staging()
    }

    /// Admits the keys that the user has drawn, and the digests.
    pub(crate) fn admit_own(
        &self,
        mut staging: Box<dyn Staging>,
        keys: &[NewKey],
        admission: Admission,
    ) -> Result<Admitted> {
        staging.sync()?;
        self.with_ledger(|ledger| {
            let mut ledger = Ledger { has_digests: true, ..self.without_lost_keys(ledger)? };
            ledger.trust.needs_trusted_catalog |= admission.catalog_is_trusted;
            let discarded = if admission.discards_keys { ledger.discard_keys() } else { 0 };
            for key in keys {
                ledger.stocks[key.tier].add_own(key.ticket);
            }
            if ledger.repeats_a_key() {
                return Err(Error::invalid("the random number generator repeats itself"));
            }
            let imported = self.commit_keys(&mut ledger, &mut *staging, keys)?;
            let server_keys = ledger.stocks.iter().map(|it| it.tickets().len() - it.own()).sum();
            Ok(Admitted { imported, server_keys, discarded })
        })
    }

    /// Saves a ledger that lists the `added` keys of the staging.
    fn commit_keys(
        &self,
        ledger: &mut Ledger,
        staging: &mut dyn Staging,
        added: &[NewKey],
    ) -> Result<Imported> {
        let freed = self.free_decoded(ledger, 0)?;
        staging.admit(None)?;
        self.store.save(ledger)?;
        self.store.discard_unlisted(ledger);
        let of_tier = |tier| added.iter().filter(|key| key.tier == tier).count();
        let added = (0..self.catalog.tiers().len()).map(of_tier).max().unwrap_or(0);
        Ok(Imported { added, freed, keys_left: self.keys_left(ledger).unwrap_or(0) })
    }

    /// Forgets the requests that have been decoded, and returns how many keys they had. It fails
    /// unless there is then room for `more` keys.
    pub(super) fn free_decoded(&self, ledger: &mut Ledger, more: usize) -> Result<usize> {
        let decoded = ledger.issued.extract_if(.., |issued| issued.decoded);
        let spent = decoded.filter(|issued| self.tier_of(issued).needs_keys());
        let freed = spent.map(|issued| issued.tickets.len()).sum();
        let listed = ledger.tickets().count().saturating_add(more);
        limits::KEYS.check(listed as u64, "spend some first")?;
        Ok(freed)
    }
}
