//! The KKT matrix of an operator on a region, dense or sparse.

use std::cell::LazyCell;

use equipoise_linalg::{Dense, Matrix, Sparse, memory};
use equipoise_problem::Result;
use equipoise_problem::set::{Cone, Region};

/// Systems up to this order are dense, whatever their data.
const ALWAYS_DENSE: usize = 30;
/// The same where the operator may not be monotone, and so needs exchanges.
const DENSE_IF_UNSYMMETRIC: usize = 80;

/// Whether most entries of a sparse matrix have no mirror image, while much of its diagonal is missing.
pub(super) fn is_unpaired(matrix: &Matrix) -> bool {
    let Matrix::Sparse(a) = matrix else { return false };
    let lonely = |i: usize| a.row(i).filter(|&(j, _)| a.position(j, i).is_none()).count();
    10 * (0..a.rows).filter(|&i| matrix.get(i, i) == 0.0).count() > a.rows
        && 2 * (0..a.rows).map(lonely).sum::<usize>() > a.values.len()
}

pub(super) fn assemble(
    operator: &Matrix,
    region: &Region,
    cones: &[(usize, Cone)],
    is_symmetric: bool,
) -> Result<Matrix> {
    let primal = region.width();
    let n = region.width() + region.row_count();
    let blocks = region.row_blocks().map(|rows| &*rows.matrix);
    let rows =
        || (primal..).zip(blocks.into_iter().flat_map(|block| (0..block.rows()).map(move |i| (block, i))));
    let count = |matrix: &Matrix| matrix.values().iter().filter(|value| **value != 0.0).count();
    let entries = LazyCell::new(|| count(operator) + 2 * blocks.into_iter().map(count).sum::<usize>());
    if n == operator.rows() && !operator.is_sparse() && (n <= DENSE_IF_UNSYMMETRIC || 8 * *entries >= n * n) {
        memory::require::<f64>(n * n)?;
        return Ok(operator.clone());
    }
    if n <= if is_symmetric { ALWAYS_DENSE } else { DENSE_IF_UNSYMMETRIC } || 8 * *entries >= n * n {
        let mut matrix = Dense::zeros(n, n)?;
        (0..operator.rows()).for_each(|i| operator.add_row(1.0, i, matrix.row_mut(i)));
        for (at, (block, i)) in rows() {
            block.add_row(-1.0, i, matrix.row_mut(at));
        }
        for j in 0..primal {
            (primal..n).for_each(|at| matrix[(j, at)] = -matrix[(at, j)]);
        }
        return Ok(Matrix::Dense(matrix));
    }
    memory::require::<f64>(16 * *entries + 50 * n)?;
    let flipped = blocks.map(|block| block.to_sparse().transposed());
    let mut matrix = Sparse::with_cols(n);
    matrix.indices.reserve(*entries);
    matrix.values.reserve(*entries);
    let mut row = Vec::new();
    for j in 0..primal {
        if j < operator.rows() {
            operator.for_row(j, |k, value| row.push((k, value)));
        }
        let mut first = primal;
        for columns in &flipped {
            row.extend(columns.row(j).map(|(i, value)| (first + i, value)));
            first += columns.cols;
        }
        matrix.push_row(&mut row);
    }
    for (at, (block, i)) in rows() {
        block.for_row(i, |j, value| row.push((j, -value)));
        // Newton steps add a dense block for each cone, which needs its place in the pattern.
        if let Some((start, cone)) = cones[..cones.partition_point(|cone| cone.0 <= at)].last() {
            row.extend((*start..start + cone.len()).map(|j| (j, 0.0)));
        }
        matrix.push_row(&mut row);
    }
    Ok(Matrix::Sparse(matrix))
}
