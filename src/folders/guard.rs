//! Refuses an output that would destroy something, or put a secret where it would be served.

use std::ffi::OsString;
use std::fmt;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use super::names::{CACHE_FILES, KEYS, SITE_FILES};
use super::{Start, reach, read_stamps};
use crate::format::envelope::Kind;
use crate::format::stamps::Stamp;
use crate::storage::{links, parent};
use crate::text::label;
use crate::{Catalog, Error, Name, Result, folders};

const OF_A_CACHE: &str = "one of a cache's own files";
const OF_A_SITE: &str = "one of a site's own files";
const OF_THE_LIBRARY: &str = "one of the library's files";

/// Says whether a path is safe to write. Tell it all that a job reads, and then check each output
/// before creating it.
///
/// It sees through symbolic and hard links, `..` and `/dev/stdout`. The own files of any site or
/// cache are protected, whether or not it was told of them.
///
/// ```no_run
/// # use veilcast::{Site, running::Guard, storage::OutputFile};
/// let site = Site::open("library", "site")?;
/// Guard::new().site(&site).input("request").check("broadcast")?;
/// let output = OutputFile::create("broadcast")?;
/// # Ok::<(), veilcast::Error>(())
/// ```
#[derive(Clone, Default, Debug)]
#[must_use]
pub struct Guard<'a> {
    inputs: Vec<PathBuf>,
    pub(crate) libraries: Vec<Listing<'a>>,
    pub(crate) sites: Vec<&'a Path>,
    pub(crate) caches: Vec<&'a Path>,
    /// Their libraries may lie anywhere, and are recognized by their files' names and sizes.
    pub(crate) catalogs: Vec<&'a Catalog>,
    /// The files that a user may be decoding, and so may replace in a copy of the library.
    pub(crate) wanted: Wanted,
}

/// Names that `Debug` does not show, since they are demands.
#[derive(Clone, Default)]
pub(crate) struct Wanted(pub(crate) Vec<OsString>);

impl fmt::Debug for Wanted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wanted").finish_non_exhaustive()
    }
}

/// A library's folder, and its files in order of name.
#[derive(Clone, Debug)]
pub(crate) struct Listing<'a> {
    pub(crate) root: &'a Path,
    pub(crate) files: Vec<(&'a Name, u64)>,
}

impl<'a> Guard<'a> {
    /// A guard that knows of no input yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Protects a file that is read.
    pub fn input(mut self, path: impl Into<PathBuf>) -> Self {
        self.inputs.push(path.into());
        self
    }

    /// Fails if writing `path` would replace or change something that is protected.
    pub fn check(&self, path: impl AsRef<Path>) -> Result<()> {
        let Some(target) = Target::of(path.as_ref()) else { return Ok(()) };
        let Some(role) = self.role_of(&target) else { return Ok(()) };
        let emptied = target.old.as_ref().is_some_and(|old| old.len() == 0);
        let remark =
            if emptied { " (it is empty; if a shell's `>` did that, restore it)" } else { "" };
        Err(target.refusal(&format!("it is {role}{remark}"), "choose another name for the output"))
    }

    /// Checks `path` for a file that holds keys, which must also stay out of the library.
    pub fn check_secret(&self, path: impl AsRef<Path>) -> Result<()> {
        self.check(&path)?;
        let Some(target) = Target::of(path.as_ref()) else { return Ok(()) };
        let serves = |library: &&Listing| reach::would_reach(library.root, &target.places);
        match self.libraries.iter().find(serves) {
            Some(library) => {
                let root = label(library.root);
                let reason = format!("it is secret, and would be served with the library {root}");
                Err(target.refusal(&reason, "write it outside the library"))
            }
            None => Ok(()),
        }
    }

    fn role_of(&self, target: &Target) -> Option<&'static str> {
        let owns = |folders: &[&Path], names: &[&str]| {
            folders.iter().any(|folder| names.iter().any(|name| target.is(&folder.join(name))))
        };
        if owns(&self.caches, CACHE_FILES) {
            Some(OF_A_CACHE)
        } else if owns(&self.sites, SITE_FILES) {
            Some(OF_A_SITE)
        } else if self.libraries.iter().any(|library| library.has(target)) {
            Some(OF_THE_LIBRARY)
        } else if self.inputs.iter().any(|input| target.is(input)) {
            Some("also an input")
        } else {
            (target.places.iter().find_map(|place| role_by_place(place)))
                .or_else(|| role_by_content(target))
                .or_else(|| self.is_in_an_unnamed_library(target).then_some(OF_THE_LIBRARY))
        }
    }

    /// A site does not say where its library is, but its stamps and its catalog describe it.
    fn is_in_an_unnamed_library(&self, target: &Target) -> bool {
        let Some(old) = &target.old else { return false };
        let identity = |stamp: &Stamp| (stamp.inode, stamp.size, stamp.modified);
        let sites = self.caches.iter().map(|cache| cache.join(".."));
        let sites = sites.chain(self.sites.iter().map(|&site| site.to_owned()));
        let mut stamps = sites.flat_map(|site| read_stamps(&site)).flat_map(|(_, stamps)| stamps);
        stamps.any(|stamp| identity(&stamp) == identity(&Stamp::of(old)))
            || self.catalogs.iter().any(|catalog| {
                target.places.iter().any(|place| self.is_in_a_whole_copy(place, catalog))
            })
    }

    fn is_in_a_whole_copy(&self, place: &Path, catalog: &Catalog) -> bool {
        place.ancestors().skip(1).any(|root| {
            let name = name_within(root, place).unwrap_or_default();
            let files = catalog.files();
            files.binary_search_by(|file| file.name().as_bytes().cmp(name)).is_ok()
                && !self.wanted.0.iter().any(|wanted| wanted.as_bytes() == name)
                && folders::is_library_of(root, files)
        })
    }
}

impl Listing<'_> {
    fn has(&self, target: &Target) -> bool {
        let root = fs::canonicalize(self.root).unwrap_or_else(|_| self.root.to_owned());
        let listed = |name| self.files.binary_search_by(|file| file.0.as_bytes().cmp(name)).is_ok();
        // Links can lead anywhere, but only a file of the same size can be the same file.
        let size = target.old.as_ref().map(Metadata::len);
        let mut alike = self.files.iter().filter(|file| Some(file.1) == size);
        target.places.iter().any(|place| name_within(&root, place).is_some_and(listed))
            || alike.any(|(name, _)| target.is(&root.join(Path::new(name))))
    }
}

fn name_within<'p>(root: &Path, place: &'p Path) -> Option<&'p [u8]> {
    Some(place.strip_prefix(root).ok()?.as_os_str().as_bytes())
}

/// What a site or a cache keeps under this name, whether or not it is there now.
fn role_by_place(place: &Path) -> Option<&'static str> {
    let folder = parent(place);
    let name = place.file_name()?;
    // Some file systems ignore case.
    let among = |names: &[&str]| names.iter().any(|own| name.eq_ignore_ascii_case(own));
    if (among(CACHE_FILES) && folders::is_cache(folder))
        || (folder.ends_with(KEYS) && folders::is_cache(parent(folder)))
    {
        return Some(OF_A_CACHE);
    }
    let reserved = among(SITE_FILES) || folders::user_of(name).is_some();
    (reserved && folders::is_site(folder)).then_some(OF_A_SITE)
}

/// A cache's or a site's file may lie elsewhere, behind a link.
fn role_by_content(target: &Target) -> Option<&'static str> {
    match Start::of(target.path).kind()? {
        Kind::Cache | Kind::Patch | Kind::Key | Kind::Ledger | Kind::Digests => Some(OF_A_CACHE),
        Kind::Stamps => Some(OF_A_SITE),
        _ => None,
    }
}

/// Where an output would go.
struct Target<'a> {
    path: &'a Path,
    /// The path, and where each link leads from there, with no link among the folders.
    places: Vec<PathBuf>,
    /// The file that is there.
    old: Option<Metadata>,
}

impl<'a> Target<'a> {
    /// `None` for what stores nothing, such as a pipe or a terminal, and for a folder.
    fn of(path: &'a Path) -> Option<Self> {
        let old = fs::metadata(path).ok();
        let stores = |old: &Metadata| old.is_file() || old.file_type().is_block_device();
        old.as_ref().is_none_or(stores).then(|| Self { path, places: links::hops(path), old })
    }

    fn is(&self, other: &Path) -> bool {
        self.old.is_some() && links::is_same(self.path, other)
    }

    fn refusal(&self, reason: &str, remedy: &str) -> Error {
        let last = self.places.last().filter(|_| self.places.len() > 1);
        let leads_to = last.map(|place| format!(", which is {}", label(place))).unwrap_or_default();
        Error::invalid(format!("cannot write {}{leads_to}: {reason}; {remedy}", label(self.path)))
    }
}
