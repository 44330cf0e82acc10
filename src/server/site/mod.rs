//! The server's side of a placement: a library, and the catalog that was made from it.

mod following;
pub(crate) mod hashing;
mod mapped;
pub(crate) mod reader;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fmt, io};

use crate::backend::ContentId;
use crate::catalog::CatalogFile;
use crate::engine::Engine;
use crate::folders::names::{CATALOG, SITE_LOCK, STAMPS};
use crate::folders::{self, Start, read_stamps};
use crate::format::envelope::Kind;
use crate::format::stamps::{self, Stamp};
use crate::library::Library;
use crate::library::store::FileStore;
use crate::plan::Arrangement;
use crate::storage::{Lock, failed};
use crate::sync::locked;
use crate::text::label;
use crate::{Catalog, Error, Name, OutputFile, Result, Settings};

/// What a server needs to fill caches and to deliver. It holds no secret.
///
/// Each call that reads the library first checks that it still matches the catalog. That takes one
/// `stat` for each file; only files that look different are hashed again.
pub struct Site {
    catalog: Catalog,
    store: FileStore,
    /// The site's folder, where stamps are shared between processes.
    folder: Option<PathBuf>,
    /// The stamp that the folder's catalog had when it was read.
    catalog_stamp: Option<Stamp>,
    /// Each file's stamp when it last matched its hash.
    trusted: Mutex<Vec<Stamp>>,
}

impl Site {
    /// Opens the site that [`Engine::place_folder`] made. The library may be a copy of the one that
    /// was placed, and files that were added to it since are ignored.
    pub fn open(library: impl AsRef<Path>, site: impl AsRef<Path>) -> Result<Self> {
        let library = library.as_ref();
        let folder = site.as_ref();
        folders::expect_library(library)?;
        if !folder.join(CATALOG).exists() && library.join(SITE_LOCK).is_file() {
            let library = label(library);
            let folder = label(folder);
            let reason = format!("{library} is a site and {folder} is not; were the two swapped?");
            return Err(Error::invalid(reason));
        }
        Self::read(FileStore::Folder(library.to_owned()), folder)
    }

    fn read(store: FileStore, folder: &Path) -> Result<Self> {
        let catalog_stamp = following::catalog_stamp(folder);
        let catalog = folders::read_catalog(folder, folders::is_site)?;
        Ok(Self { catalog_stamp, ..Self::unchecked(catalog, store, Some(folder)) })
    }

    /// Joins a library to a catalog that was made from it earlier. The first call that reads the
    /// library hashes it.
    pub fn with_catalog(library: &Library, catalog: Catalog) -> Result<Self> {
        expect_listing(&library.as_served_by(&catalog), &catalog)?;
        Ok(Self::unchecked(catalog, library.store.clone(), None))
    }

    pub(super) fn unchecked(catalog: Catalog, store: FileStore, folder: Option<&Path>) -> Self {
        let trusted = Mutex::new(vec![Stamp::default(); catalog.files().len()]);
        Self { catalog, store, folder: folder.map(Path::to_owned), catalog_stamp: None, trusted }
    }

    /// For files that matched the catalog when they had these stamps.
    pub(crate) fn vouched(catalog: Catalog, store: FileStore, stamps: Vec<Stamp>) -> Self {
        Self { catalog, store, folder: None, catalog_stamp: None, trusted: Mutex::new(stamps) }
    }

    /// Gives it a folder, and stores its stamps there.
    pub(crate) fn settle_in(&mut self, folder: &Path) -> Result<()> {
        self.folder = Some(folder.to_owned());
        self.store_stamps(&locked(&self.trusted))
    }

    /// Lists of stamps, each with one for each file, under which the files have matched.
    pub(crate) fn known_stamps(&self) -> Vec<Vec<Stamp>> {
        [locked(&self.trusted).clone()].into_iter().chain(self.stored_stamps()).collect()
    }

    /// The catalog, which users need too.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The folder that it is stored in, if any.
    pub fn folder(&self) -> Option<&Path> {
        self.folder.as_deref()
    }

    pub(crate) fn store(&self) -> &FileStore {
        &self.store
    }

    pub(crate) fn library_folder(&self) -> Option<&Path> {
        self.store.folder()
    }

    /// Identifies one part of the slots to a back end.
    pub(crate) fn content(&self, part: usize) -> ContentId {
        ContentId(*blake3::keyed_hash(&self.catalog.id().0, &[part as u8]).as_bytes())
    }

    /// Runs `read` between two checks of the library. A file whose stamp changes meanwhile is no
    /// error if its bytes are right; [`watch`] sees to it that they are right at each read.
    pub(crate) fn reading<T>(
        &self,
        engine: &Engine,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.check(engine)?;
        let result = read()?;
        self.check(engine)?;
        Ok(result)
    }

    fn check(&self, engine: &Engine) -> Result<()> {
        let files = self.catalog.files();
        let stamps = &hashing::stamps(&self.store, files).map_err(|error| {
            let never_matched = locked(&self.trusted).iter().all(|s| *s == Stamp::default());
            if never_matched { blame_the_path(error, &self.store, files) } else { error }
        })?;
        let mut trusted = locked(&self.trusted);
        let doubtful = |trusted: &mut Vec<Stamp>| -> Vec<usize> {
            let unvouched = |&file: &usize| !trusted[file].vouches_for(&stamps[file]);
            let mut doubtful: Vec<_> = (0..files.len()).filter(unvouched).collect();
            if !doubtful.is_empty()
                && let Some(stored) = self.stored_stamps()
            {
                let confirmed = doubtful.extract_if(.., |&mut file| stored[file] == stamps[file]);
                for file in confirmed {
                    trusted[file] = stamps[file];
                }
            }
            doubtful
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
        for file in doubtful {
            let renumbered = stamps[file].has_times_of(&trusted[file]);
            trusted[file] = if renumbered { stamps[file].for_any_inode() } else { stamps[file] };
        }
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
        let path = folder.join(STAMPS);
        let old = Start::of(&path);
        let new = stamps::seal(self.catalog.id(), stamps)?.bytes;
        if !old.kind().map_or_else(|| old.resembles(&new), |kind| kind == Kind::Stamps) {
            let reason = "a site needs this name, and another file has it; move that away first";
            return Err(failed("create", &path)(io::Error::new(
                io::ErrorKind::AlreadyExists,
                reason,
            )));
        }
        OutputFile::replace(&path, 0o666, &new)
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
        let library = library.without(&settings.exclude)?;
        self.prepare_draft(&library, library.draft(settings)?)
    }

    /// Checks that a site's library still matches its catalog, as every call that reads it does.
    /// A server can so learn of a change, and do any hashing, before the first request comes.
    pub fn check_library(&self, site: &Site) -> Result<()> {
        site.check(self)
    }

    pub(super) fn prepare_draft(&self, library: &Library, draft: Arrangement) -> Result<Site> {
        self.hash_draft(library, draft).map_err(Error::changed_meanwhile)
    }

    fn hash_draft(&self, library: &Library, draft: Arrangement) -> Result<Site> {
        let Arrangement { mut files, tiers, grouping, .. } = draft;
        let store = library.store.clone();
        let stamps = hashing::stamps(&store, &files)?;
        let fingerprints = hashing::describe(self, &store, &mut files, &stamps, &tiers)?;
        let catalog = Catalog::new(tiers, grouping, files, fingerprints)?;
        let site = Site::vouched(catalog, store, stamps);
        site.check(self)?;
        Ok(site)
    }
}

/// A library that lacks most of its files is more likely to be the wrong folder than to have changed.
fn blame_the_path(error: Error, store: &FileStore, files: &[CatalogFile]) -> Error {
    let (Error::LibraryChanged { file, change, .. }, Some(root)) = (&error, store.folder()) else {
        return error;
    };
    let present = files.iter().filter(|file| root.join(Path::new(&file.name)).exists()).count();
    if 2 * present >= files.len() {
        return error;
    }
    let count = format!("has {present} of the site's {} files", files.len());
    match folders::did_you_mean(root, |folder| folders::is_library_of(folder, files)) {
        Some(question) => Error::foreign(&label(root), format!("it {count}; {question}")),
        None => {
            let change = format!("{change} ({} {count}; is it the right folder?)", label(root));
            Error::library_changed(file.clone(), change)
        }
    }
}

/// Checks that the library has the catalog's files, by name and size, and no others.
pub(super) fn expect_listing(library: &Library, catalog: &Catalog) -> Result<()> {
    compare_listing(library, catalog)
        .map_err(|error| blame_the_path(error, &library.store, catalog.files()))
}

fn compare_listing(library: &Library, catalog: &Catalog) -> Result<()> {
    let changed =
        |name: &Name, change: String| Err(Error::library_changed(name.to_string(), change));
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
    match present.next() {
        Some((name, _)) => changed(name, "is new".to_owned()),
        None => Ok(()),
    }
}
