//! Propagates the lengths of unknowns through the conditions that have no constant, by a breadth-first search.
//!
//! In such a condition i, an unknown j without a length gets the one at which its term matches the largest known term:
//!
//! ```text
//! ℓⱼ = min(limitⱼ,  max over known k of |Tᵢₖ| ℓₖ / |Tᵢⱼ|)
//! ```
//!
//! So every length derives from the data. An unknown that has run away, but that the data don't reach, keeps the length
//! zero, and adds nothing to the rounding allowance of any condition.

use std::ops::Range;

use equipoise_linalg::vector::{larger, smaller};

/// Is given a condition i, an unknown j, and |Tᵢⱼ|.
pub(crate) type EntryVisitor<'a> = &'a mut dyn FnMut(usize, usize, f64);

/// Starts from the `lengths` that are positive, and fills in those that the entries connect with them.
pub(crate) fn propagate_lengths(for_entries: impl Fn(EntryVisitor), lengths: &mut [f64], limits: &[f64]) {
    let incidence = KktIncidence::new(for_entries, lengths.len());
    let mut is_known: Vec<bool> = lengths.iter().map(|length| *length > 0.0).collect();
    let mut is_visited = vec![false; lengths.len()];
    let mut frontier: Vec<usize> = (0..lengths.len()).filter(|&j| is_known[j]).collect();
    while !frontier.is_empty() {
        let mut reached = Vec::new();
        for i in frontier.iter().flat_map(|&j| incidence.conditions_of(j)) {
            if std::mem::replace(&mut is_visited[i], true) {
                continue;
            }
            let known = incidence.entries_of(i).filter(|&(j, _)| is_known[j]);
            let largest_term = known.map(|(j, entry)| entry * lengths[j]).fold(0.0, larger);
            // Of several conditions that reach an unknown in the same round, the largest length counts.
            for (j, entry) in incidence.entries_of(i).filter(|&(j, _)| !is_known[j]) {
                lengths[j] = larger(lengths[j], smaller(largest_term / entry, limits[j]));
                reached.push(j);
            }
        }
        // Mark the unknowns that have got a length, and keep each of them once.
        reached.retain(|&j| lengths[j] > 0.0 && !std::mem::replace(&mut is_known[j], true));
        frontier = reached;
    }
}

/// The entries in compressed rows, and their pattern in compressed columns. The indices have 32 bits, since this comes
/// on top of a solve's other memory.
struct KktIncidence {
    row_starts: Vec<usize>,
    unknowns: Vec<u32>,
    magnitudes: Vec<f64>,
    column_starts: Vec<usize>,
    conditions: Vec<u32>,
}

fn span(starts: &[usize], at: usize) -> Range<usize> {
    starts[at]..starts[at + 1]
}

impl KktIncidence {
    fn new(for_entries: impl Fn(EntryVisitor), len: usize) -> Self {
        // A counting sort: the cumulative counts give the end of each row and column, and filling those from the back
        // leaves their starts.
        let mut row_starts = vec![0; len + 1];
        let mut column_starts = vec![0; len + 1];
        for_entries(&mut |i, j, _| {
            row_starts[i] += 1;
            column_starts[j] += 1;
        });
        for starts in [&mut row_starts, &mut column_starts] {
            for k in 0..len {
                starts[k + 1] += starts[k];
            }
        }
        let count = row_starts[len];
        let mut unknowns = vec![0; count];
        let mut magnitudes = vec![0.0; count];
        let mut conditions = vec![0; count];
        for_entries(&mut |i, j, magnitude| {
            row_starts[i] -= 1;
            column_starts[j] -= 1;
            unknowns[row_starts[i]] = j as u32;
            magnitudes[row_starts[i]] = magnitude;
            conditions[column_starts[j]] = i as u32;
        });
        Self { row_starts, unknowns, magnitudes, column_starts, conditions }
    }

    /// Each unknown of condition i, with the magnitude of its entry.
    fn entries_of(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        span(&self.row_starts, i).map(|at| (self.unknowns[at] as usize, self.magnitudes[at]))
    }

    fn conditions_of(&self, j: usize) -> impl Iterator<Item = usize> {
        span(&self.column_starts, j).map(|at| self.conditions[at] as usize)
    }
}
