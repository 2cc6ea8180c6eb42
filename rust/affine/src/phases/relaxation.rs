//! Projected Gauss-Seidel sweeps between exact solves, for the sparse matrices of diffusion: obstacle problems and
//! American options. An exact solve moves the edge of the active set by one cell, and the sweeps move it by many.

use equipoise_linalg::vector::{all_finite, clip};
use equipoise_problem::Result;

use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;
use crate::system::System;

/// Beyond this many factorizations, interior steps would have been as quick.
const ROUNDS: usize = 8;
/// A round's sweeps should take half as long as its factorization. This is their work each way, per entry of the
/// factors and per multiplication in making them.
const SWEPT_PER_ENTRY: usize = 2;
const SWEPT_PER_PRODUCT: f64 = 0.08;
/// Fewer pairs of sweeps in a round hardly move the edge, as on a line, where factors are that cheap.
const FEWEST_PAIRS: usize = 4;
/// Sweeps converge with this over-relaxation if the matrix is symmetric. Others get none.
const OVERSTEP: f64 = 1.7;

pub(super) const RELAXATION: Phase =
    Phase { name: "sweeps", suits: |search| suits(search.system), run: relax };

/// Whether the problem is on a box, and only its diagonal is positive. If such a matrix is monotone, the sweeps
/// converge.
fn suits(system: &System) -> bool {
    let has_signs = |i: usize| {
        let mut has_signs = system.matrix.get(i, i) > 0.0;
        system.matrix.for_row(i, |j, entry| has_signs &= i == j || entry <= 0.0);
        has_signs
    };
    system.is_explicit()
        && system.primal == system.len()
        && system.matrix.is_sparse()
        && system.lower.iter().chain(&system.upper).any(|bound| bound.is_finite())
        && (0..system.len()).all(has_signs)
}

/// The rounds go on while the error falls.
fn relax(search: &mut Search, face: &mut Face) -> Result<bool> {
    let system = search.system;
    let n = face.z.len();
    let (multiplications, entries) = search.kkt.cost(system, search.monitor.watch())?;
    let pairs = (SWEPT_PER_ENTRY * entries + (SWEPT_PER_PRODUCT * multiplications) as usize) / system.work();
    if pairs < FEWEST_PAIRS {
        return Ok(false);
    }
    let weight = if system.is_symmetric { OVERSTEP } else { 1.0 };
    let steps: Vec<f64> = (0..n).map(|i| weight / system.matrix.get(i, i)).collect();
    let mut z = face.z.clone();
    let mut least = f64::INFINITY;
    for _ in 0..ROUNDS {
        for _ in 0..pairs {
            search.poll(2)?;
            let mut update = |i: usize| {
                let slack = system.matrix.row_dot(i, &z) + system.linear[i];
                z[i] = clip(z[i] - steps[i] * slack, system.lower[i], system.upper[i]);
            };
            (0..n).chain((0..n).rev()).for_each(&mut update);
        }
        if !all_finite(&z) {
            break;
        }
        face.seed(system, &z);
        if face.select(search)? && face.solve_on_sides(search)? {
            return Ok(true);
        }
        search.step(&face.z)?;
        let error = search.error(&face.z, &face.w);
        if search.is_spent() || error >= std::mem::replace(&mut least, error) {
            break;
        }
        z.copy_from_slice(&face.z);
    }
    Ok(false)
}
