//! Damped least squares, and by it the support of a null space.
//!
//! The d that minimizes ‖A d − b‖² + δ² ‖d − r‖² solves the augmented system, which never forms AᵀA:
//!
//! ```text
//! [ δ I    Aᵀ ] [ d ]   [ δ r ]
//! [ −A    δ I ] [ u ] = [ −b  ]
//! ```

use crate::vector::{larger, uniform_hash};
use crate::{Factor, InterruptCheck, Matrix, Sparse, TooLarge, memory};

/// A smaller δ needs pivoting, which fills the factors where A has a dense row or column.
pub const MIN_STATIC_DAMPING: f64 = 1e-6;

/// For one square matrix A, with any δ.
pub struct DampedLeastSquares {
    augmented: Matrix,
    factor: Factor,
    damping: f64,
}

impl DampedLeastSquares {
    pub fn new(matrix: &Sparse) -> Result<Self, TooLarge> {
        memory::require::<f64>(8 * matrix.values.len())?;
        let n = matrix.rows;
        let transposed = matrix.transposed();
        let mut augmented = Sparse::with_cols(2 * n);
        let mut row = Vec::new();
        for i in 0..2 * n {
            row.push((i, 0.0));
            match i.checked_sub(n) {
                None => row.extend(transposed.row(i).map(|(j, entry)| (n + j, entry))),
                Some(i) => row.extend(matrix.row(i).map(|(j, entry)| (j, -entry))),
            }
            augmented.push_row(&mut row);
        }
        Ok(Self { augmented: Matrix::Sparse(augmented), factor: Factor::new(Some(n)), damping: 0.0 })
    }

    /// The matrix is quasi-definite, so it has factors in any order. But they lose a share ε / δ² of their accuracy,
    /// so a small δ gets pivoting. False if the factorization fails.
    pub fn factor(&mut self, damping: f64, keep_going: InterruptCheck) -> Result<bool, TooLarge> {
        if damping < MIN_STATIC_DAMPING {
            self.factor.use_partial_pivoting(&self.augmented)?;
        }
        self.damping = damping;
        self.factor.factor(&self.augmented, &vec![damping; self.augmented.rows()], &[], keep_going)
    }

    /// Replaces r by d.
    pub fn solve(&mut self, target: &[f64], center: &mut [f64]) {
        let upper = center.iter().map(|entry| self.damping * entry);
        let mut both: Vec<f64> = upper.chain(target.iter().map(|entry| -entry)).collect();
        self.factor.solve(&mut both, false);
        center.copy_from_slice(&both[..center.len()]);
    }
}

/// Ruiz equilibration, so that the units of rows and columns don't matter.
fn equilibrate(matrix: &mut Matrix) {
    const PASSES: usize = 8;
    let n = matrix.rows();
    // The units of the rows go first. Later passes would shift half of them to the columns.
    let mut largest = vec![0.0; n];
    matrix.largest_terms(&vec![1.0; n], &mut largest);
    let rows: Vec<f64> =
        largest.iter().map(|largest| if largest.is_normal() { 1.0 / largest } else { 1.0 }).collect();
    matrix.scale_rows_and_columns(&rows, &vec![1.0; n]);
    for _ in 0..PASSES {
        let mut maxima = [vec![0.0; n], vec![0.0; n]];
        matrix.for_each(|i, j, entry| {
            maxima[0][i] = larger(maxima[0][i], entry.abs());
            maxima[1][j] = larger(maxima[1][j], entry.abs());
        });
        let factor = |largest: f64| if largest.is_normal() { 1.0 / largest.sqrt() } else { 1.0 };
        let [rows, columns]: [Vec<f64>; 2] = maxima.map(|maxima| maxima.into_iter().map(factor).collect());
        matrix.scale_rows_and_columns(&rows, &columns);
    }
}

/// For each column, whether some d with A d = 0 has a nonzero there. It is false throughout if the factorization fails.
///
/// A solve with b = 0 multiplies each right singular vector in r by δ² / (δ² + σ²). So from a pseudo-random r, a few
/// rounds leave only the part with σ < δ. `zero` is that δ, for the equilibrated matrix.
pub fn null_support(matrix: Sparse, zero: f64, keep_going: InterruptCheck) -> Result<Vec<bool>, TooLarge> {
    const ROUNDS: usize = 4;
    /// An entry above this has survived.
    const SURVIVING: f64 = 1e-5;
    let n = matrix.rows;
    let mut matrix = Matrix::Sparse(matrix);
    equilibrate(&mut matrix);
    let mut filter = DampedLeastSquares::new(&matrix.to_sparse())?;
    if n == 0 || !filter.factor(zero, keep_going)? {
        return Ok(vec![false; n]);
    }
    let mut direction: Vec<f64> = (0..n).map(|i| uniform_hash(i) - 0.3).collect();
    for _ in 0..ROUNDS {
        filter.solve(&vec![0.0; n], &mut direction);
    }
    Ok(direction.iter().map(|entry| entry.abs() > SURVIVING).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dense;

    fn support(values: [f64; 9]) -> Vec<bool> {
        null_support(
            Matrix::Dense(Dense { rows: 3, cols: 3, values: values.into() }).to_sparse(),
            1e-8,
            &|_| true,
        )
        .unwrap()
    }

    #[test]
    fn only_the_unknowns_that_can_move_are_found() {
        assert_eq!(support([1e9, -1e-3, 5.0, -2e9, 2e-3, 0.0, 0.0, 0.0, 7.0]), [true, true, false]);
        assert_eq!(support([0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0]), [true, false, false]);
        assert_eq!(support([1.0, 1.0, 0.0, 1.0, 1.0001, 0.0, 0.0, 0.0, 1e-30]), [false; 3]);
    }
}
