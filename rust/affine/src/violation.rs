//! The point whose conditions have the wrong signs least, and the amounts by which they do, as one system.
//!
//! The two form a saddle point, so this is a monotone problem with the matrix [[0, −Tᵀ], [T, I]], whatever T is.

use equipoise_linalg::{Matrix, Sparse, memory};
use equipoise_problem::Result;

use crate::system::System;

/// The bound on a direction without end.
pub(crate) fn recession(bound: f64) -> f64 {
    if bound.is_finite() { 0.0 } else { bound }
}

pub(crate) fn least_violation(original: &System) -> Result<System> {
    memory::require::<f64>(24 * original.work())?;
    let n = original.len();
    let forward = original.matrix.to_sparse();
    let cones: Vec<_> =
        [0, n].iter().flat_map(|shift| original.cones.iter().map(move |c| (c.0 + shift, c.1))).collect();
    let backward = forward.transposed();
    let mut matrix = Sparse::with_cols(2 * n);
    let mut row = Vec::new();
    for at in 0..2 * n {
        match at.checked_sub(n) {
            None => row.extend(backward.row(at).map(|(j, value)| (n + j, -value))),
            Some(i) => row.extend(forward.row(i).chain([(at, 1.0)])),
        }
        let last_cone = cones[..cones.partition_point(|cone| cone.0 <= at)].last();
        if let Some((start, cone)) = last_cone.filter(|(start, cone)| at < start + cone.len()) {
            row.extend((*start..start + cone.len()).map(|j| (j, 0.0)));
        }
        matrix.push_row(&mut row);
    }
    let mut matrix = Matrix::Sparse(matrix);
    // Dense factors exchange rows, and so find the direction to more digits.
    if !original.matrix.is_sparse() || n <= 300 {
        matrix = Matrix::Dense(matrix.to_dense()?);
    }
    let mut system = System::unscaled(matrix, cones, n);
    for i in 0..n {
        system.lower[i] = original.lower[i];
        system.upper[i] = original.upper[i];
        system.lower[n + i] = recession(original.lower[i]);
        system.upper[n + i] = recession(original.upper[i]);
        system.linear[n + i] = original.linear[i];
    }
    system.typical = original.typical;
    system.survey();
    Ok(system)
}
