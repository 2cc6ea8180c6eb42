//! A smoothing Newton method, also called non-interior path following, with the smoothing function of Chen and Harker,
//! Kanzow and Smale. It handles every cone, needs no interior start, and tolerates a matrix that is not monotone.
//!
//! With the smoothed projection Π_μ, it follows the zeros of
//!
//! ```text
//! r(z, μ) = z − Π_μ(z − w − ρ (z − z₀))
//! ```
//!
//! as μ falls. The proximal term about the start z₀ keeps the path bounded, and its weight ρ is proportional to μ. With D
//! the derivative of Π_μ, the Newton step d solves
//!
//! ```text
//! (T + ρ I + D⁻¹ − I) d = −D⁻¹ r.
//! ```

use equipoise_linalg::Block;
use equipoise_linalg::vector::{axpy, dot, max_abs, norm};
use equipoise_problem::Result;
use equipoise_problem::progress::{Armijo, Stall};
use equipoise_problem::set::smooth_plus;

use crate::kkt::SOLVE_TOLERANCE;
use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::system::System;
use crate::tolerance::CLOSE;
use crate::working_set::WorkingSet;

/// The settings that depend on how good the start is.
struct Pace {
    /// The first μ, as a fraction of the start's absolute error.
    first_mu: f64,
    /// μ falls while the smoothed residual stays within this multiple of it. A wider neighbourhood saves steps, but the
    /// iteration may then stall on a degenerate problem.
    neighbourhood: f64,
    max_steps: usize,
    /// The steps that may pass without progress.
    max_idle_steps: usize,
}

const FROM_AFAR: Pace = Pace { first_mu: 1.0, neighbourhood: 1.2, max_steps: 200, max_idle_steps: 25 };
const FROM_NEARBY: Pace = Pace { first_mu: 0.1, neighbourhood: 4.0, max_steps: 30, max_idle_steps: 4 };
/// A step makes progress if it brings the error below this fraction of its value at the last progress.
const PROGRESS_FRACTION: f64 = 0.8;
/// The factor by which μ falls at a time.
const MU_FACTOR: f64 = 0.3;
/// ρ is this multiple of μ, relative to the size of the iterates.
const PROXIMAL_WEIGHT: f64 = 0.01;
/// The least derivative of the projection on an interval, which keeps its inverse finite.
const MIN_DERIVATIVE: f64 = 1e-30;
/// The least eigenvalue of D for a cone. The inverse of a smaller one would leave no digits for the rest of its block.
const MIN_CONE_DERIVATIVE: f64 = 1e-11;
/// Backtracking gives up at a length of about 1e-6.
const MAX_BACKTRACKS: usize = 21;
/// A system without cones is first finished at this error, and again whenever the error has fallen by this factor.
const FINISH_ERROR: f64 = 1e-5;
const RETRY_FACTOR: f64 = 1e-3;

/// For the cones that the interior-point method doesn't handle.
pub(super) const SMOOTHING: Phase = Phase {
    name: "smoothing",
    suits: |search| !search.system.has_symmetric_cones(),
    run: |search, working| smoothing(search, search.system.origin(), false, working),
};

struct SmoothingPath<'a> {
    system: &'a System,
    /// z₀
    center: Vec<f64>,
    mu: f64,
    neighbourhood: f64,
    /// The largest size of an iterate so far, and at least the start's absolute error.
    size: f64,
    /// At the point that was last evaluated: w + ρ (z − z₀), and r.
    slack: Vec<f64>,
    residual: Vec<f64>,
    /// D⁻¹ for the projection on each unknown's bounds.
    inverse_derivatives: Vec<f64>,
}

/// Runs the method from z, and returns whether a point was accepted. With `is_near`, it gives up soon if z is not good.
pub(crate) fn smoothing(
    search: &mut EngineSearch,
    mut z: Vec<f64>,
    is_near: bool,
    working: &mut WorkingSet,
) -> Result<bool> {
    let system = search.system;
    let n = z.len();
    for i in (0..n).filter(|&i| system.lower[i] == system.upper[i]) {
        z[i] = system.lower[i];
    }
    working.seed(system, &z);
    let mut error = search.error(&z, &working.w);
    let mut blocks = system.zero_blocks()?;
    let absolute_error = error * system.size(&z);
    let pace = if is_near { FROM_NEARBY } else { FROM_AFAR };
    let mut path = SmoothingPath {
        system,
        center: z.clone(),
        mu: absolute_error * pace.first_mu,
        neighbourhood: pace.neighbourhood,
        size: system.size(&z).max(absolute_error),
        slack: vec![0.0; n],
        residual: vec![0.0; n],
        inverse_derivatives: vec![0.0; n],
    };
    let mut next_finish_error = FINISH_ERROR;
    let mut stall = Stall::new(PROGRESS_FRACTION);
    for _ in 0..pace.max_steps {
        let idle_steps = stall.note(error);
        if error <= CLOSE && search.offer(&z, error)? {
            return Ok(true);
        }
        search.remember(&z, error);
        if error <= next_finish_error && blocks.is_empty() {
            if working.solve(search, 4)? {
                return Ok(true);
            }
            working.seed(system, &z);
            next_finish_error = RETRY_FACTOR * error;
        }
        let max_idle_steps =
            if stall.least() <= CLOSE { FROM_NEARBY.max_idle_steps } else { pace.max_idle_steps };
        if idle_steps > max_idle_steps || error <= f64::EPSILON {
            break;
        }
        search.end_iteration(&z)?;
        search.check_interrupt(50)?;
        path.reduce_mu(&z, &working.w);
        if !path.factor(search, &z, &mut blocks)? || !path.advance(search, &blocks, &mut z, &working.w)? {
            break;
        }
        working.seed(system, &z);
        error = search.error(&z, &working.w);
    }
    Ok(false)
}

impl SmoothingPath<'_> {
    /// Computes r(z, μ), where w is T z + q, and returns its maximum norm.
    fn evaluate(&mut self, z: &[f64], w: &[f64], mu: f64) -> f64 {
        let rho = PROXIMAL_WEIGHT * mu / self.size;
        for ((slack, w), (z, center)) in self.slack.iter_mut().zip(w).zip(z.iter().zip(&self.center)) {
            *slack = w + rho * (z - center);
        }
        self.system.natural_residual(z, &self.slack, mu, &mut self.residual);
        max_abs(&self.residual)
    }

    /// Lowers μ for as long as z stays within the neighbourhood of the path, and evaluates there.
    fn reduce_mu(&mut self, z: &[f64], w: &[f64]) {
        self.size = self.size.max(self.system.size(z));
        let floor = 0.1 * f64::EPSILON * self.system.size(z);
        while self.mu > floor
            && self.evaluate(z, w, MU_FACTOR * self.mu) <= self.neighbourhood * MU_FACTOR * self.mu
        {
            self.mu *= MU_FACTOR;
        }
        self.evaluate(z, w, self.mu);
    }

    /// Moves z by the Newton step, and then along the path's tangent as far as it stays within the neighbourhood. If it
    /// can't go along the tangent at all, it backtracks on the Newton step instead. False if there is no step.
    fn advance(
        &mut self,
        search: &mut EngineSearch,
        blocks: &[Block],
        z: &mut [f64],
        w: &[f64],
    ) -> Result<bool> {
        /// The fractions of μ that the move along the tangent may aim at.
        const MU_FRACTIONS: [f64; 7] = [0.5, 0.3, 0.15, 0.07, 0.03, 0.01, 0.001];
        /// The relative change of μ in the finite difference for ∂r/∂μ.
        const DIFFERENCE_STEP: f64 = 1.0 / 64.0;
        /// A shorter step shows that μ is too small for the distance still to go. μ is then raised.
        const SHORT_STEP: f64 = 0.02;
        const MU_INCREASE: f64 = 4.0;
        let mu = self.mu;
        let neighbourhood = self.neighbourhood;
        let residual_norm = norm(&self.residual);
        let mut step = self.residual.clone();
        self.evaluate(z, w, (1.0 - DIFFERENCE_STEP) * mu);
        let mut tangent: Vec<f64> =
            self.residual.iter().zip(&step).map(|(new, old)| (new - old) / DIFFERENCE_STEP).collect();
        let mut slack_step = vec![0.0; z.len()];
        let mut slack_tangent = vec![0.0; z.len()];
        for (direction, slack_change) in [(&mut step, &mut slack_step), (&mut tangent, &mut slack_tangent)] {
            self.solve(search, blocks, direction)?;
            self.system.mul(direction, slack_change);
        }
        if !max_abs(&step).is_finite() {
            return Ok(false);
        }

        let mut trial_z = vec![0.0; z.len()];
        let mut trial_w = vec![0.0; z.len()];
        let mut error_at = |path: &mut Self, t: f64, fraction: f64| {
            for i in 0..z.len() {
                trial_z[i] = z[i] + t * step[i] + (1.0 - fraction) * tangent[i];
                trial_w[i] = w[i] + t * slack_step[i] + (1.0 - fraction) * slack_tangent[i];
            }
            path.evaluate(&trial_z, &trial_w, fraction * mu)
        };
        let reached = MU_FRACTIONS
            .partition_point(|&fraction| error_at(self, 1.0, fraction) <= neighbourhood * fraction * mu);
        let fraction = reached.checked_sub(1).map_or(1.0, |last| MU_FRACTIONS[last]);
        let merit =
            |t: f64| Ok(if error_at(self, t, 1.0).is_nan() { f64::NAN } else { norm(&self.residual) });
        let t = if fraction < 1.0 {
            1.0
        } else {
            Armijo::for_newton(residual_norm, MAX_BACKTRACKS).search(merit)?.unwrap_or(0.0)
        };
        axpy(t, &step, z);
        axpy(1.0 - fraction, &tangent, z);
        self.mu = if t < SHORT_STEP { (MU_INCREASE * mu).min(self.size) } else { fraction * mu };
        Ok(true)
    }

    /// Overwrites a residual with the Newton step that removes it.
    fn solve(&self, search: &mut EngineSearch, blocks: &[Block], step: &mut [f64]) -> Result<()> {
        let residual = step.to_vec();
        for (step, inverse) in step.iter_mut().zip(&self.inverse_derivatives) {
            *step *= -inverse;
        }
        for Block { start, values } in blocks {
            for i in 0..values.rows {
                step[start + i] -= dot(values.row(i), &residual[*start..]);
            }
        }
        search.solve(step, SOLVE_TOLERANCE)
    }

    /// Prepares solves with the Newton matrix at z, and writes each cone's D⁻¹ − I to `blocks`. False if that fails.
    fn factor(&mut self, search: &mut EngineSearch, z: &[f64], blocks: &mut [Block]) -> Result<bool> {
        let system = self.system;
        let mu = self.mu;
        let kkt = &mut *search.kkt;
        let regularization = kkt.delta + PROXIMAL_WEIGHT * mu / self.size;
        let unprojected: Vec<f64> = z.iter().zip(&self.slack).map(|(z, w)| z - w).collect();
        // The derivative of the smoothed max(v, 0).
        let plus_derivative = |v: f64| if v.is_finite() { smooth_plus(v, mu).1 } else { f64::from(v > 0.0) };
        for (i, &v) in unprojected.iter().enumerate() {
            let lower = system.lower[i];
            let upper = system.upper[i];
            // The two formulas are equal. The one for the nearer bound avoids cancellation.
            let derivative = if v - lower < upper - v {
                plus_derivative(v - lower) - plus_derivative(v - upper)
            } else {
                plus_derivative(upper - v) - plus_derivative(lower - v)
            };
            let inverse = 1.0 / derivative.max(MIN_DERIVATIVE);
            kkt.shift(system)[i] = if lower < upper { inverse - 1.0 + regularization } else { f64::INFINITY };
            self.inverse_derivatives[i] = inverse;
        }
        for (block, &(start, cone)) in blocks.iter_mut().zip(&system.cones) {
            cone.newton_block(
                &unprojected[start..start + cone.len()],
                mu,
                MIN_CONE_DERIVATIVE,
                &mut block.values,
            );
        }
        kkt.prepare(system, blocks, search.monitor.watch())
    }
}
