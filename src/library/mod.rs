//! A library: named files, in a folder or in a caller's own storage.

pub(crate) mod scan;
pub(crate) mod store;

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use scan::Skipped;

use self::store::FileStore;
use crate::text::label;
use crate::{Catalog, Error, Globs, Name, Result, Source, limits};

/// The files to serve. It lists their names and sizes, and reads their contents only when it is used.
#[derive(Clone)]
pub struct Library {
    pub(crate) store: FileStore,
    /// In order of name.
    pub(crate) files: Vec<(Name, u64)>,
    skipped: Vec<Skipped>,
    /// The files that were skipped for being secret.
    secrets: Vec<(Name, u64)>,
}

impl Library {
    /// Lists every regular file under a folder, following symbolic links.
    ///
    /// Link loops, broken links, pipes, sockets, devices, and veilcast's own sites, caches and key
    /// packs are left out; [`skipped`](Self::skipped) names them. It looks at the start of each
    /// file, to know the last of those.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open_excluding(folder, &Globs::default())
    }

    /// Lists a folder as [`open`](Self::open) does, but never looks at what `exclude` matches, which
    /// therefore need not be readable.
    pub fn open_excluding(folder: impl AsRef<Path>, exclude: &Globs) -> Result<Self> {
        Self::open_for(folder.as_ref(), None, exclude)
    }

    pub(crate) fn open_for(folder: &Path, site: Option<&Path>, exclude: &Globs) -> Result<Self> {
        let scan::Listing { files, secrets, skipped } = scan::scan(folder, site, exclude)?;
        Ok(Self { store: FileStore::Folder(folder.to_owned()), files, skipped, secrets })
    }

    /// The library without the files that `exclude` matches.
    pub(crate) fn without(&self, exclude: &Globs) -> Result<Cow<'_, Self>> {
        let kept = |(name, _): &(Name, u64)| !exclude.matches(Path::new(name));
        if exclude.is_empty() || self.files.iter().all(kept) {
            return Ok(Cow::Borrowed(self));
        }
        if !self.files.iter().any(kept) {
            return Err(Error::invalid(scan::no_files(exclude).to_string()));
        }
        let mut library = self.clone();
        library.files.retain(kept);
        if let FileStore::Sources(sources) = &self.store {
            let both = self.files.iter().zip(sources.iter()).filter(|(file, _)| kept(file));
            library.store = FileStore::Sources(both.map(|(_, source)| source.clone()).collect());
        }
        Ok(Cow::Owned(library))
    }

    /// Leaves out those of a folder's files that `goes` picks, and returns how many those were.
    pub(crate) fn skip(&mut self, goes: impl Fn(&Name) -> bool, reason: &'static str) -> usize {
        let before = self.skipped.len();
        let gone = self.files.extract_if(.., |(name, _)| goes(name));
        self.skipped
            .extend(gone.map(|(name, _)| Skipped { path: label(Path::new(&name)), reason }));
        self.skipped.len() - before
    }

    /// The library with the secrets that `catalog` lists. A site that serves them already cannot
    /// work without them.
    pub(crate) fn as_served_by(&self, catalog: &Catalog) -> Cow<'_, Self> {
        let mut library = Cow::Borrowed(self);
        for (name, size) in &self.secrets {
            if catalog.files().binary_search_by(|file| file.name.cmp(name)).is_ok() {
                let Self { files, skipped, .. } = library.to_mut();
                files.insert(files.partition_point(|file| file.0 < *name), (name.clone(), *size));
                skipped.retain(|entry| entry.path != label(Path::new(name)));
            }
        }
        library
    }

    /// A library in memory or in a caller's own storage, from names and [`Source`]s or `Vec<u8>`s.
    /// Their bytes must not change while it is in use.
    pub fn from_files<N: AsRef<OsStr>, S: Into<Source>>(
        files: impl IntoIterator<Item = (N, S)>,
    ) -> Result<Self> {
        let named =
            |(name, source): (N, S)| Ok((Name::new(name.as_ref().as_bytes())?, source.into()));
        let mut entries: Vec<(Name, Source)> =
            files.into_iter().map(named).collect::<Result<_>>()?;
        limits::FILES.check(entries.len() as u64, "split the library")?;
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        if entries.is_empty() {
            return Err(Error::invalid("a library needs at least one file"));
        }
        if let Some(pair) = entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(Error::invalid(format!("two files are named \"{}\"", pair[0].0)));
        }
        let sized = |(name, source): &(Name, Source)| match source.size()? {
            Some(size) => Ok((name.clone(), size)),
            None => {
                Err(Error::invalid(format!("\"{name}\" is a stream, and cannot be read twice")))
            }
        };
        let files = entries.iter().map(sized).collect::<Result<_>>()?;
        let store = FileStore::Sources(entries.into_iter().map(|(_, source)| source).collect());
        Ok(Self { store, files, skipped: Vec::new(), secrets: Vec::new() })
    }

    /// Each file's name and size, in order of name.
    pub fn files(&self) -> impl ExactSizeIterator<Item = (&Name, u64)> {
        self.files.iter().map(|(name, size)| (name, *size))
    }

    /// What the folder holds that is not part of the library.
    pub fn skipped(&self) -> &[Skipped] {
        &self.skipped
    }
}

impl fmt::Debug for Library {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Library").field("files", &self.files.len()).finish_non_exhaustive()
    }
}
