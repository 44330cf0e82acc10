//! Brings a site to what its library now holds, and writes the update by which caches follow.

mod alike;
mod changes;
mod fingerprints;
mod folder;
mod old_bytes;
mod slips;
mod write;

use std::io::{self, Write};
use std::path::PathBuf;

use self::changes::{Hashes, Tally};
pub use self::folder::UpdateOptions;
use self::old_bytes::{Found, OldFiles};
use super::site::Site;
use crate::catalog::CatalogFile;
use crate::format::update::delta::{self, Delta, Moves};
use crate::format::update::{Changes, UpdateWriter};
use crate::packing::rearrange::{Rearranged, rearrange};
use crate::packing::servable;
use crate::text::label;
use crate::{Advice, Catalog, Engine, Error, Library, Name, Result, Skipped, limits};

/// What [`Engine::update`] or [`Engine::update_site`] did, or would do.
#[derive(Debug)]
#[non_exhaustive]
pub struct Updated {
    /// The site in its new edition. If nothing changed, it is in the edition that it had.
    pub site: Site,
    /// The size of the update.
    pub bytes: u64,
    /// The file that has the update, for a site's folder. If nothing changed, that may be the last one.
    pub path: Option<PathBuf>,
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
    /// whole feed of it would be a quarter smaller than this update.
    pub fn is_wasteful(&self) -> bool {
        !self.is_empty() && self.repacked_bytes <= self.slots_bytes.max(self.bytes) / 4 * 3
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
        let old = old.map(OldFiles::Listed);
        let options = &UpdateOptions::default();
        let mut updater = Updater { engine: self, site, old, options, hashes: Hashes::default() };
        updater.update(library, Some(&mut output)).map_err(Error::changed_meanwhile)
    }
}

struct Updater<'a> {
    engine: &'a Engine,
    /// In its old edition.
    site: &'a Site,
    old: Option<OldFiles<'a>>,
    options: &'a UpdateOptions,
    hashes: Hashes,
}

/// A catalog, and what caches need to reach it.
struct Edition<'a> {
    catalog: Catalog,
    moves: Moves,
    found: Found<'a>,
    repacked_bytes: u64,
}

impl Updater<'_> {
    /// Without an output, it works out everything but the update's body.
    fn update(&mut self, library: &Library, output: Option<&mut dyn Write>) -> Result<Updated> {
        let before = self.site.catalog();
        delta::expect_updatable(before)?;
        let (files, stamps) = self.hashes.of(self.engine, self.site, library)?;
        let tally = Tally::of(before, &files);
        self.check_removals(library, &files, tally)?;
        let Edition { catalog, moves, found, repacked_bytes } = if tally == Tally::default() {
            Edition {
                catalog: before.clone(),
                moves: Moves::default(),
                found: Found::nothing(before),
                repacked_bytes: before.tiers().slots_bytes(),
            }
        } else {
            self.next_edition(library, files)?
        };

        let delta = Delta::new(before, &catalog, &moves, &found.terms, &found.unchanged)?;
        let changes =
            Changes::between(before, &catalog, found.terms.clone(), found.unchanged.clone());
        let site = Site::vouched(catalog, library.store.clone(), stamps);
        let bytes =
            site.reading(self.engine, || match output {
                Some(output) => {
                    let writer = UpdateWriter::start(output, &changes, delta.bytes)?;
                    write::run(self.engine, &site, &found, &delta, writer)
                }
                None => Ok(UpdateWriter::start(&mut io::sink(), &changes, delta.bytes)?
                    .size_with(delta.bytes)),
            })?;
        let Tally { added, changed, removed, renamed } = tally;
        let tiers = site.catalog().tiers();
        Ok(Updated {
            bytes,
            path: None,
            added,
            changed,
            removed,
            renamed,
            new_slots: tiers.slots() - before.tiers().slots(),
            lost: found.lost,
            void_tiers: delta.void_tiers(),
            slots_bytes: tiers.slots_bytes(),
            repacked_bytes,
            skipped: library.skipped().to_vec(),
            site,
        })
    }

    fn check_removals(&self, library: &Library, files: &[CatalogFile], tally: Tally) -> Result<()> {
        let Some(root) = library.store.folder() else { return Ok(()) };
        if tally.removed > 0 && !self.options.allow_removals {
            let old = self.old.as_ref().and_then(OldFiles::folder);
            slips::check_removals(self.site, root, files, tally, old)?;
        }
        if tally.removed == self.site.catalog().files().len() {
            let reason = "it has none of the site's files; is it the right folder? A library that \
                          is all new takes a new placement";
            return Err(Error::foreign(&label(root), reason));
        }
        Ok(())
    }

    fn next_edition<'a>(
        &'a self,
        library: &'a Library,
        mut files: Vec<CatalogFile>,
    ) -> Result<Edition<'a>> {
        let before = self.site.catalog();
        let old = self.old.as_ref();
        let alike = old.map_or_else(Vec::new, |old| alike::find(before, &files, library, old));
        let Rearranged { tiers, grouping, repacked_bytes } = rearrange(before, &mut files, &alike)?;
        let draft = before.draft_of_next(tiers, grouping, files)?;
        servable::check_catalog(&draft)?;
        let moves = Moves::between(before, &draft);
        let found = old_bytes::find(before, &draft, library, old, &moves, alike);
        if let Some(old) = old {
            slips::check_old_files(before, old, &found)?;
        }
        if let Some(name) = found.lost.first().filter(|_| self.options.keep_keys) {
            let reason = format!(
                "all users' keys would be void, because the old bytes of {} file(s) are gone, such \
                 as \"{name}\"",
                found.lost.len()
            );
            return Err(Error::invalid(reason).advising(Advice::OldFiles));
        }
        let fingerprints =
            fingerprints::after(self.engine, before, &draft, library, &moves, &found)?;
        let catalog = draft.with_fingerprints(fingerprints);
        limits::CATALOG_BYTES.check(catalog.to_json().len() as u64, "split the library")?;
        Ok(Edition { catalog, moves, found, repacked_bytes })
    }
}
