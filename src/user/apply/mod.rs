//! Brings a cache and its unspent keys to a library's next edition.
//!
//! The whole update is checked against the catalogs first (`check.rs`). The new patch, digests and
//! keys are then made in the cache's staging area, while the cache stays in use. They all come to count
//! in one step, when the ledger is replaced.

mod check;
mod data;
mod deltas;
mod keys;
mod queue;

use std::fmt;

use self::data::PatchRuns;
use self::deltas::Coder;
pub use self::queue::UpdateQueue;
use super::Cache;
use super::cache::edition::NextEdition;
use super::cache::trust::{Arrival, Consent};
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::format::envelope::Envelope;
use crate::format::ledger::Ledger;
use crate::format::update::delta::{self, Delta, Moves};
use crate::format::update::{Changes, UpdateFile};
use crate::{Advice, Catalog, Error, PlacementId, Result, Source};

/// One step from an edition of a library to the next. It is public, and the same for all users.
pub struct Update {
    file: UpdateFile,
    consent: Consent,
    /// The most that keys may take twice, if they may not all.
    room_for_keys: Option<u64>,
}

impl Update {
    /// Opens what [`Engine::update`] wrote, and reads its header. The source may be a
    /// [stream](Source::stream).
    pub fn open(source: impl Into<Source>) -> Result<Self> {
        let file = UpdateFile::parse(&Envelope::read(&source.into(), 0)?)?;
        Ok(Self { file, consent: Consent::default(), room_for_keys: None })
    }

    /// The edition that it leads to. A site's first update leads to edition 1.
    pub fn edition(&self) -> u32 {
        self.file.changes.edition
    }

    /// Fails unless it leads to this catalog, or to one of its earlier editions. An update is
    /// checked against nothing but the catalog that it makes, so compare that with one from a source
    /// that you trust. A cache that then applies it needs a trusted catalog for each later edition too.
    pub fn expect_catalog(&self, trusted: &Catalog) -> Result<()> {
        if trusted.edition_of(self.placement()).is_some() {
            self.consent.trust();
            return Ok(());
        }
        let error = Error::foreign(self.label(), "it does not lead to the trusted catalog");
        if self.file.changes.origin == trusted.origin() && self.edition() > trusted.edition() {
            return Err(error.advising(Advice::TrustedCatalog { edition: self.edition() }));
        }
        Err(error)
    }

    /// Lets a cache take it even if its crowds are much smaller than the cache's
    /// [guarantees](Cache::guarantees).
    #[must_use]
    pub fn allow_weaker_catalog(mut self) -> Self {
        self.consent.allows_weaker = true;
        self
    }

    /// Has keys rewritten so many bytes at a time, and the old ones deleted at once. A failure or a
    /// crash then loses those keys.
    #[cfg(feature = "net")]
    pub(crate) fn with_room_for_keys(self, bytes: u64) -> Self {
        Self { room_for_keys: Some(bytes), ..self }
    }

    /// The identifier of the catalog that it leads to.
    pub fn placement(&self) -> PlacementId {
        self.file.changes.leads_to
    }

    fn label(&self) -> &str {
        self.file.reader.source().label()
    }

    /// Whether a cache with this catalog has had it already. It fails unless that is so, or the
    /// update is the next one.
    fn is_done_for(&self, catalog: &Catalog) -> Result<bool> {
        let changes = &self.file.changes;
        let edition = catalog.edition();
        if changes.follows == catalog.id() {
            return Ok(changes.leads_to == catalog.id());
        }
        if catalog.edition_of(changes.leads_to).is_some() {
            return Ok(true);
        }
        catalog.origin().expect(changes.origin, self.label())?;
        let follows = changes.edition.saturating_sub((changes.follows != changes.leads_to).into());
        if follows > edition {
            let reason =
                format!("it follows edition {follows}, and the cache is at edition {edition}");
            let advice = Catalog::updates_after(catalog.id(), edition + 1, follows);
            return Err(Error::foreign(self.label(), reason).advising(advice));
        }
        let reason = "it is from another history of this library than the cache has followed";
        Err(Error::foreign(self.label(), reason).advising(Advice::StartAgain))
    }
}

impl fmt::Debug for Update {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update").field("edition", &self.edition()).finish_non_exhaustive()
    }
}

/// What [`Engine::apply`] did.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Applied {
    /// The edition that the cache is at now.
    pub edition: u32,
    /// Whether the cache had had the update already, so that nothing was done.
    pub repeated: bool,
    /// The unspent keys that were deleted, because the update lacks old bytes that they need.
    pub void_keys: usize,
    /// The tiers, from 0, whose unspent keys those were.
    pub void_tiers: Vec<usize>,
    /// The requests that were pending. Their keys are retired, and they must be made again.
    pub retired: usize,
    /// The unspent keys that the cache now has, in the tier that has the fewest.
    pub keys_left: Option<usize>,
    /// What the back end did.
    pub work: Work,
}

impl Engine {
    /// Brings a cache and its unspent keys, whoever drew them, to the edition that an update leads
    /// to. Pending requests are retired, so decode what you have first.
    ///
    /// The update is first copied to where nobody else can change it, and every byte of that copy is
    /// checked against the catalogs. Its edition must keep the cache's [guarantees](Cache::guarantees).
    /// After an error or a crash, the cache is wholly in one edition or the other. Other handles on
    /// the same folder must be opened again afterwards.
    pub fn apply(&self, cache: &mut Cache, mut update: Update) -> Result<Applied> {
        let file = update.label().to_owned();
        let mut work = self.no_work();
        let mut is_checked = false;
        loop {
            cache.refresh()?;
            if update.is_done_for(cache.catalog())? {
                return Ok(Applied {
                    edition: cache.catalog().edition(),
                    repeated: true,
                    void_keys: 0,
                    void_tiers: Vec::new(),
                    retired: 0,
                    keys_left: cache.tidy(update.consent.is_trusted())?,
                    work,
                });
            }
            delta::expect_updatable(cache.catalog())?;
            let (catalog, delta) = unpack(&update.file, cache.catalog())?;
            if !is_checked {
                update.file.reader.make_private(cache.folder())?;
                check::run(self, &update.file, cache.catalog(), &catalog, &delta)?;
                is_checked = true;
            }

            // Whoever else changes the cache meanwhile may take away a key, or the very edition.
            let ledger = match cache.snapshot() {
                Err(_) if cache.has_moved_from(None) => continue,
                snapshot => snapshot?,
            };
            let arrival = Arrival { catalog, file: &file, consent: &update.consent };
            let next = self.make_edition(cache, &ledger, &update, &delta, &arrival, &mut work);
            let moved = match next.and_then(|next| cache.move_on(next, &arrival)) {
                Ok(Some(moved)) => moved,
                Ok(None) => continue,
                Err(_) if cache.has_moved_from(Some(&ledger)) => continue,
                Err(error) => return Err(error),
            };
            return Ok(Applied {
                edition: cache.catalog().edition(),
                repeated: false,
                void_keys: moved.void_keys,
                void_tiers: delta.void_tiers(),
                retired: moved.retired,
                keys_left: moved.keys_left,
                work,
            });
        }
    }

    fn make_edition(
        &self,
        cache: &Cache,
        ledger: &Ledger,
        update: &Update,
        delta: &Delta,
        arrival: &Arrival,
        work: &mut Work,
    ) -> Result<NextEdition> {
        let catalog = &arrival.catalog;
        let mut next = cache.next_edition(arrival)?;
        let runs = PatchRuns::new(cache, catalog, delta);
        let total = keys::bytes(ledger, [cache.catalog(), catalog], delta)
            .saturating_add(runs.bytes(catalog));
        let monitor = Monitor::start(self, Phase::Apply, total)?;
        let coder =
            Coder { engine: self, update: &update.file, delta, cache, catalog, monitor: &monitor };
        data::make_digests(&coder, &mut next)?;
        data::make_patch(&coder, &runs, &mut next, work)?;
        keys::make(&coder, ledger, update.room_for_keys, &mut next, work)?;
        Ok(next)
    }
}

/// The catalog that the update makes of `old`, and what its body must then hold.
fn unpack(update: &UpdateFile, old: &Catalog) -> Result<(Catalog, Delta)> {
    let source = update.reader.source();
    let as_damage = |error: Error| match error {
        Error::Invalid { reason, .. } | Error::Limit { reason, .. } => source.damaged(reason),
        other => other,
    };
    let catalog = update.changes.applied_to(old).map_err(as_damage)?;
    let Changes { terms, unchanged, .. } = &update.changes;
    let moves = Moves::between(old, &catalog);
    let delta = Delta::new(old, &catalog, &moves, terms, unchanged).map_err(as_damage)?;
    if delta.bytes != update.bytes {
        return Err(source.damaged("its body is not as long as its changes need"));
    }
    Ok((catalog, delta))
}
