//! The two algorithms of Quoc and Muu, and the loop that both run in.
//!
//! Each iteration begins with y = prox(x, x), where prox(a, c) minimizes ρ f(a, y) + ½‖y − c‖² over y in K.

mod cut;
mod extragradient;
mod linesearch;
mod progress;
mod step_size;

use equipoise_problem::{Error, Result, Status, Stop};

pub(crate) use self::extragradient::Extragradient;
pub(crate) use self::linesearch::LineSearch;
use self::progress::{Gate, Progress, Sign};
pub(crate) use self::step_size::Steps;
use crate::run::{Ending, Run};

const STEP_RULE_MET: &str =
    "the step rule was met, but the residual is above tol; lower tol, or use stop=\"residual\"";

pub(crate) trait Algorithm: Sized {
    fn new(run: &mut Run, steps: Steps) -> Result<Self>;

    /// Step 1: finds y = prox(x, x), and returns ‖x − y‖.
    fn regularize(&mut self, run: &mut Run) -> Result<f64>;

    /// The remaining steps: moves the iterate and records the iteration. False if a step rule ended the run.
    fn step(&mut self, run: &mut Run) -> Result<bool>;
}

/// Is called once if the iterates seem to have no limit, and fails if it can prove that there is no solution.
pub(crate) type Refute<'a> = &'a mut dyn FnMut(&mut Run) -> Result<()>;

/// Runs an algorithm from the start to its end.
pub(crate) fn solve<A: Algorithm>(run: &mut Run, refute: Refute) -> Result<()> {
    run.enter()?;
    run.record_start()?;
    let step_budget = StepBudget { budget: usize::MAX, heeds_deviations: false };
    Sequence::<A>::new(run, Steps::OfTheTheory)?.advance(run, step_budget, Some(refute)).map(drop)
}

/// When a sequence hands back to its caller, unsolved.
#[derive(Clone, Copy)]
pub(crate) struct StepBudget {
    /// After this many iterations.
    pub budget: usize,
    /// At a point from which a player would deviate.
    pub heeds_deviations: bool,
}

/// The iterates of one algorithm, which can be interrupted and resumed.
pub(crate) struct Sequence<A> {
    algorithm: A,
    gate: Gate,
    progress: Progress,
}

impl<A: Algorithm> Sequence<A> {
    pub fn new(run: &mut Run, steps: Steps) -> Result<Self> {
        Ok(Self { algorithm: A::new(run, steps)?, gate: Gate::default(), progress: Progress::default() })
    }

    pub fn advance(
        &mut self,
        run: &mut Run,
        step_budget: StepBudget,
        mut refute: Option<Refute>,
    ) -> Result<Ending> {
        let tol = run.options.tol;
        let stops_by_step = run.options.stop == Stop::Step;
        let is_final =
            |ending: &Ending| ending.is_solved() || (step_budget.heeds_deviations && !ending.is_failed());
        for _ in 0..step_budget.budget {
            let step = self.algorithm.regularize(run)?;
            if stops_by_step && step <= tol {
                return finish_by_step(run);
            }
            if !stops_by_step && (self.gate.is_open(step, tol) || run.is_solved()) {
                let ending = run.settle()?;
                self.gate.note(step, run.judge()?.residual);
                if is_final(&ending) {
                    return Ok(ending);
                }
            }
            run.check_limit()?;
            let sign = self.progress.read(run, step);
            if let (Sign::Drift | Sign::Runaway, Some(refute)) = (sign, &mut refute) {
                refute(run)?;
            }
            match sign {
                Sign::Progress => {}
                Sign::Drift => refute = None,
                Sign::Runaway => return Err(Error::halt(Status::Diverged)),
                Sign::Rest => {
                    // The iterate may rest on a kink that no subproblem has revealed.
                    run.assume_kinks(run.has_met_kinks() || run.problem.f.may_have_kinks());
                    return Some(run.settle()?).filter(is_final).ok_or(Error::halt(Status::Stalled));
                }
            }
            if !self.algorithm.step(run)? {
                return finish_by_step(run);
            }
        }
        Ok(Ending::Failed)
    }
}

fn finish_by_step(run: &mut Run) -> Result<Ending> {
    run.judge()?;
    if run.is_solved() { Ok(Ending::Solved) } else { Err(Error::Halt(Status::Stopped, STEP_RULE_MET.into())) }
}
