//! Lists a folder as it is, with its links, loops and special files.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use walkdir::WalkDir;

use crate::engine::file_names::{CATALOG, LEDGER, SITE_LOCK};
use crate::format::envelope::MAGIC;
use crate::storage::{failed, parent, temporary};
use crate::text::label;
use crate::{Error, Name, Result, limits};

/// Something in a library's folder that is not one of its files.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Skipped {
    /// Its path within the folder, safe to print.
    pub path: String,
    /// What it is, such as `a broken link`.
    pub reason: &'static str,
}

type Listing = (Vec<(Name, u64)>, Vec<Skipped>);

/// The files in order of name, and what was left out. `site` is left out without a word.
pub(super) fn scan(root: &Path, site: Option<&Path>) -> Result<Listing> {
    let identity = |metadata: &fs::Metadata| (metadata.dev(), metadata.ino());
    let top = fs::metadata(root).map_err(failed("read the library", root))?;
    if !top.is_dir() {
        return Err(failed("read the library", root)(io::ErrorKind::NotADirectory.into()));
    }
    let site = site.and_then(|site| fs::metadata(site).ok()).as_ref().map(identity);
    if site == Some(identity(&top)) {
        return Err(Error::invalid(
            "the site cannot be the library's own folder; give it a folder of its own",
        ));
    }
    if is_cache(root) {
        return Err(Error::invalid(format!(
            "{} is a cache, whose keys are secret; give the folder of files to serve",
            label(root)
        )));
    }

    let (mut files, mut skipped) = (Vec::new(), Vec::new());
    let within = |path: &Path| path.strip_prefix(root).unwrap_or(path).to_owned();
    let mut skip =
        |path: &Path, reason| skipped.push(Skipped { path: label(&within(path)), reason });
    let mut walk = WalkDir::new(root).follow_links(true).min_depth(1).into_iter();
    for visited in 0.. {
        // Links can make a small folder look boundless without any loop.
        limits::FILES.check(visited / 2, "split the library")?;
        let Some(entry) = walk.next() else { break };
        let (path, metadata) = match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
            Ok((metadata, entry)) => (entry.into_path(), metadata),
            Err(error) => {
                let path = error.path().unwrap_or(root).to_owned();
                match error.into_io_error() {
                    None => skip(&path, "a link that loops"),
                    // Another process's temporary file can vanish between listing and looking.
                    Some(_) if temporary::is_temporary(&path) => {}
                    Some(cause)
                        if path.is_symlink() && cause.kind() != io::ErrorKind::PermissionDenied =>
                    {
                        skip(&path, "a link that is broken or loops");
                    }
                    Some(cause) => return Err(failed("read", &path)(cause)),
                }
                continue;
            }
        };
        let unannounced = temporary::is_temporary(&path) || site == Some(identity(&metadata));
        if metadata.is_dir() {
            if unannounced {
                walk.skip_current_dir();
            } else if leads_above(&path, root) {
                skip(&path, "a link that loops");
                walk.skip_current_dir();
            } else if path.join(SITE_LOCK).is_file() || is_cache(&path) {
                skip(&path, "a veilcast site or cache, whose keys are secret");
                walk.skip_current_dir();
            }
        } else if !metadata.is_file() {
            skip(&path, "a pipe, socket or device");
        } else if !unannounced {
            files.push((Name::new(within(&path).as_os_str().as_bytes())?, metadata.len()));
        }
    }
    limits::FILES.check(files.len() as u64, "split the library")?;
    if files.is_empty() {
        return Err(failed("use", root)(io::Error::other("the library has no files")));
    }
    files.sort_unstable();
    skipped.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    Ok((files, skipped))
}

/// Whether `path` is a link to a folder that holds the link or the library. The walk would notice
/// that loop only on coming round again, having taken in everything on the way.
fn leads_above(path: &Path, root: &Path) -> bool {
    let within = |inner: &Path, outer: &Path| {
        fs::canonicalize(inner).is_ok_and(|inner| inner.starts_with(outer))
    };
    path.is_symlink()
        && fs::canonicalize(path)
            .is_ok_and(|target| within(parent(path), &target) || within(root, &target))
}

/// Serving a cache would publish its keys.
fn is_cache(folder: &Path) -> bool {
    let (ledger, mut start) = (folder.join(LEDGER), [0; MAGIC.len()]);
    let mut is_ledger = || {
        File::open(&ledger).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == *MAGIC
    };
    folder.join(CATALOG).is_file() && ledger.is_file() && is_ledger()
}
