//! Ends the process with a message and the status 1 when memory runs out, and not with an abort.

#![allow(unsafe_code, reason = "an allocator and a signal handler have no safe form")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::SIGABRT;
use signal_hook::low_level;

const MESSAGE: &[u8] =
    b"error: out of memory; raise the limit on it (`ulimit -v` or `-d`), or lower --threads\n";

static EXHAUSTED: AtomicBool = AtomicBool::new(false);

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

// SAFETY: each call goes to `System` unchanged, and returns what that returns.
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
        // SAFETY: `memory` came from `System`, and the caller keeps the rest of the contract.
        noted(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: `memory` came from `System`, with this layout.
        unsafe { System.dealloc(memory, layout) }
    }
}

pub fn exit_when_exhausted() {
    let stderr = std::io::stderr();
    let on_abort = move || {
        if EXHAUSTED.load(Ordering::Relaxed) {
            let _ = rustix::io::write(&stderr, MESSAGE);
            low_level::exit(1);
        }
    };
    // SAFETY: the handler loads an atomic, and calls `write` and `_exit`. All are async-signal-safe.
    let _ = unsafe { low_level::register(SIGABRT, on_abort) };
}
