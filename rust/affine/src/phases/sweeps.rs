//! Projected symmetric successive over-relaxation (Cryer, 1971), alternating with exact solves on the active set. A sweep
//! visits each unknown in turn, with
//!
//! ```text
//! zᵢ ← clip(zᵢ − ω (T z + q)ᵢ / Tᵢᵢ).
//! ```
//!
//! It is for the sparse matrices of diffusion, as in obstacle problems and American options. An exact solve moves the
//! edge of the active set by one grid cell, and the sweeps move it by many.

use equipoise_linalg::vector::{all_finite, clip};
use equipoise_problem::Result;

use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::system::System;
use crate::working_set::WorkingSet;

/// With more factorizations than this, the interior-point method would have been as quick.
const MAX_ROUNDS: usize = 8;
/// A round's sweeps should take half as long as its factorization. This is the work that they get in each direction, per
/// entry of the factors and per multiplication in the factorization.
const WORK_PER_ENTRY: usize = 2;
const WORK_PER_MULTIPLICATION: f64 = 0.08;
/// Fewer sweeps in a round hardly move the edge. That happens in one dimension, where factors are very cheap.
const MIN_SWEEPS: usize = 4;
/// ω for a symmetric matrix. Others get ω = 1, since over-relaxation could make their sweeps diverge.
const OVER_RELAXATION: f64 = 1.7;

pub(super) const SWEEPS: Phase =
    Phase { name: "sweeps", suits: |search| suits(search.system), run: sweep_and_solve };

/// Whether the problem is on a box, and its matrix is a sparse Z-matrix with a positive diagonal. If such a matrix is
/// monotone, the sweeps converge.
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
fn sweep_and_solve(search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let system = search.system;
    let n = working.z.len();
    let (multiplications, entries) = search.kkt.cost(system, search.monitor.watch())?;
    let sweeps =
        (WORK_PER_ENTRY * entries + (WORK_PER_MULTIPLICATION * multiplications) as usize) / system.work();
    if sweeps < MIN_SWEEPS {
        return Ok(false);
    }
    let omega = if system.is_symmetric { OVER_RELAXATION } else { 1.0 };
    let steps: Vec<f64> = (0..n).map(|i| omega / system.matrix.get(i, i)).collect();
    let mut z = working.z.clone();
    let mut previous_error = f64::INFINITY;
    for _ in 0..MAX_ROUNDS {
        for _ in 0..sweeps {
            search.check_interrupt(2)?;
            let mut update = |i: usize| {
                let slack = system.matrix.row_dot(i, &z) + system.linear[i];
                z[i] = clip(z[i] - steps[i] * slack, system.lower[i], system.upper[i]);
            };
            (0..n).for_each(&mut update);
            (0..n).rev().for_each(&mut update);
        }
        if !all_finite(&z) {
            break;
        }
        working.seed(system, &z);
        if working.select(search)? && working.solve_on_sides(search)? {
            return Ok(true);
        }
        search.end_iteration(&working.z)?;
        let error = search.error(&working.z, &working.w);
        if search.has_refused_exact_point() || error >= previous_error {
            break;
        }
        previous_error = error;
        z.copy_from_slice(&working.z);
    }
    Ok(false)
}
