//! Watches the heap that a thread takes and frees.

#![allow(unsafe_code, reason = "an allocator is an unsafe trait")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// The bytes held now, and the most so far.
    static HELD: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
    /// The bytes to look for in what is freed, and how often they were found.
    static SOUGHT: Cell<Option<(&'static [u8], usize)>> = const { Cell::new(None) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(bytes: isize) {
    let (now, most) = HELD.get();
    HELD.set((now + bytes, most.max(now + bytes)));
}

// SAFETY: every call goes to the system's allocator for the same layout, and watching allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller vouches for the layout. Zeroing lets `dealloc` read all of the block.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        if let Some((sought, found)) = SOUGHT.get() {
            // SAFETY: the block is still allocated, and nothing else refers to it.
            let block = unsafe { std::slice::from_raw_parts(pointer, layout.size()) };
            let holds_it = block.windows(sought.len()).any(|bytes| bytes == sought);
            SOUGHT.set(Some((sought, found + usize::from(holds_it))));
        }
        // SAFETY: the caller vouches that `alloc` gave this pointer for this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Runs `work`, which must not hold more than `most` bytes at once on this thread.
#[track_caller]
pub fn within<T>(most: isize, work: impl FnOnce() -> T) -> T {
    HELD.set((0, 0));
    let result = work();
    let (_, peak) = HELD.get();
    assert!(peak <= most, "it took {peak} bytes of heap");
    result
}

/// How many of the blocks that `work` frees on this thread still hold these bytes.
pub fn freed_with(sought: &'static [u8], work: impl FnOnce()) -> usize {
    SOUGHT.set(Some((sought, 0)));
    work();
    SOUGHT.take().unwrap().1
}
