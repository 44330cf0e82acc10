//! An allocator that can be told to wipe all that is freed.
//!
//! An edge's keys arrive through buffers that belong to rustls and hyper. Neither wipes them, nor
//! lets its caller do so, so only the allocator can.

#![allow(unsafe_code, reason = "an allocator is an unsafe trait")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};

static WIPING: AtomicBool = AtomicBool::new(false);

#[global_allocator]
static ALLOCATOR: WipingAllocator = WipingAllocator;

/// For the rest of the process's life. Call it before any thread is started.
pub fn wipe_freed_memory() {
    WIPING.store(true, Ordering::Relaxed);
}

struct WipingAllocator;

// SAFETY: every block comes from the system's allocator, and goes back to it with the same layout.
unsafe impl GlobalAlloc for WipingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller vouches for the layout.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller vouches for the layout.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if WIPING.load(Ordering::Relaxed) {
            // SAFETY: the block is still allocated, has this size, and is no longer in use.
            let wiped = unsafe {
                ptr::write_bytes(block, 0, layout.size());
                std::slice::from_raw_parts(block, layout.size())
            };
            // The compiler would otherwise drop a write to memory that is about to be freed.
            zeroize::optimization_barrier(wiped);
        }
        // SAFETY: the caller vouches that this allocator gave the block for this layout.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if !WIPING.load(Ordering::Relaxed) {
            // SAFETY: the caller vouches for the block, its layout and the new size.
            return unsafe { System.realloc(block, layout, size) };
        }
        // The system would free the old block unwiped, so the move is made here.
        // SAFETY: the caller vouches that `size` makes a valid layout with this alignment. The two
        // blocks are distinct, and each has at least the bytes that are copied.
        unsafe {
            let moved = System.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
