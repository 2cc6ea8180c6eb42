//! Symmetric matrices: definiteness, Cholesky factors and eigenvalues.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{MatMut, MatRef, Par, Side};

use crate::vector::{axpy, dot, scale};
use crate::{Dense, TooLarge};

/// Up to this order plain loops beat faer's blocked code.
const SMALL: usize = 16;

/// The lower factor L of A = L Lᵀ, if A is positive definite.
pub fn cholesky(mut a: Dense) -> Option<Dense> {
    let n = a.rows;
    if n <= SMALL {
        for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            let rest = a[(i, j)] - dot(&a.row(i)[..j], a.row(j));
            a[(i, j)] = if j < i { rest / a[(j, j)] } else { Some(rest).filter(|rest| *rest > 0.0)?.sqrt() };
        }
    } else {
        let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f64>(n, Par::Seq, Default::default()));
        let matrix = MatMut::from_column_major_slice_mut(&mut a.values, n, n);
        let stack = MemStack::new(&mut scratch);
        cholesky_in_place(matrix, Default::default(), Par::Seq, stack, Default::default()).ok()?;
        (0..n).for_each(|i| (0..i).for_each(|j| a[(i, j)] = a[(j, i)]));
    }
    (0..n).for_each(|i| a.row_mut(i)[i + 1..].fill(0.0));
    Some(a)
}

pub fn invert_lower(l: &Dense) -> Result<Dense, TooLarge> {
    let n = l.rows;
    let mut inverse = Dense::identity(n)?;
    if n <= SMALL {
        for i in 0..n {
            let (done, rest) = inverse.values.split_at_mut(i * n);
            (0..i).for_each(|j| axpy(-l[(i, j)], &done[j * n..=j * n + j], rest));
            scale(1.0 / l[(i, i)], &mut rest[..=i]);
        }
    } else {
        let out = MatMut::from_row_major_slice_mut(&mut inverse.values, n, n);
        invert_lower_triangular(out, MatRef::from_row_major_slice(&l.values, n, n), Par::Seq);
    }
    Ok(inverse)
}

/// Rising eigenvalues, and the eigenvectors as rows.
pub fn eigen(a: &Dense) -> Option<(Vec<f64>, Dense)> {
    let n = a.rows;
    let found = MatRef::from_column_major_slice(&a.values, n, n).self_adjoint_eigen(Side::Lower).ok()?;
    let values = (0..n * n).map(|at| found.U()[(at % n, at / n)]).collect();
    Some(((0..n).map(|i| found.S()[i]).collect(), Dense { rows: n, cols: n, values }))
}
