//! Maps files that others may change, or cut short, without the process dying of it.
//!
//! Reading a mapped page that its file no longer has raises `SIGBUS`. The handler here then puts
//! zeros in place of the whole region and marks it, so that the reader carries on and its caller
//! discards the result.

#![allow(unsafe_code, reason = "mappings and signal handlers have no safe form")]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io::IoSliceMut;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::{mem, ptr, slice};

use rustix::io::{Errno, ReadWriteFlags, preadv2};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};
use rustix::process::{Resource, getrlimit};

/// The regions that exist. The handler can take no lock, so they are a fixed number of atomics.
static WATCHED: [Watched; 64] = [const { Watched::unused() }; 64];
static EARLIER_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

struct Watched {
    is_taken: AtomicBool,
    start: AtomicUsize,
    /// Zero while there is no region.
    len: AtomicUsize,
    has_failed: AtomicBool,
}

impl Watched {
    const fn unused() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            start: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            has_failed: AtomicBool::new(false),
        }
    }
}

/// Addresses that can always be read. They hold zeros until files are mapped over them.
pub(crate) struct Region {
    start: *mut u8,
    len: usize,
    watched: &'static Watched,
}

// SAFETY: it owns its addresses, and nothing writes through them.
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

impl Region {
    /// `None` where addresses are scarce, or another handler has taken over `SIGBUS`.
    pub(crate) fn reserve(len: usize) -> Option<Self> {
        if len == 0 || getrlimit(Resource::As).current.is_some() || !handler_is_in_place() {
            return None;
        }
        let watched = WATCHED.iter().find(|it| !it.is_taken.swap(true, SeqCst))?;
        // SAFETY: the system chooses addresses that nothing uses.
        let Ok(start) = (unsafe { map_zeros(ptr::null_mut(), len, MapFlags::empty()) }) else {
            watched.is_taken.store(false, SeqCst);
            return None;
        };
        watched.has_failed.store(false, SeqCst);
        watched.start.store(start.expose_provenance(), SeqCst);
        watched.len.store(len, SeqCst);
        Some(Self { start: start.cast(), len, watched })
    }

    /// The first offset whose address is a multiple of `alignment`.
    pub(crate) fn first_aligned(&self, alignment: usize) -> usize {
        self.start.align_offset(alignment)
    }

    /// Puts a file's first bytes at these offsets, which start a page. Returns whether it could.
    pub(crate) fn map(&self, file: &File, place: Range<usize>) -> bool {
        let start = self.bytes(place.clone()).as_ptr().cast_mut().cast();
        let flags = MapFlags::SHARED | MapFlags::FIXED;
        // SAFETY: the addresses are the region's own, and stay readable.
        unsafe {
            mmap(start, place.len(), ProtFlags::READ, flags, file, 0).is_ok() || {
                // A failure may have left a hole.
                let _ = map_zeros(start, place.len(), MapFlags::FIXED);
                false
            }
        }
    }

    /// They may change while they are borrowed. So they are only for arithmetic that no value can
    /// lead astray, and whose result is checked against [`Self::has_failed`] and the file's stamp.
    pub(crate) fn bytes(&self, place: Range<usize>) -> &[u8] {
        assert!(place.start <= place.end && place.end <= self.len);
        // SAFETY: the region's addresses can be read for as long as it lives.
        unsafe { slice::from_raw_parts(self.start.add(place.start), place.len()) }
    }

    /// Whether the page at this offset is in memory. It starts no reading, but for a file that the
    /// process could not write, Linux always says yes.
    pub(crate) fn seems_in_memory(&self, offset: usize) -> bool {
        let page = self.bytes(offset - offset % page_len()..offset + 1).as_ptr();
        let mut state = 0;
        // SAFETY: the address starts a page of the region, and one page takes one byte of answer.
        let status = unsafe { libc::mincore(page.cast_mut().cast(), 1, &raw mut state) };
        status == 0 && state & 1 == 1
    }

    /// Whether a page could not be read, so that any bytes may have been zeros instead.
    pub(crate) fn has_failed(&self) -> bool {
        self.watched.has_failed.load(SeqCst)
    }

    /// Gives back the page tables of these offsets, which start a page. Several threads can do that
    /// at once, and dropping the region does it on one.
    pub(crate) fn forget(&self, place: Range<usize>) {
        let start = self.bytes(place.clone()).as_ptr().cast_mut().cast();
        // SAFETY: these pages were never written, so they read the same afterwards.
        let _ = unsafe { madvise(start, place.len(), Advice::LinuxDontNeed) };
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.watched.len.store(0, SeqCst);
        // SAFETY: the addresses are the region's own, and nothing borrows them any more.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
        self.watched.is_taken.store(false, SeqCst);
    }
}

pub(crate) fn page_len() -> usize {
    // SAFETY: it takes only a number.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Whether a byte of a file can be read without waiting. That starts reading it, and a quick disk may
/// then pass for memory.
pub(crate) fn is_in_memory(file: &File, offset: u64) -> bool {
    match preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT) {
        Ok(read) => read == 1,
        Err(Errno::OPNOTSUPP) => rustix::fs::fstatfs(file)
            .is_ok_and(|it| [libc::TMPFS_MAGIC].contains(&(it.f_type as _))),
        Err(_) => false,
    }
}

/// # Safety
///
/// With `FIXED`, the addresses are a region's.
unsafe fn map_zeros(
    start: *mut c_void,
    len: usize,
    flags: MapFlags,
) -> rustix::io::Result<*mut c_void> {
    let flags = flags | MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: the caller vouches for the addresses.
    unsafe { mmap_anonymous(start, len, ProtFlags::READ, flags) }
}

/// The first call installs it.
fn handler_is_in_place() -> bool {
    let handler = on_bus_error as *const () as usize;
    let swap = |new: *const libc::sigaction| {
        // SAFETY: an action of all zeros is valid, and `new` is null or an action for `on_bus_error`.
        unsafe {
            let mut old: libc::sigaction = mem::zeroed();
            libc::sigaction(libc::SIGBUS, new, &raw mut old);
            old
        }
    };
    EARLIER_ACTION.get_or_init(|| {
        // SAFETY: an action of all zeros is valid.
        let mut action: libc::sigaction = unsafe { mem::zeroed() };
        action.sa_sigaction = handler;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        swap(&raw const action)
    });
    swap(ptr::null()).sa_sigaction == handler
}

/// It uses only atomics and system calls, which is safe at any point of any thread.
extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    // SAFETY: the system passes valid information. Only a fault has a positive code, and an address.
    let fault = unsafe { ((*info).si_code > 0).then(|| (*info).si_addr().addr()) };
    for watched in &WATCHED {
        let start = watched.start.load(SeqCst);
        let len = watched.len.load(SeqCst);
        // Another thread may be giving this entry a new region.
        let is_stable = start == watched.start.load(SeqCst);
        if is_stable && fault.is_some_and(|address| address.wrapping_sub(start) < len) {
            watched.has_failed.store(true, SeqCst);
            let start = ptr::with_exposed_provenance_mut(start);
            // SAFETY: this thread is reading the region, which is therefore alive.
            if unsafe { map_zeros(start, len, MapFlags::FIXED) }.is_ok() {
                return;
            }
        }
    }
    // It is none of ours. A fault comes again by itself, and then finds the earlier action.
    let Some(earlier) = EARLIER_ACTION.get() else { return };
    // SAFETY: the action is one that the system gave.
    unsafe {
        libc::sigaction(signal, earlier, ptr::null_mut());
        if fault.is_none() {
            libc::raise(signal);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::testing::not_run;

    #[test]
    fn a_file_that_shrinks_reads_as_zeros_and_marks_its_own_region() {
        const LEN: usize = 1 << 20;
        let mapped = || {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(&vec![7; LEN]).unwrap();
            let region = Region::reserve(LEN)?;
            assert!(region.map(&file, 0..LEN));
            Some((file, region))
        };
        let (Some((file, cut)), Some((_, whole))) = (mapped(), mapped()) else {
            return not_run("mapping, since addresses are limited");
        };
        let last = |region: &Region| std::hint::black_box(region.bytes(0..LEN))[LEN - 1];
        assert_eq!((last(&cut), cut.has_failed()), (7, false));
        file.set_len(10).unwrap();
        assert_eq!(std::hint::black_box(last(&cut)), 0);
        assert!(cut.has_failed());
        assert_eq!((last(&whole), whole.has_failed()), (7, false));
    }
}
