//! The allocator of a process that lives for a moment: small blocks are reused, and never given back to the kernel.
//!
//! musl's own maps and unmaps pages as blocks come and go, which costs system calls and page faults.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering};

/// The smallest block, and the alignment of each.
const GRAIN: usize = 16;
/// Block sizes are the powers of two up to this one. What is larger is left to the C library.
const LARGEST: usize = 64 << 10;
/// Pages cost nothing until they are touched.
const CHUNK: Layout = match Layout::from_size_align(16 * LARGEST, GRAIN) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};

pub struct Heap {
    /// Held for a few instructions at a time. A `Mutex` would double the cost of a call.
    locked: AtomicBool,
    blocks: UnsafeCell<Blocks>,
}

struct Blocks {
    /// By the size's logarithm: a list of free blocks, each of which starts with the address of the next.
    free: [*mut u8; LARGEST.ilog2() as usize + 1],
    /// The part of the latest chunk that has never been handed out.
    fresh: *mut u8,
    fresh_size: usize,
}

// SAFETY: `blocks` is reached only under the lock, and its pointers lead only to memory that this value owns.
unsafe impl Sync for Heap {}

impl Heap {
    pub const fn new() -> Self {
        let blocks = Blocks { free: [null_mut(); _], fresh: null_mut(), fresh_size: 0 };
        Self { locked: AtomicBool::new(false), blocks: UnsafeCell::new(blocks) }
    }

    #[inline(always)]
    fn with_blocks<T>(&self, work: impl FnOnce(&mut Blocks) -> T) -> T {
        while self.locked.swap(true, Ordering::Acquire) {
            std::thread::yield_now();
        }
        // SAFETY: the lock is held.
        let result = work(unsafe { &mut *self.blocks.get() });
        self.locked.store(false, Ordering::Release);
        result
    }
}

impl Blocks {
    #[inline(always)]
    fn take(&mut self, class: usize) -> *mut u8 {
        let reused = self.free[class];
        if !reused.is_null() {
            // SAFETY: `dealloc` wrote that address there.
            self.free[class] = unsafe { reused.cast::<*mut u8>().read() };
            return reused;
        }
        if self.fresh_size < 1 << class {
            // SAFETY: CHUNK is not empty.
            let chunk = unsafe { System.alloc(CHUNK) };
            if chunk.is_null() {
                return chunk;
            }
            (self.fresh, self.fresh_size) = (chunk, CHUNK.size());
        }
        let block = self.fresh;
        self.fresh = block.wrapping_add(1 << class);
        self.fresh_size -= 1 << class;
        block
    }
}

/// The logarithm of the size of the block that holds `size` bytes, if it is one of ours.
fn class(size: usize, align: usize) -> Option<usize> {
    (size <= LARGEST && align <= GRAIN).then(|| (size.max(GRAIN) - 1).ilog2() as usize + 1)
}

// SAFETY: a block is cut once from a chunk, at a multiple of GRAIN, and is then either in use or in one free list. The
// layout that it is freed with gives the same class as the one that it was made for.
unsafe impl GlobalAlloc for Heap {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match class(layout.size(), layout.align()) {
            Some(class) => self.with_blocks(|blocks| blocks.take(class)),
            // SAFETY: the caller's promise is passed on.
            None => unsafe { System.alloc(layout) },
        }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(class) = class(layout.size(), layout.align()) else {
            // SAFETY: with this layout, it came from there.
            return unsafe { System.dealloc(block, layout) };
        };
        self.with_blocks(|blocks| {
            // SAFETY: the block is ours again, and GRAIN is enough size and alignment for an address.
            unsafe { block.cast::<*mut u8>().write(blocks.free[class]) };
            blocks.free[class] = block;
        });
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match [layout.size(), size].map(|size| class(size, layout.align())) {
            // SAFETY: it came from there, and stays there.
            [None, None] => unsafe { System.realloc(block, layout, size) },
            [old, new] if old == new => block,
            // SAFETY: the caller vouches for the new size, and both blocks hold the bytes that are copied.
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::{GlobalAlloc, Layout};

    use super::{Heap, LARGEST};

    /// Each live block is filled with a byte of its own, which an overlap or a short copy would spoil.
    fn churn(heap: &Heap, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut live: Vec<(*mut u8, Layout, u8)> = Vec::new();
        for _ in 0..4000 {
            let near = 1usize << random.u32(..=LARGEST.ilog2() + 1);
            let (size, mark) = (random.usize(near.max(2) - 1..=near + 1), random.u8(..));
            // SAFETY: each block is used with the layout that it has, and never after it is freed.
            unsafe {
                let holds = |block: *mut u8, size, mark| {
                    std::slice::from_raw_parts(block, size) == vec![mark; size]
                };
                let (block, align) = if live.len() < 100 {
                    let align = 1 << random.u32(..7);
                    (heap.alloc(Layout::from_size_align(size, align).unwrap()), align)
                } else {
                    let (old, layout, mark) = live.swap_remove(random.usize(..live.len()));
                    assert!(holds(old, layout.size(), mark));
                    if random.bool() {
                        heap.dealloc(old, layout);
                        continue;
                    }
                    let block = heap.realloc(old, layout, size);
                    assert!(holds(block, size.min(layout.size()), mark));
                    (block, layout.align())
                };
                assert!(!block.is_null() && block.addr().is_multiple_of(align));
                block.write_bytes(mark, size);
                live.push((block, Layout::from_size_align(size, align).unwrap(), mark));
            }
        }
    }

    #[test]
    fn blocks_are_aligned_and_keep_their_bytes_while_threads_allocate_resize_and_free() {
        let heap = &Heap::new();
        std::thread::scope(|scope| {
            (0..3).for_each(|seed| _ = scope.spawn(move || churn(heap, seed)))
        });
    }

    #[test]
    fn a_freed_block_is_used_again() {
        let (heap, layout) = (Heap::new(), Layout::new::<[u8; 100]>());
        // SAFETY: the block is freed with its layout, and only its address is looked at.
        unsafe {
            let first = heap.alloc(layout);
            heap.dealloc(first, layout);
            assert_eq!(heap.alloc(layout), first);
            assert_ne!(heap.alloc(layout), first);
        }
    }
}
