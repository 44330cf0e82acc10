//! Memory that kernels work in.

use std::sync::Mutex;

use zeroize::Zeroize;

use super::kernel::CACHE_LINE;
use crate::sync::locked;

pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// The buffers of a job that has ended. New ones would have to be cleared by the system, and wiped.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<Buffer>>);

impl Spares {
    /// It holds up to `slack` bytes more than it is asked for. With `secret`, the buffers that it
    /// gives out are wiped when they are freed.
    pub(super) fn supply(&self, slack: usize, secret: bool) -> Supply {
        let mut spares = std::mem::take(&mut *locked(&self.0));
        spares.sort_by_key(|spare| spare.len);
        Supply { spares, slack, secret }
    }

    pub(super) fn keep(&self, buffers: impl IntoIterator<Item = Buffer>) {
        locked(&self.0).extend(buffers.into_iter().filter(|buffer| buffer.used > 0));
    }
}

pub(super) struct Supply {
    /// From the smallest to the largest.
    spares: Vec<Buffer>,
    slack: usize,
    secret: bool,
}

impl Supply {
    pub(super) fn take(&mut self, len: usize) -> Buffer {
        let most = len + self.slack.min(4 * len);
        let Some(place) = self.spares.iter().position(|spare| (len..=most).contains(&spare.len))
        else {
            return Buffer::new(len, self.secret);
        };
        let mut buffer = self.spares.remove(place);
        self.slack -= buffer.len - len;
        buffer.secret |= self.secret;
        buffer
    }

    /// The spares that the job does not need, as far as it has room to leave them for the next.
    pub(super) fn affordable_rest(self) -> impl Iterator<Item = Buffer> {
        let mut total = 0;
        self.spares.into_iter().take_while(move |spare| {
            total += spare.len;
            total <= self.slack
        })
    }
}

/// It starts on a cache line. Its pages are first touched by the thread that uses them.
pub(crate) struct Buffer {
    words: Vec<u64>,
    len: usize,
    /// The word at which the aligned bytes start.
    start: usize,
    /// The most bytes that were given out.
    used: usize,
    secret: bool,
}

impl Buffer {
    pub(crate) fn new(len: usize, secret: bool) -> Self {
        let alignment = if len >= 2 * HUGE_PAGE { HUGE_PAGE } else { CACHE_LINE };
        let mut words = vec![0; (len + alignment).div_ceil(size_of::<u64>())];
        let start = words.as_ptr().addr().wrapping_neg() % alignment / size_of::<u64>();
        if alignment == HUGE_PAGE {
            prefer_huge_pages(
                &mut words[start..][..len / HUGE_PAGE * HUGE_PAGE / size_of::<u64>()],
            );
        }
        Self { words, len, start, used: 0, secret }
    }

    /// The first `len` bytes, holding whatever they held before.
    pub(crate) fn bytes(&mut self, len: usize) -> &mut [u8] {
        self.used = self.used.max(len);
        &mut bytemuck::cast_slice_mut(&mut self.words[self.start..])[..len]
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.words[self.start..])[..self.len]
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
