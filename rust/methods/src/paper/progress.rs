//! What the lengths ‖x − y‖ tell: when the residual is worth its cost, and when a run is going nowhere.

use equipoise_linalg::vector::max_abs;

use crate::run::Run;

/// The residual is computed once its extrapolation is within this factor of the tolerance,
const NEARLY: f64 = 4.0;
/// or once the step has fallen to this share, or after this many iterations.
const MUCH_SHORTER: f64 = 0.01;
const LONGEST_WAIT: usize = 500;

/// An iterate this many times beyond the data's size has lost the data in its rounding.
const ASTRAY: f64 = 1e15;
/// From this iteration on, the iterates drift if doubling their number leaves this share of the step.
const FIRST_DRIFT: usize = 512;
const UNDIMINISHED: f64 = 0.9;
/// Steps below these shares of x are noise: of rounding, and of differences or of a bundle's answers.
const ROUNDING_STEP: f64 = 1e-13;
const COARSE_STEP: f64 = 1e-8;
/// Such a step is progress if it is below this share of the shortest so far.
const SHORTER: f64 = 0.99;
/// Iterations without progress before a run is at rest. A long run gets a tenth of its length more.
const PATIENCE: usize = 50;

/// Extrapolates the residual from the step.
#[derive(Default)]
pub(super) struct Gate {
    /// The step and the residual when the residual was last computed, and the calls since.
    last: Option<(f64, f64)>,
    calls: usize,
}

impl Gate {
    pub fn is_open(&mut self, step: f64, tol: f64) -> bool {
        self.calls += 1;
        self.last.is_none_or(|(then, residual)| {
            step * residual <= NEARLY * tol * then
                || step <= MUCH_SHORTER * then
                || self.calls >= LONGEST_WAIT
        })
    }

    pub fn note(&mut self, step: f64, residual: f64) {
        self.last = Some((step, residual));
        self.calls = 0;
    }
}

#[derive(Clone, Copy)]
pub(super) enum Sign {
    Progress,
    /// The steps don't shrink.
    Drift,
    Runaway,
    /// The steps are noise.
    Rest,
}

#[derive(Default)]
pub(super) struct Progress {
    /// The shortest step among those near rounding level, and the iterations since.
    least_step: Option<f64>,
    idle: usize,
    /// The step at the last iteration count that was a power of two.
    earlier_step: Option<f64>,
}

impl Progress {
    #[inline]
    pub fn read(&mut self, run: &Run, step: f64) -> Sign {
        let size = max_abs(run.x());
        if size > ASTRAY * run.reach() {
            return Sign::Runaway;
        }
        let is_coarse = run.problem.f.is_differenced() || run.has_met_kinks();
        let noise = if is_coarse { COARSE_STEP } else { ROUNDING_STEP };
        if step > noise * size || self.least_step.is_none_or(|least| step < SHORTER * least) {
            self.least_step = Some(step);
            self.idle = 0;
        }
        self.idle += 1;
        let iterations = run.iterations();
        if step == 0.0 || self.idle > PATIENCE + iterations / 10 {
            return Sign::Rest;
        }
        let is_drifting = iterations >= FIRST_DRIFT
            && iterations.is_power_of_two()
            && self.earlier_step.replace(step).is_some_and(|earlier| step > UNDIMINISHED * earlier);
        if is_drifting { Sign::Drift } else { Sign::Progress }
    }
}
