//! Dense symmetric matrices: Cholesky factors, their inverses, and eigenvalues.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{MatMut, MatRef, Par, Side};

use crate::vector::{axpy, dot, scale};
use crate::{Dense, TooLarge};

/// Up to this order plain loops beat faer's blocked code.
const MAX_UNBLOCKED_ORDER: usize = 16;

/// The lower factor L of A = L Lᵀ, if A is positive definite.
pub fn cholesky(mut a: Dense) -> Option<Dense> {
    let n = a.rows;
    if n <= MAX_UNBLOCKED_ORDER {
        for i in 0..n {
            for j in 0..=i {
                let reduced = a[(i, j)] - dot(&a.row(i)[..j], a.row(j));
                if j < i {
                    a[(i, j)] = reduced / a[(j, j)];
                } else if reduced > 0.0 {
                    a[(i, i)] = reduced.sqrt();
                } else {
                    return None;
                }
            }
        }
    } else {
        let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f64>(n, Par::Seq, Default::default()));
        let matrix = MatMut::from_column_major_slice_mut(&mut a.values, n, n);
        let stack = MemStack::new(&mut scratch);
        cholesky_in_place(matrix, Default::default(), Par::Seq, stack, Default::default()).ok()?;
        // faer stores by columns, so it has left Lᵀ in the upper triangle.
        for i in 0..n {
            for j in 0..i {
                a[(i, j)] = a[(j, i)];
            }
        }
    }
    for i in 0..n {
        a.row_mut(i)[i + 1..].fill(0.0);
    }
    Some(a)
}

/// The inverse of a lower triangular matrix.
pub fn invert_lower(l: &Dense) -> Result<Dense, TooLarge> {
    let n = l.rows;
    let mut inverse = Dense::identity(n)?;
    if n <= MAX_UNBLOCKED_ORDER {
        for i in 0..n {
            let (done, rest) = inverse.values.split_at_mut(i * n);
            for j in 0..i {
                axpy(-l[(i, j)], &done[j * n..=j * n + j], rest);
            }
            scale(1.0 / l[(i, i)], &mut rest[..=i]);
        }
    } else {
        let out = MatMut::from_row_major_slice_mut(&mut inverse.values, n, n);
        invert_lower_triangular(out, MatRef::from_row_major_slice(&l.values, n, n), Par::Seq);
    }
    Ok(inverse)
}

/// The eigenvalues in increasing order, and the eigenvectors as rows. `None` if faer's iteration doesn't converge.
pub fn eigen(a: &Dense) -> Option<(Vec<f64>, Dense)> {
    let n = a.rows;
    let found = MatRef::from_column_major_slice(&a.values, n, n).self_adjoint_eigen(Side::Lower).ok()?;
    let vectors = (0..n * n).map(|at| found.U()[(at % n, at / n)]).collect();
    let eigenvalues = (0..n).map(|i| found.S()[i]).collect();
    Some((eigenvalues, Dense { rows: n, cols: n, values: vectors }))
}
