//! Lends a library's files straight from the page cache, for one call.
//!
//! Only files that are in memory are lent. From a disk, reading is quicker, because the system then
//! reads further ahead. It also keeps the page tables in proportion to that memory.

use std::fs::File;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::CatalogFile;
use crate::backend::cpu::{HUGE_PAGE, Threads};
use crate::storage::mapping::{Region, is_in_memory, page_len};

/// A smaller file is quicker to read than to map.
const LEAST_MAPPED: u64 = 256 << 10;
/// Where both ends of so many bytes are in memory, all of them are taken to be.
const PROBED_AT_ONCE: usize = 2 << 20;
/// One thread gives back this much at a time.
const FORGOTTEN_AT_ONCE: usize = 64 << 20;

pub(super) struct MappedFiles {
    region: Region,
    /// Those of the catalog.
    files: Vec<MappedFile>,
    is_abandoned: AtomicBool,
}

struct MappedFile {
    /// In the region. It is empty for a file that is never mapped.
    place: Range<usize>,
    is_mapped: OnceLock<bool>,
    was_on_disk: AtomicBool,
    /// The end of the latest stretch that was found in memory.
    probed_to: AtomicUsize,
}

impl MappedFiles {
    /// A job that reads long runs gains from huge pages, so its large files each start one. A job that
    /// reads hundreds of files side by side needs them an odd number of pages apart, or else their
    /// addresses contend for one set of the TLB.
    pub(super) fn new(catalog: &[CatalogFile], reads_long_runs: bool) -> Option<Self> {
        let page = page_len();
        let mut files = Vec::with_capacity(catalog.len());
        let mut end: usize = 0;
        for file in catalog {
            let mut place = 0..0;
            if file.size >= LEAST_MAPPED {
                let len = usize::try_from(file.size).ok()?;
                let alignment = if reads_long_runs && len >= HUGE_PAGE { HUGE_PAGE } else { page };
                let start = end.checked_next_multiple_of(alignment)?;
                end = start.checked_add((len.div_ceil(page) | 1).checked_mul(page)?)?;
                place = start..start + len;
            }
            files.push(MappedFile {
                place,
                is_mapped: OnceLock::new(),
                was_on_disk: false.into(),
                probed_to: 0.into(),
            });
        }
        if end == 0 {
            return None;
        }
        let region = Region::reserve(end.checked_add(HUGE_PAGE)?)?;
        let first = region.first_aligned(HUGE_PAGE);
        for MappedFile { place, .. } in &mut files {
            *place = first + place.start..first + place.end;
        }
        Some(Self { region, files, is_abandoned: false.into() })
    }

    /// Whether it is worth opening the catalog's file number `index` for [`Self::borrow`].
    pub(super) fn may_lend(&self, index: usize) -> bool {
        let file = &self.files[index];
        !file.place.is_empty()
            && !file.was_on_disk.load(Ordering::Relaxed)
            && !self.is_abandoned.load(Ordering::Relaxed)
    }

    /// These bytes lie within the size that the catalog states.
    pub(super) fn borrow(&self, index: usize, opened: &File, bytes: Range<usize>) -> Option<&[u8]> {
        let file = &self.files[index];
        if !file.is_mapped.get_or_init(|| self.region.map(opened, file.place.clone())) {
            return None;
        }
        if bytes.start >= file.probed_to.load(Ordering::Relaxed) {
            let end = file.place.len().min(bytes.start + PROBED_AT_ONCE);
            let is_warm = self.region.seems_in_memory(file.place.start + end - 1)
                && is_in_memory(opened, bytes.start as u64);
            if !is_warm {
                file.was_on_disk.store(true, Ordering::Relaxed);
                return None;
            }
            file.probed_to.store(end, Ordering::Relaxed);
        }
        Some(&self.region.bytes(file.place.clone())[bytes])
    }

    /// Whether every page that was touched could be read.
    pub(super) fn is_intact(&self) -> bool {
        !self.region.has_failed()
    }

    /// From now on it lends nothing.
    pub(super) fn abandon(&self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
    }

    /// Unmapping gigabytes takes long enough to be worth the threads.
    pub(super) fn forget(&self, threads: &Threads) {
        let mapped = self.files.iter().filter(|file| file.is_mapped.get() == Some(&true));
        let mut shares: Vec<Range<usize>> = Vec::new();
        for file in mapped {
            for start in file.place.clone().step_by(FORGOTTEN_AT_ONCE) {
                let end = file.place.end.min(start + FORGOTTEN_AT_ONCE);
                match shares.last_mut() {
                    Some(share) if end - share.start <= FORGOTTEN_AT_ONCE => share.end = end,
                    _ => shares.push(start..end),
                }
            }
        }
        let _ = threads.for_each(usize::MAX, shares.into_iter(), |share, (): &mut ()| {
            self.region.forget(share);
            Ok(())
        });
    }
}
