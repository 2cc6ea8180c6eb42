//! The finish of a descent: Newton steps on an active set, without a barrier. Unlike interior steps, they land exactly on
//! the bounds, and converge to the last digits.
//!
//! It is a primal-dual active-set method. The entries of w at active bounds are fixed there, and the inactive inequalities
//! are dropped. Each iteration takes the full step
//!
//! ```text
//! ⎡ W + (ρ + δ_w) I    Aᵀ   ⎤ ⎡ Δx ⎤       ⎡ ∇f + Aᵀλ ⎤
//! ⎣ A                −δ_c I ⎦ ⎣ Δλ ⎦  = −  ⎣ c        ⎦
//! ```
//!
//! in what remains, and then updates the active set. The proximal weight ρ and δ_c vanish with the error, as in stabilized
//! SQP. There is no line search: if the error doesn't fall, the finish gives up, and interior steps go on.

use equipoise_linalg::vector::{clip, larger, max_abs};
use equipoise_problem::Result;

use crate::bounds::BoundSide::{Lower, Upper};
use crate::bounds::{BarrierBound, BoundSide, PerSide};
use crate::kkt::{DualRegularization, InertiaCorrection};
use crate::monitor::PrimalDualPoint;
use crate::state::BarrierState;

/// Where the Hessian is singular at the solution, the convergence is only linear, and needs this many.
const MAX_STEPS: usize = 100;
/// A step is a setback unless it takes the error below this fraction of the least so far.
const PROGRESS: f64 = 0.7;
const MAX_SETBACKS: usize = 3;
/// Steps from a warm start have diverged once the error is above one, and this many times the least so far.
const DIVERGENCE: f64 = 10.0;
/// A point is offered to the monitor once the last step's relative length, or the error, is this small.
const CONVERGED_STEP: f64 = 1e-7;
const CONVERGED_ERROR: f64 = 1e-11;
/// A bound stays active if its multiplier is negative by no more than this fraction of the largest entry of ∇f and λ.
const MULTIPLIER_TOLERANCE: f64 = 1e-11;
/// ρ / min(1, error)². Where the solution is not unique, ρ keeps a step from moving far along the set of solutions.
const PROXIMAL_WEIGHT: f64 = 1e-2;
/// δ_c / min(1, error). It keeps the multipliers of dependent rows small.
const DELTA_C_PER_ERROR: f64 = 1e-6;
/// An entry that a step takes below this fraction of itself is set to zero. If that is wrong, the next step corrects it.
const CANCELLATION: f64 = 1e-9;

/// For each entry of w, the side of its active bound, if it has one.
type ActiveBounds = [Option<BoundSide>];

/// values += step, with an exact zero where the two cancel.
fn add_step(values: &mut [f64], step: &[f64]) {
    for (value, change) in values.iter_mut().zip(step) {
        let moved = *value + change;
        *value = if moved.abs() <= CANCELLATION * value.abs() { 0.0 } else { moved };
    }
}

impl BarrierState<'_> {
    /// Tries to finish from an interior point, and returns the point that the monitor has accepted. The iterate is left as
    /// it was.
    pub fn finish(&mut self, barrier_bounds: &[BarrierBound]) -> Result<Option<PrimalDualPoint>> {
        // A bound is taken to be active if its multiplier exceeds its distance, and is the larger of the entry's two.
        let mut active = vec![None; self.here.w.len()];
        for &bound in barrier_bounds {
            let z = self.bound_multiplier(bound);
            if z > self.distance_to(bound) && z >= self.bound_multipliers[bound.side.opposite()][bound.i] {
                active[bound.i] = Some(bound.side);
            }
        }
        let here = self.here.clone();
        let multipliers = self.multipliers.clone();
        let bounds = self.bounds.clone();
        let found = self.iterate_on_active_set(&mut active, &bounds, InertiaCorrection::Allowed);
        self.here = here;
        self.multipliers = multipliers;
        self.bounds = bounds;
        self.evaluate(self.here.w.clone());
        self.differentiate();
        found
    }

    /// Tries to finish from the solution of a problem nearby. It gives up where the inertia is wrong, since the steps
    /// might then lead to a maximum. The state is of no further use afterwards.
    pub fn finish_from_start(&mut self) -> Result<Option<PrimalDualPoint>> {
        // A bound is taken to be active if the start is on it, or if a unit step against the gradient would cross it.
        let mut active = vec![None; self.here.w.len()];
        let gradient = self.lagrangian_gradient(1.0);
        for bound in self.barrier_bounds() {
            let distance = self.distance_to(bound);
            if distance == 0.0 || bound.side.sign() * gradient[bound.i] > distance {
                active[bound.i] = Some(bound.side);
            }
        }
        self.iterate_on_active_set(&mut active, &self.bounds.clone(), InertiaCorrection::Forbidden)
    }

    /// Offers the start if it is feasible and the projected gradient of f vanishes. A start that is a solution should
    /// stay, although the barrier might lead to another.
    pub fn offer_if_stationary(&mut self) -> Result<Option<PrimalDualPoint>> {
        let stays = |i: usize| {
            let x = self.here.w[i];
            clip(x - self.gradient[i], self.bounds[Lower][i], self.bounds[Upper][i]) == x
        };
        let is_stationary = max_abs(&self.here.residuals) == 0.0 && (0..self.n).all(stays);
        let point = self.point();
        Ok((is_stationary && self.monitor.offer(&point)?).then_some(point))
    }

    /// Fixes each active entry on its bound, gives the others their true `bounds`, and evaluates the program there. False
    /// if it is undefined.
    fn impose_active_set(&mut self, active: &ActiveBounds, bounds: &PerSide) -> bool {
        let mut w = self.here.w.clone();
        for (i, value) in w.iter_mut().enumerate() {
            let mut lower = bounds[Lower][i];
            let mut upper = bounds[Upper][i];
            if lower < upper {
                if let Some(side) = active[i] {
                    *value = bounds[side][i];
                    lower = *value;
                    upper = *value;
                } else {
                    *value = clip(*value, lower, upper);
                }
                self.bounds[Lower][i] = lower;
                self.bounds[Upper][i] = upper;
            }
        }
        let Some(point) = self.evaluate(w) else { return false };
        self.here = point;
        self.differentiate();
        // The slack of an inactive row follows the row's value, even beyond its bounds. Its multiplier is zero.
        for row in 0..self.multipliers.len() {
            if !self.is_fixed(self.n + row) {
                self.here.w[self.n + row] += self.here.residuals[row];
                self.here.residuals[row] = 0.0;
                self.multipliers[row] = 0.0;
            }
        }
        true
    }

    /// Releases each bound whose multiplier is negative. Activates each that is violated, or that is reached and has a
    /// positive multiplier. Returns whether anything has changed.
    fn update_active_set(&self, active: &mut ActiveBounds, bounds: &PerSide) -> bool {
        let gradient = self.lagrangian_gradient(1.0);
        let tolerance = MULTIPLIER_TOLERANCE * larger(max_abs(&self.gradient), max_abs(&self.multipliers));
        let mut has_changed = false;
        for (i, &w) in self.here.w.iter().enumerate() {
            if bounds[Lower][i] < bounds[Upper][i] {
                let multiplier = |side: BoundSide| side.sign() * gradient[i];
                let side = match active[i] {
                    Some(side) => (multiplier(side) >= -tolerance).then_some(side),
                    None => BoundSide::BOTH.into_iter().find(|&side| {
                        let distance = side.sign() * (w - bounds[side][i]);
                        distance < 0.0 || (distance == 0.0 && multiplier(side) > 0.0)
                    }),
                };
                has_changed |= active[i] != side;
                active[i] = side;
            }
        }
        has_changed
    }

    /// Takes steps until the monitor accepts a point, or they stop making progress. `bounds` are the true ones, since the
    /// state's own are narrowed to fix the active entries.
    fn iterate_on_active_set(
        &mut self,
        active: &mut ActiveBounds,
        bounds: &PerSide,
        correction: InertiaCorrection,
    ) -> Result<Option<PrimalDualPoint>> {
        let mut least_error = f64::INFINITY;
        let mut setbacks = 0;
        let mut was_refused = false;
        // The lengths of the last step and of the shortest one, relative to x.
        let mut length = f64::INFINITY;
        let mut least_length = length;
        for steps in 0..MAX_STEPS {
            if !self.impose_active_set(active, bounds) {
                break;
            }
            let has_changed = steps > 0 && self.update_active_set(active, bounds);
            if has_changed && !self.impose_active_set(active, bounds) {
                break;
            }
            let mut gradient = self.lagrangian_gradient(1.0);
            self.zero_fixed_entries(&mut gradient);
            let error = larger(max_abs(&gradient), max_abs(&self.here.residuals));
            if steps > 0 {
                self.report(error)?;
            }

            // Progress in entries that are tiny beside the others doesn't show in the error, but the steps still shrink.
            let is_refining = was_refused && length < PROGRESS * least_length;
            if error >= PROGRESS * least_error && !is_refining {
                setbacks += 1;
            }
            least_length = least_length.min(length);
            least_error = least_error.min(error);
            if steps > 0 && (length <= CONVERGED_STEP || error <= CONVERGED_ERROR) {
                let point = self.point();
                if self.monitor.offer(&point)? {
                    return Ok(Some(point));
                }
                was_refused = true;
            }
            let is_from_warm_start = correction == InertiaCorrection::Forbidden;
            if setbacks > MAX_SETBACKS
                || (is_from_warm_start && error > larger(DIVERGENCE * least_error, 1.0))
            {
                break;
            }

            // ρ takes the place of Σ. A slack gets zero, which removes its row from the matrix unless it is fixed.
            self.sigma.fill(0.0);
            self.sigma[..self.n].fill(PROXIMAL_WEIGHT * error.min(1.0).powi(2));
            self.load_kkt(Some(1.0));
            if !self.factor(DualRegularization::uniform(DELTA_C_PER_ERROR * error.min(1.0)), correction)? {
                break;
            }
            let mut residuals = self.here.residuals.clone();
            // After a refusal, the error that matters lies in tiny entries. Where the solution is not unique, the rounding
            // errors of the large entries would cause long steps.
            if was_refused {
                self.zero_rounding_errors(&mut gradient, &mut residuals);
            }
            let step = self.solve(&gradient, &residuals);
            length = max_abs(&step.w[..self.n]) / max_abs(&self.here.w[..self.n]).max(f64::MIN_POSITIVE);
            add_step(&mut self.here.w, &step.w);
            add_step(&mut self.multipliers, &step.multipliers);
        }
        Ok(None)
    }
}
