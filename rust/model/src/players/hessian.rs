//! A player's Hessian, in its variables and its aggregates. With the gradients G of both in the variables, the stated one
//! is GᵀHG, which would be dense.

use std::borrow::Cow;
use std::ops::Range;

use equipoise_linalg::vector::larger;
use equipoise_linalg::{Matrix, memory};
use equipoise_problem::{Context, Result};

use super::chain::{AggregateChain, Entries};

#[derive(Clone)]
pub(super) struct PlayerHessian {
    /// One for each position of the chain.
    pub rows: Vec<Entries>,
    pub chain: AggregateChain,
}

/// The entries of a row in the columns that have a position in `local`.
pub(super) fn local_row(matrix: &Matrix, row: usize, local: &[usize]) -> Entries {
    let mut entries = Vec::new();
    matrix.for_row(row, |j, entry| {
        entries.extend(local.get(j).filter(|at| **at != usize::MAX && entry != 0.0).map(|&at| (at, entry)))
    });
    entries
}

/// a − b
pub(super) fn difference(a: &[(usize, f64)], b: &[(usize, f64)]) -> Entries {
    let mut both: Entries = a.iter().copied().chain(b.iter().map(|&(k, entry)| (k, -entry))).collect();
    both.sort_by_key(|entry| entry.0);
    let sums =
        both.chunk_by(|a, b| a.0 == b.0).map(|alike| (alike[0].0, alike.iter().map(|entry| entry.1).sum()));
    sums.filter(|(_, entry)| *entry != 0.0).collect()
}

/// The range of entry × value, for a value in a range.
fn scaled_range(entry: f64, [low, high]: [f64; 2]) -> [f64; 2] {
    if entry < 0.0 { [entry * high, entry * low] } else { [entry * low, entry * high] }
}

fn add_range(sum: [f64; 2], entry: f64, range: [f64; 2]) -> [f64; 2] {
    let [low, high] = scaled_range(entry, range);
    [sum[0] + low, sum[1] + high]
}

fn join_range(hull: [f64; 2], entry: f64, range: [f64; 2]) -> [f64; 2] {
    let [low, high] = scaled_range(entry, range);
    [-larger(-hull[0], -low), larger(hull[1], high)]
}

impl PlayerHessian {
    /// The diagonal block of some variables and aggregates, whose positions are in `local`. The rows after those of the
    /// aggregates define them.
    pub fn new(
        matrix: &Matrix,
        own: &[usize],
        aggregates: Range<usize>,
        local: &[usize],
        cx: Context,
    ) -> Result<Self> {
        let count: usize = own.iter().map(|&i| matrix.row_values(i).len().min(own.len())).sum();
        memory::require::<f64>(8 * count)?;
        cx.watch.poll(count + matrix.cols())?;
        let row = |i: usize| local_row(matrix, i, local);
        let definitions = aggregates.clone().map(|i| row(i + aggregates.len())).collect();
        Ok(Self {
            rows: own.iter().copied().chain(aggregates).map(row).collect(),
            chain: AggregateChain { variables: own.len(), definitions },
        })
    }

    /// The change from this one to that of the same player at another point. Without one it is zero.
    pub fn change_to(&self, other: Option<&Self>) -> Self {
        let change =
            |(k, own): (usize, &Entries)| other.map_or(Vec::new(), |other| difference(&other.rows[k], own));
        Self { rows: self.rows.iter().enumerate().map(change).collect(), chain: self.chain.clone() }
    }

    /// For each position k, Σⱼ |Hₖⱼ| weightsⱼ.
    pub fn weighted_sums(&self, weights: &[f64]) -> Vec<f64> {
        self.rows.iter().map(|row| row.iter().map(|&(j, entry)| entry.abs() * weights[j]).sum()).collect()
    }

    /// For each variable, the sum of the magnitudes in its row of the stated Hessian, or an upper bound on it.
    pub fn row_sums(&self) -> Vec<f64> {
        let sums = self.weighted_sums(&self.chain.bounds(vec![1.0; self.chain.variables]));
        self.chain.backward(sums, |sum, entry, above, _| sum + entry.abs() * above)
    }

    fn entry(&self, k: usize, j: usize) -> f64 {
        self.rows[k].iter().find(|entry| entry.0 == j).map_or(0.0, |entry| entry.1)
    }

    /// The stated diagonal, without the products of two different paths through the aggregates. Each term is mapped by `of`.
    pub fn diagonal(&self, of: impl Fn(f64) -> f64) -> Vec<f64> {
        let own = (0..self.rows.len()).map(|k| of(self.entry(k, k))).collect();
        self.chain.backward(own, |sum, entry, above, [k, j]| {
            sum + entry * entry * above + of(2.0 * entry * self.entry(k, j))
        })
    }

    /// The block of the variables, with the aggregates' curvature added to its diagonal. It has the stated one's scale.
    pub fn sketch(&self) -> Cow<'_, [Entries]> {
        if self.chain.definitions.is_empty() {
            return Cow::Borrowed(&self.rows);
        }
        let sketched = |(k, (row, diagonal)): (usize, (&Entries, f64))| {
            let others = row.iter().copied().filter(|(j, _)| *j != k && *j < self.chain.variables);
            others.chain([(k, diagonal)]).collect()
        };
        self.rows.iter().zip(self.diagonal(f64::abs)).enumerate().map(sketched).collect()
    }

    /// For each variable k, the largest of 0 and −Hₖⱼ sign(k) sign(j) in the stated Hessian, over the columns j that
    /// `count`. Through the aggregates it is an estimate from above.
    pub fn steepest_descents(&self, sign: impl Fn(usize) -> f64, counts: impl Fn(usize) -> bool) -> Vec<f64> {
        let n = self.chain.variables;
        // For each position, the range of its change as one variable j moves by sign(j).
        let of_variable = |j: usize| [if counts(j) { sign(j) } else { 0.0 }; 2];
        let moves = self.chain.forward((0..n).map(of_variable).collect(), [0.0; 2], join_range);
        let of_row = |(k, row): (usize, &Entries)| {
            let direct = row
                .iter()
                .filter(|(j, _)| *j < n)
                .fold([0.0; 2], |hull, &(j, entry)| join_range(hull, entry, moves[j]));
            // The square of an aggregate with a positive weight lowers no curvature.
            let others = row.iter().filter(|&&(j, entry)| j >= n && !(j == k && entry > 0.0));
            others.fold(direct, |sum, &(j, entry)| add_range(sum, entry, moves[j]))
        };
        let changes = self
            .chain
            .backward(self.rows.iter().enumerate().map(of_row).collect(), |sum, entry, above, _| {
                add_range(sum, entry, above)
            });
        changes.into_iter().enumerate().map(|(k, range)| scaled_range(-sign(k), range)[1]).collect()
    }
}
