//! Data that conflict only by rounding are made to agree, so that they never count as a conflict.

use equipoise_linalg::Matrix;

use super::Region;
use crate::precision::{SINGLE_ROUNDING, is_rounded_single};

/// Data that were computed in a few operations may be off by this share.
const DATA_ROUNDING: f64 = 8.0 * f64::EPSILON;

impl Region {
    pub fn reconcile(&mut self) {
        reconcile_bounds(&self.lower, &mut self.upper);
        // A row without entries, or with all of its variables fixed at zero, has no terms of its own. So its
        // constant is held against the typical one.
        let mut typical = None;
        for block in 0..2 {
            for row in 0..self.row_blocks()[block].rhs.len() {
                let rows = self.row_blocks()[block];
                let is_violated = if block == 0 { rows.rhs[row] < 0.0 } else { rows.rhs[row] != 0.0 };
                if is_violated
                    && self.is_void(&rows.matrix, row)
                    && rows.rhs[row].abs()
                        <= DATA_ROUNDING * *typical.get_or_insert_with(|| self.typical_constant())
                {
                    (if block == 0 { &mut self.ineq } else { &mut self.eq }).rhs[row] = 0.0;
                }
            }
        }
    }

    fn is_void(&self, matrix: &Matrix, row: usize) -> bool {
        let is_dead = |j: usize, entry: f64| entry == 0.0 || (self.lower[j] == 0.0 && self.upper[j] == 0.0);
        match matrix {
            Matrix::Dense(a) => a.row(row).iter().enumerate().all(|(j, &entry)| is_dead(j, entry)),
            Matrix::Sparse(a) => a.row(row).all(|(j, entry)| is_dead(j, entry)),
        }
    }

    /// The median magnitude of the constants of the rows that have entries, which idle rows barely move.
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
