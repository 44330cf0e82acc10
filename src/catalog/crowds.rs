//! The files that a request hides among.
//!
//! A request shows its tier and its number of slots. A *crowd* here is what takes one slot of a
//! tier, or what is in one class of a pool. A bundle counts as one. What has outgrown the slots or the
//! classes is counted apart.

use std::collections::BTreeMap;
use std::fmt;

use super::{Catalog, files_under};

/// A crowd of at least this many is large enough. It is the planner's default too.
pub(crate) const LARGE_CROWD: usize = 16;

/// What requests show under a later edition that they did not show before.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub struct CrowdChanges {
    /// The smallest crowd that has shrunk, and has fewer than 16 files left.
    pub shrunk: Option<Crowd>,
    /// How many files and bundles have outgrown one slot, or a pool's largest class, or have grown
    /// further.
    pub outgrown: usize,
}

/// The files that a request for some slots of a tier hides among.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Crowd {
    /// The tier, from 0.
    pub tier: usize,
    /// The slots that each of them is asked for with: 1, or a class of a pool.
    pub slots: usize,
    /// How many they are, with a bundle counting as one.
    pub files: usize,
}

/// The crowds of one catalog.
pub(super) struct Crowds {
    /// By tier and slots. The pinned files have none, since they need no request.
    sizes: BTreeMap<(usize, usize), usize>,
    /// Whether all files are in one crowd, so that a request shows nothing however few they are.
    pub(super) is_whole_library: bool,
}

impl Crowds {
    pub(super) fn of(catalog: &Catalog) -> Self {
        let mut sizes = BTreeMap::new();
        let mut has_others = catalog.files().iter().any(|it| catalog.tier_of(it).is_pinned());
        let mut count = |first_slot: u32, slots: usize| {
            let layout = catalog.tiers().of_slot(first_slot);
            if slots > catalog.largest_class() {
                has_others = true;
            } else if !layout.is_pinned() {
                *sizes.entry((layout.tier(), slots)).or_default() += 1;
            }
        };
        let mut is_bundled = vec![false; catalog.files().len()];
        for (index, name) in catalog.grouping().bundles.iter().enumerate() {
            is_bundled[files_under(name, catalog.files())].fill(true);
            count(catalog.slots_of_bundle(index)[0], catalog.request_slots_of_bundle(index));
        }
        for (file, is_bundled) in catalog.files().iter().zip(is_bundled) {
            if !is_bundled {
                count(file.extents[0].slot, catalog.request_slots(file));
            }
        }
        Self { is_whole_library: sizes.len() == 1 && !has_others, sizes }
    }

    fn iter(&self) -> impl Iterator<Item = Crowd> {
        self.sizes.iter().map(|(&(tier, slots), &files)| Crowd { tier, slots, files })
    }

    pub(super) fn smallest(&self) -> Option<Crowd> {
        self.iter().min_by_key(|crowd| crowd.files)
    }
}

/// Such as `tier 2`, or `the class of 6 slots`.
impl fmt::Display for Crowd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.slots {
            1 => write!(f, "tier {}", self.tier + 1),
            slots => write!(f, "the class of {slots} slots"),
        }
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

    /// Whether each crowd has so many files, or there is only one.
    pub(crate) fn has_crowds_of(&self, least: u32) -> bool {
        let sizes = Crowds::of(self).sizes;
        sizes.len() <= 1 || sizes.values().all(|&files| files >= least as usize)
    }

    fn shrunk_crowd(&self, earlier: &Self) -> Option<Crowd> {
        let now = Crowds::of(self);
        let then = Crowds::of(earlier);
        if now.is_whole_library {
            return None;
        }
        let has_shrunk = |crowd: &Crowd| match then.sizes.get(&(crowd.tier, crowd.slots)) {
            None => crowd.files < LARGE_CROWD,
            Some(&files) => crowd.files < files.min(LARGE_CROWD),
        };
        now.iter().filter(has_shrunk).min_by_key(|crowd| crowd.files)
    }

    fn largest_class(&self) -> usize {
        self.classes().last().map_or(1, |&class| class as usize)
    }

    fn outgrown(&self, earlier: &Self) -> usize {
        let most = self.largest_class();
        let mut outgrown = 0;
        for file in self.files().iter().filter(|file| file.slots() > most) {
            let old = earlier.files().binary_search_by(|old| old.name.cmp(&file.name));
            if old.map_or(1, |old| earlier.files()[old].slots()) < file.slots() {
                outgrown += 1;
            }
        }
        for (index, name) in self.grouping().bundles.iter().enumerate() {
            let old = earlier.grouping().bundles.binary_search(name);
            let slots_before = old.map_or(1, |old| earlier.slots_of_bundle(old).len());
            if slots_before.max(most) < self.slots_of_bundle(index).len() {
                outgrown += 1;
            }
        }
        outgrown
    }
}
