//! Lists a folder as it is, with its links, loops, special files and stray secrets.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fs, io};

use walkdir::{DirEntry, WalkDir};

use crate::folders::reach::leads_above;
use crate::folders::{self, Start};
use crate::storage::{failed, links, temporary};
use crate::text::label;
use crate::{Error, Globs, Name, Result, limits};

/// Folders that systems keep at the top of a volume, and close to its users.
const SYSTEM_FOLDERS: [&str; 7] = [
    "lost+found",
    ".Trashes",
    ".Spotlight-V100",
    ".fseventsd",
    ".TemporaryItems",
    ".DocumentRevisions-V100",
    "System Volume Information",
];

/// No secret is shorter, so a shorter file need not be opened.
const SHORTEST_SECRET: u64 = 100;

/// Something in a library's folder that is not one of its files.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Skipped {
    /// Its path within the folder, safe to print.
    pub path: String,
    /// What it is, such as `a broken link`.
    pub reason: &'static str,
}

#[derive(Default)]
pub(super) struct Listing {
    /// In order of name.
    pub(super) files: Vec<(Name, u64)>,
    /// The files that were skipped for being secret.
    pub(super) secrets: Vec<(Name, u64)>,
    pub(super) skipped: Vec<Skipped>,
}

struct Scan<'a> {
    root: &'a Path,
    site: Option<&'a Path>,
    exclude: &'a Globs,
    listing: Listing,
}

/// `site`, and what `exclude` matches, are left out without a word.
pub(super) fn scan(root: &Path, site: Option<&Path>, exclude: &Globs) -> Result<Listing> {
    folders::expect_library(root)?;
    if site.is_some_and(|site| links::is_same(site, root)) {
        return Err(Error::invalid(
            "the site cannot be the library's own folder; give it a folder of its own",
        ));
    }
    if folders::is_cache(root) {
        return Err(Error::invalid(format!(
            "{} is a cache, whose keys are secret; give the folder of files to serve",
            label(root)
        )));
    }

    let site = site.filter(|site| site.is_dir());
    let mut scan = Scan { root, site, exclude, listing: Listing::default() };
    let mut walk = WalkDir::new(root).follow_links(true).min_depth(1).into_iter();
    for visited in 0.. {
        // Links can make a small folder look boundless without any loop.
        limits::FILES.check(visited / 2, "split the library")?;
        let Some(entry) = walk.next() else { break };
        match entry {
            Ok(entry) if !entry.file_type().is_dir() => scan.file(&entry)?,
            Ok(folder) if !scan.enters(folder.path()) => walk.skip_current_dir(),
            Ok(_) => {}
            Err(error) => scan.unreadable(error)?,
        }
    }
    let mut listing = scan.listing;
    limits::FILES.check(listing.files.len() as u64, "split the library")?;
    if listing.files.is_empty() {
        return Err(failed("use", root)(no_files(exclude)));
    }
    listing.files.sort_unstable();
    listing.skipped.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    Ok(listing)
}

pub(super) fn no_files(exclude: &Globs) -> io::Error {
    let other = if exclude.is_empty() { "" } else { " but those that are excluded" };
    io::Error::other(format!("the library has no files{other}"))
}

impl Scan<'_> {
    fn within<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(self.root).unwrap_or(path)
    }

    fn ignores(&self, path: &Path, is_folder: bool) -> bool {
        temporary::is_temporary(path) || self.exclude.matches_entry(self.within(path), is_folder)
    }

    fn skip(&mut self, path: &Path, reason: &'static str) {
        self.listing.skipped.push(Skipped { path: label(self.within(path)), reason });
    }

    fn enters(&mut self, folder: &Path) -> bool {
        if self.ignores(folder, true) {
            return false;
        }
        if self.site.is_some_and(|site| links::is_same(site, folder)) {
            let in_use = fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some());
            if in_use && !folders::is_secret(folder) && !folders::is_site(folder) {
                self.skip(folder, "to be the site, so the files that it has are not served");
            }
        } else if leads_above(folder, self.root) {
            self.skip(folder, "a link that loops");
        } else if folders::is_secret(folder) {
            self.skip(folder, "a veilcast site or cache, whose keys are secret");
        } else {
            return true;
        }
        false
    }

    fn file(&mut self, entry: &DirEntry) -> Result<()> {
        let path = entry.path();
        if self.ignores(path, false) {
            return Ok(());
        }
        let size = match entry.metadata() {
            Ok(file) if file.is_file() => file.len(),
            Ok(_) => {
                self.skip(path, "a pipe, socket or device");
                return Ok(());
            }
            Err(error) => return self.unreadable(error),
        };
        let file = (Name::new(self.within(path).as_os_str().as_bytes())?, size);
        if size >= SHORTEST_SECRET
            && let Some(secret) = Start::of(path).secret()
        {
            self.skip(path, secret);
            self.listing.secrets.push(file);
        } else {
            self.listing.files.push(file);
        }
        Ok(())
    }

    fn unreadable(&mut self, error: walkdir::Error) -> Result<()> {
        let path = error.path().unwrap_or(self.root).to_owned();
        if path != self.root && self.ignores(&path, path.is_dir()) {
            return Ok(());
        }
        let Some(cause) = error.into_io_error() else {
            self.skip(&path, "a link that loops");
            return Ok(());
        };
        let denied = cause.kind() == io::ErrorKind::PermissionDenied;
        if denied && SYSTEM_FOLDERS.iter().any(|name| path.ends_with(name)) {
            self.skip(&path, "a folder of the system's, which cannot be read");
        } else if denied {
            let reason = format!("{cause}; make it readable, or exclude it");
            return Err(failed("read", &path)(io::Error::new(cause.kind(), reason)));
        } else if path.is_symlink() {
            self.skip(&path, "a link that is broken or loops");
        } else if cause.kind() != io::ErrorKind::NotFound {
            return Err(failed("read", &path)(cause));
        }
        // Otherwise it has vanished since it was listed, and is no longer part of the library.
        Ok(())
    }
}
