//! How large the data let each unknown be. An unknown that has run away lends its rounding errors to no other.

use std::ops::Range;

use equipoise_linalg::vector::{larger, smaller};

/// Is given a condition, an unknown in it, and the magnitude of its entry.
pub(crate) type Visitor<'a> = &'a mut dyn FnMut(usize, usize, f64);

/// Spreads the `lengths` that are positive through conditions without constants: an unknown is as long as makes its
/// term match the largest known one. None exceeds its limit, and those that nothing reaches stay at zero.
pub(crate) fn spread(for_entries: impl Fn(Visitor), lengths: &mut [f64], limits: &[f64]) {
    let links = Links::new(for_entries, lengths.len());
    let mut is_known: Vec<bool> = lengths.iter().map(|length| *length > 0.0).collect();
    let mut is_used = vec![false; lengths.len()];
    let mut newest: Vec<usize> = (0..lengths.len()).filter(|&j| is_known[j]).collect();
    while !newest.is_empty() {
        let mut reached = Vec::new();
        for i in newest.iter().flat_map(|&j| links.conditions_of(j)) {
            if std::mem::replace(&mut is_used[i], true) {
                continue;
            }
            let known = links.row(i).filter(|entry| is_known[entry.0]);
            let size = known.map(|(j, entry)| entry * lengths[j]).fold(0.0, larger);
            for (j, entry) in links.row(i).filter(|entry| !is_known[entry.0]) {
                lengths[j] = larger(lengths[j], smaller(size / entry, limits[j]));
                reached.push(j);
            }
        }
        reached.retain(|&j| lengths[j] > 0.0 && !std::mem::replace(&mut is_known[j], true));
        newest = reached;
    }
}

/// The entries by condition and by unknown. They are compact, since they come on top of a solve's other memory.
struct Links {
    row_starts: Vec<usize>,
    unknowns: Vec<u32>,
    magnitudes: Vec<f64>,
    column_starts: Vec<usize>,
    conditions: Vec<u32>,
}

fn span(starts: &[usize], at: usize) -> Range<usize> {
    starts[at]..starts[at + 1]
}

impl Links {
    fn new(for_entries: impl Fn(Visitor), len: usize) -> Self {
        let (mut row_starts, mut column_starts) = (vec![0; len + 1], vec![0; len + 1]);
        for_entries(&mut |i, j, _| {
            row_starts[i] += 1;
            column_starts[j] += 1;
        });
        for starts in [&mut row_starts, &mut column_starts] {
            (0..len).for_each(|k| starts[k + 1] += starts[k]);
        }
        let count = row_starts[len];
        let (mut unknowns, mut magnitudes, mut conditions) =
            (vec![0; count], vec![0.0; count], vec![0; count]);
        for_entries(&mut |i, j, magnitude| {
            row_starts[i] -= 1;
            column_starts[j] -= 1;
            unknowns[row_starts[i]] = j as u32;
            magnitudes[row_starts[i]] = magnitude;
            conditions[column_starts[j]] = i as u32;
        });
        Self { row_starts, unknowns, magnitudes, column_starts, conditions }
    }

    fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        span(&self.row_starts, i).map(|at| (self.unknowns[at] as usize, self.magnitudes[at]))
    }

    fn conditions_of(&self, j: usize) -> impl Iterator<Item = usize> {
        span(&self.column_starts, j).map(|at| self.conditions[at] as usize)
    }
}
