//! Cache hints. None of them changes a result.

use std::ops::Range;

pub(crate) const CACHE_LINE: usize = 64;
/// How far ahead each block is fetched.
const PREFETCH_DISTANCE: usize = 1024;

/// Fetches the `len` bytes that lie a fixed distance past `at`. They need not exist.
#[inline(always)]
pub(super) fn prefetch(at: *const u8, len: usize) {
    for line in 0..len.div_ceil(CACHE_LINE) {
        fetch(at.wrapping_add(PREFETCH_DISTANCE + line * CACHE_LINE));
    }
}

/// Fetches `len` bytes, which need not exist.
pub(crate) fn fetch_bytes(start: *const u8, len: usize) {
    for at in (0..len).step_by(CACHE_LINE) {
        fetch(start.wrapping_add(at));
    }
}

/// Fetches bytes of some blocks, a few lines at a time, since a burst would stall the core.
pub(super) struct Lookahead<'a> {
    blocks: &'a [*const u8],
    bytes: Range<usize>,
    at: usize,
    lines_in_a_step: usize,
}

impl<'a> Lookahead<'a> {
    /// In so many steps, it fetches these bytes of each block. They need not exist.
    pub(super) fn new(blocks: &'a [*const u8], bytes: Range<usize>, steps: usize) -> Self {
        let lines = blocks.len() * bytes.len().div_ceil(CACHE_LINE);
        Self { blocks, at: bytes.start, bytes, lines_in_a_step: lines.div_ceil(steps.max(1)) }
    }

    #[inline(always)]
    pub(super) fn step(&mut self) {
        for _ in 0..self.lines_in_a_step {
            let [block, rest @ ..] = self.blocks else { return };
            fetch(block.wrapping_add(self.at));
            self.at += CACHE_LINE;
            if self.at >= self.bytes.end {
                self.blocks = rest;
                self.at = self.bytes.start;
            }
        }
    }
}

/// Fetches the line at any address.
///
/// It goes to the second-level cache. In the first, dozens of blocks a whole number of pages apart
/// share one set, and evict each other's lines before they are used.
#[inline(always)]
pub(super) fn fetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes no register or byte.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
