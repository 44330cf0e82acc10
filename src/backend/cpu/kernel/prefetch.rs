//! Cache hints. None of them changes a result.

pub(crate) const CACHE_LINE: usize = 64;
/// How far ahead each block is fetched.
const PREFETCH_DISTANCE: usize = 512;

/// Fetches the `len` bytes that lie a fixed distance past `at`. They need not exist.
#[inline(always)]
pub(super) fn prefetch(at: *const u8, len: usize) {
    for line in 0..len.div_ceil(CACHE_LINE) {
        fetch(at.wrapping_add(PREFETCH_DISTANCE + line * CACHE_LINE));
    }
}

/// Blocks to fetch, a few lines at a time. It finishes one before it starts the next, since a change
/// of page costs more than the fetch.
pub(super) struct Lookahead<'a> {
    blocks: &'a [*const u8],
    len: usize,
    at: usize,
}

impl<'a> Lookahead<'a> {
    /// For `len` bytes from each address. They need not exist.
    pub(super) fn new(blocks: &'a [*const u8], len: usize) -> Self {
        Self { blocks, len, at: 0 }
    }

    #[inline(always)]
    pub(super) fn fetch(&mut self, lines: usize) {
        for _ in 0..lines {
            let [block, rest @ ..] = self.blocks else { return };
            fetch(block.wrapping_add(self.at));
            self.at += CACHE_LINE;
            if self.at >= self.len {
                self.blocks = rest;
                self.at = 0;
            }
        }
    }
}

/// Fetches the line at any address.
///
/// It goes to the second-level cache. In the first, dozens of blocks a whole number of pages apart
/// share one set, and evict each other's lines before they are used.
#[inline(always)]
fn fetch(address: *const u8) {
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
