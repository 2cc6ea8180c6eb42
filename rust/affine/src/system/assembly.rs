//! Assembles the unscaled KKT matrix of an operator on a region, and chooses between dense and sparse storage.

use std::cell::LazyCell;

use equipoise_linalg::{Dense, Matrix, Sparse, memory};
use equipoise_problem::Result;
use equipoise_problem::set::{Cone, Region};

/// Systems up to this order are dense, whatever their data.
const ALWAYS_DENSE: usize = 30;
/// The same for an unsymmetric operator. It may not be monotone, and then needs the pivoting that dense factors have.
const DENSE_IF_UNSYMMETRIC: usize = 80;

/// Whether dense factors are quicker for a matrix with so many entries.
pub(super) fn is_well_filled(entries: usize, order: usize) -> bool {
    8 * entries >= order * order
}

/// Whether a sparse matrix looks as if its rows had been permuted: over a tenth of its diagonal is zero, and most of its
/// entries (i, j) have no entry (j, i).
pub(super) fn has_permuted_equations(matrix: &Matrix) -> bool {
    let Matrix::Sparse(a) = matrix else { return false };
    let unmatched = |i: usize| a.row(i).filter(|&(j, _)| a.position(j, i).is_none()).count();
    10 * (0..a.rows).filter(|&i| matrix.get(i, i) == 0.0).count() > a.rows
        && 2 * (0..a.rows).map(unmatched).sum::<usize>() > a.values.len()
}

/// T = [[M, Aᵀ], [−A, 0]]. The `operator` M may leave out the last variables, whose entries are then zero.
pub(super) fn assemble(
    operator: &Matrix,
    region: &Region,
    cones: &[(usize, Cone)],
    is_symmetric: bool,
) -> Result<Matrix> {
    let primal = region.width();
    let n = region.width() + region.row_count();
    let blocks = region.row_blocks().map(|rows| &*rows.matrix);
    // Each constraint row: its index in T, its block, and its index in the block.
    let rows =
        || (primal..).zip(blocks.into_iter().flat_map(|block| (0..block.rows()).map(move |i| (block, i))));
    let count = |matrix: &Matrix| matrix.values().iter().filter(|value| **value != 0.0).count();
    let entries = LazyCell::new(|| count(operator) + 2 * blocks.into_iter().map(count).sum::<usize>());

    if n == operator.rows()
        && !operator.is_sparse()
        && (n <= DENSE_IF_UNSYMMETRIC || is_well_filled(*entries, n))
    {
        memory::require::<f64>(n * n)?;
        return Ok(operator.clone());
    }

    let dense_up_to = if is_symmetric { ALWAYS_DENSE } else { DENSE_IF_UNSYMMETRIC };
    if n <= dense_up_to || is_well_filled(*entries, n) {
        let mut matrix = Dense::zeros(n, n)?;
        for i in 0..operator.rows() {
            operator.add_row(1.0, i, matrix.row_mut(i));
        }
        for (at, (block, i)) in rows() {
            block.add_row(-1.0, i, matrix.row_mut(at));
        }
        for j in 0..primal {
            for at in primal..n {
                matrix[(j, at)] = -matrix[(at, j)];
            }
        }
        return Ok(Matrix::Dense(matrix));
    }

    memory::require::<f64>(16 * *entries + 50 * n)?;
    let transposed_blocks = blocks.map(|block| block.to_sparse().transposed());
    let mut matrix = Sparse::with_cols(n);
    matrix.indices.reserve(*entries);
    matrix.values.reserve(*entries);
    let mut row = Vec::new();
    for j in 0..primal {
        if j < operator.rows() {
            operator.for_row(j, |k, value| row.push((k, value)));
        }
        let mut first = primal;
        for columns in &transposed_blocks {
            row.extend(columns.row(j).map(|(i, value)| (first + i, value)));
            first += columns.cols;
        }
        matrix.push_row(&mut row);
    }
    for (at, (block, i)) in rows() {
        block.for_row(i, |j, value| row.push((j, -value)));
        // Newton steps add a dense block for each cone, which needs its place in the sparsity pattern.
        if let Some((start, cone)) = cones[..cones.partition_point(|&(start, _)| start <= at)].last() {
            row.extend((*start..start + cone.len()).map(|j| (j, 0.0)));
        }
        matrix.push_row(&mut row);
    }
    Ok(Matrix::Sparse(matrix))
}
