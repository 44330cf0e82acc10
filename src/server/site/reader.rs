//! Reads stripes of slots out of the library's files. Padding is made here, and never stored.

use std::fs::File;
use std::io::ErrorKind::StaleNetworkFileHandle;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};

use rustix::process::{Resource, getrlimit};

use super::Site;
use super::mapped::MappedFiles;
use super::watch::Watch;
use crate::backend::cpu::Threads;
use crate::backend::{SharedSlots, Stripe};
use crate::catalog::layout::Part;
use crate::engine::progress::Monitor;
use crate::library::store::Opened;
use crate::sync::locked;
use crate::{Engine, Error, Result};

/// Descriptors that are left to the engine's other files, and to the program around it.
const RESERVED_FILES: u64 = 128;

/// Only so many of the files that are kept open are mapped, since a process has few mappings.
const MOST_MAPPED: usize = 16 << 10;

/// The files that all readers in this process keep open.
static KEPT_OPEN: AtomicUsize = AtomicUsize::new(0);

/// Keeps files open while the process's limit has ample room, and opens the rest for each read.
pub(crate) struct SlotReader<'a> {
    site: &'a Site,
    monitor: &'a Monitor<'a>,
    watch: Watch<'a>,
    kept: Vec<OnceLock<Opened>>,
    most_kept: usize,
    mapped: Option<(MappedFiles, Threads)>,
}

impl<'a> SlotReader<'a> {
    pub(crate) fn new(site: &'a Site, monitor: &'a Monitor<'a>) -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 16);
        let kept = site.catalog.files().iter().map(|_| OnceLock::new()).collect();
        Self {
            site,
            monitor,
            watch: Watch::new(site, monitor),
            kept,
            most_kept: (limit.saturating_sub(RESERVED_FILES) / 2) as usize,
            mapped: None,
        }
    }

    /// Lets [`SlotStripe::mapped`] lend from files, if the engine allows that.
    pub(crate) fn map_files(&mut self, engine: &Engine, reads_long_runs: bool) {
        if engine.core.maps_files && self.site.store.folder().is_some() {
            let files = MappedFiles::new(self.site.catalog.files(), reads_long_runs);
            self.mapped = files.map(|files| (files, engine.core.cpu.threads.clone()));
        }
    }

    pub(crate) fn stripe(&self, part: &Part, stripe: u64) -> SlotStripe<'_> {
        self.stripes(part, stripe..stripe + 1)
    }

    /// Consecutive stripes, read as one that has longer blocks.
    pub(crate) fn stripes(&self, part: &Part, stripes: Range<u64>) -> SlotStripe<'_> {
        let index = stripes.start;
        let block_len = part.striping.columns(&stripes) as usize;
        let span = part.span(stripes);
        let len = part.subfiles() as usize * block_len;
        SlotStripe {
            reader: self,
            index,
            block_len,
            span,
            len,
            slots: part.first_slot..part.first_slot + part.size.slots() as u32,
            mapped: None,
            borrowed: Mutex::default(),
        }
    }

    pub(crate) fn read_file(&self, index: usize, buffer: &mut [u8], offset: u64) -> Result<()> {
        let store = &self.site.store;
        let file = &self.site.catalog.files()[index];
        match self.kept[index].get().map(|opened| self.watch.read(index, opened, buffer, offset)) {
            // On NFS, an open file dies when another machine replaces it, even by an equal one.
            Some(Err(Error::Io { cause, .. })) if cause.kind() == StaleNetworkFileHandle => {}
            Some(result) => return result,
            None => {}
        }
        let opened = store.open(index, file).map_err(|cause| store.unreadable(file, cause))?;
        self.watch.read(index, &opened, buffer, offset)?;
        self.keep(index, opened, self.most_kept);
        Ok(())
    }

    fn keep(&self, index: usize, opened: Opened, most: usize) {
        let room = |kept: usize| (kept < most).then_some(kept + 1);
        if KEPT_OPEN.fetch_update(Ordering::Relaxed, Ordering::Relaxed, room).is_ok()
            && self.kept[index].set(opened).is_err()
        {
            KEPT_OPEN.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// A mapped file must stay open, so that its stamp can be checked. Reading reports any error.
    fn open_for_mapping(&self, index: usize) -> Option<&File> {
        let most = self.most_kept.min(MOST_MAPPED);
        let count = KEPT_OPEN.load(Ordering::Relaxed);
        if self.kept[index].get().is_none() && count < most {
            let opened = self.site.store.open(index, &self.site.catalog.files()[index]).ok()?;
            self.keep(index, opened, most);
        }
        match self.kept[index].get()? {
            Opened::File(file) if count <= MOST_MAPPED => Some(file),
            _ => None,
        }
    }
}

impl Drop for SlotReader<'_> {
    fn drop(&mut self) {
        if let Some((files, threads)) = &self.mapped {
            files.forget(threads);
        }
        let kept = self.kept.iter().filter(|file| file.get().is_some()).count();
        KEPT_OPEN.fetch_sub(kept, Ordering::Relaxed);
    }
}

/// One stripe of all the slots of a tier.
pub(crate) struct SlotStripe<'a> {
    reader: &'a SlotReader<'a>,
    pub(crate) index: u64,
    pub(crate) block_len: usize,
    /// Its bytes within a slot.
    span: Range<u64>,
    /// The length of a slot's blocks together: that of `span`, or slightly more.
    len: usize,
    /// The catalog's numbers for the tier's slots, which calls count from 0.
    slots: Range<u32>,
    mapped: Option<&'a MappedFiles>,
    /// The mapped files that it has lent from.
    borrowed: Mutex<Vec<usize>>,
}

impl<'a> SlotStripe<'a> {
    /// It then lends bytes that may change, and so is only for a program without lanes.
    pub(crate) fn mapped(self) -> Self {
        Self { mapped: self.reader.mapped.as_ref().map(|(files, _)| files), ..self }
    }

    /// Its bytes in one slot.
    pub(crate) fn slot_bytes(&self) -> u64 {
        self.span.end - self.span.start
    }

    /// Reports its bytes in all the slots as done.
    pub(crate) fn report_done(&self) -> Result<()> {
        let slots = self.slots.len() as u64;
        self.reader.monitor.finish_stripe(self.slot_bytes() * slots)
    }

    /// A slot's blocks, if they are all in one file that is in memory or mapped. They outlive the stripe.
    pub(crate) fn lend(&self, slot: usize) -> Option<&'a [u8]> {
        let site = self.reader.site;
        let span = &self.span;
        let [occupant] = site.catalog.occupants(self.slots.start + slot as u32, span) else {
            return None;
        };
        let skipped = span.start.checked_sub(occupant.bytes.start)?;
        let unpadded = occupant.bytes.end.min(span.end) - span.start == self.len as u64;
        let start = usize::try_from(occupant.file_offset + skipped).ok().filter(|_| unpadded)?;
        let bytes = start..start + self.len;
        let Some(mapped) = self.mapped else {
            return site.store.in_memory(occupant.file)?.get(bytes);
        };
        if !mapped.may_lend(occupant.file) {
            return None;
        }
        let opened = self.reader.open_for_mapping(occupant.file)?;
        let blocks = mapped.borrow(occupant.file, opened, bytes)?;
        locked(&self.borrowed).push(occupant.file);
        Some(blocks)
    }
}

impl SharedSlots for SlotStripe<'_> {
    fn read(&self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.reader.monitor.check()?;
        let catalog = &self.reader.site.catalog;
        let span = &self.span;
        for (slot, blocks) in slots.zip(blocks.chunks_mut(self.len)) {
            let mut filled = 0;
            for occupant in catalog.occupants(self.slots.start + slot as u32, span) {
                let start = occupant.bytes.start.max(span.start);
                let end = occupant.bytes.end.min(span.end);
                let within = (start - span.start) as usize..(end - span.start) as usize;
                blocks[filled..within.start].fill(0);
                filled = within.end;
                let offset = occupant.file_offset + (start - occupant.bytes.start);
                self.reader.read_file(occupant.file, &mut blocks[within], offset)?;
            }
            blocks[filled..].fill(0);
        }
        Ok(())
    }

    fn borrow(&self, slot: usize) -> Option<&[u8]> {
        self.lend(slot)
    }

    /// Reading takes over after any doubt, and tells a file that was only touched from a changed one.
    fn confirm_borrowed(&self) -> bool {
        let mut borrowed = std::mem::take(&mut *locked(&self.borrowed));
        let Some(mapped) = self.mapped.filter(|_| !borrowed.is_empty()) else { return true };
        borrowed.dedup();
        let SlotReader { kept, watch, .. } = self.reader;
        let is_unchanged =
            |&file: &usize| kept[file].get().is_some_and(|it| watch.is_unchanged(file, it));
        let is_right = borrowed.iter().all(is_unchanged) && mapped.is_intact();
        if !is_right {
            mapped.abandon();
        }
        is_right
    }
}

/// By itself it has no results, and only gives a back end slots to retain.
impl Stripe for SlotStripe<'_> {
    fn index(&self) -> u64 {
        self.index
    }

    fn block_len(&self) -> usize {
        self.block_len
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.read(slots, blocks)
    }

    fn finish(self: Box<Self>, _output: &[u8]) -> Result<()> {
        Ok(())
    }
}
