//! The equations that a set states explicitly. Their solutions contain its affine hull.

use std::collections::HashSet;

use equipoise_linalg::vector::max_abs;
use equipoise_linalg::{Matrix, Sparse};

use super::Region;

impl Region {
    /// Rows E with E (x − y) = 0 for all x and y in the set: fixed variables, equations, and pairs of opposite
    /// inequalities. Equations that only follow from several constraints are missed.
    pub fn stated_equations(&self) -> Matrix {
        let unit = |i: usize, sign: f64| vec![(i, sign)];
        let bounds =
            (0..self.dim).flat_map(|i| [(unit(i, -1.0), -self.lower[i]), (unit(i, 1.0), self.upper[i])]);
        let row = |row: usize, sign: f64, rhs: f64| {
            let mut entries = Vec::new();
            let size = sign * max_abs(self.row_values(row));
            self.for_row(row, |i, entry| entries.push((i, entry / size)));
            (entries, rhs / size)
        };
        let inequalities = self.ineq.rhs.iter().enumerate().map(|(k, rhs)| row(k, 1.0, *rhs));
        let equations = (self.ineq.rhs.len()..)
            .zip(&self.eq.rhs)
            .flat_map(|(k, rhs)| [1.0, -1.0].map(|sign| row(k, sign, *rhs)));

        // Each constraint is now a normalized inequality. One whose negation also occurs is an equation.
        let mut seen = HashSet::new();
        let mut found = Sparse::with_cols(self.dim);
        for (mut entries, rhs) in bounds.chain(inequalities).chain(equations) {
            // Adding zero turns −0 into 0.
            let key = |sign: f64| {
                let numbers = entries.iter().map(|&(i, entry)| (i, (sign * entry).to_bits()));
                (numbers.collect::<Vec<_>>(), (sign * rhs + 0.0).to_bits())
            };
            if rhs.is_finite()
                && entries.iter().all(|&(i, _)| i < self.dim)
                && seen.insert(key(1.0))
                && seen.contains(&key(-1.0))
            {
                found.push_row(&mut entries);
            }
        }
        Matrix::Sparse(found)
    }
}
