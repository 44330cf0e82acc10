//! Folders that one request brings whole.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use super::name::{self, Name};
use super::tiers::Tiers;
use super::{Catalog, CatalogFile};
use crate::{Advice, Error, Result, limits};

/// A folder of a library that one request brings whole.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Bundle<'a> {
    /// The folder's path within the library.
    pub name: &'a Name,
    /// All the files under it, in order of name.
    pub files: &'a [CatalogFile],
}

impl Catalog {
    /// The folders that one request brings whole, in order of name.
    pub fn bundles(&self) -> impl ExactSizeIterator<Item = Bundle<'_>> {
        (0..self.grouping().bundles.len()).map(|index| self.bundle(index))
    }

    /// The bundle of this name, which may be typed as [`find`](Self::find) takes a file's.
    pub fn find_bundle(&self, name: impl AsRef<OsStr>) -> Option<Bundle<'_>> {
        self.bundle_position(name.as_ref()).map(|index| self.bundle(index))
    }

    fn bundle(&self, index: usize) -> Bundle<'_> {
        let name = &self.grouping().bundles[index];
        Bundle { name, files: &self.files()[files_under(name, self.files())] }
    }

    pub(crate) fn bundle_position(&self, name: &OsStr) -> Option<usize> {
        name::find(&self.grouping().bundles, |bundle| bundle, name.as_bytes()).ok()
    }

    /// The slots that a request for this bundle asks for, in order.
    pub(crate) fn slots_of_bundle(&self, index: usize) -> Vec<u32> {
        slots_of(self.tiers(), self.bundle(index).files)
    }
}

/// The places of the files under a folder. They are consecutive, since files are in order of name.
pub(crate) fn files_under(folder: &Name, files: &[CatalogFile]) -> Range<usize> {
    let prefix = [folder.as_bytes(), b"/"].concat();
    let start = files.partition_point(|file| file.name.as_bytes() < &prefix[..]);
    start..start + files[start..].partition_point(|file| file.name.as_bytes().starts_with(&prefix))
}

/// The slots that a bundle's files fill, and then those in which they end. That keeps each file's
/// slots in its own order. The pinned slot counts only if there is no other.
pub(super) fn slots_of(tiers: &Tiers, files: &[CatalogFile]) -> Vec<u32> {
    let mut filled = Vec::new();
    let mut ending = Vec::new();
    for file in files {
        let (last, others) = file.extents.split_last().expect("every file has an extent");
        filled.extend(others.iter().map(|extent| extent.slot));
        ending.push(last.slot);
    }
    ending.sort_unstable();
    ending.dedup();
    if ending.len() > 1 {
        ending.retain(|&slot| !tiers.of_slot(slot).is_pinned());
    }
    // An empty file may name a slot that another fills.
    let mut sorted = filled.clone();
    sorted.sort_unstable();
    ending.retain(|slot| sorted.binary_search(slot).is_err());
    filled.extend(ending);
    filled
}

/// A bundle lies in one slot. Only one that no slot could hold may take several, of one tier.
pub(super) fn check(tiers: &Tiers, bundles: &[Name], files: &[CatalogFile]) -> Result<()> {
    let is_sent = |slot: u32| !tiers.of_slot(slot).is_pinned();
    let sent_tiers = tiers.iter().filter(|layout| !layout.is_pinned());
    let largest_slot = sent_tiers.map(|layout| layout.slot_bytes()).max().unwrap_or(0);
    let mut taken = 0;
    for (index, bundle) in bundles.iter().enumerate() {
        let refusal =
            || Error::invalid(format!("the bundle \"{bundle}\" is not a folder in one slot"));
        let members = &files[files_under(bundle, files)];
        // Bundles within bundles would make this check quadratic.
        taken += members.len();
        let in_order = index == 0 || bundles[index - 1] < *bundle;
        if members.is_empty() || !in_order || taken > files.len() {
            return Err(refusal());
        }
        let slots = slots_of(tiers, members);
        if slots.len() == 1 {
            continue;
        }
        limits::EXTENTS.check(slots.len() as u64, Advice::LargerSlots)?;
        let layout = tiers.of_slot(slots[0]);
        let sent = members.iter().filter(|file| is_sent(file.extents[0].slot));
        let bytes: u64 = sent.map(CatalogFile::size).sum();
        let in_one_tier = slots.iter().all(|&slot| tiers.of_slot(slot).tier() == layout.tier());
        if !in_one_tier || layout.slot_bytes() < largest_slot || bytes <= largest_slot {
            return Err(refusal());
        }
    }
    Ok(())
}
