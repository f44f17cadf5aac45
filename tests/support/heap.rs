//! A counting allocator, for the binaries that make `Counting` their `#[global_allocator]`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static BYTES: Cell<isize> = const { Cell::new(0) };
}
static ALL_BYTES: AtomicIsize = AtomicIsize::new(0);

/// The allocations that this thread has made.
pub(crate) fn allocations() -> usize {
    assert_is_counting();
    ALLOCATIONS.get()
}

/// The bytes that this thread has allocated, less those that it has freed.
pub(crate) fn bytes() -> isize {
    assert_is_counting();
    BYTES.get()
}

/// The live bytes of the whole process.
pub(crate) fn all_bytes() -> isize {
    assert_is_counting();
    ALL_BYTES.load(Relaxed)
}

/// Without the allocator every count is 0, and a test of memory would always pass.
fn assert_is_counting() {
    let has_counted = ALL_BYTES.load(Relaxed) != 0;
    assert!(has_counted, "this binary does not count allocations");
}

fn count(change: isize) {
    BYTES.set(BYTES.get() + change);
    ALL_BYTES.fetch_add(change, Relaxed);
}

pub(crate) struct Counting;

// SAFETY: every call is passed on to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        count(layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { System.dealloc(block, layout) }
    }
}
