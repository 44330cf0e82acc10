//! Takes new keys into a cache, and frees those that have done their work.

use super::Cache;
use crate::format::envelope::Envelope;
use crate::format::keys::Pack;
use crate::{Result, Source, limits};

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
            intake.add(envelope, key)
        })?;

        self.with_ledger(|ledger| {
            let mut ledger = self.without_lost_keys(ledger)?;
            if ledger.packs.contains(&pack.id) {
                // The first import may have been killed before it had cleared up.
                self.store.settle()?;
                self.store.discard_unlisted(&ledger);
                return Ok(Imported { added: 0, freed: 0, keys_left: ledger.unspent.len() });
            }
            ledger.packs.push(pack.id);
            ledger.unspent.extend(&tickets);
            let listed = ledger.tickets().count();
            if ledger.ticket_set().len() < listed {
                return Err(source.damaged("it repeats a key"));
            }
            ledger.issued.retain(|issued| !issued.decoded);
            let kept = ledger.tickets().count();
            limits::KEYS.check(kept as u64, "spend some first")?;
            limits::PACKS.check(ledger.packs.len() as u64, "place this user anew")?;

            intake.admit()?;
            self.store.save(&ledger)?;
            self.store.discard_unlisted(&ledger);
            Ok(Imported {
                added: tickets.len(),
                freed: listed - kept,
                keys_left: ledger.unspent.len(),
            })
        })
    }
}
