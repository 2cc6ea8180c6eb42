//! The two algorithms of Quoc and Muu, *Implementable quadratic regularization methods for solving pseudomonotone
//! equilibrium problems*, and the loop that both run in. Numbers such as (3.3) are those of its formulas.
//!
//! Each iteration begins with y = prox(x, x), where prox(a, c) minimizes ρ f(a, y) + ½‖y − c‖² over y in K.

mod averaged;
mod cut;
mod extragradient;
mod linesearch;
mod progress;
mod step_size;

use equipoise_problem::{Error, Result, Status, Stop};

pub(crate) use self::averaged::{Averaged, Persistence};
pub(crate) use self::extragradient::Extragradient;
pub(crate) use self::linesearch::LineSearch;
use self::progress::{ProgressTest, Trend, VerdictSchedule};
pub(crate) use self::step_size::StepGrowth;
use crate::run::{Ending, Run};

const STEP_RULE_MET: &str =
    "the step rule was met, but the residual is above tol; lower tol, or use stop=\"residual\"";

pub(crate) trait Algorithm: Sized {
    fn new(run: &mut Run, growth: StepGrowth) -> Result<Self>;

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
    let step_budget = StepBudget { iterations: usize::MAX, stops_at_deviation: false };
    PaperIteration::<A>::new(run, StepGrowth::Forbidden)?.advance(run, step_budget, Some(refute)).map(drop)
}

/// When [`PaperIteration::advance`] returns without a solution.
#[derive(Clone, Copy)]
pub(crate) struct StepBudget {
    /// After this many iterations.
    pub iterations: usize,
    /// At a point from which a player would deviate.
    pub stops_at_deviation: bool,
}

/// The iterates of one algorithm, which can be interrupted and resumed.
pub(crate) struct PaperIteration<A> {
    algorithm: A,
    schedule: VerdictSchedule,
    progress: ProgressTest,
}

impl<A: Algorithm> PaperIteration<A> {
    pub fn new(run: &mut Run, growth: StepGrowth) -> Result<Self> {
        Ok(Self {
            algorithm: A::new(run, growth)?,
            schedule: VerdictSchedule::default(),
            progress: ProgressTest::default(),
        })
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
            |ending: &Ending| ending.is_solved() || (step_budget.stops_at_deviation && !ending.is_failed());
        for _ in 0..step_budget.iterations {
            let step = self.algorithm.regularize(run)?;
            if stops_by_step && step <= tol {
                return finish_by_step(run);
            }
            // The step is about ρ times the natural residual, and ρ is seldom above one.
            let is_within_atol = step < run.options.atol * (run.x().len() as f64).sqrt();
            if !stops_by_step && (self.schedule.is_due(step, tol) || is_within_atol || run.is_solved()) {
                let ending = run.settle()?;
                self.schedule.note(step, run.judge()?.residual);
                if is_final(&ending) {
                    return Ok(ending);
                }
            }
            run.check_limit()?;
            let trend = self.progress.classify(run, step);
            if let (Trend::Drift | Trend::Runaway, Some(refute)) = (trend, &mut refute) {
                refute(run)?;
            }
            match trend {
                Trend::Progress => {}
                Trend::Drift => refute = None,
                Trend::Runaway => return Err(Error::halt(Status::Diverged)),
                Trend::Stall => {
                    // The iterate may be stuck on a kink that no subproblem has revealed.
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
