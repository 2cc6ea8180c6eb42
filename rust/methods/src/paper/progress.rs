//! What the lengths ‖x − y‖ tell: when the residual is worth its cost, and when a run is going nowhere.

use equipoise_linalg::vector::max_abs;

use crate::run::Run;

/// The residual is computed once its extrapolation is within this factor of the tolerance.
const NEAR_TOLERANCE: f64 = 4.0;
/// It is also computed once the step has fallen to this fraction, or after `MAX_WAIT` iterations.
const STEP_DECREASE: f64 = 0.01;
const MAX_WAIT: usize = 500;

/// An iterate this many times beyond the data's size has lost the data in its rounding.
const RUNAWAY_SIZE: f64 = 1e15;
/// From this iteration on, the iterates drift if doubling their number leaves this fraction of the step.
const FIRST_DRIFT_TEST: usize = 512;
const DRIFT_FRACTION: f64 = 0.9;
/// Steps below these fractions of x are noise: of rounding, and of differences or of a bundle's answers.
const ROUNDING_STEP: f64 = 1e-13;
const COARSE_STEP: f64 = 1e-8;
/// Such a step is progress if it is below this fraction of the shortest so far.
const PROGRESS_FRACTION: f64 = 0.99;
/// Iterations without progress before a run has stalled. A long run gets a tenth of its length more.
const PATIENCE: usize = 50;

/// Decides when to compute the residual, on the assumption that it falls in proportion to the step.
#[derive(Default)]
pub(super) struct VerdictSchedule {
    /// The step and the residual when the residual was last computed, and the calls since.
    last: Option<(f64, f64)>,
    calls: usize,
}

impl VerdictSchedule {
    pub fn is_due(&mut self, step: f64, tol: f64) -> bool {
        self.calls += 1;
        self.last.is_none_or(|(last_step, residual)| {
            step * residual <= NEAR_TOLERANCE * tol * last_step
                || step <= STEP_DECREASE * last_step
                || self.calls >= MAX_WAIT
        })
    }

    pub fn note(&mut self, step: f64, residual: f64) {
        self.last = Some((step, residual));
        self.calls = 0;
    }
}

#[derive(Clone, Copy)]
pub(super) enum Trend {
    Progress,
    /// The steps don't shrink.
    Drift,
    Runaway,
    /// The steps are noise.
    Stall,
}

#[derive(Default)]
pub(super) struct ProgressTest {
    /// The shortest step among those near rounding level, and the iterations since.
    least_step: Option<f64>,
    idle: usize,
    /// The step at the last iteration count that was a power of two.
    earlier_step: Option<f64>,
}

impl ProgressTest {
    #[inline]
    pub fn classify(&mut self, run: &Run, step: f64) -> Trend {
        let size = max_abs(run.x());
        if size > RUNAWAY_SIZE * run.data_size() {
            return Trend::Runaway;
        }
        let is_coarse = run.problem.f.is_differenced() || run.has_met_kinks();
        let noise = if is_coarse { COARSE_STEP } else { ROUNDING_STEP };
        if step > noise * size || self.least_step.is_none_or(|least| step < PROGRESS_FRACTION * least) {
            self.least_step = Some(step);
            self.idle = 0;
        }
        self.idle += 1;
        let iterations = run.iterations();
        if step == 0.0 || self.idle > PATIENCE + iterations / 10 {
            return Trend::Stall;
        }
        let is_drifting = iterations >= FIRST_DRIFT_TEST
            && iterations.is_power_of_two()
            && self.earlier_step.replace(step).is_some_and(|earlier| step > DRIFT_FRACTION * earlier);
        if is_drifting { Trend::Drift } else { Trend::Progress }
    }
}
