//! Allocations that grow faster than the input, and so must fail rather than abort.

/// The most numbers that one dense matrix or one set of sparse factors may hold (4 GiB).
pub const MAX_ENTRIES: usize = 1 << 29;

/// Room for this many numbers was refused, by [`MAX_ENTRIES`] or by the system.
#[derive(Debug, Clone, Copy)]
pub struct TooLarge(pub usize);

/// What the system could still give, where it tells. It promises more than that, and ends a process that takes it.
fn free_bytes() -> Option<usize> {
    let number = |text: &str| text.split_whitespace().next()?.parse::<usize>().ok();
    let entry = |path: &str, name: &str| {
        std::fs::read_to_string(path).ok()?.lines().find_map(|line| number(line.strip_prefix(name)?))
    };
    let machine = (entry("/proc/meminfo", "MemAvailable:")? + entry("/proc/meminfo", "SwapFree:")?) << 10;
    let container = entry("/sys/fs/cgroup/memory.max", "").zip(entry("/sys/fs/cgroup/memory.stat", "anon "));
    Some(container.map_or(machine, |(limit, used)| limit.saturating_sub(used).min(machine)))
}

/// Whether the system has this many bytes left, though a limit on this process may still refuse them.
pub fn is_free(bytes: usize) -> bool {
    const WORTH_READING_FILES: usize = 1 << 26;
    bytes < WORTH_READING_FILES || free_bytes().is_none_or(|free| bytes <= free)
}

/// Whether this many more bytes can be had.
pub fn fits(bytes: usize) -> bool {
    const NEVER_REFUSED: usize = 1 << 19;
    bytes <= NEVER_REFUSED
        || is_free(bytes) && std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(bytes).is_ok()
}

pub(crate) fn require_room(len: usize) -> Result<(), TooLarge> {
    if len <= MAX_ENTRIES && fits(len * size_of::<f64>()) { Ok(()) } else { Err(TooLarge(len)) }
}

pub fn zeros(len: usize) -> Result<Vec<f64>, TooLarge> {
    require_room(len)?;
    // The system zeroes these pages when they are first touched, so this takes no time at any size.
    Ok(vec![0.0; len])
}

/// Makes `values` at least `len` long.
pub(crate) fn grow(values: &mut Vec<f64>, len: usize) -> Result<(), TooLarge> {
    if values.is_empty() {
        *values = zeros(len)?;
    } else if len > values.len() {
        if len > MAX_ENTRIES || values.try_reserve_exact(len - values.len()).is_err() {
            return Err(TooLarge(len));
        }
        values.resize(len, 0.0);
    }
    Ok(())
}
