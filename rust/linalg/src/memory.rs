//! Allocations that return an error when memory is short.
//!
//! A failed allocation aborts a Rust process. So any buffer that can grow faster than the input is allocated here, or
//! checked here first.

use std::path::Path;

/// The most numbers that one dense matrix or one set of sparse factors may hold (4 GiB).
pub const MAX_ENTRIES: usize = 1 << 29;
/// Below this many bytes, free memory is not looked up: reading /proc and /sys would cost more than the allocation.
const MIN_BYTES_FOR_LOOKUP: usize = 1 << 26;
/// [`require`] grants up to this many bytes without any check.
const MAX_UNCHECKED_BYTES: usize = 1 << 19;

/// An allocation was refused, by a size limit or by the system.
#[derive(Debug, Clone, Copy)]
pub struct TooLarge {
    pub bytes: usize,
}

impl TooLarge {
    /// The error for a request of `count` items of type T.
    pub fn of<T>(count: usize) -> Self {
        Self { bytes: count.saturating_mul(size_of::<T>()) }
    }
}

pub type Result<T> = std::result::Result<T, TooLarge>;

/// Where one version of Linux's control groups (cgroups) reports a group's memory limit and usage.
struct CgroupVersion {
    /// The controller's name in /proc/self/cgroup, which is also its folder in /sys/fs/cgroup. Empty in version 2.
    controller: &'static str,
    limit_file: &'static str,
    /// The line of memory.stat that counts what can't be reclaimed, which leaves the page cache out.
    usage_key: &'static str,
}

const CGROUP_VERSIONS: [CgroupVersion; 2] = [
    CgroupVersion { controller: "", limit_file: "memory.max", usage_key: "anon " },
    CgroupVersion { controller: "memory", limit_file: "memory.limit_in_bytes", usage_key: "total_rss " },
];

/// The number after `key` in the first line of a file that has one.
fn read_number(path: &Path, key: &str) -> Option<usize> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
}

/// The bytes that this process could still use, or `None` without /proc/meminfo. Linux overcommits: it grants larger
/// allocations, and kills the process when it uses them.
///
/// The limits of the process's cgroup and of all its ancestors apply. SLURM and systemd set theirs on an ancestor.
/// `root` is the root of the file system, which tests replace.
fn free_bytes(root: &Path) -> Option<usize> {
    let meminfo = root.join("proc/meminfo");
    let free_kib = read_number(&meminfo, "MemAvailable:")? + read_number(&meminfo, "SwapFree:")?;
    let mut free = free_kib << 10;
    let memberships = std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    for membership in memberships.lines() {
        let [_, controllers, group] = membership.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        for version in &CGROUP_VERSIONS {
            if !controllers.split(',').any(|name| name == version.controller) {
                continue;
            }
            let mount = root.join("sys/fs/cgroup").join(version.controller);
            for ancestor in Path::new(group.trim_start_matches('/')).ancestors() {
                let folder = mount.join(ancestor);
                let Some(limit) = read_number(&folder.join(version.limit_file), "") else { continue };
                let used = read_number(&folder.join("memory.stat"), version.usage_key).unwrap_or(0);
                free = free.min(limit.saturating_sub(used));
            }
        }
    }
    Some(free)
}

fn is_free(bytes: usize) -> bool {
    bytes < MIN_BYTES_FOR_LOOKUP || free_bytes(Path::new("/")).is_none_or(|free| bytes <= free)
}

/// Fails unless this many more items fit in memory. A trial allocation detects limits on the process itself, such as
/// `ulimit -v`.
pub fn require<T>(count: usize) -> Result<()> {
    let refusal = TooLarge::of::<T>(count);
    let fits = refusal.bytes <= MAX_UNCHECKED_BYTES
        || is_free(refusal.bytes)
            && std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(refusal.bytes).is_ok();
    if fits { Ok(()) } else { Err(refusal) }
}

/// [`require`] for the entries of one matrix, which must also number at most [`MAX_ENTRIES`].
pub(crate) fn require_matrix(len: usize) -> Result<()> {
    if len <= MAX_ENTRIES { require::<f64>(len) } else { Err(TooLarge::of::<f64>(len)) }
}

/// `vec![0.0; len]`, if it fits in memory and within [`MAX_ENTRIES`].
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

/// Reserves capacity for `more` items. Fails if they don't fit in memory, or if the length would exceed `limit`.
#[inline]
pub fn reserve<T>(values: &mut Vec<T>, more: usize, limit: usize) -> Result<()> {
    let len = values.len().saturating_add(more);
    if len <= limit.min(values.capacity()) { Ok(()) } else { reallocate(values, len, limit) }
}

#[cold]
fn reallocate<T>(values: &mut Vec<T>, len: usize, limit: usize) -> Result<()> {
    // A `Vec` at least doubles its capacity when it grows.
    let added = TooLarge::of::<T>(len.max(2 * values.capacity()) - values.capacity());
    let fits = len <= limit && is_free(added.bytes) && values.try_reserve(len - values.len()).is_ok();
    if fits { Ok(()) } else { Err(TooLarge::of::<T>(len)) }
}

/// `vec![value; len]`, if it fits in memory.
pub fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>> {
    let mut values = Vec::new();
    reserve(&mut values, len, usize::MAX)?;
    values.resize(len, value);
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The result of `free_bytes` on a machine that has 1,024,000 bytes free, and these further files.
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
    fn without_cgroups_the_free_memory_is_the_machines() {
        assert_eq!(free_with("machine", &[]), Some(1_024_000));
    }

    #[test]
    fn the_tightest_of_nested_cgroups_decides() {
        let files = [
            ("proc/self/cgroup", "0::/slurm/job/step\n"),
            ("sys/fs/cgroup/slurm/job/step/memory.max", "max\n"),
            ("sys/fs/cgroup/slurm/job/memory.max", "5000\n"),
            ("sys/fs/cgroup/slurm/job/memory.stat", "anon 1000\nfile 3000\nanon_thp 7\n"),
            ("sys/fs/cgroup/slurm/memory.max", "9000\n"),
        ];
        assert_eq!(free_with("nested", &files), Some(4000));
    }

    /// A container sees its own group as the root, though /proc/self/cgroup names it by the host's path.
    #[test]
    fn a_container_limit_is_found_with_cgroups_v1() {
        let files = [
            ("proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "8000\n"),
            ("sys/fs/cgroup/memory/memory.stat", "rss 10\ntotal_rss 500\n"),
        ];
        assert_eq!(free_with("first", &files), Some(7500));
    }
}
