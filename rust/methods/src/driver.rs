//! The default method: the paper's steps, with second-order excursions in between.
//!
//! An excursion either ends the run at a solved point or leaves no trace: the paper's steps go on from their
//! own last iterate. So the default method converges wherever they do.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Result, Status};
use equipoise_verdict::Obstacle;

use crate::paper::extragradient::Extragradient;
use crate::paper::linesearch::LineSearch;
use crate::paper::{Progress, drive};
use crate::run::{Run, Workspace};
use crate::stages::friction::friction;
use crate::stages::newton::newton;
use crate::stages::quasi_newton::quasi_newton;
use crate::stages::semismooth::{Course, semismooth};
use crate::stages::{affine, interior};

/// The paper's steps between two excursions start at this count, and double each time.
const FIRST_BUDGET: usize = 20;
const RESTARTS_PER_ROUND: usize = 3;
const RESTARTS: usize = 15;
/// How often a run may move on from a point at which a player gains by a longer move.
const OBJECTIONS: usize = 20;
/// Excursions in a row that must end at the limit of the function's precision before the run gives up.
const COARSE_ENDINGS: usize = 2;

#[derive(Default)]
struct Auto {
    coarse_endings: usize,
}

pub(crate) fn solve(run: &mut Run) -> Result<()> {
    let mut auto = Auto::default();
    let ending = match auto.open(run) {
        Ok(false) => auto.alternate(run),
        ending => ending.map(drop),
    };
    if let Err(Error::Lopsided(z)) = ending {
        return solve_balanced(run, &z);
    }
    if let Err(Error::Halt(Status::MaxIter | Status::TimeLimit | Status::Stalled, _)) = ending {
        run.return_to_best()?;
    }
    ending
}

/// Hands the run over to the same problem with its cones balanced at z.
fn solve_balanced(run: &mut Run, z: &[f64]) -> Result<()> {
    let problem = run.problem.balanced(z);
    let mut work = Workspace::new(&problem, run.options);
    work.here.point.copy_from_slice(&z[..problem.dim()]);
    work.scale.read(&problem, &work.here.point);
    let mut other = Run::new(&problem, run.options, &mut work, run.cx);
    (other.began, other.iterations, other.history) = (run.began, run.iterations, run.history.take());
    let ending = solve(&mut other);
    run.move_to(other.x());
    (run.verdict, run.is_unsettled, run.is_entered) = (other.verdict, other.is_unsettled, other.is_entered);
    (run.iterations, run.history, run.ray) = (other.iterations, other.history, other.ray);
    ending
}

impl Auto {
    /// The excursions from the start. Returns whether one of them solved the problem.
    fn open(&mut self, run: &mut Run) -> Result<bool> {
        let is_affine = run.problem.is_affine();
        let region = &run.problem.region;
        let needs_entry = !is_affine
            && (region.projects_cheaply() || !interior::suits(run.problem) || region.contains(run.x()));
        if needs_entry || run.options.is_observed() || run.options.max_iter == 0 {
            run.enter()?;
        }
        run.check_limit()?;
        // On a small set, solving each linearization whole is cheap and takes fewer steps.
        let is_large = region.is_large();
        if is_large && self.excursion(run, friction)? {
            return Ok(true);
        }
        if self.excursion(run, if is_affine { affine::solve } else { second_order })? {
            return Ok(true);
        }
        run.is_roaming = true;
        if !is_large && self.excursion(run, friction)? {
            return Ok(true);
        }
        let may_go_on = |run: &Run| {
            !is_affine
                && run.problem.has_multipliers()
                && run.objection.is_none()
                && !run.work.subproblems.is_nonsmooth
        };
        for stage in [flow, centered, newton] {
            if may_go_on(run) && self.coarse_endings == 0 {
                run.enter()?;
                if self.excursion(run, stage)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The paper's steps, with further excursions and other starts in between.
    fn alternate(&mut self, run: &mut Run) -> Result<()> {
        let is_affine = run.problem.is_affine();
        run.examine_set()?;
        run.enter()?;
        let (start, mut restarts, mut objections) = (run.x().to_vec(), 0..RESTARTS, 0..OBJECTIONS);
        let (mut extragradient, mut line_search) = (Extragradient::new(run)?, None);
        let (mut progress, mut budget) = (Progress::default(), FIRST_BUDGET);
        loop {
            if let Some(better) = run.objection.take().filter(|_| objections.next().is_some()) {
                run.move_to(&better);
                run.is_entered = false;
                run.stage = "deviation";
                run.record(&better, f64::NAN)?;
                run.enter()?;
                (extragradient, line_search, progress) =
                    (Extragradient::new(run)?, None, Progress::default());
            }
            run.enter()?;
            let driven = match &mut line_search {
                None => drive(&mut extragradient, run, &mut progress, budget),
                Some(method) => drive(method, run, &mut progress, budget),
            };
            let failure = match driven {
                Ok(true) => return Ok(()),
                Ok(false) => None,
                Err(
                    error @ (Error::Halt(Status::Stalled | Status::Diverged, _) | Error::Undefined { .. }),
                ) => Some(error),
                Err(error) => return Err(error),
            };
            if run.objection.is_some() && !objections.is_empty() {
                continue;
            }
            let has_diverged = matches!(failure, Some(Error::Halt(Status::Diverged, _)));
            if !has_diverged && self.excursion(run, if is_affine { affine::polish } else { second_order })? {
                return Ok(());
            }
            if self.coarse_endings >= COARSE_ENDINGS {
                return Err(Error::halt(Status::Stalled));
            }
            // A problem that is not monotone may need another start altogether.
            let is_last = failure.is_some() && (has_diverged || line_search.is_some());
            if !is_affine && !run.work.subproblems.is_nonsmooth {
                let numbers = restarts.by_ref().take(if is_last { RESTARTS } else { RESTARTS_PER_ROUND });
                if self.restart(run, &start, numbers)? {
                    return Ok(());
                }
            }
            match failure {
                Some(error) if is_last => return Err(error),
                Some(_) => {
                    run.enter()?;
                    run.work.rho = None;
                    (line_search, progress) = (Some(LineSearch::new(run)?), Progress::default());
                }
                None => budget = budget.saturating_mul(2),
            }
        }
    }

    /// Excursions from the points with these numbers around the start.
    fn restart(
        &mut self,
        run: &mut Run,
        start: &[f64],
        numbers: impl Iterator<Item = usize>,
    ) -> Result<bool> {
        for number in numbers {
            let point = match number {
                0 if max_abs(start) > 0.0 => run.shrunk(start)?,
                _ => run.scattered(start, number + 4)?,
            };
            let from_there = |run: &mut Run| {
                run.move_to(&point);
                [newton, flow, centered][number % 3](run)
            };
            if self.excursion(run, from_there)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Lets `steps` move the iterate. Unless they solve the problem, notes where they ended and returns.
    fn excursion(&mut self, run: &mut Run, steps: impl FnOnce(&mut Run) -> Result<bool>) -> Result<bool> {
        let mut home = std::mem::take(&mut run.work.home);
        home.clone_from(&run.work.here.point);
        let (was_entered, ending) = (run.is_entered, steps(run));
        if let Ok(false) = ending
            && run.x() != home
        {
            attempt(run.judge())?;
            let is_coarse =
                run.verdict.as_ref().is_some_and(|verdict| verdict.obstacle == Some(Obstacle::Precision));
            self.coarse_endings = if is_coarse { self.coarse_endings + 1 } else { 0 };
            run.keep_if_best()?;
            run.check_limit()?;
            run.move_to(&home);
            run.is_entered = was_entered;
            run.enter()?;
            run.stage = "return";
            run.record(&home, f64::NAN)?;
        }
        run.work.home = home;
        ending
    }
}

/// The stages for a nonlinear problem, from the cheapest. Each goes on from the best point of the one before.
fn second_order(run: &mut Run) -> Result<bool> {
    let problem = run.problem;
    let has_jacobian = problem.has_cheap_jacobian() && problem.is_explicit();
    if run.work.differenced.is_some() && !run.has_own_start && newton(run)? {
        return Ok(true);
    }
    // A Jacobian by differences costs so much that only the steps which make the most of each one are worth it.
    if run.is_entered && if has_jacobian { semismooth(run, Course::Descent)? } else { quasi_newton(run)? } {
        return Ok(true);
    }
    if run.objection.is_none()
        && interior::suits(problem)
        && !std::mem::replace(&mut run.has_followed_path, true)
    {
        let before = run.x().to_vec();
        if interior::interior(run, false)? {
            return Ok(true);
        }
        run.keep_if_best()?;
        run.move_to(&before);
        run.enter()?;
    }
    Ok(run.objection.is_none() && !run.work.subproblems.is_nonsmooth && newton(run)?)
}

/// Follows the forces, and finishes by Newton steps.
fn flow(run: &mut Run) -> Result<bool> {
    Ok(semismooth(run, Course::Flow)? || (run.objection.is_none() && newton(run)?))
}

/// Follows a central path from the iterate, which keeps off the corners where the other merits have local minima.
fn centered(run: &mut Run) -> Result<bool> {
    let problem = run.problem;
    let has_pairs = problem.region.has_bounds() || !problem.region.ineq.rhs.is_empty();
    Ok(has_pairs && problem.has_multipliers() && problem.can_linearize() && interior::interior(run, true)?)
}
