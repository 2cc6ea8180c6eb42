//! Douglas-Rachford splitting (Lions and Mercier, 1979), with a diagonal metric R and the over-relaxation α:
//!
//! ```text
//! u = (T + R)⁻¹ (R (2 z − v) − q),    v ← v + α (u − z),    z ← clip(v).
//! ```
//!
//! All steps share one factorization. On a well-conditioned dense problem, they find the active set for about its cost.

use equipoise_linalg::vector::clip;
use equipoise_problem::Result;

use crate::kkt::SOLVE_TOLERANCE;
use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::side::Side;
use crate::system::System;
use crate::working_set::WorkingSet;

/// The entries of R.
const VARIABLE_WEIGHT: f64 = 0.7;
const MULTIPLIER_WEIGHT: f64 = 3.0;
const OVER_RELAXATION: f64 = 1.5;
const MAX_STEPS: usize = 40;
/// The steps end once this many in a row have changed almost no sides.
const SETTLED_STEPS: usize = 3;
/// With a smaller diagonal entry, the steps converge too slowly.
const MIN_DIAGONAL: f64 = 0.01;

pub(super) const SPLITTING: Phase =
    Phase { name: "splitting", suits: |search| suits(search.system), run: split };

/// Whether the problem has an active set to find, and is dense with a clearly positive diagonal.
fn suits(system: &System) -> bool {
    let matrix = &system.matrix;
    let has_bounds = system.lower.iter().chain(&system.upper).any(|bound| bound.is_finite());
    has_bounds
        && system.is_explicit()
        && system.cones.is_empty()
        && !matrix.is_sparse()
        && (0..system.primal).all(|i| matrix.get(i, i) > MIN_DIAGONAL)
}

fn split(search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let n = working.z.len();
    let system = search.system;
    let weight = |i: usize| if i < system.primal { VARIABLE_WEIGHT } else { MULTIPLIER_WEIGHT };
    for (i, shift) in search.kkt.shift(system).iter_mut().enumerate() {
        *shift = weight(i);
    }
    if !search.kkt.prepare(system, &[], search.monitor.watch())? {
        return Ok(false);
    }
    let mut v = working.z.clone();
    let mut u = vec![0.0; n];
    let mut settled_steps = 0;
    for _ in 0..MAX_STEPS {
        search.check_interrupt(2)?;
        for (i, (u, v)) in u.iter_mut().zip(&v).enumerate() {
            *u = weight(i) * (2.0 * working.z[i] - v) - system.linear[i];
        }
        search.solve(&mut u, SOLVE_TOLERANCE)?;
        let mut changes = 0;
        for (i, v) in v.iter_mut().enumerate() {
            *v += OVER_RELAXATION * (u[i] - working.z[i]);
            working.z[i] = clip(*v, system.lower[i], system.upper[i]);
            let side = Side::of(*v, system.lower[i], system.upper[i]);
            changes += usize::from(working.sides[i] != side);
            working.sides[i] = side;
        }
        settled_steps = if changes <= n / 250 { settled_steps + 1 } else { 0 };
        if settled_steps >= SETTLED_STEPS {
            break;
        }
    }
    search.end_iteration(&working.z)?;
    working.solve(search, 8)
}
