//! The blocks that a kernel call reads and writes.

#![allow(unsafe_code, reason = "threads write different columns of one buffer at once")]

use std::marker::PhantomData;
use std::ops::Range;

use crate::program::Block;

/// A buffer that is borrowed exclusively, as blocks that kernels can write side by side.
pub(super) struct Blocks<'a> {
    start: *mut u8,
    bytes: usize,
    pub(super) len: usize,
    borrow: PhantomData<&'a mut [u8]>,
}

// SAFETY: it only gives out raw pointers, and whoever uses one answers for the other threads.
unsafe impl Sync for Blocks<'_> {}

impl<'a> Blocks<'a> {
    pub(super) fn new(bytes: &'a mut [u8], len: usize) -> Self {
        Self { start: bytes.as_mut_ptr(), bytes: bytes.len(), len, borrow: PhantomData }
    }

    /// Where these columns of a block start. It panics unless they all exist.
    pub(super) fn part(&self, block: usize, columns: &Range<usize>) -> *mut u8 {
        assert!(columns.start <= columns.end && columns.end <= self.len);
        assert!((block + 1) * self.len <= self.bytes);
        self.start.wrapping_add(block * self.len + columns.start)
    }
}

/// The slots that are folded together.
pub(super) struct Group<'a> {
    pub(super) numbers: Range<usize>,
    pub(super) slots: Vec<&'a [u8]>,
    pub(super) block_len: usize,
}

impl Group<'_> {
    /// Where these columns of one block start in a slot. It panics unless they all exist.
    pub(super) fn part(&self, slot: &[u8], block: Block, columns: &Range<usize>) -> *const u8 {
        slot[block as usize * self.block_len..][..self.block_len][columns.clone()].as_ptr()
    }

    /// The same, for each slot.
    pub(super) fn parts(
        &self,
        block: Block,
        columns: &Range<usize>,
    ) -> impl Iterator<Item = *const u8> {
        self.slots.iter().map(move |slot| self.part(slot, block, columns))
    }
}
