//! Reads stripes of slots out of the library's files. Padding is made here, and never stored.

use std::io::ErrorKind::StaleNetworkFileHandle;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Resource, getrlimit};

use super::Site;
use super::watch::Watch;
use crate::catalog::layout::Part;
use crate::engine::progress::Monitor;
use crate::library::store::Opened;
use crate::{Error, Result};

/// Descriptors that are left to the engine's other files, and to the program around it.
const RESERVED_FILES: u64 = 128;

/// The files that all readers in this process keep open.
static KEPT_OPEN: AtomicUsize = AtomicUsize::new(0);

/// Keeps files open while the process's limit has ample room, and opens the rest for each read.
pub(crate) struct SlotReader<'a> {
    site: &'a Site,
    monitor: &'a Monitor<'a>,
    watch: Watch<'a>,
    kept: Vec<OnceLock<Opened>>,
    most_kept: usize,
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
        let room = |kept: usize| (kept < self.most_kept).then_some(kept + 1);
        if KEPT_OPEN.fetch_update(Ordering::Relaxed, Ordering::Relaxed, room).is_ok()
            && self.kept[index].set(opened).is_err()
        {
            KEPT_OPEN.fetch_sub(1, Ordering::Relaxed);
        }
        Ok(())
    }
}

impl Drop for SlotReader<'_> {
    fn drop(&mut self) {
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
}

impl<'a> SlotStripe<'a> {
    /// Its bytes in one slot.
    pub(crate) fn slot_bytes(&self) -> u64 {
        self.span.end - self.span.start
    }

    /// Reports its bytes in all the slots as done.
    pub(crate) fn finish(&self) -> Result<()> {
        let slots = self.slots.len() as u64;
        self.reader.monitor.finish_stripe(self.slot_bytes() * slots)
    }

    pub(crate) fn read(&self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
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

    /// A slot's blocks, if they are all in one file that is in memory.
    pub(crate) fn borrow(&self, slot: usize) -> Option<&'a [u8]> {
        let site = self.reader.site;
        let span = &self.span;
        let [occupant] = site.catalog.occupants(self.slots.start + slot as u32, span) else {
            return None;
        };
        let skipped = span.start.checked_sub(occupant.bytes.start)?;
        let unpadded = occupant.bytes.end.min(span.end) - span.start == self.len as u64;
        let start = usize::try_from(occupant.file_offset + skipped).ok().filter(|_| unpadded)?;
        site.store.in_memory(occupant.file)?.get(start..start + self.len)
    }
}
