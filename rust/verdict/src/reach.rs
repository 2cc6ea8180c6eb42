//! How large the data let each unknown be. An unknown that has run away lends its rounding errors to no other.

use equipoise_linalg::vector::{larger, smaller};

/// A condition, an unknown in it, and the magnitude of its entry.
pub(crate) type Entry = (usize, usize, f64);

/// Spreads the `lengths` that are positive through conditions without constants: an unknown is as long as makes its
/// term match the largest known one. None exceeds its limit, and those that nothing reaches stay at zero.
pub(crate) fn spread(mut entries: Vec<Entry>, lengths: &mut [f64], limits: &[f64]) {
    let mut by_unknown = entries.clone();
    entries.sort_by_key(|entry| entry.0);
    by_unknown.sort_by_key(|entry| entry.1);
    let mut is_known: Vec<bool> = lengths.iter().map(|length| *length > 0.0).collect();
    let mut is_used = vec![false; lengths.len()];
    let mut newest: Vec<usize> = (0..lengths.len()).filter(|&j| is_known[j]).collect();
    while !newest.is_empty() {
        let mut reached = Vec::new();
        for &(i, ..) in newest.iter().flat_map(|&j| run_of(&by_unknown, j, |entry| entry.1)) {
            if std::mem::replace(&mut is_used[i], true) {
                continue;
            }
            let row = run_of(&entries, i, |entry| entry.0);
            let known = row.iter().filter(|entry| is_known[entry.1]);
            let size = known.map(|&(_, j, entry)| entry * lengths[j]).fold(0.0, larger);
            for &(_, j, entry) in row.iter().filter(|entry| !is_known[entry.1]) {
                lengths[j] = larger(lengths[j], smaller(size / entry, limits[j]));
                reached.push(j);
            }
        }
        reached.retain(|&j| lengths[j] > 0.0 && !std::mem::replace(&mut is_known[j], true));
        newest = reached;
    }
}

fn run_of(sorted: &[Entry], wanted: usize, key: impl Fn(&Entry) -> usize) -> &[Entry] {
    &sorted[sorted.partition_point(|entry| key(entry) < wanted)
        ..sorted.partition_point(|entry| key(entry) <= wanted)]
}
