//! The least-violation problem of a system, which is monotone even if the system is not.
//!
//! Let C be the set of the bounds and cones, and R its recession cone. At a solution, the slack T z + q lies in the dual
//! cone of R: for example, it is nonnegative where z has only a lower bound. The violation of these sign conditions is
//! v = Π_R(−(T z + q)). Minimizing ½‖v‖² over z in C is a saddle-point problem, whose optimality conditions are
//!
//! ```text
//! [ 0  −Tᵀ ] [ z ]   [ 0 ]
//! [ T   I  ] [ v ] + [ q ]    complementary to    (z, v) in C × R.
//! ```
//!
//! If the least violation v is not zero, it is a Farkas certificate for the original system.

use equipoise_linalg::{Matrix, Sparse, memory};
use equipoise_problem::Result;

use crate::system::System;

/// The least-violation problem of a sparse system with up to this many unknowns is made dense.
const DENSE_UP_TO: usize = 300;

/// The bound that a recession direction has, where the point has this one.
pub(crate) fn recession_bound(bound: f64) -> f64 {
    if bound.is_finite() { 0.0 } else { bound }
}

/// The system in (z, v). The original must have an explicit matrix.
pub(crate) fn least_violation(original: &System) -> Result<System> {
    memory::require::<f64>(24 * original.work())?;
    let n = original.len();
    let forward = original.matrix.to_sparse();
    let cones_from = |offset: usize| original.cones.iter().map(move |&(start, cone)| (start + offset, cone));
    let cones: Vec<_> = [0, n].into_iter().flat_map(cones_from).collect();
    let transposed = forward.transposed();
    let mut matrix = Sparse::with_cols(2 * n);
    let mut row = Vec::new();
    for at in 0..2 * n {
        match at.checked_sub(n) {
            None => row.extend(transposed.row(at).map(|(j, value)| (n + j, -value))),
            Some(i) => row.extend(forward.row(i).chain([(at, 1.0)])),
        }
        // Newton steps add a dense block for each cone, which needs its place in the sparsity pattern.
        let last_cone = cones[..cones.partition_point(|&(start, _)| start <= at)].last();
        if let Some((start, cone)) = last_cone.filter(|(start, cone)| at < start + cone.len()) {
            row.extend((*start..start + cone.len()).map(|j| (j, 0.0)));
        }
        matrix.push_row(&mut row);
    }
    let mut matrix = Matrix::Sparse(matrix);
    // Dense factorizations pivot, and so find v to more digits.
    if !original.matrix.is_sparse() || n <= DENSE_UP_TO {
        matrix = Matrix::Dense(matrix.to_dense()?);
    }
    let mut system = System::unscaled(matrix, cones, n);
    for i in 0..n {
        system.lower[i] = original.lower[i];
        system.upper[i] = original.upper[i];
        system.lower[n + i] = recession_bound(original.lower[i]);
        system.upper[n + i] = recession_bound(original.upper[i]);
        system.linear[n + i] = original.linear[i];
    }
    system.typical_datum = original.typical_datum;
    system.update_statistics();
    Ok(system)
}
