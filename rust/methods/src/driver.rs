//! Runs the default method's plan: attempts from the start, and then the paper's steps with attempts in between.
//!
//! After an attempt that fails, the paper's steps go on from their own last iterate. So the default method
//! converges wherever they do at a useful rate. Only the driver returns from an attempt, keeps the best point, follows a player's
//! deviation and balances cones.

use std::ops::Range;

use equipoise_linalg::vector::max_abs;
use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Options, Result, Status};

use crate::best::BestPoint;
use crate::paper::{
    Averaged, Extragradient, LineSearch, PaperIteration, Persistence, StepBudget, StepGrowth,
};
use crate::plan::{Attempt, StagePlan};
use crate::presolve;
use crate::run::{Ending, INWARD_STARTS, Run, Start, Workspace};
use crate::stages::lifted_price::lifted_price;
use crate::stages::table::Stage;
use crate::stages::{Memory, descent};

/// The paper's steps between two attempts start at this count, and double each time.
const FIRST_BUDGET: usize = 20;
/// Fewer steps than this achieve too little to be tried ahead of a stage.
const FEWEST_STEPS_AHEAD: usize = 200;
const RESTARTS_PER_ROUND: usize = 3;
const MAX_RESTARTS: usize = 15;
/// A run has stalled after this many idle rounds in a row, once its restarts are used up.
const MAX_IDLE_ROUNDS: usize = 3;
/// How often a run may move on from a point at which a player gains by a longer move.
const MAX_DEVIATIONS: usize = 20;
/// Attempts in a row that must end at the limit of the function's precision before the run gives up.
const MAX_PRECISION_FAILURES: usize = 2;

pub(crate) fn solve(run: &mut Run, memory: &mut Memory) -> Result<()> {
    if presolve::solve(run, memory, |run, memory| solve_within(Effort::DirectAttempts, run, memory))? {
        return Ok(());
    }
    solve_within(Effort::All, run, memory)
}

/// How much of the plan is run.
#[derive(Clone, Copy, PartialEq)]
enum Effort {
    DirectAttempts,
    All,
}

fn solve_within(effort: Effort, run: &mut Run, memory: &mut Memory) -> Result<()> {
    let mut driver = Driver {
        effort,
        plan: StagePlan::of(run.problem),
        memory,
        best: BestPoint::default(),
        restarts: 0..MAX_RESTARTS,
        deviations_left: MAX_DEVIATIONS,
        precision_failures: 0,
        has_estimated_price: false,
        has_stepped_ahead: false,
    };
    let ending = driver.drive(run);
    match &ending {
        Err(Error::BadlyScaledCone(z)) => {
            let balanced = run.problem.balanced(z);
            let mut work = Workspace::new(&balanced, run.options);
            return run.hand_over(
                &balanced,
                run.options,
                &mut work,
                Start::Warm(&z[..balanced.dim()]),
                |run| solve_within(effort, run, &mut Memory::default()),
            );
        }
        Err(Error::Halt(Status::MaxIter | Status::TimeLimit | Status::Stalled | Status::Diverged, _)) => {
            driver.best.restore(run)?
        }
        _ => {}
    }
    ending
}

/// Goes back to the point from which something has failed. That counts as an iteration.
fn return_to(run: &mut Run, x: &[f64], is_inside: bool) -> Result<()> {
    run.enter_at(x, is_inside)?;
    run.begin_stage("return");
    run.record(x)
}

/// Whether the rounds of the paper's steps still lower the absolute error.
struct RoundProgress {
    least_error: f64,
    idle_rounds: usize,
}

impl RoundProgress {
    /// A round of n steps is idle unless it lowers the least error by 10%, or at a rate that would gain a factor of
    /// e¹⁰ within `max_iter` steps, or within their default number if that is larger.
    fn note(&mut self, error: f64, steps: usize, max_iter: usize) {
        let horizon = max_iter.max(Options::default().max_iter) as f64;
        let fraction = (-10.0 * steps as f64 / horizon).exp().max(0.9);
        self.idle_rounds = if error < fraction * self.least_error { 0 } else { self.idle_rounds + 1 };
        self.least_error = self.least_error.min(error);
    }
}

/// Extragradient steps, and line-search steps once those have failed.
enum PaperSteps {
    Extragradient(Box<PaperIteration<Extragradient>>),
    LineSearch(Box<PaperIteration<LineSearch>>),
}

impl PaperSteps {
    fn extragradient(run: &mut Run) -> Result<Self> {
        Ok(Self::Extragradient(Box::new(PaperIteration::new(run, StepGrowth::Allowed)?)))
    }

    fn line_search(run: &mut Run) -> Result<Self> {
        run.known_steps().last = None;
        Ok(Self::LineSearch(Box::new(PaperIteration::new(run, StepGrowth::Allowed)?)))
    }

    fn advance(&mut self, run: &mut Run, step_budget: StepBudget) -> Result<Ending> {
        match self {
            Self::Extragradient(iteration) => iteration.advance(run, step_budget, None),
            Self::LineSearch(iteration) => iteration.advance(run, step_budget, None),
        }
    }
}

struct Driver<'a> {
    effort: Effort,
    plan: &'static StagePlan,
    memory: &'a mut Memory,
    best: BestPoint,
    /// The numbers of the other starts that have not been tried.
    restarts: Range<usize>,
    deviations_left: usize,
    /// The attempts in a row that have ended at the limit of the function's precision.
    precision_failures: usize,
    has_estimated_price: bool,
    has_stepped_ahead: bool,
}

impl Driver<'_> {
    fn drive(&mut self, run: &mut Run) -> Result<()> {
        if (self.plan.needs_entry)(run)? || run.options.max_iter == 0 {
            run.enter()?;
        }
        run.record_start()?;
        run.check_limit()?;
        let mut ending = self.attempt_from_start(run)?;
        if ending.is_solved() {
            return Ok(());
        }
        run.examine_set()?;
        run.enter()?;
        self.best.compare(run)?;
        let start = run.x().to_vec();
        while !ending.is_solved() {
            if let Ending::Deviate(better) = ending {
                self.deviations_left -= 1;
                run.begin_stage("deviation");
                run.move_to(&better);
                run.record(&better)?;
                run.enter_at(&better, false)?;
            }
            ending = self.alternate(run, &start)?;
        }
        Ok(())
    }

    /// The attempts from the start.
    fn attempt_from_start(&mut self, run: &mut Run) -> Result<Ending> {
        let mut ending = Ending::Failed;
        for stages in self.plan.direct {
            if ending.is_failed() {
                ending = self.run_attempt(run, stages, None)?;
            }
        }
        if self.effort == Effort::DirectAttempts && !ending.is_solved() {
            return Err(Error::halt(Status::Stalled));
        }
        run.begin_fallback();
        for stages in self.plan.fallback {
            if ending.is_failed() && self.precision_failures == 0 && self.any_suits(run, stages)? {
                run.enter()?;
                ending = self.run_attempt(run, stages, None)?;
            }
        }
        Ok(ending)
    }

    /// Rounds of the paper's steps with attempts in between. It fails only by an error.
    fn alternate(&mut self, run: &mut Run, start: &[f64]) -> Result<Ending> {
        let mut steps = PaperSteps::extragradient(run)?;
        let mut step_budget =
            StepBudget { iterations: FIRST_BUDGET, stops_at_deviation: self.deviations_left > 0 };
        let mut progress = RoundProgress { least_error: f64::INFINITY, idle_rounds: 0 };
        loop {
            run.enter()?;
            let failure = match steps.advance(run, step_budget) {
                Ok(Ending::Failed) => None,
                Err(
                    error @ (Error::Halt(Status::Stalled | Status::Diverged, _) | Error::Undefined { .. }),
                ) => Some(error),
                ending => return ending,
            };
            let has_diverged = matches!(failure, Some(Error::Halt(Status::Diverged, _)));
            let is_last = has_diverged || (failure.is_some() && matches!(steps, PaperSteps::LineSearch(_)));
            let mut ending = Ending::Failed;
            if failure.is_none() {
                // A force that fades makes the absolute error fall for ever, so a tiny one counts by the residual.
                let error = run.error()?.max(run.options.tol * run.judge()?.residual);
                progress.note(error, step_budget.iterations, run.options.max_iter);
                self.best.compare(run)?;
            }
            if !has_diverged && run.options.allows("between") {
                ending = self.run_attempt(run, self.plan.between, None)?;
            }
            if ending.is_failed() && self.precision_failures >= MAX_PRECISION_FAILURES {
                return Err(Error::halt(Status::Stalled));
            }
            if ending.is_failed() {
                ending = self.restart(run, start, if is_last { MAX_RESTARTS } else { RESTARTS_PER_ROUND })?;
            }
            // On constraints that are not convex, the paper's steps need not find a feasible point either.
            let is_idle = progress.idle_rounds >= MAX_IDLE_ROUNDS && !has_diverged;
            if ending.is_failed()
                && self.restarts.is_empty()
                && (is_idle || (!self.best.has_been_feasible && descent::comes_first(run)?))
            {
                return Err(Error::halt(Status::Stalled));
            }
            match failure {
                _ if !ending.is_failed() => return Ok(ending),
                Some(error) if is_last => return Err(error),
                Some(_) => {
                    run.enter()?;
                    steps = PaperSteps::line_search(run)?;
                }
                None => step_budget.iterations = step_budget.iterations.saturating_mul(2),
            }
        }
    }

    /// A problem that is not monotone may need another start altogether. Tries this many around the first.
    fn restart(&mut self, run: &mut Run, start: &[f64], count: usize) -> Result<Ending> {
        let attempts = self.plan.restarts;
        for _ in 0..count {
            let Some(number) = self.restarts.next() else { break };
            if attempts.is_empty() || !run.options.allows("restarts") || run.has_met_kinks() {
                continue;
            }
            let point = match number {
                0 if max_abs(start) > 0.0 => run.shrunk_start(start)?,
                _ => run.scattered_start(start, number + INWARD_STARTS - 1)?,
            };
            let ending = self.run_attempt(run, attempts[number % attempts.len()], Some(&point))?;
            if !ending.is_failed() {
                return Ok(ending);
            }
        }
        Ok(Ending::Failed)
    }

    /// Runs stages from the iterate or from another start. Unless they solve the problem, notes where they ended and
    /// returns to the iterate.
    fn run_attempt(&mut self, run: &mut Run, stages: Attempt, start: Option<&[f64]>) -> Result<Ending> {
        let was_entered = run.is_entered();
        let ending = run.with_saved_point(|run, saved| {
            if let Some(start) = start {
                run.move_to(start);
            }
            let mut ending = self.run_stages(run, stages)?;
            if ending.is_solved() || run.x() == saved {
                return Ok(ending);
            }
            // A stage may give up at a point that is a solution once its tiny entries are rounded to zero.
            if ending.is_failed() && attempt(run.settle())?.is_some_and(|ending| ending.is_solved()) {
                return Ok(Ending::Solved);
            }
            let lacks_precision = attempt(run.judge())?.is_some_and(|verdict| verdict.lacks_precision);
            self.precision_failures = if lacks_precision { self.precision_failures + 1 } else { 0 };
            if let (Ending::Failed, deviation @ Ending::Deviate(_)) = (&ending, run.ending()) {
                ending = deviation;
            }
            self.best.note(run)?;
            run.check_limit()?;
            return_to(run, saved, was_entered).map(|()| ending)
        })?;
        Ok(if self.deviations_left == 0 && !ending.is_solved() { Ending::Failed } else { ending })
    }

    fn suits(&self, run: &Run, stage: &Stage) -> Result<bool> {
        Ok(run.options.allows(stage.name) && (stage.suits)(run, self.memory)?)
    }

    fn any_suits(&self, run: &Run, stages: Attempt) -> Result<bool> {
        for stage in stages {
            if self.suits(run, stage)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives the paper's steps the work of an expensive stage first. Each kind of price is paid once in a run.
    fn step_ahead(&mut self, run: &mut Run, stage: &Stage) -> Result<Ending> {
        if !run.problem.has_cheap_steps() {
            return Ok(Ending::Failed);
        }
        if (stage.lifts)(self.memory) && !std::mem::replace(&mut self.has_estimated_price, true) {
            let price = lifted_price(run)?;
            if self
                .take_steps(run, price, Persistence::WhileOnCourse)?
                .is_some_and(|ending| ending.is_solved())
            {
                return Ok(Ending::Solved);
            }
        }
        let price = if self.has_stepped_ahead { 0 } else { (stage.price)(run, self.memory)? };
        let ending = self.take_steps(run, price, Persistence::ToTheEnd)?;
        self.has_stepped_ahead |= ending.is_some();
        Ok(ending.unwrap_or(Ending::Failed))
    }

    /// `None` if so few steps are not worth taking. If they fail, the iterate returns to where it was.
    fn take_steps(
        &mut self,
        run: &mut Run,
        count: usize,
        persistence: Persistence,
    ) -> Result<Option<Ending>> {
        // The stage keeps at least half of the iterations that are left.
        let iterations = count.min(run.options.max_iter.saturating_sub(run.iterations()) / 2);
        if iterations < FEWEST_STEPS_AHEAD {
            return Ok(None);
        }
        run.enter()?;
        let before = run.x().to_vec();
        let mut steps = PaperIteration::<Averaged>::new(run, StepGrowth::Allowed)?;
        let ending = steps.advance_with(run, iterations, persistence);
        if ending.as_ref().is_ok_and(Ending::is_solved) {
            return ending.map(Some);
        }
        steps.finish(run, matches!(ending, Err(Error::Halt(Status::TimeLimit, _))));
        match ending {
            Ok(_) | Err(Error::Halt(Status::Stalled | Status::Diverged, _) | Error::Undefined { .. }) => {}
            Err(limit) => return Err(limit),
        }
        self.best.note(run)?;
        return_to(run, &before, true).map(|()| Some(Ending::Failed))
    }

    fn run_stages(&mut self, run: &mut Run, stages: Attempt) -> Result<Ending> {
        for stage in stages {
            if !self.suits(run, stage)? {
                continue;
            }
            if self.step_ahead(run, stage)?.is_solved() {
                return Ok(Ending::Solved);
            }
            let before = stage.restores_start.then(|| run.x().to_vec());
            run.begin_stage(stage.name);
            let ending = (stage.run)(run, self.memory)?;
            if !ending.is_failed() {
                return Ok(ending);
            }
            if let Some(before) = before {
                self.best.note(run)?;
                run.enter_at(&before, run.is_entered())?;
            }
        }
        Ok(Ending::Failed)
    }
}
