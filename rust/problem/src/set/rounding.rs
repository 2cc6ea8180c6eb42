//! Data that conflict only by rounding are made to agree, so that they never count as a conflict.

use equipoise_linalg::Matrix;

use super::Region;
use crate::precision::{SINGLE_ROUNDING, is_rounded_single};

/// Data that were computed in a few operations may be off by this share.
const DATA_ROUNDING: f64 = 8.0 * f64::EPSILON;

impl Region {
    /// Removes conflicts of the size of rounding: crossed bounds, and violated rows that no variable can change.
    pub fn reconcile(&mut self) {
        reconcile_bounds(&self.lower, &mut self.upper);
        // Such a row has no terms to measure its constant against, so the other rows' constants are used.
        let mut typical = None;
        for is_equation in [false, true] {
            let count = if is_equation { self.eq.rhs.len() } else { self.ineq.rhs.len() };
            for row in 0..count {
                let rows = if is_equation { &self.eq } else { &self.ineq };
                let rhs = rows.rhs[row];
                let is_violated = if is_equation { rhs != 0.0 } else { rhs < 0.0 };
                if is_violated
                    && self.is_zero_row(&rows.matrix, row)
                    && rhs.abs() <= DATA_ROUNDING * *typical.get_or_insert_with(|| self.typical_constant())
                {
                    let rows = if is_equation { &mut self.eq } else { &mut self.ineq };
                    rows.rhs[row] = 0.0;
                }
            }
        }
    }

    /// Whether the row has no entries, or only entries of variables that are fixed at zero.
    fn is_zero_row(&self, matrix: &Matrix, row: usize) -> bool {
        let vanishes = |j: usize, entry: f64| entry == 0.0 || (self.lower[j] == 0.0 && self.upper[j] == 0.0);
        match matrix {
            Matrix::Dense(a) => a.row(row).iter().enumerate().all(|(j, &entry)| vanishes(j, entry)),
            Matrix::Sparse(a) => a.row(row).all(|(j, entry)| vanishes(j, entry)),
        }
    }

    /// The median magnitude of the constants of the rows that have entries. Unlike a mean, it ignores a few huge limits.
    fn typical_constant(&self) -> f64 {
        let constants = self.row_blocks().into_iter().flat_map(|rows| &rows.rhs).enumerate();
        let stated = constants.filter(|(row, rhs)| rhs.is_normal() && !is_zero(self.row_values(*row)));
        let mut sizes: Vec<f64> = stated.map(|(_, rhs)| rhs.abs()).collect();
        let middle = sizes.len() / 2;
        if sizes.is_empty() { 0.0 } else { *sizes.select_nth_unstable_by(middle, f64::total_cmp).1 }
    }
}

fn is_zero(values: &[f64]) -> bool {
    values.iter().all(|value| *value == 0.0)
}

pub(super) fn reconcile_bounds(lower: &[f64], upper: &mut [f64]) {
    for (lower, upper) in lower.iter().zip(upper) {
        let is_single = |upper: f64| is_rounded_single(*lower) || is_rounded_single(upper);
        if lower > upper
            && lower - *upper <= lower.abs() * if is_single(*upper) { SINGLE_ROUNDING } else { DATA_ROUNDING }
        {
            *upper = *lower;
        }
    }
}
