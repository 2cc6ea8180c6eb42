//! Feasibility restoration: when the line search fails, lowers the constraint violation alone, until the filter admits
//! a point again.
//!
//! Wächter and Biegler minimize ‖c‖₁ for this. Here Newton steps, with Levenberg-Marquardt damping ν and an Armijo
//! search, minimize ½‖c‖² plus barrier terms with a μ of their own:
//!
//! ```text
//! (JᵀJ + W + Σ + ν D) Δw = −(Jᵀc + the gradient of the barrier terms)
//! ```
//!
//! J is the Jacobian of c, and W the Hessian of λᵀc at λ = c. D is 1 / max(1, xᵢ²) for a variable, and zero for a slack.
//! The main loop's KKT matrix with δ_c = 1 gives this step, so JᵀJ is never formed.

use equipoise_linalg::vector::{axpy, dot, larger, max_abs, smaller};
use equipoise_problem::Result;
use equipoise_problem::progress::Armijo;

use crate::barrier::BarrierMethod;
use crate::kkt::{DualRegularization, InertiaCorrection};
use crate::state::{BarrierState, PrimalPoint};

const MAX_STEPS: usize = 200;
/// κ_resto: the fraction of θ that a successful restoration may leave.
const REQUIRED_DECREASE: f64 = 0.5;
/// The restoration's μ is at most this multiple of ‖c‖∞², so that the barrier terms don't outweigh the violation.
const MAX_RELATIVE_MU: f64 = 1e-2;
/// Once μ has fallen to this multiple, the violation is taken to be at a stationary point.
const MIN_RELATIVE_MU: f64 = 1e-11;
/// μ falls by this factor after a step that gains no more than μ.
const MU_FACTOR: f64 = 0.1;
/// The first ν / ‖c‖∞.
const FIRST_DAMPING: f64 = 1e-2;
/// The damping grows by this factor after a step that was halved more than once, and shrinks by it after any other.
const DAMPING_FACTOR: f64 = 4.0;
const LINE_SEARCH_TRIALS: usize = 30;

/// What a step has achieved. Both are zero if none was taken.
#[derive(Default)]
struct RestorationStep {
    /// The step length, as a fraction of α_max.
    fraction: f64,
    /// The decrease of the restoration's objective.
    gain: f64,
}

impl BarrierMethod<'_> {
    /// False if θ could not be halved, as at a local minimum of the violation. The iterate may have moved in either case.
    pub fn restore_feasibility(&mut self) -> Result<bool> {
        let first = self.filter_pair();
        self.filter.augment(first);
        let main_mu = self.state.mu;
        let mut mu = MAX_RELATIVE_MU * max_abs(&self.state.here.residuals).powi(2);
        let mut damping = FIRST_DAMPING;
        let mut is_restored = false;
        self.center_bound_multipliers(mu, mu.sqrt());
        for _ in 0..MAX_STEPS {
            self.state.mu = mu;
            let step = self.lower_violation(damping)?;
            damping *= if step.fraction < 0.5 { DAMPING_FACTOR } else { 1.0 / DAMPING_FACTOR };
            // The filter compares values of φ for the main loop's μ.
            self.state.mu = main_mu;
            let reached = self.filter_pair();
            is_restored = reached.theta <= REQUIRED_DECREASE * first.theta && self.filter.admits(reached);
            if step.gain <= mu {
                mu *= MU_FACTOR;
            }
            let violation = max_abs(&self.state.here.residuals);
            mu = smaller(mu, MAX_RELATIVE_MU * violation * violation);
            if is_restored || mu <= MIN_RELATIVE_MU * violation * violation {
                break;
            }
            self.state.report(violation)?;
        }
        // If θ has fallen enough and only the filter objects, the filter gives way.
        if !is_restored && self.filter_pair().theta <= REQUIRED_DECREASE * first.theta {
            self.filter.clear();
            is_restored = true;
        }
        // The multipliers belong to the restoration's objective, so the main loop needs new ones.
        self.center_bound_multipliers(main_mu, 1.0);
        self.estimate_multipliers()?;
        Ok(is_restored)
    }

    /// Sets each z to its central value for this μ, but at most to `limit`.
    fn center_bound_multipliers(&mut self, mu: f64, limit: f64) {
        for &bound in &self.bounds {
            let central = mu / self.state.distance_to(bound);
            self.state.set_bound_multiplier(bound, smaller(central, limit));
        }
    }

    /// One Newton step, with ν = damping · ‖c‖∞.
    fn lower_violation(&mut self, damping: f64) -> Result<RestorationStep> {
        let Self { state, bounds, .. } = self;
        // With λ = c and no objective, the Lagrangian's gradient is that of ½‖c‖².
        state.multipliers.clone_from(&state.here.residuals);
        let mut gradient = state.linearize_barrier(bounds);
        axpy(1.0, &state.lagrangian_gradient(0.0), &mut gradient);
        let nu = damping * max_abs(&state.here.residuals);
        for i in 0..state.n {
            state.sigma[i] += nu / larger(1.0, state.here.w[i].powi(2));
        }
        state.load_kkt(Some(0.0));
        if !state.factor(DualRegularization::uniform(1.0), InertiaCorrection::Allowed)? {
            return Ok(RestorationStep::default());
        }
        let step = state.solve(&gradient, &vec![0.0; state.multipliers.len()]);

        let slope = dot(&gradient, &step.w);
        let objective = |state: &BarrierState, point: &PrimalPoint| {
            0.5 * dot(&point.residuals, &point.residuals) + state.barrier_terms(&point.w, bounds)
        };
        let before = objective(state, &state.here);
        let alpha_max = state.max_step_length(&step, bounds);
        let mut trial = None;
        let mut change = f64::NAN;
        let armijo = Armijo { reference: 0.0, slope: alpha_max * slope, trials: LINE_SEARCH_TRIALS };
        let fraction = armijo.search(|fraction| {
            trial = state.trial_point(&step, fraction * alpha_max)?;
            change = trial.as_ref().map_or(f64::NAN, |trial| objective(state, trial) - before);
            Ok(change)
        })?;
        let (Some(fraction), Some(next)) = (fraction, trial) else { return Ok(RestorationStep::default()) };
        state.advance(&step, next, bounds);
        Ok(RestorationStep { fraction, gain: -change })
    }
}
