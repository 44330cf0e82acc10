//! Finds what has changed in a library, and where the bytes that it had before are now.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use crate::catalog::CatalogFile;
use crate::catalog::fingerprint::Fingerprint;
use crate::catalog::tiers::Tiers;
use crate::format::delta::{needs_anchor, strangers};
use crate::format::stamps::Stamp;
use crate::format::update::Terms;
use crate::library::store::FileStore;
use crate::server::site::{Site, hashing};
use crate::text::label;
use crate::{Catalog, Engine, Error, Library, Name, Result};

/// The library's files with their hashes but no extents, and their stamps from before those.
pub(super) fn hash(
    engine: &Engine,
    site: &Site,
    library: &Library,
) -> Result<(Vec<CatalogFile>, Vec<Stamp>)> {
    let unplaced = |(name, size): (&Name, u64)| CatalogFile {
        name: name.clone(),
        size,
        blake3: [0; 32],
        extents: Vec::new(),
    };
    let mut files: Vec<CatalogFile> = library.files().map(unplaced).collect();
    let stamps = hashing::stamps(&library.store, &files)?;
    let known = site.known_stamps();
    let old = site.catalog().files();
    let mut doubtful = Vec::new();
    for (index, file) in files.iter_mut().enumerate() {
        // A caller's own storage has no stamps to tell one version from another.
        let is_vouched = |&at: &usize| {
            library.store.folder().is_some()
                && known.iter().any(|known| known[at].vouches_for(&stamps[index]))
        };
        match old.binary_search_by(|old| old.name.cmp(&file.name)).ok().filter(is_vouched) {
            Some(at) => file.blake3 = old[at].blake3,
            None => doubtful.push(index),
        }
    }
    hashing::hash(engine, &library.store, &mut files, &stamps, &doubtful)?;
    Ok((files, stamps))
}

/// How many files differ, in each way.
#[derive(Clone, Copy, PartialEq, Default)]
pub(super) struct Tally {
    pub(super) added: usize,
    pub(super) changed: usize,
    pub(super) removed: usize,
    pub(super) renamed: usize,
}

impl Tally {
    pub(super) fn of(old: &Catalog, files: &[CatalogFile], library: &Library) -> Result<Self> {
        let find = |list: &[CatalogFile], name| list.binary_search_by(|it| it.name.cmp(name)).ok();
        let mut tally = Self::default();
        let mut gone = HashMap::<_, usize>::new();
        for file in old.files() {
            match find(files, &file.name) {
                Some(at) => tally.changed += usize::from(files[at].contents() != file.contents()),
                None => *gone.entry(file.contents()).or_default() += 1,
            }
        }
        for file in files.iter().filter(|file| find(old.files(), &file.name).is_none()) {
            match gone.get_mut(&file.contents()).filter(|count| **count > 0) {
                Some(count) => (*count, tally.renamed) = (*count - 1, tally.renamed + 1),
                None => tally.added += 1,
            }
        }
        tally.removed = gone.values().sum();
        match library.store.folder() {
            Some(root) if tally.removed == old.files().len() => Err(Error::foreign(
                &label(root),
                "it has none of the site's files; is it the right folder? A library that is all new \
                 takes a new placement",
            )),
            _ => Ok(tally),
        }
    }
}

/// The earlier versions of files, under their names.
pub(super) enum OldFiles<'a> {
    Listed(&'a Library),
    /// It is not listed, since it may be a whole copy of a large library.
    Folder(FileStore),
}

impl OldFiles<'_> {
    fn find(&self, name: &Name) -> Option<(&FileStore, usize)> {
        match self {
            Self::Listed(library) => {
                let index = library.files.binary_search_by(|(listed, _)| listed.cmp(name));
                index.ok().map(|index| (&library.store, index))
            }
            Self::Folder(store) => {
                let path = store.folder()?.join(Path::new(name));
                (!matches!(path.try_exists(), Ok(false))).then_some((store, 0))
            }
        }
    }
}

/// Where the bytes of a file that has left its place can be read.
pub(super) struct Version<'a> {
    pub(super) store: &'a FileStore,
    pub(super) index: usize,
    /// It has the copy's name, and the old extents by the new catalog's numbers.
    pub(super) file: CatalogFile,
}

impl Version<'_> {
    pub(super) fn is_not_the_old_version(&self) -> Error {
        let reason = "it is not the version that the site has; put that in its place, or remove it";
        Error::foreign(&self.store.label(&self.file), reason)
    }
}

pub(super) struct Found<'a> {
    pub(super) terms: Vec<Terms>,
    /// By the file's place in the old catalog, for the tiers whose old bytes are sent.
    pub(super) copies: BTreeMap<usize, Version<'a>>,
    pub(super) lost: Vec<Name>,
}

impl Found<'_> {
    pub(super) fn nothing(catalog: &Catalog) -> Self {
        let terms = vec![Terms::default(); catalog.tiers().len()];
        Self { terms, copies: BTreeMap::new(), lost: Vec::new() }
    }
}

/// Old bytes are looked for in the library itself, under any name, and then among the old files.
pub(super) fn find_old_bytes<'a>(
    before: &Catalog,
    after: &Catalog,
    library: &'a Library,
    old: Option<&'a OldFiles>,
) -> Found<'a> {
    let mut found = Found::nothing(after);
    for (terms, layout) in found.terms.iter_mut().zip(after.tiers().iter()) {
        terms.old_bytes = layout.needs_keys();
    }
    let present: HashMap<_, usize> =
        after.files().iter().map(CatalogFile::contents).zip(0..).collect();
    for index in strangers(before, after) {
        let file = &before.files()[index];
        let tier = before.tier_of(file).tier();
        let kept = present
            .get(&file.contents())
            .map(|&at| (&after.files()[at].name, (&library.store, at)));
        match kept.or_else(|| Some((&file.name, old?.find(&file.name)?))) {
            Some((name, (store, at))) => {
                let file =
                    CatalogFile { name: name.clone(), ..before.file_within(file, after.tiers()) };
                found.copies.insert(index, Version { store, index: at, file });
            }
            None => {
                found.lost.extend(after.tiers()[tier].needs_keys().then(|| file.name.clone()));
                found.terms[tier].old_bytes = false;
            }
        }
    }
    let terms = &mut found.terms;
    found.copies.retain(|_, copy| terms[after.tier_of(&copy.file).tier()].old_bytes);

    // The anchor's new files are sent in any case, so it is the slot with the least of the others.
    let added = strangers(after, before);
    for ((old, new), terms) in before.tiers().iter().zip(after.tiers().iter()).zip(terms) {
        let kept_bytes = |&slot: &u32| -> u64 {
            let occupants = after.occupants(new.first_slot() + slot, &(0..u64::MAX)).iter();
            let kept = occupants.filter(|occupant| added.binary_search(&occupant.file).is_err());
            kept.map(|occupant| occupant.bytes.end - occupant.bytes.start).sum()
        };
        if terms.old_bytes && needs_anchor(old, new) {
            terms.anchor = (0..old.slots()).min_by_key(kept_bytes);
        }
    }
    found
}

/// Fingerprints are linear, so a slot's follows from the files that came and went. Where their old
/// bytes are not at hand, it is made anew from all that the slot holds.
pub(super) fn fingerprints(
    engine: &Engine,
    before: &Catalog,
    after: &Catalog,
    library: &Library,
    found: &Found,
) -> Result<Vec<Fingerprint>> {
    let tiers = after.tiers();
    let gone = strangers(before, after).into_iter().filter(|file| !found.copies.contains_key(file));
    let extents = gone.flat_map(|file| before.file_within(&before.files()[file], tiers).extents);
    let mut anew: BTreeSet<u32> = extents.map(|extent| extent.slot).collect();
    anew.extend((tiers.pinned_bytes() > before.tiers().pinned_bytes()).then(|| tiers.slots() - 1));

    let in_library =
        |index: usize| Version { store: &library.store, index, file: after.files()[index].clone() };
    let changed =
        |copy: &Version| copy.store.changed(&copy.file, "was written while it was being read");
    let added: Vec<Version> = strangers(after, before).into_iter().map(in_library).collect();
    let mut fingerprints = before.fingerprints_within(tiers);
    let (moved, replaced): (Vec<&Version>, _) =
        found.copies.values().partition(|copy| std::ptr::eq(copy.store, &library.store));
    for sums in [
        sum(engine, &added.iter().chain(moved).collect::<Vec<_>>(), tiers, changed)?,
        sum(engine, &replaced, tiers, Version::is_not_the_old_version)?,
    ] {
        for (total, term) in fingerprints.iter_mut().zip(&sums) {
            total.add_scaled(1, term);
        }
    }

    let occupants = anew.iter().flat_map(|&slot| after.occupants(slot, &(0..u64::MAX)));
    let occupants: BTreeSet<usize> = occupants.map(|occupant| occupant.file).collect();
    let occupants: Vec<Version> = occupants.into_iter().map(in_library).collect();
    let sums = sum(engine, &occupants.iter().collect::<Vec<_>>(), tiers, changed)?;
    for slot in anew.into_iter().map(|slot| slot as usize) {
        fingerprints[slot] = sums.get(slot).copied().unwrap_or_default();
    }
    Ok(fingerprints)
}

/// What these files, all of one store, add to each slot's fingerprint.
fn sum<'a>(
    engine: &Engine,
    copies: &[&Version<'a>],
    tiers: &Tiers,
    differs: impl Fn(&Version<'a>) -> Error,
) -> Result<Vec<Fingerprint>> {
    let Some(first) = copies.first() else { return Ok(Vec::new()) };
    let store = first.store.select(copies.iter().map(|copy| copy.index));
    let mut files: Vec<CatalogFile> = copies.iter().map(|copy| copy.file.clone()).collect();
    let stamp = |(index, copy): (usize, &&Version<'a>)| {
        store.stamp(index, &copy.file).map_err(|error| match error {
            Error::LibraryChanged { .. } => differs(copy),
            other => other,
        })
    };
    let stamps: Vec<Stamp> = copies.iter().enumerate().map(stamp).collect::<Result<_>>()?;
    let sums = hashing::describe(engine, &store, &mut files, &stamps, tiers)?;
    let wrong = copies.iter().zip(&files).find(|(copy, file)| copy.file.blake3 != file.blake3);
    wrong.map_or(Ok(sums), |(copy, _)| Err(differs(copy)))
}
