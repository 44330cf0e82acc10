//! One edition's catalog, as clients see it and as requests bring it.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use crate::Catalog;
use crate::reports::CatalogFile;

/// The last second of the year 9999, after which HTTP has no dates.
const LATEST_DATE: u64 = 253_402_300_799;

pub struct View {
    pub catalog: Catalog,
    /// The files that lie in one slot, as that slot and their places in the catalog, in order.
    by_slot: Vec<(u32, usize)>,
    /// The second at which each file was last written, once the origin has said.
    dates: OnceLock<Vec<Option<u64>>>,
}

/// The slots that one request brings: one with all its files, or those of one long file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SlotRun {
    first_slot: u32,
    slots: usize,
}

impl SlotRun {
    pub fn of(file: &CatalogFile) -> Self {
        Self { first_slot: file.places().next().map_or(0, |place| place.0), slots: file.slots() }
    }

    /// That of the files which share a long file's last slot, and so come with it.
    pub fn behind(file: &CatalogFile) -> Option<Self> {
        let (last_slot, _) = file.places().next_back()?;
        (file.slots() > 1).then_some(Self { first_slot: last_slot, slots: 1 })
    }
}

/// Where a file starts among the bytes of its run.
pub fn offset_of(file: &CatalogFile) -> u64 {
    file.places().next().map_or(0, |place| place.1)
}

impl View {
    pub fn new(catalog: Catalog) -> Self {
        let mut by_slot = Vec::new();
        for (index, file) in catalog.files().iter().enumerate() {
            if file.slots() == 1 {
                by_slot.push((SlotRun::of(file).first_slot, index));
            }
        }
        by_slot.sort_unstable();
        Self { catalog, by_slot, dates: OnceLock::new() }
    }

    /// A name is only ever compared with the catalog's, byte for byte. It never becomes a path.
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        self.catalog.files().binary_search_by(|file| file.name().as_bytes().cmp(name)).ok()
    }

    pub fn file(&self, index: usize) -> &CatalogFile {
        &self.catalog.files()[index]
    }

    /// The files of a run that has one slot.
    pub fn files_of(&self, run: SlotRun) -> impl Iterator<Item = &CatalogFile> {
        let rest = &self.by_slot[self.by_slot.partition_point(|it| it.0 < run.first_slot)..];
        rest.iter().take_while(move |it| it.0 == run.first_slot).map(|it| self.file(it.1))
    }

    pub fn modified(&self, index: usize) -> Option<SystemTime> {
        Some(SystemTime::UNIX_EPOCH + Duration::from_secs(self.dates.get()?[index]?))
    }

    /// The edition of `catalog`, if any, whose dates this has.
    pub fn dated_edition_of(&self, catalog: &Catalog) -> Option<u32> {
        catalog.edition_of(self.catalog.id()).filter(|_| self.dates.get().is_some())
    }

    /// Takes the dates that the origin has sent, and the others from an earlier edition.
    pub fn set_dates(&self, sent: &[(usize, u64)], earlier: Option<&Self>) {
        self.dates.get_or_init(|| {
            let known = |file: &CatalogFile| {
                earlier?.dates.get()?[earlier?.find(file.name().as_bytes())?]
            };
            let mut dates: Vec<_> = self.catalog.files().iter().map(known).collect();
            for &(index, seconds) in sent {
                if let Some(date) = dates.get_mut(index) {
                    *date = Some(seconds.min(LATEST_DATE));
                }
            }
            dates
        });
    }
}
