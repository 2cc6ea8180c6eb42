//! Rescales second-order cones that stand for a parabola, such as x² ≤ t written as ‖(2x, t − 1)‖ ≤ t + 1.
//!
//! For large t the two rows nearly cancel, so a violation is tiny beside their terms and goes unnoticed. With u and v
//! the sum and the difference of the two rows, the cone reads ‖rest‖² ≤ u v. Replacing them by u / c and c v, a
//! hyperbolic rotation, leaves the set as it is. c is chosen so that both have terms of the same size.

use std::sync::Arc;

use equipoise_linalg::vector::power_of_two;
use equipoise_linalg::{Matrix, Sparse};

use super::{AffineExpression, Cone, Region};

/// A cone's first row, and the other row that is largest at some point.
struct RowPair {
    head: usize,
    other: usize,
    /// The sign of the other row's value.
    sign: f64,
    /// The size of the terms of head + sign · other, over that of head − sign · other.
    ratio: f64,
}

impl Region {
    /// The matrix entries and the right-hand side of a · (conic row i) + b · (conic row k).
    fn combined(&self, a: f64, i: usize, b: f64, k: usize) -> AffineExpression {
        let mut entries = Vec::new();
        self.conic.matrix.for_row(i, |j, entry| entries.push((j, a * entry)));
        self.conic.matrix.for_row(k, |j, entry| entries.push((j, b * entry)));
        entries.sort_by_key(|entry| entry.0);
        let merged =
            entries.chunk_by(|a, b| a.0 == b.0).map(|run| (run[0].0, run.iter().map(|entry| entry.1).sum()));
        AffineExpression::new(merged, a * self.conic.rhs[i] + b * self.conic.rhs[k])
    }

    /// The pair of each second-order cone at x, unless its difference has no constant.
    fn row_pairs<'a>(&'a self, x: &'a [f64]) -> impl Iterator<Item = RowPair> + 'a {
        self.cone_rows(0).filter_map(move |(rows, cone)| {
            let Cone::SecondOrder(_) = cone else { return None };
            let head = rows.start;
            let slack = |row: usize| self.conic.rhs[row] - self.conic.matrix.row_dot(row, x);
            let (other, largest) = (head + 1..rows.end)
                .map(|row| (row, slack(row)))
                .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
            let sign = largest.signum();
            if self.conic.rhs[head] == sign * self.conic.rhs[other] {
                return None;
            }
            let size = |sign: f64| {
                let AffineExpression { entries, constant } = self.combined(1.0, head, sign, other);
                entries.iter().map(|(j, entry)| (entry * x[*j]).abs()).sum::<f64>() + constant.abs()
            };
            Some(RowPair { head, other, sign, ratio: size(sign) / size(-sign) })
        })
    }

    /// The largest factor by which a cone's terms at x exceed those that decide whether x is in it.
    pub fn imbalance(&self, x: &[f64]) -> f64 {
        self.row_pairs(&x[..self.width()]).map(|pair| pair.ratio).fold(1.0, f64::max)
    }

    /// The same set, with cones that are well scaled at x.
    pub fn balanced(&self, x: &[f64]) -> Self {
        let mut rows: Vec<_> =
            (0..self.conic.rhs.len()).map(|row| self.combined(1.0, row, 0.0, row)).collect();
        let pairs = self.row_pairs(&x[..self.width()]).filter(|pair| pair.ratio > 1.0);
        for RowPair { head, other, sign, ratio } in pairs {
            let factor = power_of_two(ratio.min(f64::MAX).sqrt());
            // The difference is formed first, so that it cancels exactly.
            let sum = self.combined(0.5 / factor, head, 0.5 * sign / factor, other);
            let difference = self.combined(0.5 * factor, head, 0.5 * -sign * factor, other);
            let mix = |a: f64, b: f64| {
                let entries =
                    sum.entries.iter().zip(&difference.entries).map(|(&(j, u), &(_, v))| (j, a * u + b * v));
                AffineExpression::new(entries, a * sum.constant + b * difference.constant)
            };
            rows[head] = mix(1.0, 1.0);
            rows[other] = mix(sign, -sign);
        }
        let mut balanced = self.clone();
        let mut matrix = Sparse::with_cols(self.width());
        for (row, rhs) in rows.iter_mut().zip(&mut balanced.conic.rhs) {
            matrix.push_row(&mut row.entries);
            *rhs = row.constant;
        }
        balanced.conic.matrix = Arc::new(Matrix::Sparse(matrix));
        balanced
    }
}
