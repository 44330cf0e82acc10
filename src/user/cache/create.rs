//! Makes new caches: in a folder, or in memory.

use std::path::{Path, PathBuf};

use super::folder::{self, FolderStore, NewFolder};
use super::store::{Item, MemoryStore, Staging, Store};
use super::{Admission, Cache};
use crate::format::Owner;
use crate::format::cache::{CacheData, ROLE};
use crate::format::coded_data::CodedData;
use crate::format::digests::DigestFile;
use crate::format::envelope::Envelope;
use crate::format::ledger::Ledger;
use crate::storage::temporary::StagingFolder;
use crate::storage::{parent, sync_folder};
use crate::{Catalog, OutputFile, Result, Source};

impl Cache {
    /// Makes a cache's folder, with no keys, from what [`Engine::write_cache`](crate::Engine::write_cache)
    /// wrote. The folder appears whole or not at all, and never replaces anything.
    pub fn create(
        folder: impl AsRef<Path>,
        catalog: &Catalog,
        data: impl Into<Source>,
    ) -> Result<Self> {
        Self::create_from(folder.as_ref(), catalog, &data.into(), None)
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn create_with_digests(
        folder: impl AsRef<Path>,
        catalog: &Catalog,
        data: impl Into<Source>,
        digests: impl Into<Source>,
    ) -> Result<Self> {
        Self::create_from(folder.as_ref(), catalog, &data.into(), Some(&digests.into()))
    }

    fn create_from(
        folder: &Path,
        catalog: &Catalog,
        data: &Source,
        digests: Option<&Source>,
    ) -> Result<Self> {
        let envelope = Envelope::read(data, 0)?;
        let data = checked_data(catalog, &envelope)?;
        let unfinished = UnfinishedFolder::start(folder, catalog, data.owner.user)?;
        data.reader.copy_to(&envelope, &unfinished.data, ROLE)?;
        data.reader.expect_end()?;
        let add_digests = |cache: &Self| digests.map_or(Ok(()), |it| cache.admit_digests(it));
        unfinished.finish(add_digests).map(|(cache, ())| cache)
    }

    fn admit_digests(&self, source: &Source) -> Result<()> {
        let envelope = Envelope::read(source, 0)?;
        let tiers = self.catalog.tiers();
        let file = DigestFile::parse(&envelope)?;
        let mut staging = self.store.staging()?;
        file.expect(self.owner(), tiers)?;
        let copy = staging.stage(Item::Digests, tiers.digest_bytes())?;
        file.reader.copy_to(&envelope, &*copy, Item::Digests.role())?;
        file.reader.expect_end()?;
        self.admit_own(staging, &[], Admission::default())?;
        Ok(())
    }

    /// A cache that reads its coded data where it lies, and keeps its keys in memory. It starts
    /// with none, and forgets which packs it has seen when it is dropped: never import a pack into
    /// two such caches.
    pub fn in_memory(catalog: Catalog, data: impl Into<Source>) -> Result<Self> {
        let data = checked_data(&catalog, &Envelope::read(&data.into(), 0)?)?;
        let data = CacheData { reader: data.reader.spooled()?, ..data };
        UnfinishedInMemory::start(&catalog, data.owner.user).with(catalog, data)
    }
}

/// A cache that is being made beside the place that it is to have.
pub(crate) struct UnfinishedFolder<'a> {
    /// Where its coded data is to be written.
    pub(crate) data: OutputFile,
    built: PathBuf,
    _staging: StagingFolder,
    folder: &'a Path,
}

impl<'a> UnfinishedFolder<'a> {
    pub(crate) fn start(folder: &'a Path, catalog: &Catalog, user: u32) -> Result<Self> {
        let owner = Owner { placement: catalog.id(), user };
        if folder::holds_cache(folder, catalog, user)? {
            return Err(folder::in_the_way(folder));
        }
        let staging = StagingFolder::create(parent(folder))?;
        let built = staging.path().join("cache");
        let data = NewFolder::create(
            built.clone(),
            &catalog.to_json(),
            &Ledger::new(owner, catalog.tiers().len()),
        )?
        .data_file()?;
        Ok(Self { data, built, _staging: staging, folder })
    }

    pub(crate) fn staging(&self) -> Result<Box<dyn Staging>> {
        FolderStore(self.built.clone()).staging()
    }

    /// Lets `complete` work on the cache, and then gives it its name.
    pub(crate) fn finish<T>(
        self,
        complete: impl FnOnce(&Cache) -> Result<T>,
    ) -> Result<(Cache, T)> {
        self.data.commit()?;
        let value = complete(&Cache::open(&self.built)?)?;
        if !folder::publish(&self.built, self.folder)? {
            return Err(folder::in_the_way(self.folder));
        }
        sync_folder(parent(self.folder))?;
        Ok((Cache::open(self.folder)?, value))
    }
}

/// The keys and the ledger of a cache whose coded data is yet to come.
pub(crate) struct UnfinishedInMemory(MemoryStore);

impl UnfinishedInMemory {
    pub(crate) fn start(catalog: &Catalog, user: u32) -> Self {
        let owner = Owner { placement: catalog.id(), user };
        Self(MemoryStore::new(Ledger::new(owner, catalog.tiers().len())))
    }

    pub(crate) fn staging(&self) -> Result<Box<dyn Staging>> {
        self.0.staging()
    }

    pub(crate) fn finish(self, catalog: &Catalog, data: &Source) -> Result<Cache> {
        let data = checked_data(catalog, &Envelope::read(data, 0)?)?;
        self.with(catalog.clone(), data)
    }

    fn with(self, catalog: Catalog, data: CacheData) -> Result<Cache> {
        let data = CodedData::whole(&catalog, data)?;
        Ok(Cache { catalog, data, store: Box::new(self.0), entropy: Default::default() })
    }
}

fn checked_data(catalog: &Catalog, envelope: &Envelope) -> Result<CacheData> {
    let data = CacheData::parse(envelope)?;
    data.expect(catalog)?;
    Ok(data)
}
