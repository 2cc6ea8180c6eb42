//! The system's allocator, behind a pool for small blocks. It asks for huge pages for large ones, as NumPy does.
//!
//! A large model writes most of its memory only a few times, so faults on small pages would cost more than its work.

pub mod pool;

use std::alloc::{GlobalAlloc, Layout, System};

/// A smaller block holds no whole huge page for sure.
const LARGE: usize = 4 << 20;
const PAGE: usize = 4096;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

#[inline]
fn advised(block: *mut u8, size: usize) -> *mut u8 {
    if size >= LARGE && !block.is_null() {
        // Advice on whole pages keeps the block in one mapping, which can then grow without a copy.
        let before = block.addr() % PAGE;
        // SAFETY: the pages are mapped, and this advice changes no contents. If it is refused, nothing happens.
        unsafe { libc::madvise(block.wrapping_sub(before).cast(), size + before, libc::MADV_HUGEPAGE) };
    }
    block
}

// SAFETY: a block's address tells where it came from, and there it returns with the layout that it has.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        pool::take(layout).unwrap_or_else(|| advised(unsafe { System.alloc(layout) }, layout.size()))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let small = pool::take(layout).inspect(|block| unsafe { block.write_bytes(0, layout.size()) });
        small.unwrap_or_else(|| advised(unsafe { System.alloc_zeroed(layout) }, layout.size()))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if !pool::holds(block) {
            return advised(unsafe { System.realloc(block, layout, size) }, size);
        }
        if pool::class(size) == pool::class(layout.size()) {
            return block;
        }
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(size));
                pool::give_back(block, layout.size());
            }
            moved
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            if pool::holds(block) {
                pool::give_back(block, layout.size())
            } else {
                System.dealloc(block, layout)
            }
        }
    }
}
