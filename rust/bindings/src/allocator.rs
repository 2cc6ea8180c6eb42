//! The system's allocator, with a request for huge pages for large blocks, as NumPy makes.
//!
//! A large model writes most of its memory only a few times, so faults on small pages would cost more than its work.

use std::alloc::{GlobalAlloc, Layout, System};

/// A block of this size is sure to contain a whole aligned huge page of 2 MiB.
const LARGE: usize = 4 << 20;
const PAGE: usize = 4096;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

#[inline]
fn advise_huge_pages(block: *mut u8, size: usize) -> *mut u8 {
    if size >= LARGE && !block.is_null() {
        // Advice on whole pages keeps the block in one mapping, which can then grow without a copy.
        let page_offset = block.addr() % PAGE;
        // SAFETY: the pages are mapped, and this advice changes no contents. If it is refused, nothing happens.
        unsafe {
            libc::madvise(block.wrapping_sub(page_offset).cast(), size + page_offset, libc::MADV_HUGEPAGE)
        };
    }
    block
}

// SAFETY: every call goes to the system's allocator with the caller's own arguments.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        advise_huge_pages(unsafe { System.alloc(layout) }, layout.size())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        advise_huge_pages(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        advise_huge_pages(unsafe { System.realloc(block, layout, size) }, size)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}
