//! Nesterov's accelerated projected gradient method, with the adaptive restart of O'Donoghue and Candès (2015). After k
//! steps since the last restart, and with the diagonal step sizes S,
//!
//! ```text
//! z⁺ = clip(y − S (T y + q)),    y⁺ = z⁺ + k / (k + 3) · (z⁺ − z).
//! ```
//!
//! It is for a sparse convex program on a box whose factors would fill in, as on a grid in three dimensions. Thousands of
//! steps cost less than one factorization there.

use equipoise_linalg::vector::clip;
use equipoise_problem::Result;

use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::system::System;
use crate::tolerance::EXACT;
use crate::working_set::WorkingSet;

/// The steps between two tests of the error. Fewer than two such rounds achieve nothing.
const STEPS_PER_ROUND: usize = 50;

pub(super) const GRADIENT: Phase =
    Phase { name: "gradient", suits: |search| suits(search.system), run: descend };

pub(crate) fn suits(system: &System) -> bool {
    system.is_symmetric && system.primal == system.len() && system.matrix.is_sparse()
}

/// Takes steps for about the cost of one factorization, and finishes on their active set.
fn descend(search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let system = search.system;
    let n = working.z.len();
    let rounds = search.kkt.products_per_factorization(system, search.monitor.watch())? / STEPS_PER_ROUND;
    if rounds < 2 {
        return Ok(false);
    }
    // By Gershgorin's theorem, the sums of the rows' magnitudes bound the curvature, so no step is too long.
    let steps: Vec<f64> = system.matrix.row_sums().iter().map(|sum| 1.0 / sum).collect();
    if !steps.iter().all(|step| step.is_finite()) {
        return Ok(false);
    }
    let mut z = working.z.clone();
    let mut y = working.z.clone();
    let mut since_restart = 0.0;
    for _ in 0..rounds {
        for _ in 0..STEPS_PER_ROUND {
            search.check_interrupt(1)?;
            system.slack(&y, &mut working.w);
            let momentum = since_restart / (since_restart + 3.0);
            let mut uphill = 0.0;
            for i in 0..n {
                let next = clip(y[i] - steps[i] * working.w[i], system.lower[i], system.upper[i]);
                uphill += (y[i] - next) * (next - z[i]);
                y[i] = next + momentum * (next - z[i]);
                z[i] = next;
            }
            // The momentum restarts when the step goes uphill. That needs no modulus of convexity.
            since_restart = if uphill > 0.0 { 0.0 } else { since_restart + 1.0 };
        }
        working.seed(system, &z);
        let error = search.error(&z, &working.w);
        if !error.is_finite() {
            return Ok(false);
        }
        if error <= 0.01 * EXACT {
            return Ok(search.offer(&z, error)? || working.solve(search, 2)?);
        }
    }
    search.end_iteration(&z)?;
    working.solve(search, 4)
}
