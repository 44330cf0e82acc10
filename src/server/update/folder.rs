//! Updates a site's folder, while other programs may be writing in its library.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use super::changes::{Hashes, place_in};
use super::old_bytes::OldFiles;
use super::{Updated, Updater};
use crate::folders::names::{CATALOG, SITE_LOCK};
use crate::folders::{self, Guard, reach, read_exclusions};
use crate::library::store::FileStore;
use crate::storage::{Lock, failed, links, parent};
use crate::text::label;
use crate::{Engine, Error, Library, Name, OutputFile, Result, Site};

/// How [`Engine::update_site`] is to go about it. The default writes the update into the site alone.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UpdateOptions {
    /// A file to write the update to. If nothing has changed, a file that has that name stays as it
    /// is, since it may be the site's last update.
    pub output: Option<PathBuf>,
    /// A folder with the earlier versions of the files that were changed or removed, under their
    /// names. Without those, the unspent keys of those files' tiers become void.
    pub old: Option<PathBuf>,
    /// Whether only to say what would happen, and change nothing.
    pub dry_run: bool,
    /// Whether to fail where keys would become void.
    pub keep_keys: bool,
    /// Whether to remove files even where a wrong folder or a missing disk seems to be the cause.
    pub allow_removals: bool,
}

impl Engine {
    /// Updates the site that [`place_folder`](Self::place_folder) made.
    ///
    /// The site moves on only once the update is whole and on disk, and it keeps the update for a
    /// while, for [transports](crate::transports). An evident slip, such as a folder that is one level off, is
    /// refused before anything changes.
    pub fn update_site(
        &self,
        library: impl AsRef<Path>,
        site: impl AsRef<Path>,
        options: &UpdateOptions,
    ) -> Result<Updated> {
        let root = library.as_ref();
        let folder = site.as_ref();
        if folders::is_cache(folder) {
            return Err(Error::foreign(&label(folder), "it is a cache, not a site"));
        }
        // A folder that is no site gets no lock.
        let mut before = Site::open(root, folder)?;
        let mut _lock = None;
        if !options.dry_run {
            let lock = Lock::acquire(&folder.join(SITE_LOCK), 0o666);
            _lock = Some(lock.map_err(failed("write in", folder))?);
            before = before.reopen()?.unwrap_or(before);
        }
        let library = Library::open_for(root, Some(folder), &read_exclusions(folder)?)?;
        let mut library = library.as_served_by(before.catalog()).into_owned();
        if let Some(output) = &options.output {
            Guard::new().site(&before).library(&library).check(output)?;
        }
        check_paths(root, &library, options)?;

        let old = options.old.clone().map(|folder| OldFiles::Folder(FileStore::Folder(folder)));
        let mut updater =
            Updater { engine: self, site: &before, old, options, hashes: Hashes::default() };
        loop {
            let error = match updater.update_folder(&library, folder) {
                Ok(updated) => return Ok(updated),
                Err(error) => error,
            };
            if !skip_vanished(&mut library, &before, &error) {
                return Err(error.changed_meanwhile());
            }
        }
    }

    /// [`update_site`](Self::update_site), with these two options alone.
    #[doc(hidden)]
    pub fn update_folder(
        &self,
        library: impl AsRef<Path>,
        site: impl AsRef<Path>,
        old: Option<&Path>,
        output: impl AsRef<Path>,
    ) -> Result<Updated> {
        let output = Some(output.as_ref().to_owned());
        let old = old.map(Path::to_owned);
        self.update_site(library, site, &UpdateOptions { output, old, ..UpdateOptions::default() })
    }
}

impl Updater<'_> {
    fn update_folder(&mut self, library: &Library, folder: &Path) -> Result<Updated> {
        if self.options.dry_run {
            return self.update(library, None);
        }
        let before = self.site;
        let mut path = match &self.options.output {
            Some(output) => output.clone(),
            None => before.make_room_for_update(folder)?,
        };
        let mut file = OutputFile::create(&path)?;
        if !file.is_seekable() {
            let reason = "a site moves on only once its update is on disk, so that must be a file";
            return Err(Error::invalid(format!("cannot write {}: {reason}", label(&path))));
        }
        let mut updated = self.update(library, Some(&mut file))?;
        if !updated.is_empty() {
            file.commit()?;
            let catalog = updated.site.catalog();
            before.keep_update(&path, catalog)?;
            OutputFile::replace(&folder.join(CATALOG), 0o666, catalog.to_json().as_bytes())?;
        } else if let (None, Some(latest)) = (&self.options.output, before.latest_update()) {
            path = latest;
        } else if !path.exists() || self.options.output.is_none() {
            file.commit()?;
        }
        if self.options.output.is_none() {
            link_as_last(folder, &path);
        }
        // Stamps are only a shortcut, and the site has moved on whether or not they are stored.
        let _ = updated.site.settle_in(folder);
        Ok(Updated { path: Some(path), ..updated })
    }
}

/// Scripts look for an update that has no file of its own under this name. Some file systems have
/// no links, and the update is safe without one.
fn link_as_last(site: &Path, update: &Path) {
    let link = site.join("last-update");
    let _ = fs::remove_file(&link);
    let _ = std::os::unix::fs::symlink(update.strip_prefix(site).unwrap_or(update), link);
}

/// After an error, drops the new files that are gone. Returns whether there were any.
fn skip_vanished(library: &mut Library, site: &Site, error: &Error) -> bool {
    /// A temporary file is written before it goes, so a change may be the first sign of one.
    const LOOKS: usize = 20;
    let Error::LibraryChanged { file: failed, change, .. } = error else { return false };
    let Some(root) = library.store.folder().map(Path::to_owned) else { return false };
    let is_gone = |name: &Name| {
        if place_in(site.catalog().files(), name).is_some() {
            return false;
        }
        // Its name may have been taken again since.
        let path = root.join(Path::new(name));
        !path.exists() || (change == FileStore::MISSING && *failed == label(&path))
    };
    for _ in 0..LOOKS {
        if library.skip(is_gone, "a new file that vanished while it was being read") > 0 {
            return true;
        }
        thread::sleep(Duration::from_millis(10));
    }
    false
}

/// Neither the update nor the old files may be served as new files, nor one replace the other.
fn check_paths(root: &Path, library: &Library, options: &UpdateOptions) -> Result<()> {
    let real = |path: &Path| path.canonicalize().map_err(failed("read", path));
    let places = options.output.as_deref().map(links::hops).unwrap_or_default();
    let old = options.old.as_deref().map(real).transpose()?;
    if let Some(old) = &old {
        old.read_dir().map_err(failed("read", old))?;
    }
    if !places.is_empty() && reach::would_reach(root, &places) {
        let reason =
            "the update would become one of the library's files; write it outside the library";
        return Err(Error::invalid(reason));
    }
    let Some(old) = old else { return Ok(()) };
    if let Ok(within) = old.strip_prefix(real(root)?)
        && library.files().any(|(name, _)| Path::new(name).starts_with(within))
    {
        let reason =
            "the old files lie in the library itself, and would be served; keep them outside it";
        return Err(Error::invalid(reason));
    }
    if places.iter().any(|place| place.exists() && parent(place).starts_with(&old)) {
        let reason = "the update would replace one of the old files; choose another name for it";
        return Err(Error::invalid(reason));
    }
    Ok(())
}
