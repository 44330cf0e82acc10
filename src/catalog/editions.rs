//! How the editions of a catalog relate. A placement starts at edition 0, and each update adds one.

use super::fingerprint::Fingerprint;
use super::tiers::Tiers;
use super::{Catalog, CatalogFile, Extent, Grouping, PlacementId};
use crate::{Advice, Error, Result};

/// The folder in which a site keeps its latest updates, each named by the edition that it follows.
pub(crate) const UPDATES: &str = "updates";

impl Catalog {
    /// How many updates the library has had since it was placed.
    pub fn edition(&self) -> u32 {
        self.earlier().len() as u32
    }

    /// Which of its editions so far has this identifier, if any does.
    pub fn edition_of(&self, id: PlacementId) -> Option<u32> {
        let earlier = || self.earlier().iter().rposition(|&earlier| earlier == id);
        if id == self.id() { Some(self.edition()) } else { earlier().map(|edition| edition as u32) }
    }

    /// The identifier of edition 0.
    pub(crate) fn origin(&self) -> PlacementId {
        self.earlier().first().copied().unwrap_or(self.id())
    }

    /// Checks that `file`, which states `found`, is of this very edition.
    pub(crate) fn expect_current(&self, found: PlacementId, file: &str) -> Result<()> {
        match (self.edition_of(found), self.edition()) {
            (Some(then), now) if then < now => Err(Error::foreign(
                file,
                format!(
                    "it is from edition {then} of the library, which has moved on to edition {now}"
                ),
            )),
            _ => self.id().expect(found, file),
        }
    }

    /// The advice for a cache at this edition, which is `first - 1`.
    pub(crate) fn updates_after(id: PlacementId, first: u32, last: u32) -> Advice {
        Advice::ApplyUpdates { first, last, kept_as: format!("{UPDATES}/{id}") }
    }

    /// Whether an update gives each new file a slot of its own. Catalogs of version 1 do not state
    /// that, but it shows where files are alone though they could have shared.
    pub(crate) fn gives_each_file_a_slot(&self) -> bool {
        let layout = self.layout();
        if self.grouping().one_per_slot || self.edition() > 0 || layout.tiered {
            return self.grouping().one_per_slot;
        }
        let mut sizes: Vec<u64> =
            self.files().iter().map(CatalogFile::size).filter(|&size| size > 0).collect();
        sizes.sort_unstable();
        matches!(sizes[..], [least, next, ..] if least + next <= layout.slot_bytes())
            && (0..layout.slots()).all(|slot| self.occupants(slot, &(0..u64::MAX)).len() <= 1)
    }

    pub(crate) fn followed_by(
        &self,
        tiers: Tiers,
        grouping: Grouping,
        files: Vec<CatalogFile>,
        fingerprints: Vec<Fingerprint>,
    ) -> Result<Self> {
        Self::after([self.earlier(), &[self.id()]].concat(), tiers, grouping, files, fingerprints)
    }

    /// The next edition, until it gets its [fingerprints](Self::with_fingerprints).
    pub(crate) fn draft_of_next(
        &self,
        tiers: Tiers,
        grouping: Grouping,
        files: Vec<CatalogFile>,
    ) -> Result<Self> {
        let blank = vec![Fingerprint::default(); tiers.slots() as usize];
        self.followed_by(tiers, grouping, files, blank)
    }

    /// A file's tier, and its extents with slots that count from that tier's first. Unlike the
    /// catalog's own numbers, these stay the same when an earlier tier grows.
    pub(crate) fn place_of(&self, file: &CatalogFile) -> (usize, Vec<Extent>) {
        let layout = self.tier_of(file);
        let within =
            |extent: &Extent| Extent { slot: extent.slot - layout.first_slot(), ..*extent };
        (layout.tier(), file.extents.iter().map(within).collect())
    }

    /// A file in the same place, by the numbers that its slots have among tiers that have grown.
    pub(crate) fn file_within(&self, file: &CatalogFile, grown: &Tiers) -> CatalogFile {
        let (tier, mut extents) = self.place_of(file);
        for extent in &mut extents {
            extent.slot += grown[tier].first_slot();
        }
        CatalogFile { name: file.name.clone(), extents, ..*file }
    }

    pub(crate) fn files_within(&self, grown: &Tiers) -> impl Iterator<Item = CatalogFile> {
        self.files().iter().map(|file| self.file_within(file, grown))
    }

    /// Its fingerprints by those numbers, with zero for each new slot.
    pub(crate) fn fingerprints_within(&self, grown: &Tiers) -> Vec<Fingerprint> {
        let mut fingerprints = vec![Fingerprint::default(); grown.slots() as usize];
        for (old, new) in self.tiers().iter().zip(grown.iter()) {
            let own = &self.fingerprints()[old.first_slot() as usize..][..old.slots() as usize];
            fingerprints[new.first_slot() as usize..][..own.len()].copy_from_slice(own);
        }
        fingerprints
    }
}
