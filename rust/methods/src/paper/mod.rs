//! The loop that both of the paper's methods run in: stopping tests, limits and the signs of failure.

mod cut;
pub(crate) mod extragradient;
pub(crate) mod linesearch;
mod step_size;

use equipoise_linalg::vector::max_abs;
use equipoise_problem::{Error, Method, Result, Status, Stop};

use crate::run::Run;
use crate::stages::affine;

const STEP_RULE_MET: &str =
    "the step rule was met, but the residual is above tol; lower tol, or use stop=\"residual\"";

pub(crate) trait PaperMethod {
    /// Step 1: finds y = prox(x, x), and returns ‖x − y‖.
    fn regularize(&mut self, run: &mut Run) -> Result<f64>;

    /// The remaining steps: moves the iterate and records the iteration. False if a step rule ended the run.
    fn step(&mut self, run: &mut Run) -> Result<bool>;
}

/// Decides when the residual is worth its cost, by extrapolating it from a cheap measure.
#[derive(Default)]
struct Gate {
    /// The measure and the residual when the residual was last computed, and the calls since.
    last: Option<(f64, f64)>,
    calls: usize,
}

impl Gate {
    pub fn is_open(&mut self, measure: f64, tol: f64) -> bool {
        self.calls += 1;
        self.last.is_none_or(|(then, residual)| {
            measure * residual <= 4.0 * tol * then || measure <= 0.01 * then || self.calls >= 500
        })
    }

    pub fn note(&mut self, measure: f64, residual: f64) {
        (self.last, self.calls) = (Some((measure, residual)), 0);
    }
}

#[derive(Default)]
pub(crate) struct Progress {
    gate: Gate,
    /// The shortest step among those near rounding level, and the iterations since.
    least_step: Option<f64>,
    idle: usize,
    /// The step at the last iteration count that was a power of two.
    earlier_step: Option<f64>,
    is_diagnosed: bool,
}

impl Progress {
    /// Fails if the run is going nowhere. True if it has come to rest at a solution.
    fn check(&mut self, run: &mut Run, step: f64) -> Result<bool> {
        let size = max_abs(run.x());
        let is_runaway = size > 1e15 * run.work.scale.reach();
        if is_runaway || (run.iterations >= 512 && run.iterations.is_power_of_two()) {
            let is_drifting = self.earlier_step.replace(step).is_some_and(|earlier| step > 0.9 * earlier);
            let is_due = run.options.method != Method::Auto && run.problem.is_affine() && !self.is_diagnosed;
            if is_due && (is_runaway || is_drifting) {
                self.is_diagnosed = true;
                affine::refute(run)?;
            }
        }
        if is_runaway {
            return Err(Error::halt(Status::Diverged));
        }
        let noise =
            if run.problem.f.is_differenced() || run.work.subproblems.is_nonsmooth { 1e-8 } else { 1e-13 };
        if step > noise * size || self.least_step.is_none_or(|least| step < 0.99 * least) {
            (self.least_step, self.idle) = (Some(step), 0);
        }
        self.idle += 1;
        if step == 0.0 || self.idle > 50 + run.iterations / 10 {
            // The iterate may rest on a kink that no subproblem has revealed.
            if run.problem.f.may_have_kinks() && !run.work.subproblems.is_nonsmooth {
                (run.work.subproblems.is_nonsmooth, run.verdict) = (true, None);
            }
            return if run.conclude()? { Ok(true) } else { Err(Error::halt(Status::Stalled)) };
        }
        Ok(false)
    }
}

/// Takes at most `budget` iterations, and returns whether the iterate is solved.
pub(crate) fn drive(
    method: &mut impl PaperMethod,
    run: &mut Run,
    progress: &mut Progress,
    budget: usize,
) -> Result<bool> {
    let (tol, by_step) = (run.options.tol, run.options.stop == Stop::Step);
    for _ in 0..budget {
        let step = method.regularize(run)?;
        if by_step && step <= tol {
            return finish_by_step(run);
        }
        if !by_step && (progress.gate.is_open(step, tol) || run.is_solved()) {
            let is_solved = run.conclude()?;
            progress.gate.note(step, run.judge()?);
            if is_solved || run.objection.is_some() && run.options.method == Method::Auto {
                return Ok(is_solved);
            }
        }
        run.check_limit()?;
        if progress.check(run, step)? {
            return Ok(true);
        }
        if !method.step(run)? {
            return finish_by_step(run);
        }
    }
    Ok(false)
}

fn finish_by_step(run: &mut Run) -> Result<bool> {
    run.judge()?;
    if run.is_solved() { Ok(true) } else { Err(Error::Halt(Status::Stopped, STEP_RULE_MET.into())) }
}
