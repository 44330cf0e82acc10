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
    /// The keys added. It is 0 for a pack that was imported before.
    pub added: usize,
    /// The spent keys that were deleted, because their requests have been decoded.
    pub freed: usize,
    /// The unspent keys that the cache now has.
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
        self.owner().expect(pack.owner, source.label())?;

        let (mut intake, mut tickets) = (self.store.intake()?, Vec::new());
        pack.for_each_key(&source, |envelope, key| {
            key.expect(self.owner(), self.catalog.layout())?;
            tickets.push(key.ticket);
            let copy = intake.stage(Item::Key(key.ticket), self.catalog.layout().key_bytes())?;
            key.reader.copy_to(envelope, &*copy, keys::ROLE)
        })?;
        intake.sync()?;

        self.with_ledger(|ledger| {
            let mut ledger = self.without_lost_keys(ledger)?;
            if ledger.packs.contains(&pack.id) {
                // The first import may have been killed before it had cleared up.
                self.store.settle()?;
                self.store.discard_unlisted(&ledger);
                return Ok(Imported { added: 0, freed: 0, keys_left: ledger.unspent().len() });
            }
            ledger.add_pack(pack.id, &tickets);
            if ledger.repeats_a_key() {
                return Err(source.damaged("it repeats a key"));
            }
            limits::PACKS.check(ledger.packs.len() as u64, "place this user anew")?;
            let freed = self.commit_keys(&mut ledger, &mut *intake)?;
            Ok(Imported { added: tickets.len(), freed, keys_left: ledger.unspent().len() })
        })
    }

    /// A place for the keys and digests of a feed. It fails early if the cache has no room for
    /// so many more keys.
    pub(in crate::engine) fn intake_for(&self, keys: u32) -> Result<Box<dyn Intake>> {
        let mut ledger = self.without_lost_keys(self.ledger()?)?;
        free_decoded(&mut ledger, keys as usize).and_then(|_| self.store.intake())
    }

    /// Admits the keys that the user has drawn, and the digests. Returns how many keys that frees,
    /// and the new ledger.
    pub(in crate::engine) fn admit_own(
        &self,
        mut intake: Box<dyn Intake>,
        tickets: &[Ticket],
    ) -> Result<(usize, Ledger)> {
        intake.sync()?;
        self.with_ledger(|ledger| {
            let mut ledger = self.without_lost_keys(ledger)?;
            ledger.add_own(tickets);
            if ledger.repeats_a_key() {
                return Err(Error::invalid("the random number generator repeats itself"));
            }
            self.commit_keys(&mut ledger, &mut *intake).map(|freed| (freed, ledger))
        })
    }

    /// Saves a ledger that lists the intake's keys, and returns how many others that frees.
    fn commit_keys(&self, ledger: &mut Ledger, intake: &mut dyn Intake) -> Result<usize> {
        let freed = free_decoded(ledger, 0)?;
        intake.admit()?;
        self.store.save(ledger)?;
        self.store.discard_unlisted(ledger);
        Ok(if self.catalog.layout().needs_keys() { freed } else { 0 })
    }
}

/// Forgets the requests that have been decoded, and returns how many keys they had. It fails unless
/// there is then room for `more` keys.
fn free_decoded(ledger: &mut Ledger, more: usize) -> Result<usize> {
    let listed = ledger.tickets().count();
    ledger.issued.retain(|issued| !issued.decoded);
    let kept = ledger.tickets().count();
    limits::KEYS.check((kept + more) as u64, "spend some first").map(|()| listed - kept)
}
