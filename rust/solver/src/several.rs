//! Several solutions of one problem, by multistart. Each is the outcome of an ordinary solve from a proposed start.
//!
//! For a bimatrix game the starts are its enumerated equilibria. Otherwise they are pseudo-random, and the same on every
//! call.

use std::ops::ControlFlow;

use equipoise_affine::Bimatrix;
use equipoise_linalg::vector::{between, clip, distance, max_abs, uniform_hash};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Error, Outcome, Result, Status, Watch};

use crate::Solver;

/// A search ends after this many starts in a row without a new solution.
const PATIENCE: usize = 200;
/// A later start may take `BUDGET_FACTOR` times the iterations of the first start, and at least `MIN_ITERATIONS`.
const MIN_ITERATIONS: usize = 100;
const BUDGET_FACTOR: usize = 4;
/// Points that agree to this multiple of the tolerance are the same solution.
const DUPLICATE_FACTOR: f64 = 10.0;
/// The random starts cycle through these radii, which are relative to the size of the point that is perturbed.
const RADII: [f64; 5] = [1.0, 0.3, 3.0, 10.0, 100.0];

/// A solver, or something that wraps one and says more about its outcomes.
pub trait HasSolver {
    type Answer: AsRef<Outcome>;

    fn solver(&mut self) -> &mut Solver;

    fn solve_from(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Self::Answer>;

    /// See [`Solver::forget`].
    fn forget(&mut self, start: Option<&[f64]>) -> Result<()> {
        self.solver().forget(start)
    }
}

impl HasSolver for Solver {
    type Answer = Outcome;

    fn solver(&mut self) -> &mut Solver {
        self
    }

    fn solve_from(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Outcome> {
        self.solve(start, watch)
    }
}

pub struct Solutions<T> {
    pub found: Vec<T>,
    /// The outcome from the given start, if it failed.
    pub failure: Option<T>,
    pub is_out_of_time: bool,
}

struct Multistart<'a, S: HasSolver> {
    solving: &'a mut S,
    watch: &'a Watch,
    limit: usize,
    solutions: Solutions<S::Answer>,
}

/// At most `limit` distinct solutions. The solver's time limit holds for the whole search.
pub fn solve_all<S: HasSolver>(
    solving: &mut S,
    start: Option<&[f64]>,
    limit: usize,
    watch: &Watch,
) -> Result<Solutions<S::Answer>> {
    let options = solving.solver().options.clone();
    watch.deadline.set(options.deadline());
    solving.solver().options.time_limit = None;
    let solutions = Solutions { found: Vec::new(), failure: None, is_out_of_time: false };
    let mut search = Multistart { solving, watch, limit, solutions };
    let ending = search.run(start);
    search.solving.solver().options = options;
    match ending {
        Ok(()) | Err(Error::Cancelled) => Ok(search.solutions),
        Err(Error::Halt(Status::TimeLimit, _)) => Ok(Solutions { is_out_of_time: true, ..search.solutions }),
        Err(error) => Err(error),
    }
}

impl<S: HasSolver> Multistart<'_, S> {
    fn run(&mut self, start: Option<&[f64]>) -> Result<()> {
        let first = self.watch.nested(|watch| self.solving.solve_from(start, watch))?;
        let Outcome { x, status, iterations, is_cancelled, .. } = first.as_ref();
        let is_cancelled = *is_cancelled;
        let center = start.unwrap_or(x).to_vec();
        let status = *status;
        let budget = BUDGET_FACTOR * iterations;
        let options = &mut self.solving.solver().options;
        if status == Status::Solved {
            options.max_iter = options.max_iter.min(budget.max(MIN_ITERATIONS));
            self.solutions.found.push(first);
        } else {
            options.max_iter = options.max_iter.min(BUDGET_FACTOR * MIN_ITERATIONS);
            self.solutions.failure = Some(first);
        }
        match status {
            Status::Infeasible | Status::NoSolution => return Ok(()),
            Status::TimeLimit => return Err(Error::halt(status)),
            _ if is_cancelled || self.is_full() => return Ok(()),
            _ => {}
        }
        if let Some(game) = Bimatrix::of(&self.solving.solver().problem)? {
            let watch = self.watch;
            let mut visit = |x: &[f64]| {
                if !self.is_known(x)? {
                    self.try_from(x)?;
                }
                Ok(if self.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            };
            return game.visit_equilibria(&mut visit, watch);
        }
        let mut number = 0;
        let mut fruitless_starts = 0;
        while fruitless_starts < PATIENCE && !self.is_full() {
            let start = self.proposal(&center, number);
            number += 1;
            fruitless_starts = if self.try_from(&start)? { 0 } else { fruitless_starts + 1 };
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.solutions.found.len() >= self.limit
    }

    fn solve(&mut self, start: &[f64]) -> Result<Option<S::Answer>> {
        self.watch.check_now()?;
        let answer = self.watch.nested(|watch| self.solving.solve_from(Some(start), watch))?;
        match answer.as_ref() {
            Outcome { status: Status::Solved, .. } => Ok(Some(answer)),
            Outcome { status: Status::TimeLimit, .. } => Err(Error::halt(Status::TimeLimit)),
            Outcome { is_cancelled: true, .. } => Err(Error::Cancelled),
            _ => Ok(None),
        }
    }

    /// Whether this start leads to a new solution.
    fn try_from(&mut self, start: &[f64]) -> Result<bool> {
        let Some(answer) = self.solve(start)? else { return Ok(false) };
        let is_new = !self.is_known(&answer.as_ref().x)?;
        if is_new {
            self.solutions.found.push(answer);
        }
        Ok(is_new)
    }

    /// Whether x duplicates a solution that was found before. A multiple root is located only to a root of the tolerance,
    /// so two nearby points also count as one if their midpoint passes the verdict without any iteration.
    fn is_known(&mut self, x: &[f64]) -> Result<bool> {
        let tol = self.solving.solver().options.tol;
        // A relative test fails for a solution at zero, so there is an absolute one too.
        let noise = ROUNDING * self.solving.solver().work.length();
        let mut middle = x.to_vec();
        for at in 0..self.solutions.found.len() {
            let known = &self.solutions.found[at].as_ref().x;
            let size = max_abs(x) + max_abs(known);
            let agree = |relative: f64, floor: f64| {
                x.iter()
                    .zip(known)
                    .all(|(a, b)| (a - b).abs() <= relative * (a.abs() + b.abs() + floor * size))
            };
            if agree(DUPLICATE_FACTOR * tol, tol.sqrt()) || distance(x, known) <= noise {
                return Ok(true);
            }
            if agree(tol.cbrt(), 1.0) {
                between(x, 0.5, known, &mut middle);
                let budget = std::mem::take(&mut self.solving.solver().options.max_iter);
                let is_solved = self.solve(&middle)?.is_some();
                self.solving.solver().options.max_iter = budget;
                if is_solved {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The start with this number. Unstable equilibria tend to lie between stable ones, so every third start is a
    /// convex combination of two solutions. The others are random perturbations of `center` or of a solution.
    fn proposal(&mut self, center: &[f64], number: usize) -> Vec<f64> {
        let found = &self.solutions.found;
        let n = center.len();
        let random = |k: usize| uniform_hash(number * (n + 4) + k);
        let pick = |k: usize| {
            found.get((random(k) * found.len() as f64) as usize).map_or(center, |answer| &answer.as_ref().x)
        };
        let base = if random(n) < 0.25 { center } else { pick(n + 1) };
        let mut start = center.to_vec();
        if number % 3 == 2 && found.len() > 1 {
            between(pick(n + 1), random(n + 2), pick(n + 3), &mut start);
            return start;
        }
        let solver = self.solving.solver();
        let size = Some(max_abs(base)).filter(|size| size.is_normal()).unwrap_or(solver.work.length());
        let radius = RADII[number % RADII.len()];
        for (i, out) in start.iter_mut().enumerate() {
            let lower = solver.problem.region.lower[i];
            let upper = solver.problem.region.upper[i];
            let offset = 2.0 * random(i) - 1.0;
            let scale = if base[i].abs() > f64::EPSILON.sqrt() * size && random(n + 2) < 0.5 {
                base[i].abs()
            } else {
                size
            };
            let moved = if (upper - lower).is_finite() && (radius > 1.0 || upper - lower < scale) {
                // A little beyond the bounds, so that some starts lie on faces.
                0.5 * (lower + upper) + 0.6 * offset * (upper - lower)
            } else if lower.is_finite() && base[i] > lower && number.is_multiple_of(2) {
                // Prices and quantities are often undefined on their bound.
                lower + (base[i] - lower) * (1.0 + radius).powf(offset)
            } else {
                base[i] + radius * offset * scale
            };
            *out = if moved.is_finite() { clip(moved, lower, upper) } else { clip(0.0, lower, upper) };
        }
        start
    }
}
