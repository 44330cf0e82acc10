//! Recognizes sites, caches, libraries and secrets on disk, and paths that just miss one.

pub(crate) mod guard;
pub(crate) mod names;
pub(crate) mod reach;

use std::ffi::OsStr;
use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use zeroize::Zeroizing;

pub use self::guard::Guard;
use self::names::{CATALOG, EDGE_MARK, EXCLUSIONS, LEDGER, SITE_LOCK, STAMPS};
use crate::format::envelope::{Envelope, Kind};
use crate::format::stamps::{self, Stamp};
use crate::format::{catalog_json, exclusions, json};
use crate::storage::{GOOD_COPY, failed, parent};
use crate::text::label;
use crate::{Catalog, CatalogFile, Globs, PlacementId, Result, Source};

pub(crate) fn cache_path(site: &Path, user: u32) -> PathBuf {
    site.join(format!("user-{user}"))
}

/// The user whose cache has this name in a site.
pub(crate) fn user_of(name: &OsStr) -> Option<u32> {
    name.to_str()?.strip_prefix("user-")?.parse().ok()
}

/// Reads the catalog of a folder that should be of the kind which `fits` tells.
pub(crate) fn read_catalog(folder: &Path, fits: fn(&Path) -> bool) -> Result<Catalog> {
    let path = folder.join(CATALOG);
    if let Err(cause) = fs::metadata(&path)
        && cause.kind() != io::ErrorKind::PermissionDenied
        && let Some(question) = did_you_mean(folder, fits)
    {
        return Err(failed("open", &path)(io::Error::new(
            cause.kind(),
            format!("{cause}; {question}"),
        )));
    }
    Catalog::read(Source::stored(&path, GOOD_COPY)?)
}

pub(crate) fn expect_library(root: &Path) -> Result<()> {
    let explained = |cause: io::Error| {
        if root.is_file() {
            io::Error::new(cause.kind(), format!("{cause}; give the folder that holds the files"))
        } else {
            cause
        }
    };
    fs::read_dir(root).map(drop).map_err(explained).map_err(failed("read the library", root))
}

/// Whether a folder has all these files, by name and size.
pub(crate) fn is_library_of(folder: &Path, files: &[CatalogFile]) -> bool {
    files.iter().all(|file| has(folder, file))
}

/// How many of these files a folder has. One that has none of a sample counts as having none.
pub(crate) fn count_in(folder: &Path, files: &[CatalogFile]) -> usize {
    const SAMPLE: usize = 64;
    if !files.iter().step_by(files.len().div_ceil(SAMPLE)).any(|file| has(folder, file)) {
        return 0;
    }
    files.iter().filter(|file| has(folder, file)).count()
}

fn has(folder: &Path, file: &CatalogFile) -> bool {
    let found = fs::metadata(folder.join(Path::new(file.name())));
    found.is_ok_and(|found| found.is_file() && found.len() == file.size())
}

/// The first bytes of a file, or none if it cannot be read. They may be secret.
pub(crate) struct Start(Zeroizing<Vec<u8>>);

impl Start {
    /// Enough for the first members of a JSON file in UTF-32.
    const BYTES: usize = 512;

    pub(crate) fn of(path: &Path) -> Self {
        let mut bytes = Zeroizing::new(vec![0; Self::BYTES]);
        // Opening would otherwise hang on a pipe.
        let flags = OFlags::NONBLOCK.bits() as i32;
        let file = OpenOptions::new().read(true).custom_flags(flags).open(path);
        let len = file.and_then(|mut file| file.read(&mut bytes)).unwrap_or(0);
        bytes.truncate(len);
        Self(bytes)
    }

    pub(crate) fn kind(&self) -> Option<Kind> {
        Kind::of(&self.0)
    }

    /// Whether it could be a file that starts as `good` does, after damage: blank, as a power cut may
    /// leave it, cut short, or with at least half of its first bytes right.
    pub(crate) fn resembles(&self, good: &[u8]) -> bool {
        const COMPARED: usize = 52;
        let same = self.0.iter().zip(good).take(COMPARED).filter(|(a, b)| a == b).count();
        self.0.iter().all(|&byte| byte == 0) || good.starts_with(&self.0) || 2 * same >= COMPARED
    }

    /// What the file is, if it is one of veilcast's secrets.
    pub(crate) fn secret(&self) -> Option<&'static str> {
        match self.kind() {
            Some(Kind::Pack) => Some("a key pack, which is secret"),
            Some(Kind::Key) => Some("a cache's key, which is secret"),
            Some(Kind::Ledger) => Some("a cache's ledger, which is secret"),
            Some(Kind::Digests) => Some("a cache's digests, which are secret"),
            _ => self.is_credentials().then_some("a CDN's credentials, which are secret"),
        }
    }

    fn is_credentials(&self) -> bool {
        let gist = json::gist(&self.0);
        let heading = gist.strip_prefix(br#"{"version":"#).unwrap_or_default();
        let members = &heading[heading.iter().take_while(|byte| byte.is_ascii_digit()).count()..];
        let fields = members.strip_prefix(br#","credentials":{"#).unwrap_or_default();
        let has_token = fields.windows(9).any(|window| window == br#""token":""#);
        fields.starts_with(br#""certificate":""#)
            || fields.starts_with(br#""signing_key":""#)
            || (fields.starts_with(br#""user":"#) && has_token)
    }
}

pub(crate) fn is_cache(folder: &Path) -> bool {
    let ledger = folder.join(LEDGER);
    folder.join(CATALOG).is_file() && ledger.is_file() && Start::of(&ledger).kind().is_some()
}

/// Whether a folder was placed into, or has a copy of a site's catalog and is no cache.
pub(crate) fn is_site(folder: &Path) -> bool {
    let has_catalog = || {
        Source::stored(&folder.join(CATALOG), GOOD_COPY)
            .is_ok_and(|source| catalog_json::is_catalog(&source))
    };
    !is_cache(folder) && (folder.join(SITE_LOCK).is_file() || has_catalog())
}

/// Whether a folder may hold keys, so that a library must leave it out.
pub(crate) fn is_secret(folder: &Path) -> bool {
    folder.join(SITE_LOCK).is_file() || folder.join(EDGE_MARK).is_file() || is_cache(folder)
}

/// The few folders above a path, nearest first, spelt as the path is.
pub(crate) fn above(path: &Path) -> Vec<PathBuf> {
    const LEVELS: usize = 4;
    let up = |path: &PathBuf| match path.file_name() {
        Some(_) => Some(parent(path).to_owned()),
        None => Some(path.join("..")),
    };
    std::iter::successors(Some(path.to_owned()), up).skip(1).take(LEVELS).collect()
}

/// The first two folders just within `path` for which `fits` holds, or else the nearest above it.
pub(crate) fn nearby(path: &Path, fits: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    const MOST_TRIED: usize = 1000;
    let entries = fs::read_dir(path).into_iter().flatten().flatten().take(MOST_TRIED);
    let mut within: Vec<_> = entries.map(|entry| entry.path()).collect();
    within.sort_unstable();
    let found: Vec<_> = within.into_iter().filter(|it| it.is_dir() && fits(it)).take(2).collect();
    if !found.is_empty() {
        return found;
    }
    above(path).into_iter().filter(|folder| fits(folder)).take(1).collect()
}

/// A question that names a folder which `fits`, and lies just within or above `path`.
pub(crate) fn did_you_mean(path: &Path, fits: impl Fn(&Path) -> bool) -> Option<String> {
    let found = nearby(path, fits);
    let others = if found.len() > 1 { ", or one beside it" } else { "" };
    Some(format!("did you mean {}{others}?", label(found.first()?)))
}

pub(crate) fn read_stamps(site: &Path) -> Result<(PlacementId, Vec<Stamp>)> {
    let source =
        Source::stored(&site.join(STAMPS), "delete it, and the next delivery writes it anew")?;
    stamps::parse(&Envelope::read(&source, 0)?)
}

/// What the site's library leaves out.
pub(crate) fn read_exclusions(site: &Path) -> Result<Globs> {
    let path = site.join(EXCLUSIONS);
    if !path.exists() {
        return Ok(Globs::default());
    }
    exclusions::read(&Source::stored(&path, "mend it, or delete it and give the patterns again")?)
}
