//! Allocations that fail rather than abort.

use equipoise_linalg::is_free;

/// The most nodes on a tape, and the most terms in all of its sums.
pub const MAX_NODES: usize = 1 << 27;
pub const MAX_TERMS: usize = 1 << 28;

/// Room for this many bytes was refused, by a limit or by the system.
#[derive(Debug, Clone, Copy)]
pub struct TooLarge(pub usize);

pub(crate) type Result<T> = std::result::Result<T, TooLarge>;

/// Makes room for more entries, where a plain push would abort if memory ran out.
#[inline]
pub(crate) fn reserve<T>(values: &mut Vec<T>, more: usize, limit: usize) -> Result<()> {
    let len = values.len().saturating_add(more);
    if len <= limit.min(values.capacity()) { Ok(()) } else { grow(values, len, limit) }
}

#[cold]
fn grow<T>(values: &mut Vec<T>, len: usize, limit: usize) -> Result<()> {
    let bytes = |count: usize| count.saturating_mul(size_of::<T>());
    let added = len.max(2 * values.capacity()) - values.capacity();
    let has_room = len <= limit && is_free(bytes(added)) && values.try_reserve(len - values.len()).is_ok();
    if has_room { Ok(()) } else { Err(TooLarge(bytes(len))) }
}

/// Fails unless this many items would fit in memory.
pub fn room_for<T>(count: usize) -> Result<()> {
    reserve(std::hint::black_box(&mut Vec::<T>::new()), count, MAX_NODES)
}

pub(crate) fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>> {
    let mut values = Vec::new();
    reserve(&mut values, len, usize::MAX)?;
    values.resize(len, value);
    Ok(values)
}
