//! The files that a request hides among.
//!
//! A request shows its tier and its number of slots. A *crowd* here is what takes one slot of a
//! tier, with a bundle counting as one. What has outgrown the slots is counted apart.

use super::{Catalog, files_under};

/// A crowd of at least this many is large enough. It is the planner's default too.
pub(crate) const LARGE_CROWD: usize = 16;

/// What requests show under a later edition that they did not show before.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub struct CrowdChanges {
    /// The smallest crowd that has shrunk, and has fewer than 16 files left.
    pub shrunk: Option<Crowd>,
    /// How many files and bundles take more slots than they did, or are new and take several.
    pub outgrown: usize,
}

/// The files that a request for one slot of a tier hides among.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Crowd {
    /// The tier, from 0.
    pub tier: usize,
    /// How many they are, with a bundle counting as one.
    pub files: usize,
}

/// The crowds of one catalog.
pub(super) struct Crowds {
    /// For each tier. The pinned one has none, since its files need no request.
    sizes: Vec<usize>,
    /// Whether all files are in one crowd, so that a request shows nothing however few they are.
    pub(super) is_whole_library: bool,
}

impl Crowds {
    pub(super) fn of(catalog: &Catalog) -> Self {
        let mut sizes = vec![0; catalog.tiers().len()];
        let mut has_others = catalog.files().iter().any(|it| catalog.tier_of(it).is_pinned());
        let mut count = |first_slot: u32, slots: usize| {
            let layout = catalog.tiers().of_slot(first_slot);
            if slots > 1 {
                has_others = true;
            } else if !layout.is_pinned() {
                sizes[layout.tier()] += 1;
            }
        };
        let mut is_bundled = vec![false; catalog.files().len()];
        for (index, name) in catalog.grouping().bundles.iter().enumerate() {
            is_bundled[files_under(name, catalog.files())].fill(true);
            let slots = catalog.slots_of_bundle(index);
            count(slots[0], slots.len());
        }
        for (file, is_bundled) in catalog.files().iter().zip(is_bundled) {
            if !is_bundled {
                count(file.extents[0].slot, file.slots());
            }
        }
        let crowds = sizes.iter().filter(|&&size| size > 0).count();
        Self { sizes, is_whole_library: crowds == 1 && !has_others }
    }

    fn iter(&self) -> impl Iterator<Item = Crowd> {
        let all = self.sizes.iter().enumerate().map(|(tier, &files)| Crowd { tier, files });
        all.filter(|crowd| crowd.files > 0)
    }

    pub(super) fn smallest(&self) -> Option<Crowd> {
        self.iter().min_by_key(|crowd| crowd.files)
    }
}

impl Catalog {
    /// What requests show under this catalog that they did not under an earlier edition.
    pub fn crowd_changes(&self, earlier: &Self) -> CrowdChanges {
        if !self.layout().private() {
            return CrowdChanges::default();
        }
        CrowdChanges { shrunk: self.shrunk_crowd(earlier), outgrown: self.outgrown(earlier) }
    }

    fn shrunk_crowd(&self, earlier: &Self) -> Option<Crowd> {
        let now = Crowds::of(self);
        let then = Crowds::of(earlier);
        if now.is_whole_library {
            return None;
        }
        let has_shrunk = |crowd: &Crowd| match then.sizes.get(crowd.tier) {
            None | Some(0) => crowd.files < LARGE_CROWD,
            Some(&files) => crowd.files < files.min(LARGE_CROWD),
        };
        now.iter().filter(has_shrunk).min_by_key(|crowd| crowd.files)
    }

    fn outgrown(&self, earlier: &Self) -> usize {
        let mut outgrown = 0;
        for file in self.files().iter().filter(|file| file.slots() > 1) {
            let old = earlier.files().binary_search_by(|old| old.name.cmp(&file.name));
            if old.map_or(1, |old| earlier.files()[old].slots()) < file.slots() {
                outgrown += 1;
            }
        }
        for (index, name) in self.grouping().bundles.iter().enumerate() {
            let old = earlier.grouping().bundles.binary_search(name);
            let slots_before = old.map_or(1, |old| earlier.slots_of_bundle(old).len());
            if slots_before < self.slots_of_bundle(index).len() {
                outgrown += 1;
            }
        }
        outgrown
    }
}
