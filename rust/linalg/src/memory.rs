//! The memory guard. A Rust allocation aborts the process when it fails, so whatever can grow faster than the input asks
//! here first.

use std::path::Path;

/// The most numbers that one dense matrix or one set of sparse factors may hold (4 GiB).
pub const MAX_ENTRIES: usize = 1 << 29;
/// Below this many bytes, reading the system's files would cost more than the allocation.
const WORTH_READING_FILES: usize = 1 << 26;
/// Up to this many bytes are assumed to be there.
const NEVER_REFUSED: usize = 1 << 19;

/// An allocation was refused, by a size limit or by the system.
#[derive(Debug, Clone, Copy)]
pub struct TooLarge {
    pub bytes: usize,
}

impl TooLarge {
    pub fn of<T>(count: usize) -> Self {
        Self { bytes: count.saturating_mul(size_of::<T>()) }
    }
}

pub type Result<T> = std::result::Result<T, TooLarge>;

/// Where one version of Linux's control groups keeps a group's limit and its use.
struct Hierarchy {
    /// As /proc/self/cgroup lists it, and as the folder below /sys/fs/cgroup is named.
    controller: &'static str,
    limit_file: &'static str,
    /// The line of memory.stat that counts what can't be reclaimed, which leaves the page cache out.
    use_key: &'static str,
}

const HIERARCHIES: [Hierarchy; 2] = [
    Hierarchy { controller: "", limit_file: "memory.max", use_key: "anon " },
    Hierarchy { controller: "memory", limit_file: "memory.limit_in_bytes", use_key: "total_rss " },
];

/// The number after `key` in the first line of a file that has one.
fn read_number(path: &Path, key: &str) -> Option<usize> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
}

/// The bytes that the system could still give, if it tells. Linux promises more than that, and kills a process that
/// takes it.
///
/// The limit of any group above this process's own holds too. SLURM and systemd set theirs there.
fn free_bytes(root: &Path) -> Option<usize> {
    let meminfo = root.join("proc/meminfo");
    let mut free = (read_number(&meminfo, "MemAvailable:")? + read_number(&meminfo, "SwapFree:")?) << 10;
    let memberships = std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    for membership in memberships.lines() {
        let [_, controllers, group] = membership.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        for hierarchy in
            HIERARCHIES.iter().filter(|own| controllers.split(',').any(|name| name == own.controller))
        {
            let mount = root.join("sys/fs/cgroup").join(hierarchy.controller);
            for ancestor in Path::new(group.trim_start_matches('/')).ancestors() {
                let folder = mount.join(ancestor);
                let Some(limit) = read_number(&folder.join(hierarchy.limit_file), "") else { continue };
                let used = read_number(&folder.join("memory.stat"), hierarchy.use_key).unwrap_or(0);
                free = free.min(limit.saturating_sub(used));
            }
        }
    }
    Some(free)
}

fn is_free(bytes: usize) -> bool {
    bytes < WORTH_READING_FILES || free_bytes(Path::new("/")).is_none_or(|free| bytes <= free)
}

/// Fails unless this many more items fit in memory. A trial allocation finds the limits of this process itself.
pub fn require<T>(count: usize) -> Result<()> {
    let refusal = TooLarge::of::<T>(count);
    let fits = refusal.bytes <= NEVER_REFUSED
        || is_free(refusal.bytes)
            && std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(refusal.bytes).is_ok();
    if fits { Ok(()) } else { Err(refusal) }
}

/// The same for the numbers of one matrix, which [`MAX_ENTRIES`] limits too.
pub(crate) fn require_matrix(len: usize) -> Result<()> {
    if len <= MAX_ENTRIES { require::<f64>(len) } else { Err(TooLarge::of::<f64>(len)) }
}

pub fn zeros(len: usize) -> Result<Vec<f64>> {
    require_matrix(len)?;
    // The system zeroes these pages when they are first touched, so this takes no time at any size.
    Ok(vec![0.0; len])
}

/// Makes `values` at least `len` long.
pub(crate) fn grow(values: &mut Vec<f64>, len: usize) -> Result<()> {
    if values.is_empty() {
        *values = zeros(len)?;
    } else if len > values.len() {
        if len > MAX_ENTRIES || values.try_reserve_exact(len - values.len()).is_err() {
            return Err(TooLarge::of::<f64>(len));
        }
        values.resize(len, 0.0);
    }
    Ok(())
}

/// Reserves capacity for more items, up to a length of `limit`.
#[inline]
pub fn reserve<T>(values: &mut Vec<T>, more: usize, limit: usize) -> Result<()> {
    let len = values.len().saturating_add(more);
    if len <= limit.min(values.capacity()) { Ok(()) } else { reallocate(values, len, limit) }
}

#[cold]
fn reallocate<T>(values: &mut Vec<T>, len: usize, limit: usize) -> Result<()> {
    let added = TooLarge::of::<T>(len.max(2 * values.capacity()) - values.capacity());
    let fits = len <= limit && is_free(added.bytes) && values.try_reserve(len - values.len()).is_ok();
    if fits { Ok(()) } else { Err(TooLarge::of::<T>(len)) }
}

pub fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>> {
    let mut values = Vec::new();
    reserve(&mut values, len, usize::MAX)?;
    values.resize(len, value);
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// On a machine that has 1,024,000 bytes free, and these further files.
    fn free_with(name: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = std::env::temp_dir().join(format!("equipoise-{}-{name}", std::process::id()));
        for (path, text) in [("proc/meminfo", "MemAvailable: 900 kB\nSwapFree: 100 kB\n")].iter().chain(files)
        {
            std::fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), text).unwrap();
        }
        let free = free_bytes(&root);
        std::fs::remove_dir_all(root).unwrap();
        free
    }

    #[test]
    fn without_groups_the_machine_decides() {
        assert_eq!(free_with("machine", &[]), Some(1_024_000));
    }

    #[test]
    fn the_tightest_of_nested_groups_decides() {
        let files = [
            ("proc/self/cgroup", "0::/slurm/job/step\n"),
            ("sys/fs/cgroup/slurm/job/step/memory.max", "max\n"),
            ("sys/fs/cgroup/slurm/job/memory.max", "5000\n"),
            ("sys/fs/cgroup/slurm/job/memory.stat", "anon 1000\nfile 3000\nanon_thp 7\n"),
            ("sys/fs/cgroup/slurm/memory.max", "9000\n"),
        ];
        assert_eq!(free_with("nested", &files), Some(4000));
    }

    /// A container sees its own group as the root, though the list names it by the host's path.
    #[test]
    fn a_container_of_the_first_version_is_seen() {
        let files = [
            ("proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "8000\n"),
            ("sys/fs/cgroup/memory/memory.stat", "rss 10\ntotal_rss 500\n"),
        ];
        assert_eq!(free_with("first", &files), Some(7500));
    }
}
