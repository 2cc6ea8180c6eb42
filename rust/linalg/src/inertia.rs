//! The inertia of a symmetric matrix: how many of its eigenvalues are negative.
//!
//! By Sylvester's law of inertia, A = L D Lᵀ has as many negative eigenvalues as D has negative entries. The
//! factorization takes its pivots from the diagonal in a fixed order. That is stable if A is definite, or
//! quasi-definite: a KKT matrix whose diagonal blocks are regularized to be definite of opposite signs. So callers
//! equilibrate A, and shift it by the margin that they need.

use crate::factor::PivotRule;
use crate::symmetric::cholesky;
use crate::vector::max_abs;
use crate::{Factor, InterruptCheck, Matrix, TooLarge};

/// Whether A + diag(shift) has exactly this many negative eigenvalues, and none that is zero. An infinite shift removes
/// its row and column.
///
/// A must be symmetric, or become so when rows are negated as [`Factor::new`] describes. The count is then that of the
/// symmetric matrix. If A is sparse, `factor` is left ready for solves. If A is dense, a Cholesky factorization is
/// tried instead, so the answer can be true only for `negative == 0`.
pub fn has_inertia(
    a: &Matrix,
    shift: &[f64],
    negative: usize,
    factor: &mut Factor,
    keep_going: InterruptCheck,
) -> Result<bool, TooLarge> {
    if a.is_sparse() {
        factor.rule = PivotRule::Keep;
        return Ok(factor.factor(a, shift, &[], keep_going)? && factor.negative_pivots() == Some(negative));
    }
    let mut shifted = a.to_dense()?;
    for (k, &shift) in shift.iter().enumerate() {
        shifted[(k, k)] += shift;
        if shift.is_infinite() {
            for j in 0..a.rows() {
                shifted[(j, k)] = f64::from(j == k);
                shifted[(k, j)] = f64::from(j == k);
            }
        }
    }
    Ok(negative == 0 && cholesky(shifted).is_some())
}

/// Whether A is positive semidefinite within a tolerance. The test is that A is zero, or positive definite once each
/// diagonal entry is increased by `tolerance` · |aᵢᵢ|, and by at least `floor` times the largest magnitude in A.
///
/// A negative `tolerance`, with a zero `floor`, tests for definiteness by that margin.
pub fn is_semidefinite(a: &Matrix, tolerance: f64, floor: f64) -> Result<bool, TooLarge> {
    let n = a.rows();
    let largest = max_abs(a.values());
    if largest == 0.0 {
        return Ok(true);
    }
    // Scaling to a unit diagonal makes the test independent of the units of single variables.
    let least_diagonal = floor * largest / tolerance;
    let diagonal = |i: usize| a.get(i, i).abs().max(least_diagonal).max(f64::MIN_POSITIVE);
    let scaling: Vec<f64> = (0..n).map(|i| 1.0 / diagonal(i).sqrt()).collect();
    let mut scaled = a.clone();
    scaled.scale_both_sides(&scaling);
    has_inertia(&scaled, &vec![tolerance; n], 0, &mut Factor::default(), &|_| true)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Sparse;
    use crate::symmetric::eigen;
    use crate::vector::uniform_hash;

    /// A symmetric matrix with random entries where `is_linked` says so, for i > j.
    fn symmetric(n: usize, is_linked: impl Fn(usize, usize) -> bool) -> Matrix {
        let mut a = Sparse::with_cols(n);
        for i in 0..n {
            let linked = (0..n).filter(|&j| i == j || is_linked(i.max(j), i.min(j)));
            a.push_row(&mut linked.map(|j| (j, uniform_hash(i.max(j) * n + i.min(j)) - 0.5)).collect());
        }
        Matrix::Sparse(a)
    }

    /// A banded pattern, a random one, and one of blocks with a border.
    fn patterns() -> [Matrix; 3] {
        let is_in_block = |i: usize, j: usize| i / 30 == j / 30 && i - j < 3;
        [
            symmetric(300, |i, j| i - j < 4),
            symmetric(400, |i, j| uniform_hash(i * 977 + j) < 0.05),
            symmetric(760, |i, j| if i < 600 { is_in_block(i, j) } else { j < 600 && (i + 7 * j) % 80 == 0 }),
        ]
    }

    /// The count to compare with comes from faer's dense eigenvalues, which share nothing with the factors.
    #[test]
    fn the_count_is_that_of_the_eigenvalues() {
        for a in patterns() {
            let n = a.rows();
            let (values, _) = eigen(&a.to_dense().unwrap()).unwrap();
            let mut factor = Factor::default();
            for negative in [0, 1, 2, n / 7, n / 2, n - 1] {
                let below = if negative == 0 { values[0] - 1e-6 } else { values[negative - 1] };
                let shift = vec![-0.5 * (below + values[negative]); n];
                let mut has = |count| has_inertia(&a, &shift, count, &mut factor, &|_| true).unwrap();
                assert!(has(negative) && !has(negative + 1), "{negative} of {n}");
            }
        }
    }

    #[test]
    fn a_tiny_negative_eigenvalue_is_not_taken_for_rounding() {
        for sparse in patterns() {
            let dense = sparse.to_dense().unwrap();
            let (eigenvalues, _) = eigen(&dense).unwrap();
            let least = eigenvalues[0];
            for a in [&sparse, &Matrix::Dense(dense)] {
                let is_definite = |margin: f64| {
                    has_inertia(a, &vec![margin - least; a.rows()], 0, &mut Factor::default(), &|_| true)
                        .unwrap()
                };
                assert!(is_definite(1e-10) && !is_definite(-1e-10));
            }
        }
    }

    /// The Hessian diag(1, −1) is positive definite on the null space of x₁ = 0, and negative on that of x₀ = 0.
    #[test]
    fn a_kkt_matrix_shows_whether_the_reduced_hessian_is_definite() {
        for (fixed, is_definite) in [(1, true), (0, false)] {
            let mut a = Sparse::with_cols(3);
            for i in 0..2 {
                a.push_row(&mut vec![(i, [1.0, -1.0][i]), (2, f64::from(i == fixed))]);
            }
            a.push_row(&mut vec![(0, f64::from(fixed == 0)), (1, f64::from(fixed == 1))]);
            let found =
                has_inertia(&Matrix::Sparse(a), &[0.0, 0.0, -1e-8], 1, &mut Factor::default(), &|_| true);
            assert_eq!(found.unwrap(), is_definite);
        }
    }
}
