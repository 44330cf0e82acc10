//! Brings a site to what its library now holds, and writes the update by which caches follow.

mod compare;
mod write;

use std::io::Write;
use std::path::Path;

use self::compare::{OldFiles, Tally};
use super::site::Site;
use crate::folders::names::{CATALOG, SITE_LOCK};
use crate::folders::{self, Guard, reach, read_exclusions};
use crate::format::delta::{self, Delta};
use crate::format::update::Changes;
use crate::library::store::FileStore;
use crate::packing::rearrange::{Rearranged, rearrange};
use crate::packing::servable;
use crate::storage::{Lock, failed, links};
use crate::text::label;
use crate::{Engine, Error, Library, Name, OutputFile, Result, Skipped, limits};

/// What [`Engine::update`] or [`Engine::update_folder`] did.
#[derive(Debug)]
#[non_exhaustive]
pub struct Updated {
    /// The site in its new edition. If nothing changed, it is in the edition that it had.
    pub site: Site,
    /// The size of the update.
    pub bytes: u64,
    /// How many files are new.
    pub added: usize,
    /// How many have other contents under the same name.
    pub changed: usize,
    /// How many are gone.
    pub removed: usize,
    /// How many have the same contents under another name.
    pub renamed: usize,
    /// How many slots were added.
    pub new_slots: u32,
    /// The files whose old bytes were needed for keys, and were not to be had.
    pub lost: Vec<Name>,
    /// The tiers, from 0, in which all users' unspent keys are therefore void.
    pub void_tiers: Vec<usize>,
    /// The bytes of all the slots, with their padding. Caches and feeds grow with this.
    pub slots_bytes: u64,
    /// What that would be if the same tiers were packed anew.
    pub repacked_bytes: u64,
    /// What the library's folder holds that is not part of the library.
    pub skipped: Vec<Skipped>,
}

impl Updated {
    /// Whether the library was as the site had it. The update then does nothing.
    pub fn is_empty(&self) -> bool {
        self.added + self.changed + self.removed + self.renamed == 0
    }

    /// Whether a new placement would be cheaper: it would free a quarter of the slots' bytes, or a
    /// whole feed of it would be smaller than this update.
    pub fn is_wasteful(&self) -> bool {
        !self.is_empty()
            && (self.repacked_bytes <= self.slots_bytes / 4 * 3 || self.repacked_bytes < self.bytes)
    }
}

impl Engine {
    /// Compares `library` with a site, and writes one public update for all its users. It stores
    /// nothing: keep the update safely, and only then serve from [`Updated::site`].
    ///
    /// `old` has the earlier versions of the files that were changed or removed, under their names.
    /// Without those, caches still follow, but the unspent keys of those files' tiers are void.
    pub fn update(
        &self,
        site: &Site,
        library: &Library,
        old: Option<&Library>,
        mut output: impl Write,
    ) -> Result<Updated> {
        self.next_edition(site, library, old.map(OldFiles::Listed), &mut output)
    }

    /// Updates the site that [`place_folder`](Self::place_folder) made. `old` is a folder with the
    /// earlier versions of files, as in [`update`](Self::update).
    ///
    /// The site moves on only once the file `output` is whole and on disk. If nothing has changed, a
    /// file that has that name stays as it is, since it may be the site's last update. The site
    /// also keeps the update for a while; see [`Site::update_after`].
    pub fn update_folder(
        &self,
        library: impl AsRef<Path>,
        site: impl AsRef<Path>,
        old: Option<&Path>,
        output: impl AsRef<Path>,
    ) -> Result<Updated> {
        let root = library.as_ref();
        let folder = site.as_ref();
        let output = output.as_ref();
        if folders::is_cache(folder) {
            return Err(Error::foreign(&label(folder), "it is a cache, not a site"));
        }
        // A folder that is no site gets no lock.
        Site::open(root, folder)?;
        let lock = folder.join(SITE_LOCK);
        let _lock = Lock::acquire(&lock, 0o666).map_err(failed("write in", folder))?;
        let before = Site::open(root, folder)?;
        let library = Library::open_for(root, Some(folder), &read_exclusions(folder)?)?;
        let library = library.as_served_by(before.catalog());
        Guard::new().site(&before).library(&library).check(output)?;
        check_paths(root, &library, old, output)?;

        let mut file = OutputFile::create(output)?;
        if !file.is_seekable() {
            let reason = "a site moves on only once its update is on disk, so that must be a file";
            return Err(Error::invalid(format!("cannot write {}: {reason}", label(output))));
        }
        let old = old.map(|folder| OldFiles::Folder(FileStore::Folder(folder.to_owned())));
        let mut updated = self.next_edition(&before, &library, old, &mut file)?;
        if !updated.is_empty() || !output.exists() {
            file.commit()?;
        }
        let site = &mut updated.site;
        if site.catalog().id() != before.catalog().id() {
            before.keep_update(output, site.catalog())?;
            OutputFile::replace(&folder.join(CATALOG), 0o666, site.catalog().to_json().as_bytes())?;
        }
        // Stamps are only a shortcut, and the site has moved on whether or not they are stored.
        let _ = site.settle_in(folder);
        Ok(updated)
    }

    fn next_edition(
        &self,
        site: &Site,
        library: &Library,
        old: Option<OldFiles>,
        output: &mut dyn Write,
    ) -> Result<Updated> {
        let before = site.catalog();
        delta::expect_updatable(before)?;
        let (mut files, stamps) = compare::hash(self, site, library)?;
        let tally = Tally::of(before, &files, library)?;
        let mut repacked_bytes = before.tiers().slots_bytes();
        let mut catalog = before.clone();
        let mut found = compare::Found::nothing(before);
        if tally != Tally::default() {
            let Rearranged { tiers, grouping, repacked_bytes: bytes } =
                rearrange(before, &mut files)?;
            let blank = vec![Default::default(); tiers.slots() as usize];
            let draft = before.followed_by(tiers, grouping, files, blank)?;
            servable::check_catalog(&draft)?;
            found = compare::find_old_bytes(before, &draft, library, old.as_ref());
            let fingerprints = compare::fingerprints(self, before, &draft, library, &found)?;
            let tiers = draft.tiers().clone();
            let grouping = draft.grouping().clone();
            catalog = before.followed_by(tiers, grouping, draft.files().to_vec(), fingerprints)?;
            limits::CATALOG_BYTES.check(catalog.to_json().len() as u64, "split the library")?;
            repacked_bytes = bytes;
        }

        let delta = Delta::new(before, &catalog, &found.terms)?;
        let changes = Changes::between(before, &catalog, found.terms.clone());
        let site = Site::vouched(catalog, library.store.clone(), stamps);
        let bytes =
            site.reading(self, || write::run(self, &site, &found, &changes, &delta, output))?;
        let Tally { added, changed, removed, renamed } = tally;
        let tiers = site.catalog().tiers();
        Ok(Updated {
            bytes,
            added,
            changed,
            removed,
            renamed,
            new_slots: tiers.slots() - before.tiers().slots(),
            lost: found.lost,
            void_tiers: (0..tiers.len()).filter(|&tier| delta.tiers[tier].voids_keys).collect(),
            slots_bytes: tiers.slots_bytes(),
            repacked_bytes,
            skipped: library.skipped().to_vec(),
            site,
        })
    }
}

/// Neither the update nor the old files may be served as new files, nor one replace the other.
fn check_paths(root: &Path, library: &Library, old: Option<&Path>, output: &Path) -> Result<()> {
    let real = |path: &Path| path.canonicalize().map_err(failed("read", path));
    let places = links::hops(output);
    let old = old.map(real).transpose()?;
    if let Some(old) = &old {
        old.read_dir().map(drop).map_err(failed("read", old))?;
    }
    let real_root = real(root)?;
    let within = old.as_ref().and_then(|old| old.strip_prefix(&real_root).ok());
    let reason = if reach::would_reach(root, &places) {
        "the update would become one of the library's files; write it outside the library"
    } else if within.is_some_and(|old| library.files().any(|it| Path::new(it.0).starts_with(old))) {
        "the old files lie in the library itself, and would be served; keep them outside it"
    } else if output.exists() && old.is_some_and(|old| places.iter().any(|it| it.starts_with(&old)))
    {
        "the update would replace one of the old files; choose another name for it"
    } else {
        return Ok(());
    };
    Err(Error::invalid(reason))
}
