//! How a product moves its bytes through the caches. No choice here changes a result.

pub(crate) const CACHE_LINE: usize = 64;
/// How far ahead each block is fetched.
const PREFETCH_DISTANCE: usize = 512;

/// About what a core's own cache holds.
const NEAR_BYTES: usize = 2 << 20;
/// About what the last-level cache holds. A core can count on only a part of it.
pub(super) const FAR_BYTES: usize = 32 << 20;
/// The blocks that the hardware prefetcher follows at once.
const HARDWARE_STREAMS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Traffic {
    /// No hints. They take load slots from a product whose bytes come quickly anyway.
    Plain,
    /// Fetch every block ahead.
    Prefetch,
    /// Fetch the inputs ahead, and write aligned outputs past the cache, so that they are never read.
    Bypass,
}

impl Traffic {
    /// For a product over so many blocks in all, which no later call continues.
    pub(super) fn for_lone_product(blocks: usize, len: usize) -> Self {
        let (bytes, few) = (blocks.saturating_mul(len), blocks <= HARDWARE_STREAMS);
        if bytes > 2 * FAR_BYTES {
            Self::Bypass
        } else if bytes > if few { FAR_BYTES / 2 } else { NEAR_BYTES } {
            Self::Prefetch
        } else {
            Self::Plain
        }
    }

    /// These hints, except that the outputs stay in cache.
    pub(super) fn through_cache(self) -> Self {
        if self == Self::Bypass { Self::Prefetch } else { self }
    }
}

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
                (self.blocks, self.at) = (rest, 0);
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

/// Orders the stores that bypassed the cache before every later access.
#[inline(always)]
pub(super) fn finish_bypass() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
}
