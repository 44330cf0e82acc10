//! The server's side of a placement: a library, and the catalog that was made from it.

mod folder;
mod hashing;
pub(super) mod reader;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

pub use folder::Placed;

use super::file_names::{CATALOG, SITE_LOCK, STAMPS};
use super::library::store::FileStore;
use super::{Engine, Library};
use crate::backend::ContentId;
use crate::format::catalog::CatalogFile;
use crate::format::envelope::Envelope;
use crate::format::stamps::{self, Stamp};
use crate::storage::{GOOD_COPY, Lock, failed};
use crate::sync::locked;
use crate::{Catalog, Error, Layout, Name, OutputFile, PlacementId, Result, Settings, Source};

/// What a server needs to fill caches and to deliver. It holds no secret.
///
/// Each call that reads the library first checks that it still matches the catalog. That takes one
/// `stat` for each file; only files that look different are hashed again.
pub struct Site {
    catalog: Catalog,
    store: FileStore,
    /// The site's folder, where stamps are shared between processes.
    folder: Option<PathBuf>,
    /// Each file's stamp when it last matched its hash.
    trusted: Mutex<Vec<Stamp>>,
}

impl Site {
    /// Opens the site that [`Engine::place_folder`] made. The library may be a copy of the one that
    /// was placed, and files that were added to it since are ignored.
    pub fn open(library: impl AsRef<Path>, site: impl AsRef<Path>) -> Result<Self> {
        let (library, folder) = (library.as_ref(), site.as_ref());
        std::fs::read_dir(library).map_err(failed("read the library", library))?;
        let catalog = Catalog::read(Source::stored(&folder.join(CATALOG), GOOD_COPY)?)?;
        Ok(Self::unchecked(catalog, FileStore::Folder(library.to_owned()), Some(folder)))
    }

    /// Joins a library to a catalog that was made from it earlier. The first call that reads the
    /// library hashes it.
    pub fn with_catalog(library: &Library, catalog: Catalog) -> Result<Self> {
        expect_listing(library, &catalog)?;
        Ok(Self::unchecked(catalog, library.store.clone(), None))
    }

    fn unchecked(catalog: Catalog, store: FileStore, folder: Option<&Path>) -> Self {
        let trusted = Mutex::new(vec![Stamp::default(); catalog.files().len()]);
        Self { catalog, store, folder: folder.map(Path::to_owned), trusted }
    }

    /// The catalog, which users need too.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Identifies one part of the slots to a back end.
    pub(super) fn content(&self, part: usize) -> ContentId {
        ContentId(*blake3::keyed_hash(&self.catalog.id().0, &[part as u8]).as_bytes())
    }

    /// Runs `read` between two checks of the library, so that it cannot succeed on other bytes
    /// than the catalog's.
    pub(super) fn reading<T>(
        &self,
        engine: &Engine,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let files = self.catalog.files();
        let stamps = hashing::stamps(&self.store, files)?;
        self.check(engine, &stamps)?;
        let result = read()?;
        hashing::expect_stamps(&self.store, files, &stamps).map(|()| result)
    }

    fn check(&self, engine: &Engine, stamps: &[Stamp]) -> Result<()> {
        let (files, mut trusted) = (self.catalog.files(), locked(&self.trusted));
        let doubtful = |trusted: &mut Vec<Stamp>| -> Vec<usize> {
            if trusted != stamps
                && let Some(stored) = self.stored_stamps()
            {
                let confirmed = (0..files.len()).filter(|&file| stored[file] == stamps[file]);
                confirmed.for_each(|file| trusted[file] = stamps[file]);
            }
            (0..files.len()).filter(|&file| trusted[file] != stamps[file]).collect()
        };
        if doubtful(&mut trusted).is_empty() {
            return Ok(());
        }
        // Of many shards that start at once, one hashes and the others wait for its stamps. On a
        // read-only site there is neither a lock nor a way to store them, and each hashes.
        let lock = self
            .folder
            .as_ref()
            .and_then(|folder| Lock::acquire(&folder.join(SITE_LOCK), 0o666).ok());
        let doubtful = doubtful(&mut trusted);
        if doubtful.is_empty() {
            return Ok(());
        }
        hashing::confirm(engine, &self.store, files, stamps, &doubtful)?;
        trusted.copy_from_slice(stamps);
        if lock.is_some() {
            let _ = self.store_stamps(stamps);
        }
        Ok(())
    }

    fn stored_stamps(&self) -> Option<Vec<Stamp>> {
        let (placement, stamps) = read_stamps(self.folder.as_ref()?).ok()?;
        (placement == self.catalog.id() && stamps.len() == self.catalog.files().len())
            .then_some(stamps)
    }

    fn store_stamps(&self, stamps: &[Stamp]) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        OutputFile::replace(
            &folder.join(STAMPS),
            0o666,
            &stamps::seal(self.catalog.id(), stamps)?.bytes,
        )
    }
}

impl fmt::Debug for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Site").field("catalog", &self.catalog).finish_non_exhaustive()
    }
}

impl Engine {
    /// Hashes a library into a catalog, and stores nothing. [`place_folder`](Self::place_folder)
    /// does this and more for a site on disk.
    pub fn prepare(&self, library: &Library, settings: &Settings) -> Result<Site> {
        let (plan, files) = library.draft(settings)?;
        self.prepare_draft(library, plan.layout, files)
    }

    /// Checks that a site's library still matches its catalog, as every call that reads it does.
    /// A server can so learn of a change, and do any hashing, before the first request comes.
    pub fn check_library(&self, site: &Site) -> Result<()> {
        site.reading(self, || Ok(()))
    }

    fn prepare_draft(
        &self,
        library: &Library,
        layout: Layout,
        mut files: Vec<CatalogFile>,
    ) -> Result<Site> {
        let store = library.store.clone();
        let stamps = hashing::stamps(&store, &files)?;
        let fingerprints = hashing::describe(self, &store, &mut files, &stamps, &layout)?;
        let catalog = Catalog::new(layout, files, fingerprints)?;
        Ok(Site { catalog, store, folder: None, trusted: Mutex::new(stamps) })
    }
}

pub(super) fn read_stamps(site: &Path) -> Result<(PlacementId, Vec<Stamp>)> {
    let source =
        Source::stored(&site.join(STAMPS), "delete it, and the next delivery writes it anew")?;
    stamps::parse(&Envelope::read(&source, 0)?)
}

/// Checks that the library has the catalog's files, by name and size, and no others.
fn expect_listing(library: &Library, catalog: &Catalog) -> Result<()> {
    let changed =
        |name: &Name, change| Err(Error::LibraryChanged { file: name.to_string(), change });
    let mut present = library.files().peekable();
    for file in catalog.files() {
        match present.next_if(|&(name, _)| *name <= file.name) {
            None => return changed(&file.name, "is missing".to_owned()),
            Some((name, _)) if *name != file.name => return changed(name, "is new".to_owned()),
            Some((name, size)) if size != file.size => {
                return changed(name, format!("has {size} bytes, not {}", file.size));
            }
            Some(_) => {}
        }
    }
    present.next().map_or(Ok(()), |(name, _)| changed(name, "is new".to_owned()))
}
