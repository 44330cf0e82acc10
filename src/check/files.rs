//! Checks slots against the catalog: each file against its hash, and all else against zero.

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock};

use super::tree::{ExtentHasher, Node, Tree};
use crate::Catalog;
use crate::sync::locked;

/// Takes any number of slots side by side, on any threads. A file is checked once all its extents
/// have been seen.
pub(crate) struct FileCheck<'a> {
    catalog: &'a Catalog,
    /// The files of several extents that are not yet complete.
    trees: Mutex<HashMap<usize, Tree>>,
    fault: OnceLock<Fault>,
}

/// The first thing that was found wrong.
#[derive(Clone, Copy)]
pub(crate) enum Fault {
    File(usize),
    Padding { slot: u32 },
}

/// How far one slot has been checked.
pub(crate) struct SlotCursor {
    slot: u32,
    at: u64,
    /// For the extent that `at` lies within.
    hasher: Option<ExtentHasher>,
}

impl SlotCursor {
    pub(crate) fn new(slot: u32) -> Self {
        Self { slot, at: 0, hasher: None }
    }
}

impl<'a> FileCheck<'a> {
    /// Empty files have no bytes to wait for, so they are checked at once.
    pub(crate) fn new(catalog: &'a Catalog) -> Self {
        let nothing = blake3::hash(&[]);
        let wrong = catalog.files().iter().position(|f| f.size == 0 && nothing != f.blake3);
        let fault = wrong.map_or_else(OnceLock::new, |file| Fault::File(file).into());
        Self { catalog, trees: Mutex::default(), fault }
    }

    pub(crate) fn fault(&self) -> Option<Fault> {
        self.fault.get().copied()
    }

    /// Takes a slot's next `len` bytes from the start of `blocks`. The rest of those is padding.
    pub(crate) fn absorb(&self, cursor: &mut SlotCursor, blocks: &[u8], len: u64) {
        let slot = cursor.slot;
        let span = cursor.at..cursor.at + len;
        let mut checked = 0;
        for occupant in self.catalog.occupants(slot, &span) {
            let [start, end] = [occupant.bytes.start, occupant.bytes.end]
                .map(|at| (at.clamp(span.start, span.end) - span.start) as usize);
            self.expect_zeros(slot, &blocks[checked..start]);
            checked = end;

            let size = self.catalog.files()[occupant.file].size;
            let mut hasher = cursor.hasher.take().unwrap_or_else(|| {
                let len = occupant.bytes.end - occupant.bytes.start;
                ExtentHasher::new(size, occupant.file_offset..occupant.file_offset + len)
            });
            hasher.update(&blocks[start..end], |bytes, node| self.add(occupant.file, bytes, node));
            cursor.hasher = (occupant.bytes.end > span.end).then_some(hasher);
        }
        self.expect_zeros(slot, &blocks[checked..]);
        cursor.at = span.end;
    }

    fn add(&self, index: usize, bytes: std::ops::Range<u64>, node: Node) {
        let file = &self.catalog.files()[index];
        let mut trees = locked(&self.trees);
        if let Some(hash) = trees.entry(index).or_default().add(file.size, bytes, node) {
            trees.remove(&index);
            if hash != file.blake3 {
                self.fault.get_or_init(|| Fault::File(index));
            }
        }
    }

    fn expect_zeros(&self, slot: u32, padding: &[u8]) {
        // A fold has no early exit, and so is vectorized.
        if padding.iter().fold(0, |seen, byte| seen | byte) != 0 {
            self.fault.get_or_init(|| Fault::Padding { slot });
        }
    }
}
