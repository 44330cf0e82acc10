//! Takes new keys into a cache, and frees those that have done their work.

use super::Cache;
use super::store::{Intake, Item};
use crate::format::envelope::Envelope;
use crate::format::keys::{self, Pack};
use crate::format::ledger::Ledger;
use crate::scheme::Ticket;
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

        let mut intake = self.store.intake()?;
        let mut tickets = Vec::new();
        pack.for_each_key(&source, |envelope, key| {
            let layout = key.expect(self.owner(), self.catalog.tiers())?;
            tickets.push((layout.tier(), key.ticket));
            let copy = intake.stage(Item::Key(key.ticket), layout.key_bytes())?;
            key.reader.copy_to(envelope, &*copy, keys::ROLE)
        })?;
        intake.sync()?;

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
            for &(tier, ticket) in &tickets {
                ledger.stocks[tier].add_from_server(ticket);
            }
            if ledger.repeats_a_key() {
                return Err(source.damaged("it repeats a key"));
            }
            limits::PACKS.check(ledger.packs.len() as u64, "place this user anew")?;
            self.commit_keys(&mut ledger, &mut *intake, &tickets)
        })
    }

    /// A place for the keys and digests of a feed. It fails early if the cache has no room for
    /// so many more keys.
    pub(crate) fn intake_for(&self, keys: u64) -> Result<Box<dyn Intake>> {
        let mut ledger = self.without_lost_keys(self.ledger()?)?;
        let more = usize::try_from(keys).unwrap_or(usize::MAX);
        self.free_decoded(&mut ledger, more).and_then(|_| self.store.intake())
    }

    /// Admits the keys that the user has drawn, and the digests. It also returns how many unspent
    /// keys are a server's.
    pub(crate) fn admit_own(
        &self,
        mut intake: Box<dyn Intake>,
        tickets: &[(usize, Ticket)],
    ) -> Result<(Imported, usize)> {
        intake.sync()?;
        self.with_ledger(|ledger| {
            let mut ledger = Ledger { has_digests: true, ..self.without_lost_keys(ledger)? };
            for &(tier, ticket) in tickets {
                ledger.stocks[tier].add_own(ticket);
            }
            if ledger.repeats_a_key() {
                return Err(Error::invalid("the random number generator repeats itself"));
            }
            let imported = self.commit_keys(&mut ledger, &mut *intake, tickets)?;
            Ok((
                imported,
                ledger.stocks.iter().map(|stock| stock.tickets().len() - stock.own()).sum(),
            ))
        })
    }

    /// Saves a ledger that lists the `added` keys of the intake.
    fn commit_keys(
        &self,
        ledger: &mut Ledger,
        intake: &mut dyn Intake,
        added: &[(usize, Ticket)],
    ) -> Result<Imported> {
        let freed = self.free_decoded(ledger, 0)?;
        intake.admit(None)?;
        self.store.save(ledger)?;
        self.store.discard_unlisted(ledger);
        let of_tier = |tier| added.iter().filter(|key| key.0 == tier).count();
        let added = (0..self.catalog.tiers().len()).map(of_tier).max().unwrap_or(0);
        Ok(Imported { added, freed, keys_left: self.keys_left(ledger).unwrap_or(0) })
    }

    /// Forgets the requests that have been decoded, and returns how many keys they had. It fails
    /// unless there is then room for `more` keys.
    fn free_decoded(&self, ledger: &mut Ledger, more: usize) -> Result<usize> {
        let decoded = ledger.issued.extract_if(.., |issued| issued.decoded);
        let spent = decoded.filter(|issued| self.tier_of(issued).needs_keys());
        let freed = spent.map(|issued| issued.tickets.len()).sum();
        let listed = ledger.tickets().count().saturating_add(more);
        limits::KEYS.check(listed as u64, "spend some first")?;
        Ok(freed)
    }
}
