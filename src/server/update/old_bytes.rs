//! Finds where the bytes that a library had before are now.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use crate::catalog::CatalogFile;
use crate::format::update::Terms;
use crate::format::update::delta::unchanged::Unchanged;
use crate::format::update::delta::{Moves, needs_anchor};
use crate::library::store::FileStore;
use crate::{Catalog, Error, Library, Name};

/// The earlier versions of files, under their names.
pub(super) enum OldFiles<'a> {
    Listed(&'a Library),
    /// It is not listed, since it may be a whole copy of a large library.
    Folder(FileStore),
}

impl OldFiles<'_> {
    pub(super) fn folder(&self) -> Option<&Path> {
        let Self::Folder(store) = self else { return None };
        store.folder()
    }

    pub(super) fn find(&self, name: &Name) -> Option<(&FileStore, usize)> {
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
    /// Whether the old files had any version that was looked for.
    pub(super) has_used_old_files: bool,
    /// What changed files keep in place, in the tiers whose old bytes are sent.
    pub(super) unchanged: Vec<Unchanged>,
}

impl Found<'_> {
    pub(super) fn nothing(catalog: &Catalog) -> Self {
        let terms = vec![Terms::default(); catalog.tiers().len()];
        Self {
            terms,
            copies: BTreeMap::new(),
            lost: Vec::new(),
            has_used_old_files: false,
            unchanged: Vec::new(),
        }
    }
}

/// Old bytes are looked for in the library itself, under any name, and then among the old files.
pub(super) fn find<'a>(
    before: &Catalog,
    after: &Catalog,
    library: &'a Library,
    old: Option<&'a OldFiles>,
    moves: &Moves,
    alike: Vec<Unchanged>,
) -> Found<'a> {
    let mut found = Found::nothing(after);
    for (terms, layout) in found.terms.iter_mut().zip(after.tiers().iter()) {
        terms.old_bytes = layout.needs_keys();
    }
    let present: HashMap<_, usize> =
        after.files().iter().map(CatalogFile::contents).zip(0..).collect();
    for &index in &moves.left {
        let file = &before.files()[index];
        let tier = before.tier_of(file).tier();
        let copy = |name: &Name, store, index| {
            let file =
                CatalogFile { name: name.clone(), ..before.file_within(file, after.tiers()) };
            Version { store, index, file }
        };
        if let Some(&at) = present.get(&file.contents()) {
            found.copies.insert(index, copy(&after.files()[at].name, &library.store, at));
        } else if let Some((store, at)) = old.and_then(|old| old.find(&file.name)) {
            found.copies.insert(index, copy(&file.name, store, at));
            found.has_used_old_files = true;
        } else if after.tiers()[tier].needs_keys() {
            found.lost.push(file.name.clone());
            found.terms[tier].old_bytes = false;
        }
    }
    found.copies.retain(|_, copy| found.terms[after.tier_of(&copy.file).tier()].old_bytes);
    for mut pair in alike {
        pair.bytes = pair.in_place(before, after);
        if found.copies.contains_key(&pair.old)
            && moves.has_arrived(pair.new)
            && !pair.bytes.is_empty()
        {
            found.unchanged.push(pair);
        }
    }

    // What has changed in the anchor is sent in any case, so it is the slot with the least else.
    let is_sent = |file: usize| {
        moves.has_arrived(file) && found.unchanged.binary_search_by_key(&file, |it| it.new).is_err()
    };
    for ((old, new), terms) in before.tiers().iter().zip(after.tiers().iter()).zip(&mut found.terms)
    {
        let other_bytes = |&slot: &u32| -> u64 {
            let occupants = after.occupants(new.first_slot() + slot, &(0..u64::MAX)).iter();
            let others = occupants.filter(|occupant| !is_sent(occupant.file));
            others.map(|occupant| occupant.bytes.end - occupant.bytes.start).sum()
        };
        if terms.old_bytes && needs_anchor(old, new) {
            terms.anchor = (0..old.slots()).min_by_key(other_bytes);
        }
    }
    found
}
