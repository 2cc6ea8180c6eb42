//! Small blocks that lie side by side, for the thread that has imported the module.
//!
//! In a process that has run for a while, the system hands out gaps all over its heap. A small solve then spends more time
//! on pages that it touches once than on its work. Each thread keeps its own lists, so nothing is locked or shared.

use std::alloc::Layout;
use std::cell::{Cell, UnsafeCell};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering};

/// The blocks' sizes are the powers of two from the first to the second. All have the alignment of the first.
const SIZES: [usize; 2] = [16, 16 << 10];
const CLASSES: usize = (SIZES[1] / SIZES[0]).ilog2() as usize + 1;
/// Once these bytes are cut up, the system serves whatever no free block fits.
const CAPACITY: usize = 2 << 20;

#[repr(align(16))]
struct Memory(UnsafeCell<[u8; CAPACITY]>);

// SAFETY: only one thread cuts blocks from it, and each block is in one list or with one user.
unsafe impl Sync for Memory {}

static MEMORY: Memory = Memory(UnsafeCell::new([0; CAPACITY]));

struct Lists {
    /// For each size, a free block or null. Each begins with the address of the next.
    free: [Cell<*mut u8>; CLASSES],
    /// The bytes of the memory that this thread has cut up, or may not.
    used: Cell<usize>,
}

thread_local! {
    // Blocks that another thread frees are its own from then on, and end with it.
    static LISTS: Lists = const { Lists { free: [const { Cell::new(null_mut()) }; CLASSES], used: Cell::new(CAPACITY) } };
}

/// Gives the memory to this thread, unless one has it.
pub fn claim() {
    static IS_CLAIMED: AtomicBool = AtomicBool::new(false);
    if !IS_CLAIMED.swap(true, Ordering::Relaxed) {
        LISTS.with(|lists| lists.used.set(0));
    }
}

#[inline]
pub(super) fn class(size: usize) -> usize {
    (usize::BITS - (size.saturating_sub(1) / SIZES[0]).leading_zeros()) as usize
}

#[inline]
pub(super) fn holds(block: *mut u8) -> bool {
    block.addr().wrapping_sub(MEMORY.0.get().addr()) < CAPACITY
}

#[inline]
pub(super) fn take(layout: Layout) -> Option<*mut u8> {
    if layout.size() > SIZES[1] || layout.align() > SIZES[0] {
        return None;
    }
    let class = class(layout.size());
    LISTS.with(|Lists { free, used }| {
        let block = free[class].get();
        if !block.is_null() {
            // SAFETY: `give_back` has written an address there.
            free[class].set(unsafe { block.cast::<*mut u8>().read() });
            return Some(block);
        }
        let end = used.get() + (SIZES[0] << class);
        (end <= CAPACITY).then(|| MEMORY.0.get().cast::<u8>().wrapping_add(used.replace(end)))
    })
}

/// # Safety
/// The block must be one of the pool's, of this size's class, and no longer in use.
#[inline]
pub(super) unsafe fn give_back(block: *mut u8, size: usize) {
    LISTS.with(|lists| unsafe { block.cast::<*mut u8>().write(lists.free[class(size)].replace(block)) });
}
