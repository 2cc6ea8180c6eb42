//! Inertia.

use crate::symmetric::cholesky;
use crate::vector::max_abs;
use crate::{Factor, Matrix, TooLarge};

/// Whether A is positive semidefinite once each diagonal entry has grown by the share `slack` of itself,
/// and by at least the share `floor` of the largest entry.
pub fn is_semidefinite(a: &Matrix, slack: f64, floor: f64) -> Result<bool, TooLarge> {
    let n = a.rows();
    let largest = max_abs(a.values());
    if largest == 0.0 {
        return Ok(true);
    }
    // On a unit diagonal the test doesn't depend on the units of single variables.
    let unit: Vec<f64> = (0..n)
        .map(|i| 1.0 / a.get(i, i).abs().max(floor * largest / slack).max(f64::MIN_POSITIVE).sqrt())
        .collect();
    let mut scaled = a.clone();
    scaled.scale_both_sides(&unit);
    Ok(match scaled {
        Matrix::Dense(mut dense) => {
            (0..n).for_each(|i| dense[(i, i)] += slack);
            cholesky(dense).is_some()
        }
        Matrix::Sparse(_) => {
            let mut factor = Factor::default();
            factor.factor(&scaled, &vec![slack; n], &[], &|_| true)? && factor.has_positive_pivots()
        }
    })
}
