//! A user's side of a placement: the coded data, the keys, and the record of what they were spent on.

pub(super) mod demand;
pub(super) mod folder;
mod import;
mod request;
mod store;

use std::fmt;
use std::path::Path;

pub use demand::Demand;
pub use import::Imported;

use self::demand::Goal;
use self::folder::{DATA_REMEDY, FolderStore, LEDGER_REMEDY, NewFolder};
use self::store::{MemoryStore, Store};
use super::entropy::Entropy;
use super::file_names::DATA;
use super::folders;
use crate::format::Owner;
use crate::format::cache::{CacheData, ROLE};
use crate::format::envelope::Envelope;
use crate::format::keys::Key;
use crate::format::ledger::Ledger;
use crate::format::records::BodyReader;
use crate::scheme::Ticket;
use crate::storage::temporary::StagingFolder;
use crate::storage::{parent, sync_folder};
use crate::{Catalog, Error, Result, Source};

/// One user's cache. It is self-contained, and safe to use from many threads and processes at once.
///
/// Never use two copies of a cache, nor one restored from a backup: both would spend the same keys,
/// and two requests under one key reveal both demands.
pub struct Cache {
    catalog: Catalog,
    data: CacheData,
    store: Box<dyn Store>,
    entropy: Entropy,
}

/// A cache's keys and requests.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct CacheStatus {
    /// The unspent keys, or `None` in a placement that needs no keys.
    pub keys_left: Option<usize>,
    /// The requests that have not been decoded yet, oldest first.
    pub pending: Vec<OpenRequest>,
    /// Those that have, and that can be decoded again until the next import.
    pub decoded: Vec<OpenRequest>,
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
        let catalog = folders::read_catalog(folder, folders::is_cache)?;
        let data = Source::stored(&folder.join(DATA), DATA_REMEDY)?;
        let data = checked_data(&catalog, &Envelope::read(&data, 0)?)?;
        Ok(Self {
            catalog,
            data,
            store: Box::new(FolderStore(folder.to_owned())),
            entropy: Entropy::default(),
        })
    }

    /// Makes a cache's folder, with no keys, from what [`Engine::write_cache`](crate::Engine::write_cache)
    /// wrote. The folder appears whole or not at all, and never replaces anything.
    pub fn create(
        folder: impl AsRef<Path>,
        catalog: &Catalog,
        data: impl Into<Source>,
    ) -> Result<Self> {
        let (folder, envelope) = (folder.as_ref(), Envelope::read(&data.into(), 0)?);
        let data = checked_data(catalog, &envelope)?;
        if folder::holds_cache(folder, data.owner)? {
            return Err(folder::in_the_way(folder));
        }
        let staging = StagingFolder::create(parent(folder))?;
        let built = staging.path().join("cache");
        let file = NewFolder::create(built.clone(), &catalog.to_json(), data.owner, Vec::new())?
            .data_file()?;
        data.reader.copy_to(&envelope, &file, ROLE)?;
        data.reader.expect_end()?;
        file.commit()?;
        if !folder::publish(&built, folder)? {
            return Err(folder::in_the_way(folder));
        }
        sync_folder(parent(folder))?;
        Self::open(folder)
    }

    /// A cache that reads its coded data where it lies, and keeps its keys in memory. It starts
    /// with none, and forgets which packs it has seen when it is dropped: never import a pack into
    /// two such caches.
    pub fn in_memory(catalog: Catalog, data: impl Into<Source>) -> Result<Self> {
        let data = checked_data(&catalog, &Envelope::read(&data.into(), 0)?)?;
        let data = CacheData { reader: data.reader.spooled()?, ..data };
        let store = Box::new(MemoryStore::new(Ledger::new(data.owner, Vec::new())));
        Ok(Self { catalog, data, store, entropy: Entropy::default() })
    }

    pub(super) fn drawing_from(self, entropy: Entropy) -> Self {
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
        let keys_left = self.catalog.layout().needs_keys().then_some(ledger.unspent.len());
        Ok(CacheStatus {
            keys_left,
            pending: requests(false).collect(),
            decoded: requests(true).collect(),
        })
    }

    /// Whether its modes keep other users from its keys and demands. A new cache's do, on a file
    /// system that has modes, but most ways of copying or unpacking one lose them.
    pub fn is_private(&self) -> bool {
        self.folder().is_none_or(folder::is_private)
    }

    pub(super) fn folder(&self) -> Option<&Path> {
        self.store.folder()
    }

    /// Reads all its data and keys, and checks every checksum.
    pub fn verify(&self) -> Result<()> {
        self.data.reader.verify()?;
        for ticket in self.ledger()?.tickets() {
            self.key(ticket)?.map_or(Ok(()), |key| key.reader.verify())?;
        }
        Ok(())
    }

    pub(super) fn data(&self) -> &BodyReader {
        &self.data.reader
    }

    fn owner(&self) -> Owner {
        self.data.owner
    }

    /// The ledger, checked against the catalog.
    fn ledger(&self) -> Result<Ledger> {
        let (ledger, file) = (self.store.ledger()?, self.store.ledger_label());
        self.owner().expect(ledger.owner, &file)?;
        let sound = ledger.issued.iter().all(|issued| {
            Goal::new(&self.catalog, &issued.resolved)
                .is_ok_and(|goal| goal.targets.len() == issued.tickets.len())
        });
        if !sound {
            let reason = format!("it disagrees with the catalog; {LEDGER_REMEDY}");
            return Err(Error::damaged(&file, reason));
        }
        Ok(ledger)
    }

    /// Strikes off the keys whose files are gone, and the requests that were made with them.
    /// Deleting its file is the way to be rid of a damaged key.
    fn without_lost_keys(&self, mut ledger: Ledger) -> Result<Ledger> {
        if self.catalog.layout().needs_keys() {
            let present = self.store.present()?;
            ledger.unspent.retain(|ticket| present.contains(ticket));
            ledger.issued.retain(|issued| issued.tickets.iter().all(|t| present.contains(t)));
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
        self.store.exclusively(&mut || change(self.ledger()?).map(|value| result = Some(value)))?;
        Ok(result.expect("the store ran the change"))
    }

    /// A key that the ledger lists, or `None` in a placement that needs no keys.
    pub(super) fn key(&self, ticket: &Ticket) -> Result<Option<Key>> {
        if !self.catalog.layout().needs_keys() {
            return Ok(None);
        }
        let Some(source) = self.store.key(ticket)? else {
            let reason = format!(
                "it lists the key {}, which is gone; the next request or import strikes it off",
                hex::encode(ticket)
            );
            return Err(Error::damaged(&self.store.ledger_label(), reason));
        };
        let key = Key::parse(&Envelope::read(&source, 0)?)?;
        key.expect(self.owner(), self.catalog.layout())?;
        key.reader.expect_end()?;
        // A key under another's name would be spent twice.
        if key.ticket != *ticket {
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

fn checked_data(catalog: &Catalog, envelope: &Envelope) -> Result<CacheData> {
    let data = CacheData::parse(envelope)?;
    catalog.id().expect(data.owner.placement, envelope.source.label())?;
    data.expect_layout(catalog.layout()).map(|()| data)
}
