//! Finds what has changed in a library.

use std::collections::HashMap;

use crate::catalog::CatalogFile;
use crate::format::stamps::Stamp;
use crate::server::site::{Site, hashing};
use crate::{Catalog, Engine, Library, Name, Result};

/// The hashes that earlier attempts have made, each with the stamp that the file had before.
#[derive(Default)]
pub(super) struct Hashes(HashMap<Name, (Stamp, [u8; 32])>);

impl Hashes {
    /// The library's files with their hashes but no extents, and their stamps from before those.
    pub(super) fn of(
        &mut self,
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
        // A caller's own storage has no stamps to tell one version from another.
        let known = if library.store.folder().is_some() { site.known_stamps() } else { Vec::new() };
        let old = site.catalog().files();
        let mut doubtful = Vec::new();
        for (index, (file, stamp)) in files.iter_mut().zip(&stamps).enumerate() {
            if let Some(at) = place_in(old, &file.name)
                && known.iter().any(|known| known[at].vouches_for(stamp))
            {
                file.blake3 = old[at].blake3;
            } else if let Some((then, hash)) = self.0.get(&file.name)
                && then == stamp
            {
                file.blake3 = *hash;
            } else {
                doubtful.push(index);
            }
        }
        hashing::hash(engine, &library.store, &mut files, &stamps, &doubtful)?;
        for index in doubtful {
            self.0.insert(files[index].name.clone(), (stamps[index], files[index].blake3));
        }
        Ok((files, stamps))
    }
}

/// For files in order of name.
pub(super) fn place_in(files: &[CatalogFile], name: &Name) -> Option<usize> {
    files.binary_search_by(|file| file.name.cmp(name)).ok()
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
    pub(super) fn of(old: &Catalog, files: &[CatalogFile]) -> Self {
        let mut tally = Self::default();
        let mut gone = HashMap::<_, usize>::new();
        for file in old.files() {
            match place_in(files, &file.name) {
                Some(at) => tally.changed += usize::from(files[at].contents() != file.contents()),
                None => *gone.entry(file.contents()).or_default() += 1,
            }
        }
        for file in files.iter().filter(|file| place_in(old.files(), &file.name).is_none()) {
            match gone.get_mut(&file.contents()) {
                Some(count) if *count > 0 => {
                    *count -= 1;
                    tally.renamed += 1;
                }
                _ => tally.added += 1,
            }
        }
        tally.removed = gone.values().sum();
        tally
    }
}
