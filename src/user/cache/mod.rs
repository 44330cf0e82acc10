//! A user's side of a placement: the coded data, the keys, and the record of what they were spent on.

mod admit;
pub(crate) mod answer;
pub(crate) mod create;
pub(crate) mod edition;
pub(crate) mod folder;
mod request;
mod stock;
pub(crate) mod store;
pub(super) mod trust;

use std::fmt;
use std::path::Path;

pub(crate) use admit::Admission;
pub use admit::Imported;

use self::folder::{DIGESTS_REMEDY, FolderStore, LEDGER_REMEDY};
use self::store::{Item, Store};
use super::demand::{Demand, Goal};
use crate::engine::entropy::Entropy;
use crate::format::Owner;
use crate::format::cache::CacheData;
use crate::format::coded_data::CodedData;
use crate::format::digests::DigestFile;
use crate::format::envelope::Envelope;
use crate::format::keys::Key;
use crate::format::ledger::{Issued, Ledger, Stock};
use crate::scheme::Ticket;
use crate::{Advice, Catalog, Error, Layout, Result};

/// One user's cache. It is self-contained, and safe to use from many threads and processes at once.
///
/// Never use two copies of a cache, nor one restored from a backup: both would spend the same keys,
/// and two requests under one key reveal both demands.
pub struct Cache {
    catalog: Catalog,
    data: CodedData,
    store: Box<dyn Store>,
    entropy: Entropy,
}

/// A cache's keys and requests.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct CacheStatus {
    /// The unspent keys of the tier that has the fewest, or `None` in a placement that needs no keys.
    pub keys_left: Option<usize>,
    /// The unspent keys of each tier, or `None` for one that needs no keys.
    pub keys_by_tier: Vec<Option<KeyStock>>,
    /// Whether it has digests, as it does once it has read a feed, and so verifies each stripe that
    /// it decodes.
    pub has_digests: bool,
    /// The requests that have not been decoded yet, oldest first.
    pub pending: Vec<OpenRequest>,
    /// Those that have, and that can be decoded again until new keys free theirs.
    pub decoded: Vec<OpenRequest>,
}

/// The unspent keys of one tier.
#[derive(Clone, Copy, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct KeyStock {
    /// How many there are.
    pub left: usize,
    /// How many of those the user drew from a feed. They are spent first.
    pub own: usize,
}

/// A request that a cache remembers.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct OpenRequest {
    /// What it asks for.
    pub demand: Demand,
    /// How many slots that takes.
    pub slots: usize,
}

impl Cache {
    /// Opens a cache's folder.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        folder::expect_cache(folder)?;
        let store = FolderStore(folder.to_owned());
        loop {
            let catalog = store.catalog()?;
            match open_data(&store, &catalog) {
                // An update has come between the two.
                Err(_) if store.catalog().is_ok_and(|present| present.id() != catalog.id()) => {}
                data => {
                    let data = data?;
                    let store = Box::new(store);
                    let entropy = Entropy::default();
                    return Ok(Self { catalog, data, store, entropy });
                }
            }
        }
    }

    /// Takes up the edition that the store has just moved to.
    fn reload(&mut self, catalog: Catalog) -> Result<()> {
        if self.folder().is_some() {
            return self.refresh();
        }
        self.data = match (self.store.open(Item::Data)?, self.store.open(Item::Patch)?) {
            (Some(data), _) => {
                CodedData::whole(&catalog, CacheData::parse(&Envelope::read(&data, 0)?)?)?
            }
            (None, patch) => {
                self.data.with_patch(&catalog, &patch.expect("an edition has either"))?
            }
        };
        self.catalog = catalog;
        Ok(())
    }

    pub(crate) fn drawing_from(self, entropy: Entropy) -> Self {
        Self { entropy, ..self }
    }

    /// The user that it belongs to.
    pub fn user(&self) -> u32 {
        self.owner().user
    }

    /// Its copy of the catalog.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Its keys and requests, as they are now.
    pub fn status(&self) -> Result<CacheStatus> {
        let ledger = self.without_recently_lost_keys(self.ledger()?)?;
        let requests = |decoded: bool| {
            let chosen = ledger.issued.iter().filter(move |issued| issued.decoded == decoded);
            chosen.map(|issued| OpenRequest {
                demand: Demand::of(&self.catalog, &issued.resolved),
                slots: issued.tickets.len(),
            })
        };
        let stock = |(layout, stock): (&Layout, &Stock)| {
            layout.needs_keys().then(|| KeyStock { left: stock.tickets().len(), own: stock.own() })
        };
        Ok(CacheStatus {
            keys_left: self.keys_left(&ledger),
            keys_by_tier: self.catalog.tiers().iter().zip(&ledger.stocks).map(stock).collect(),
            has_digests: ledger.has_digests,
            pending: requests(false).collect(),
            decoded: requests(true).collect(),
        })
    }

    /// Whether its modes keep other users from its keys and demands. A new cache's do, on a file
    /// system that has modes, but most ways of copying or unpacking one lose them.
    pub fn is_private(&self) -> bool {
        self.folder().is_none_or(folder::is_private)
    }

    pub(crate) fn folder(&self) -> Option<&Path> {
        self.store.folder()
    }

    /// Reads all its data, digests and keys, and checks every checksum.
    pub fn verify(&self) -> Result<()> {
        self.data.verify()?;
        if let Some(digests) = self.digests()? {
            digests.reader.verify()?;
        }
        let ledger = self.ledger()?;
        let unspent = self
            .catalog
            .tiers()
            .iter()
            .zip(&ledger.stocks)
            .map(|(layout, stock)| (layout, stock.tickets()));
        let spent = ledger.issued.iter().map(|issued| (self.tier_of(issued), &issued.tickets[..]));
        for (layout, tickets) in unspent.chain(spent) {
            for ticket in tickets {
                if let Some(key) = self.key(layout, ticket)? {
                    key.reader.verify()?;
                }
            }
        }
        Ok(())
    }

    pub(crate) fn data(&self) -> &CodedData {
        &self.data
    }

    fn owner(&self) -> Owner {
        self.data.owner
    }

    fn keys_left(&self, ledger: &Ledger) -> Option<usize> {
        self.catalog
            .tiers()
            .with_keys()
            .map(|layout| ledger.stocks[layout.tier()].tickets().len())
            .min()
    }

    /// For a request of a ledger that has been checked.
    fn tier_of(&self, issued: &Issued) -> &Layout {
        let goal = Goal::new(&self.catalog, &issued.resolved).expect("the ledger fits the catalog");
        &self.catalog.tiers()[goal.tier]
    }

    /// The ledger, checked against the catalog.
    fn ledger(&self) -> Result<Ledger> {
        let ledger = self.store.ledger()?;
        let file = self.store.ledger_label();
        if self.is_behind(&ledger) {
            let reason = "the cache has been updated since it was opened";
            return Err(Error::invalid(reason).advising(Advice::OpenAgain));
        }
        self.owner().expect(ledger.owner, &file)?;
        let sound = ledger.issued.iter().all(|issued| {
            Goal::new(&self.catalog, &issued.resolved)
                .is_ok_and(|goal| goal.targets.len() == issued.tickets.len())
        });
        if !sound || ledger.stocks.len() != self.catalog.tiers().len() {
            let reason = format!("it disagrees with the catalog; {LEDGER_REMEDY}");
            return Err(Error::damaged(&file, reason));
        }
        Ok(ledger)
    }

    /// Strikes off the keys whose files are gone, and the requests that were made with them.
    /// Deleting its file is the way to be rid of a damaged key.
    fn without_lost_keys(&self, mut ledger: Ledger) -> Result<Ledger> {
        if self.catalog.tiers().needs_keys() {
            let present = self.store.present()?;
            let is_there = |ticket: &Ticket| present.contains(ticket);
            for stock in &mut ledger.stocks {
                stock.retain(is_there);
            }
            ledger.issued.retain(|issued| {
                issued.tickets.iter().all(is_there) || !self.tier_of(issued).needs_keys()
            });
        }
        Ok(ledger)
    }

    /// Lists the keys only if there is cause to, which keeps a large stock from slowing each request.
    fn without_recently_lost_keys(&self, ledger: Ledger) -> Result<Ledger> {
        if self.store.may_have_lost_keys() { self.without_lost_keys(ledger) } else { Ok(ledger) }
    }

    /// Runs `change` on the present ledger, while nobody else can change it.
    fn with_ledger<T>(&self, mut change: impl FnMut(Ledger) -> Result<T>) -> Result<T> {
        let mut result = None;
        self.store.exclusively(&mut || {
            let ledger = self.ledger()?;
            self.store.finish_move(&ledger)?;
            change(ledger).map(|value| result = Some(value))
        })?;
        Ok(result.expect("the store ran the change"))
    }

    /// `None` for a cache that has read no feed.
    pub(crate) fn digests(&self) -> Result<Option<DigestFile>> {
        if !self.store.ledger()?.has_digests {
            return Ok(None);
        }
        // Going on without them would weaken the cache without a word.
        let Some(source) = self.store.open(Item::Digests)? else {
            let reason = format!("the cache's digests are gone; {DIGESTS_REMEDY}");
            return Err(Error::damaged(&self.store.ledger_label(), reason));
        };
        let digests = DigestFile::parse(&Envelope::read(&source, 0)?)?;
        digests.expect(self.owner(), self.catalog.tiers())?;
        Ok(Some(digests))
    }

    /// A key that the ledger lists, or `None` in a tier that needs no keys.
    pub(crate) fn key(&self, layout: &Layout, ticket: &Ticket) -> Result<Option<Key>> {
        if !layout.needs_keys() {
            return Ok(None);
        }
        let Some(source) = self.store.open(Item::Key(*ticket))? else {
            let reason = format!(
                "it lists the key {}, which is gone; the next request or import strikes it off",
                hex::encode(ticket)
            );
            return Err(Error::damaged(&self.store.ledger_label(), reason));
        };
        let key = Key::parse(&Envelope::read(&source, 0)?)?;
        // An update leaves the keys of a tier that it does not touch as they are.
        let is_ours = self.catalog.edition_of(key.owner.placement).is_some();
        let placement = if is_ours { key.owner.placement } else { self.catalog.id() };
        let tier = key.expect(Owner { placement, ..self.owner() }, self.catalog.tiers())?.tier();
        key.reader.expect_end()?;
        // A key under another's name would be spent twice.
        if (key.ticket, tier) != (*ticket, layout.tier()) {
            return Err(source.damaged("it is another key than its name says"));
        }
        Ok(Some(key))
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("user", &self.user()).finish_non_exhaustive()
    }
}

fn open_data(store: &FolderStore, catalog: &Catalog) -> Result<CodedData> {
    let base = CacheData::parse(&Envelope::read(&store.current(Item::Data)?, 0)?)?;
    match catalog.edition_of(base.owner.placement) {
        Some(edition) if edition < catalog.edition() => {
            CodedData::patched(catalog, base.into(), &store.current(Item::Patch)?)
        }
        _ => CodedData::whole(catalog, base),
    }
}
