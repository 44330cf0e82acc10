//! How a product moves its bytes through the caches. No choice here changes a result.

pub(super) const CACHE_LINE: usize = 64;
const PAGE: usize = 4096;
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
    /// For a product over so many blocks in all, which no later call continues. `crowded` says
    /// whether their competing for cache sets is what would hold the kernel back.
    pub(super) fn for_lone_product(blocks: usize, len: usize, crowded: impl Fn() -> bool) -> Self {
        let (bytes, few) = (blocks.saturating_mul(len), blocks <= HARDWARE_STREAMS);
        if bytes > 2 * FAR_BYTES || (few && bytes > FAR_BYTES / 4 && crowded()) {
            Self::Bypass
        } else if bytes > if few { FAR_BYTES / 2 } else { NEAR_BYTES } {
            Self::Prefetch
        } else {
            Self::Plain
        }
    }

    /// The same, but leaving the outputs in cache.
    pub(super) fn through_cache(self) -> Self {
        if self == Self::Bypass { Self::Prefetch } else { self }
    }
}

/// Whether all blocks start alike within a page, as large allocations do. They then share their
/// cache sets, and writing through the cache costs more than writing past it.
pub(super) fn start_alike(inputs: &[&[u8]], outputs: &[&mut [u8]]) -> bool {
    let blocks = inputs.iter().copied().chain(outputs.iter().map(|block| &**block));
    let offsets = blocks.map(|block| block.as_ptr().addr() % PAGE);
    offsets.clone().min() == offsets.max()
}

/// Fetches the `len` bytes that lie a fixed distance past `at`. They need not exist.
///
/// They go to the second-level cache. In the first, dozens of blocks a whole number of pages apart
/// share one set, and evict each other's lines before they are used.
#[inline(always)]
pub(super) fn prefetch(at: *const u8, len: usize) {
    for line in 0..len.div_ceil(CACHE_LINE) {
        let address = at.wrapping_add(PREFETCH_DISTANCE + line * CACHE_LINE);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T1>(address.cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }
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
