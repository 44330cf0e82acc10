//! The process's allocator. When memory runs out it ends the process with a message and the status
//! 1, and not with an abort. On request it also wipes all that is freed.

#![allow(unsafe_code, reason = "an allocator and a signal handler have no safe form")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::SIGABRT;
use signal_hook::low_level;

const MESSAGE: &[u8] =
    b"error: out of memory; raise the limit on it (`ulimit -v` or `-d`), or lower --threads\n";
const MESSAGE_ON_ONE_THREAD: &[u8] =
    b"error: out of memory; raise the limit on it (`ulimit -v` or `-d`)\n";

static ONE_THREAD: AtomicBool = AtomicBool::new(false);
static EXHAUSTED: AtomicBool = AtomicBool::new(false);
static WIPING: AtomicBool = AtomicBool::new(false);

/// The system's allocator, which notes a failure. Some callers can do without the memory, so it is
/// the abort that follows, and not the failure, that ends the process.
struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

fn noted(memory: *mut u8) -> *mut u8 {
    if memory.is_null() {
        EXHAUSTED.store(true, Ordering::Relaxed);
    }
    memory
}

// SAFETY: every block comes from `System`, and goes back to it with the same layout.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps this function's contract, which is `System`'s too.
        noted(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps this function's contract, which is `System`'s too.
        noted(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if !WIPING.load(Ordering::Relaxed) {
            // SAFETY: `memory` came from `System`, and the caller keeps the rest of the contract.
            return noted(unsafe { System.realloc(memory, layout, size) });
        }
        // `System` would free the old block unwiped, so the move is made here.
        // SAFETY: the caller vouches that `size` makes a valid layout with this alignment. The two
        // blocks are distinct, and each has at least the bytes that are copied.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(memory, layout.size().min(size));
                self.dealloc(memory, layout);
            }
            moved
        }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        if WIPING.load(Ordering::Relaxed) {
            // SAFETY: the block is still allocated, has this size, and is no longer in use.
            let wiped = unsafe {
                memory.write_bytes(0, layout.size());
                std::slice::from_raw_parts(memory, layout.size())
            };
            // The compiler would otherwise drop a write to memory that is about to be freed.
            zeroize::optimization_barrier(wiped);
        }
        // SAFETY: `memory` came from `System`, with this layout.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// For the rest of the process's life. Call it before any thread is started.
#[cfg(feature = "cdn")]
pub fn wipe_when_freed() {
    WIPING.store(true, Ordering::Relaxed);
}

/// For a server. Left to itself, glibc learns from large blocks to keep up to 64 MiB of freed memory
/// in each of its many heaps, and short-lived threads visit them all.
#[cfg(feature = "cdn")]
pub fn return_when_freed() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if std::env::var_os("MALLOC_MMAP_THRESHOLD_").is_none() {
        use std::ffi::c_int;

        const TRIM_THRESHOLD: c_int = -1;
        const MMAP_THRESHOLD: c_int = -3;
        // SAFETY: this is glibc's signature, and it checks both arguments itself.
        unsafe extern "C" {
            safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
        }
        mallopt(MMAP_THRESHOLD, 2 << 20);
        mallopt(TRIM_THRESHOLD, 4 << 20);
    }
}

/// Keeps the message from advising fewer threads.
pub fn note_one_thread() {
    ONE_THREAD.store(true, Ordering::Relaxed);
}

pub fn exit_when_exhausted() {
    let stderr = std::io::stderr();
    let on_abort = move || {
        if EXHAUSTED.load(Ordering::Relaxed) {
            let one_thread = ONE_THREAD.load(Ordering::Relaxed);
            let _ = rustix::io::write(
                &stderr,
                if one_thread { MESSAGE_ON_ONE_THREAD } else { MESSAGE },
            );
            low_level::exit(1);
        }
        // A supervisor sends it to get a core dump, and the process must not live on.
        let _ = low_level::emulate_default_handler(SIGABRT);
    };
    // SAFETY: the handler loads atomics, and calls `write`, `_exit`, `sigaction` and `raise`. All are
    // async-signal-safe.
    let _ = unsafe { low_level::register(SIGABRT, on_abort) };
}
