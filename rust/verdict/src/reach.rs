//! How large the data let each unknown be. An unknown that has run away lends its rounding errors to no other.

use equipoise_linalg::vector::{larger, smaller};

/// A condition, an unknown in it, and the magnitude of its entry.
pub(crate) type Entry = (usize, usize, f64);

/// Spreads the `lengths` that are positive through conditions without constants: an unknown is as long as makes its
/// term match the largest known one. None exceeds its limit, and those that nothing reaches stay at zero.
pub(crate) fn spread(entries: &[Entry], lengths: &mut [f64], limits: &[f64]) {
    let by_condition = Grouped::new(entries, lengths.len(), |entry| entry.0);
    let by_unknown = Grouped::new(entries, lengths.len(), |entry| entry.1);
    let mut is_known: Vec<bool> = lengths.iter().map(|length| *length > 0.0).collect();
    let mut is_used = vec![false; lengths.len()];
    let mut newest: Vec<usize> = (0..lengths.len()).filter(|&j| is_known[j]).collect();
    while !newest.is_empty() {
        let mut reached = Vec::new();
        for &(i, ..) in newest.iter().flat_map(|&j| by_unknown.of(j)) {
            if std::mem::replace(&mut is_used[i], true) {
                continue;
            }
            let row = by_condition.of(i);
            let known = row.clone().filter(|entry| is_known[entry.1]);
            let size = known.map(|&(_, j, entry)| entry * lengths[j]).fold(0.0, larger);
            for &(_, j, entry) in row.filter(|entry| !is_known[entry.1]) {
                lengths[j] = larger(lengths[j], smaller(size / entry, limits[j]));
                reached.push(j);
            }
        }
        reached.retain(|&j| lengths[j] > 0.0 && !std::mem::replace(&mut is_known[j], true));
        newest = reached;
    }
}

/// Entries by a key below some limit.
struct Grouped<'a> {
    entries: &'a [Entry],
    starts: Vec<usize>,
    order: Vec<usize>,
}

impl<'a> Grouped<'a> {
    fn new(entries: &'a [Entry], limit: usize, key: impl Fn(&Entry) -> usize) -> Self {
        let mut starts = vec![0; limit + 1];
        entries.iter().for_each(|entry| starts[key(entry)] += 1);
        (0..limit).for_each(|k| starts[k + 1] += starts[k]);
        let mut order = vec![0; entries.len()];
        for (at, entry) in entries.iter().enumerate().rev() {
            starts[key(entry)] -= 1;
            order[starts[key(entry)]] = at;
        }
        Self { entries, starts, order }
    }

    fn of(&self, key: usize) -> impl Iterator<Item = &'a Entry> + Clone {
        self.order[self.starts[key]..self.starts[key + 1]].iter().map(|&at| &self.entries[at])
    }
}
