//! One thread's scratch memory.

use zeroize::Zeroize;

const CACHE_LINE: usize = 64;
const HUGE_PAGE: usize = 2 << 20;

/// All that a thread needs to run a program.
pub(super) struct Buffers {
    /// The copies of a group's slots.
    pub(super) slots: Buffer,
    pub(super) lanes: Buffer,
    pub(super) work: Buffer,
    /// The XORs of slots that are yet to be mixed into the workspace.
    pub(super) sums: Buffer,
}

impl Buffers {
    /// `lens` are in the order of the fields. With `secret`, all are wiped when they are dropped.
    pub(super) fn new(lens: [usize; 4], secret: bool) -> Self {
        let [slots, lanes, work, sums] = lens.map(|len| Buffer::new(len, secret));
        Self { slots, lanes, work, sums }
    }
}

/// It starts on a cache line. Its pages are first touched by the thread that uses them.
pub(super) struct Buffer {
    words: Vec<u64>,
    /// The word at which the aligned bytes start.
    start: usize,
    /// The most bytes that were given out.
    used: usize,
    secret: bool,
}

impl Buffer {
    fn new(len: usize, secret: bool) -> Self {
        let alignment = if len >= 2 * HUGE_PAGE { HUGE_PAGE } else { CACHE_LINE };
        let mut words = vec![0; (len + alignment).div_ceil(size_of::<u64>())];
        let start = words.as_ptr().addr().wrapping_neg() % alignment / size_of::<u64>();
        if alignment == HUGE_PAGE {
            prefer_huge_pages(
                &mut words[start..][..len / HUGE_PAGE * HUGE_PAGE / size_of::<u64>()],
            );
        }
        Self { words, start, used: 0, secret }
    }

    /// The first `len` bytes, holding whatever they held before.
    pub(super) fn bytes(&mut self, len: usize) -> &mut [u8] {
        self.used = self.used.max(len);
        &mut bytemuck::cast_slice_mut(&mut self.words[self.start..])[..len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.secret {
            let used = self.used.div_ceil(size_of::<u64>());
            self.words[self.start..][..used].zeroize();
        }
    }
}

/// A kernel call touches hundreds of blocks, and with small pages each needs a translation of its own.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "madvise takes a raw address")]
fn prefer_huge_pages(pages: &mut [u64]) {
    use rustix::mm::{Advice, madvise};
    // SAFETY: the pages are borrowed exclusively, and this advice leaves their bytes as they are.
    // A kernel that refuses it only loses the speed.
    let _ =
        unsafe { madvise(pages.as_mut_ptr().cast(), size_of_val(pages), Advice::LinuxHugepage) };
}

#[cfg(not(target_os = "linux"))]
fn prefer_huge_pages(_pages: &mut [u64]) {}
