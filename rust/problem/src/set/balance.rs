//! Second-order cones that stand for a parabola, such as x² ≤ t as ‖(2x, t − 1)‖ ≤ t + 1.
//!
//! Far from the vertex the constant is lost beside t, and so is any error in the constraint. But the sum and the
//! difference of the two rows may be scaled inversely to each other, which leaves the set as it is.

use std::sync::Arc;

use equipoise_linalg::vector::power_of_two;
use equipoise_linalg::{Matrix, Sparse};

use super::{Cone, Region};

/// A cone's first row and the one that nearly equals `sign` times it.
struct Tilt {
    rows: [usize; 2],
    sign: f64,
    /// The terms of their sum over those of their difference.
    ratio: f64,
}

impl Region {
    /// The conic rows' entries for a times the first of `rows` plus b times the second, and its constant.
    fn combined(&self, rows: [usize; 2], [a, b]: [f64; 2]) -> (Vec<(usize, f64)>, f64) {
        let mut entries = Vec::new();
        self.conic.matrix.for_row(rows[0], |j, entry| entries.push((j, a * entry)));
        self.conic.matrix.for_row(rows[1], |j, entry| entries.push((j, b * entry)));
        entries.sort_by_key(|entry| entry.0);
        let merged =
            entries.chunk_by(|a, b| a.0 == b.0).map(|run| (run[0].0, run.iter().map(|entry| entry.1).sum()));
        (merged.collect(), a * self.conic.rhs[rows[0]] + b * self.conic.rhs[rows[1]])
    }

    fn tilts<'a>(&'a self, x: &'a [f64]) -> impl Iterator<Item = Tilt> + 'a {
        let firsts = self.cones.iter().scan(0, |end, cone| Some(std::mem::replace(end, *end + cone.len())));
        firsts.zip(&self.cones).filter_map(move |(first, cone)| {
            let Cone::SecondOrder(len) = cone else { return None };
            let slack = |row: usize| self.conic.rhs[row] - self.conic.matrix.row_dot(row, x);
            let (row, largest) = (first + 1..first + len)
                .map(|row| (row, slack(row)))
                .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
            let rows = [first, row];
            let sign = largest.signum();
            if self.conic.rhs[first] == sign * self.conic.rhs[row] {
                return None;
            }
            let [sum, difference] = [sign, -sign].map(|sign| {
                let (entries, constant) = self.combined(rows, [1.0, sign]);
                entries.iter().map(|(j, entry)| (entry * x[*j]).abs()).sum::<f64>() + constant.abs()
            });
            Some(Tilt { rows, sign, ratio: sum / difference })
        })
    }

    /// The largest factor by which a cone's terms at x exceed those that decide whether x is in it.
    pub fn imbalance(&self, x: &[f64]) -> f64 {
        self.tilts(&x[..self.width()]).map(|tilt| tilt.ratio).fold(1.0, f64::max)
    }

    /// The same set, with cones that are not lopsided at x.
    pub fn balanced(&self, x: &[f64]) -> Self {
        let mut rows: Vec<_> =
            (0..self.conic.rhs.len()).map(|row| self.combined([row; 2], [1.0, 0.0])).collect();
        for Tilt { rows: pair, sign, ratio } in self.tilts(&x[..self.width()]).filter(|tilt| tilt.ratio > 1.0)
        {
            let factor = power_of_two(ratio.min(f64::MAX).sqrt());
            // The difference is formed first, so that it cancels exactly.
            let [sum, difference] =
                [[1.0, sign].map(|a| 0.5 * a / factor), [1.0, -sign].map(|a| 0.5 * a * factor)]
                    .map(|weights| self.combined(pair, weights));
            for (row, [a, b]) in pair.into_iter().zip([[1.0, 1.0], [sign, -sign]]) {
                let entries = sum.0.iter().zip(&difference.0).map(|(s, d)| (s.0, a * s.1 + b * d.1));
                rows[row] = (entries.collect(), a * sum.1 + b * difference.1);
            }
        }
        let mut balanced = self.clone();
        let mut matrix = Sparse::with_cols(self.width());
        for ((entries, constant), rhs) in rows.iter_mut().zip(&mut balanced.conic.rhs) {
            matrix.push_row(entries);
            *rhs = *constant;
        }
        balanced.conic.matrix = Arc::new(Matrix::Sparse(matrix));
        balanced
    }
}
