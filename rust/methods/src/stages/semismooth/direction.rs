//! The kinds of step, as choices of D and r in (J + D) Δz = r.
//!
//! An infinite Dᵢᵢ fixes an unknown, whose step is then known beforehand. Any other Dᵢᵢ also gets the solver's small
//! regularization δ.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Result;

use super::fischer::FischerResidual;
use super::state::SemismoothState;
use crate::run::Run;

/// A pseudo-transient step moves a variable by at most about this fraction of itself.
const FLOW_MAX_MOVE: f64 = 0.5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StepKind {
    /// An unknown goes to its bound if zᵢ − Gᵢ lies beyond that. The others have Dᵢᵢ = 0 and rᵢ = −Gᵢ.
    ActiveSet,
    /// The same with an earlier Jacobian, and with its factors if the active set has not changed.
    Chord,
    /// As `ActiveSet`, but a variable with a pole never goes to its lower bound.
    Geometric,
    /// Newton's step on Φ = 0. With a = ∂Φᵢ/∂zᵢ and b = ∂Φᵢ/∂Gᵢ, it has Dᵢᵢ = a / b and rᵢ = −Φᵢ / b.
    Fischer,
    /// An implicit Euler step on dx/dt = −G, with rᵢ = −Gᵢ. The reciprocal of each variable's time step is
    /// Dᵢᵢ = max(0, −2 Jᵢᵢ) + |Gᵢ| / (`FLOW_MAX_MOVE` |zᵢ|).
    Flow,
}

impl SemismoothState {
    /// Sets `step`, and returns false if there is none. An iterative solve may leave a relative residual of `forcing`.
    pub(super) fn find_direction(&mut self, run: &Run, kind: StepKind, forcing: f64) -> Result<bool> {
        let Self { system, kkt, here, step, next, has_pole, .. } = self;
        let problem = run.problem;
        let delta = kkt.delta;
        let diagonal = kkt.shift(system);
        let size = run.size();
        // `step` holds r until the solve, and `next` lends a buffer for the steps of the fixed unknowns.
        let fixed_step = &mut next.conditions;
        let mut is_factored = kind == StepKind::Chord;
        for i in 0..step.len() {
            let factored = diagonal[i];
            let (lower, upper) = problem.region.kkt_bounds(i);
            let z = here.z[i];
            let value = here.conditions[i];
            let to_lower = (z - lower) / system.scale[i];
            let to_upper = (upper - z) / system.scale[i];
            let is_flowing = kind == StepKind::Flow && i < problem.dim();
            let inverse_time_step = if is_flowing {
                let length = FLOW_MAX_MOVE * if z == 0.0 { size } else { z.abs() } / system.scale[i];
                (-2.0 * system.diagonal(i)).max(0.0) + value.abs() / length
            } else {
                0.0
            };
            // The flow fixes only a variable that is on its bound already, and leaves the others to the projection.
            let decrease = if is_flowing { value * f64::EPSILON } else { value };
            (diagonal[i], step[i], fixed_step[i]) = match kind {
                _ if lower == upper => (f64::INFINITY, 0.0, 0.0),
                StepKind::Fischer => {
                    let FischerResidual { value: residual, by_unknown, by_condition } =
                        here.residual(problem, system, i);
                    if by_condition > f64::EPSILON * by_unknown {
                        (delta + by_unknown / by_condition, -residual / by_condition, 0.0)
                    } else {
                        (f64::INFINITY, 0.0, -residual / by_unknown)
                    }
                }
                _ if has_pole.get(i) == Some(&true) && -decrease <= to_upper => (delta, -value, 0.0),
                _ if decrease > to_lower => (f64::INFINITY, 0.0, -to_lower),
                _ if -decrease > to_upper => (f64::INFINITY, 0.0, to_upper),
                _ => (delta + inverse_time_step, -value, 0.0),
            };
            is_factored &= diagonal[i] == factored;
        }
        // The known steps move to the right-hand side.
        if max_abs(fixed_step) > 0.0 {
            system.subtract_product(fixed_step, step);
            for (rhs, diagonal) in step.iter_mut().zip(diagonal) {
                if diagonal.is_infinite() {
                    *rhs = 0.0;
                }
            }
        }
        if is_factored {
            kkt.solve(system, step, forcing, run.cx.watch)?;
        }
        let is_solved = is_factored || kkt.solve_step(system, step, forcing, run.cx.watch)?;
        for (step, fixed) in step.iter_mut().zip(&*fixed_step) {
            *step += fixed;
        }
        Ok(is_solved)
    }
}
