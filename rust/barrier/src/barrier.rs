//! The main loop of Wächter and Biegler's method: Newton steps on a sequence of barrier problems, in which μ falls to
//! zero by the monotone rule of Fiacco and McCormick.
//!
//! With J = [A, −I], the Jacobian of c, a step solves
//!
//! ```text
//! ⎡ W + Σ + δ_w I    Jᵀ   ⎤ ⎡ Δw ⎤       ⎡ ∇φ + Jᵀλ  ⎤
//! ⎣ J              −δ_c I ⎦ ⎣ Δλ ⎦  = −  ⎣ c − δ_c λ ⎦
//! ```
//!
//! Its length comes from a backtracking search with a filter. If that search fails, feasibility is restored.
//!
//! Here δ_c is always present, in proportion to μ, and is part of the barrier problem: its rows are c = δ_c λ. That keeps
//! the multipliers bounded where the rows are dependent or leave no interior.

use equipoise_linalg::vector::{axpy, clip, dot, larger, max_abs, smaller};
use equipoise_problem::Result;
use equipoise_problem::program::{NonlinearProgram, ProgramBounds};

use crate::bounds::BarrierBound;
use crate::bounds::BoundSide::{Lower, Upper};
use crate::filter::{Filter, FilterPair};
use crate::kkt::{DualRegularization, InertiaCorrection, Kkt};
use crate::monitor::{BarrierMonitor, PrimalDualPoint};
use crate::state::{BarrierState, PrimalDualStep, PrimalPoint};

/// How a descent begins.
struct Initialization {
    mu: f64,
    /// κ₁ and κ₂: the relative distance by which the start is moved off its bounds.
    bound_margin: f64,
}

const COLD: Initialization = Initialization { mu: 0.1, bound_margin: 1e-2 };
const WARM: Initialization = Initialization { mu: 1e-3, bound_margin: 1e-3 };

/// κ_ε: a barrier problem counts as solved once its error is at most this multiple of μ.
const BARRIER_TOLERANCE: f64 = 10.0;
/// κ_μ and θ_μ: the next μ is min(κ_μ μ, μ^θ_μ).
const MU_FACTOR: f64 = 0.2;
const MU_EXPONENT: f64 = 1.5;
/// From this μ on, the iterate indicates the active set well enough for Newton steps on that to be tried.
const FINISH_MU: f64 = 1e-4;
/// Below this μ, rounding errors may keep a barrier problem from ever counting as solved.
const ROUNDING_MU: f64 = 1e-8;
/// The descent gives up once it has solved a barrier problem with this μ.
const MIN_MU: f64 = 1e-20;
/// δ_c / μ. Equations get less, since along unstable dynamics a tiny violation lowers the objective a great deal, and
/// leads the iterates away from the solution.
const DELTA_C_PER_MU: DualRegularization = DualRegularization { equations: 1e-9, inequalities: 1e-6 };

/// s_max: the errors in stationarity and complementarity are scaled down once the mean multiplier exceeds this.
const LARGE_MEAN_MULTIPLIER: f64 = 100.0;
/// λ_max: a least-squares estimate of the multipliers is dropped if it exceeds this.
const MAX_MULTIPLIER_ESTIMATE: f64 = 1e3;

/// A step that changes no entry by more than this fraction is taken without a test, which would see only rounding.
const TINY_STEP: f64 = 1e-14;
/// Residuals below this count as feasible, however small μ is.
const TINY_RESIDUAL: f64 = 1e-14;
/// p_max: the most second-order corrections of one step.
const MAX_CORRECTIONS: usize = 4;
/// κ_soc: the corrections end once one of them leaves more than this fraction of θ.
const CORRECTION_DECREASE: f64 = 0.99;
/// The filter is reset after this many searches in a row in which it refused the last rejected point.
const BLOCKED_SEARCHES_BEFORE_RESET: usize = 5;
const MAX_FILTER_RESETS: usize = 5;

/// A step has stalled if it leaves at least half of θ, and changes φ by no more than one of these fractions of |φ| and
/// of μ.
const STALL_FRACTION_OF_PHI: f64 = 1e-12;
const STALL_FRACTION_OF_MU: f64 = 1e-3;
/// At an infeasible point a step has also stalled if it changes θ by no more than this fraction, whatever it does to φ.
const JAMMED_FRACTION_OF_THETA: f64 = 1e-12;
/// After this many stalled steps in a row, μ falls. At an infeasible point, restoration replaces the last of them.
const MAX_STALLED_STEPS: usize = 8;
/// The iterates have diverged once a variable exceeds this.
const DIVERGED: f64 = 1e20;

/// How a descent starts and ends.
#[derive(Clone, Copy)]
pub struct BarrierOptions {
    /// Whether the start and its multipliers solve a problem nearby.
    pub is_warm: bool,
    /// If given, the descent ends at the solution of the barrier problem with this μ, and offers that interior point.
    pub final_mu: Option<f64>,
    /// Whether Newton steps on the active set may end it before that, exactly on the bounds.
    pub finishes: bool,
    /// The limit on the main loop's steps. Those within a restoration or on an active set don't count.
    pub max_steps: usize,
}

/// Clips a value to its bounds less a margin, which is a fraction of the bound's size or of the interval's width.
fn moved_inside(value: f64, lower: f64, upper: f64, fraction: f64) -> f64 {
    let margin = |bound: f64| {
        if bound.is_finite() { fraction * smaller(larger(1.0, bound.abs()), upper - lower) } else { 0.0 }
    };
    clip(value, lower + margin(lower), upper - margin(upper))
}

/// Descends from `point`, and moves it to where the descent ends. Returns whether the monitor has accepted that, or
/// `None` if the program is undefined at the start.
pub fn descend(
    program: &mut dyn NonlinearProgram,
    limits: &ProgramBounds,
    kkt: &mut Kkt,
    point: &mut PrimalDualPoint,
    options: BarrierOptions,
    monitor: &mut dyn BarrierMonitor,
) -> Result<Option<bool>> {
    kkt.forget_delta_w();
    let start_with_margin = |fraction: f64| {
        let inside = |(i, &x): (usize, &f64)| moved_inside(x, limits.lower[i], limits.upper[i], fraction);
        PrimalDualPoint {
            x: point.x.iter().enumerate().map(inside).collect(),
            multipliers: point.multipliers.clone(),
        }
    };
    // The barrier would move the start off its bounds, so it is first tried as it is.
    if options.final_mu.is_none()
        && let Some(mut state) = BarrierState::new(program, limits, kkt, monitor, &start_with_margin(0.0))
    {
        let found = if options.is_warm { state.finish_from_start()? } else { state.offer_if_stationary()? };
        if let Some(found) = found {
            *point = found;
            return Ok(Some(true));
        }
    }
    let Initialization { mu, bound_margin } = if options.is_warm { WARM } else { COLD };
    let Some(mut state) = BarrierState::new(program, limits, kkt, monitor, &start_with_margin(bound_margin))
    else {
        return Ok(None);
    };
    state.mu = match options.final_mu {
        Some(last_mu) if options.is_warm => clip(last_mu, mu, COLD.mu),
        _ => mu,
    };
    let mut method = BarrierMethod {
        bounds: state.barrier_bounds(),
        filter: Filter::new(0.0),
        state,
        blocked_searches: 0,
        filter_resets: 0,
    };
    method.initialize(bound_margin, options.is_warm)?;
    let found = method.run(options)?;
    let is_accepted = found.is_some();
    *point = found.unwrap_or_else(|| method.state.point());
    Ok(Some(is_accepted))
}

/// The outcome of a line search. `next` lies at the length α along `step`, which may be a corrected one.
struct AcceptedTrial {
    step: PrimalDualStep,
    alpha: f64,
    next: PrimalPoint,
}

pub(crate) struct BarrierMethod<'a> {
    pub state: BarrierState<'a>,
    pub bounds: Vec<BarrierBound>,
    pub filter: Filter,
    /// The searches in a row in which the filter refused the last rejected point.
    blocked_searches: usize,
    filter_resets: usize,
}

impl BarrierMethod<'_> {
    /// θ and φ at the iterate.
    pub fn filter_pair(&self) -> FilterPair {
        self.state.filter_pair(&self.state.here, &self.bounds)
    }

    /// Moves the slacks off their bounds, and sets the first multipliers and the filter.
    fn initialize(&mut self, bound_margin: f64, is_warm: bool) -> Result<()> {
        let state = &mut self.state;
        for (i, residual) in (state.n..).zip(&mut state.here.residuals) {
            let slack =
                moved_inside(state.here.w[i], state.bounds[Lower][i], state.bounds[Upper][i], bound_margin);
            *residual += state.here.w[i] - slack;
            state.here.w[i] = slack;
        }
        let gradient = state.lagrangian_gradient(1.0);
        for &bound in &self.bounds {
            // A warm z balances the gradient, as far as it can without falling below its central value or far above it.
            let z = if is_warm {
                let central = state.mu / state.distance_to(bound);
                clip(bound.side.sign() * gradient[bound.i], central, central / bound_margin / bound_margin)
            } else {
                1.0
            };
            state.set_bound_multiplier(bound, z);
        }
        self.filter = Filter::new(self.filter_pair().theta);
        if is_warm { Ok(()) } else { self.estimate_multipliers() }
    }

    /// The gradient in w of the whole Lagrangian, with the bound multipliers.
    fn dual_residual(&self) -> Vec<f64> {
        let mut gradient = self.state.lagrangian_gradient(1.0);
        for &bound in &self.bounds {
            gradient[bound.i] -= bound.side.sign() * self.state.bound_multiplier(bound);
        }
        self.state.zero_fixed_entries(&mut gradient);
        gradient
    }

    /// Sets λ to minimize the norm of the dual residual, by a solve with W = 0 and Σ = I. If that fails, or gives large
    /// values, λ is zero.
    pub fn estimate_multipliers(&mut self) -> Result<()> {
        self.state.multipliers.fill(0.0);
        let gradient = self.dual_residual();
        let state = &mut self.state;
        state.sigma.fill(1.0);
        state.load_kkt(None);
        let rows = state.multipliers.len();
        if rows > 0 && state.factor(DualRegularization::uniform(0.0), InertiaCorrection::Forbidden)? {
            let step = state.solve(&gradient, &vec![0.0; rows]);
            if max_abs(&step.multipliers) <= MAX_MULTIPLIER_ESTIMATE {
                state.multipliers = step.multipliers;
            }
        }
        Ok(())
    }

    /// E_μ, the optimality error of the barrier problem: the largest error in complementarity, stationarity or feasibility.
    fn optimality_error(&self) -> f64 {
        let state = &self.state;
        let z_sum = self.bounds.iter().map(|&bound| state.bound_multiplier(bound)).sum::<f64>();
        let lambda_sum = state.multipliers.iter().map(|multiplier| multiplier.abs()).sum::<f64>();
        let scale = |sum: f64, count: usize| larger(1.0, sum / count.max(1) as f64 / LARGE_MEAN_MULTIPLIER);
        let complementarity_scale = scale(z_sum, self.bounds.len());
        let stationarity_scale = scale(z_sum + lambda_sum, self.bounds.len() + state.multipliers.len());

        let off_center = |&bound: &BarrierBound| {
            (state.bound_multiplier(bound) * state.distance_to(bound) - state.mu).abs()
        };
        let complementarity = self.bounds.iter().map(off_center).fold(0.0, larger) / complementarity_scale;
        let stationarity = max_abs(&self.dual_residual()) / stationarity_scale;
        let feasibility = max_abs(&self.regularized(state.here.residuals.clone()));
        larger(larger(complementarity, stationarity), feasibility)
    }

    /// Returns the point that the monitor has accepted, if any.
    fn run(&mut self, options: BarrierOptions) -> Result<Option<PrimalDualPoint>> {
        let ends_exactly = options.finishes;
        let mut stalled_steps = 0;
        let mut has_moved_since_finish = true;
        let mut was_far_at_tiny_mu = false;
        let mut steps = 0;
        while steps < options.max_steps {
            let error = self.optimality_error();
            let mu = self.state.mu;
            let may_finish = ends_exactly && mu <= FINISH_MU;

            // μ may have fallen at a saddle point, so far that no error near the minimum counts as solved. The finish is
            // then tried as soon as the error, which grew on the way from the saddle, is small again.
            let is_near = error <= BARRIER_TOLERANCE * FINISH_MU;
            if was_far_at_tiny_mu
                && is_near
                && let Some(found) = self.state.finish(&self.bounds)?
            {
                return Ok(Some(found));
            }
            was_far_at_tiny_mu = may_finish && !is_near && mu < ROUNDING_MU;

            // This barrier problem is solved as well as it can be. End here, or go on to the next.
            if error <= BARRIER_TOLERANCE * mu || stalled_steps >= MAX_STALLED_STEPS {
                if options.final_mu.is_some_and(|last_mu| mu <= last_mu) {
                    let point = self.state.point();
                    return Ok(self.state.monitor.offer(&point)?.then_some(point));
                }
                if may_finish && has_moved_since_finish {
                    has_moved_since_finish = false;
                    if let Some(found) = self.state.finish(&self.bounds)? {
                        return Ok(Some(found));
                    }
                }
                if mu <= MIN_MU {
                    break;
                }
                self.state.mu =
                    smaller(MU_FACTOR * mu, mu.powf(MU_EXPONENT)).max(options.final_mu.unwrap_or(0.0));
                // The filter's values of φ belong to the old μ.
                self.filter.clear();
                stalled_steps = 0;
                continue;
            }

            let before = self.filter_pair();
            steps += 1;
            has_moved_since_finish = true;
            let is_feasible =
                max_abs(&self.state.here.residuals) <= (BARRIER_TOLERANCE * mu).max(TINY_RESIDUAL);
            let is_stuck_infeasible = stalled_steps + 1 == MAX_STALLED_STEPS && !is_feasible;
            if is_stuck_infeasible || !self.take_step()? {
                if is_feasible {
                    // There is nothing to restore, and rounding errors have ended the search. So μ falls next.
                    stalled_steps = MAX_STALLED_STEPS;
                } else if !self.restore_feasibility()? {
                    return if ends_exactly { self.state.finish(&self.bounds) } else { Ok(None) };
                }
            }
            let after = self.filter_pair();
            let negligible = larger(STALL_FRACTION_OF_PHI * before.phi.abs(), STALL_FRACTION_OF_MU * mu);
            let has_stalled =
                (before.phi - after.phi).abs() <= negligible && after.theta >= 0.5 * before.theta;
            let is_jammed =
                !is_feasible && (before.theta - after.theta).abs() <= JAMMED_FRACTION_OF_THETA * before.theta;
            stalled_steps = if has_stalled || is_jammed { stalled_steps + 1 } else { 0 };
            self.state.report(error)?;
            if max_abs(&self.state.here.w[..self.state.n]) > DIVERGED {
                break;
            }
        }
        Ok(None)
    }

    fn delta_c(&self) -> DualRegularization {
        DualRegularization {
            equations: DELTA_C_PER_MU.equations * self.state.mu,
            inequalities: DELTA_C_PER_MU.inequalities * self.state.mu,
        }
    }

    /// Turns c into c − δ_c λ.
    fn regularized(&self, mut residuals: Vec<f64>) -> Vec<f64> {
        let state = &self.state;
        let DualRegularization { equations, inequalities } = self.delta_c();
        for (row, (residual, multiplier)) in residuals.iter_mut().zip(&state.multipliers).enumerate() {
            let delta_c = if state.is_fixed(state.n + row) { equations } else { inequalities };
            *residual -= delta_c * multiplier;
        }
        residuals
    }

    /// The step for `gradient` = ∇φ + Jᵀλ and `residuals` = c, by the last factors.
    fn newton_step(&mut self, gradient: &[f64], residuals: Vec<f64>) -> PrimalDualStep {
        let residuals = self.regularized(residuals);
        self.state.solve(gradient, &residuals)
    }

    /// False if the inertia can't be corrected, or if the line search fails.
    fn take_step(&mut self) -> Result<bool> {
        let barrier_gradient = self.state.linearize_barrier(&self.bounds);
        let mut gradient = self.state.lagrangian_gradient(1.0);
        axpy(1.0, &barrier_gradient, &mut gradient);
        self.state.load_kkt(Some(1.0));
        if !self.state.factor(self.delta_c(), InertiaCorrection::Allowed)? {
            return Ok(false);
        }
        let step = self.newton_step(&gradient, self.state.here.residuals.clone());
        let slope = dot(&barrier_gradient, &step.w) + dot(&self.state.gradient, &step.w[..self.state.n]);
        let Some(AcceptedTrial { step, alpha, next }) = self.line_search(step, slope, &gradient)? else {
            // The program must not stay at a rejected point.
            self.state.evaluate(self.state.here.w.clone());
            return Ok(false);
        };
        axpy(alpha, &step.multipliers, &mut self.state.multipliers);
        self.state.advance(&step, next, &self.bounds);
        Ok(true)
    }

    /// Halves α from α_max until the filter accepts. `slope` is ∇φᵀΔw, and `gradient` is that which gave the step.
    fn line_search(
        &mut self,
        step: PrimalDualStep,
        slope: f64,
        gradient: &[f64],
    ) -> Result<Option<AcceptedTrial>> {
        let here = self.filter_pair();
        let relative = |(change, w): (&f64, &f64)| if *change == 0.0 { 0.0 } else { (change / w).abs() };
        let relative_length = step.w.iter().zip(&self.state.here.w).map(relative).fold(0.0, larger);
        let alpha_max = self.state.max_step_length(&step, &self.bounds);
        // At a feasible point the filter's own α_min is zero, but rounding still sets a limit.
        let lost_in_rounding = larger(f64::EPSILON / relative_length, f64::EPSILON.powi(2));
        let alpha_min = larger(self.filter.min_step_length(here, slope), lost_in_rounding);
        let mut alpha = alpha_max;
        let mut is_blocked = false;
        while alpha >= alpha_min || (alpha == alpha_max && alpha > 0.0) {
            if let Some(next) = self.state.trial_point_before_poles(&step, alpha)? {
                let trial = self.state.filter_pair(&next, &self.bounds);
                if relative_length <= TINY_STEP || self.filter.accepts(here, trial, alpha, slope) {
                    self.reset_filter_if_blocking(is_blocked);
                    return Ok(Some(AcceptedTrial { step, alpha, next }));
                }
                is_blocked = !self.filter.admits(trial);
                // If the first trial doesn't lower θ, the rows' nonlinearity may be the cause (the Maratos effect).
                if alpha == alpha_max
                    && trial.theta >= here.theta
                    && trial.theta > 0.0
                    && let Some(corrected) = self.second_order_correction(next, alpha, slope, gradient)?
                {
                    return Ok(Some(corrected));
                }
            }
            alpha *= 0.5;
        }
        Ok(None)
    }

    /// Old entries of the filter may block the way to a solution, and so cut one search after another short.
    fn reset_filter_if_blocking(&mut self, is_blocked: bool) {
        self.blocked_searches = if is_blocked { self.blocked_searches + 1 } else { 0 };
        if self.blocked_searches >= BLOCKED_SEARCHES_BEFORE_RESET && self.filter_resets < MAX_FILTER_RESETS {
            self.filter.clear();
            self.blocked_searches = 0;
            self.filter_resets += 1;
        }
    }

    /// Solves again with the same factors, and with c replaced by c_soc = α c_soc + c(rejected point). The filter judges
    /// each corrected step by the length and the slope of the first.
    fn second_order_correction(
        &mut self,
        mut rejected: PrimalPoint,
        first_alpha: f64,
        slope: f64,
        gradient: &[f64],
    ) -> Result<Option<AcceptedTrial>> {
        let here = self.filter_pair();
        let mut residuals = self.state.here.residuals.clone();
        let mut alpha = first_alpha;
        for _ in 0..MAX_CORRECTIONS {
            for (residual, at_rejected) in residuals.iter_mut().zip(&rejected.residuals) {
                *residual = alpha * *residual + at_rejected;
            }
            let step = self.newton_step(gradient, residuals.clone());
            alpha = self.state.max_step_length(&step, &self.bounds);
            let Some(next) = self.state.trial_point_before_poles(&step, alpha)? else { break };
            let trial = self.state.filter_pair(&next, &self.bounds);
            if self.filter.accepts(here, trial, first_alpha, slope) {
                return Ok(Some(AcceptedTrial { step, alpha, next }));
            }
            if trial.theta > CORRECTION_DECREASE * self.state.filter_pair(&rejected, &self.bounds).theta {
                break;
            }
            rejected = next;
        }
        Ok(None)
    }
}
