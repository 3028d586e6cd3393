//! Ends the run when memory in use passes a limit. libFuzzer's own check needs a sanitizer.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Inputs have at most 64 KiB, so reaching this means that a size was believed.
const LIMIT: usize = 64 << 20;

static IN_USE: AtomicUsize = AtomicUsize::new(0);

struct Limited;

#[global_allocator]
static ALLOCATOR: Limited = Limited;

// SAFETY: every block comes from `System` and goes back to it with the caller's layout.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if IN_USE.fetch_add(layout.size(), Relaxed).saturating_add(layout.size()) > LIMIT {
            // Not a null pointer, which `try_reserve` would turn into an ordinary error.
            eprintln!("an allocation of {} bytes passes the limit of {LIMIT}", layout.size());
            std::process::abort();
        }
        // SAFETY: the caller promises a layout whose size is not zero.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        IN_USE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller promises that `alloc` returned this block for this layout.
        unsafe { System.dealloc(block, layout) }
    }
}
