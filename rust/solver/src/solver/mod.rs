//! A problem that is set up once and solved many times.

mod equations;
mod rounding_allowance;

use std::sync::Arc;

use equipoise_affine::Engine;
use equipoise_linalg::with_threads;
use equipoise_methods::{Memory, Run, Start, Workspace};
use equipoise_problem::bifunction::Bifunction;
use equipoise_problem::linear::Jacobian;
use equipoise_problem::set::Region;
use equipoise_problem::{Change, Method, Options, Outcome, Problem, Result, Status, Watch, check};

use crate::arrangement::Arrangement;
use crate::caveat::Caveat;
use crate::conclusion;

pub struct Solver {
    pub problem: Problem,
    pub options: Options,
    pub(crate) work: Workspace,
    pub(crate) memory: Memory,
    /// Where the next solve starts. It is empty until a solve or [`Self::set_start`] has given one.
    start: Vec<f64>,
    /// Whether `start` came from the caller, and not from the last solve.
    has_given_start: bool,
    /// Whether `start` solves the present data.
    pub(crate) is_solved: bool,
    /// In a batch: whether the last row was solved, so that the next may start from there.
    pub(crate) is_reusable: bool,
    pub(crate) linearization: Option<Box<Linearization>>,
    /// The set as it was given, if its right sides have been relaxed to remove a conflict due to rounding.
    pub stated: Option<Arc<Region>>,
    equation_order: EquationOrder,
}

/// Whether the equations are solved in another order than the stated one.
#[derive(Default)]
enum EquationOrder {
    #[default]
    Unknown,
    AsStated,
    Rearranged(Box<ArrangedOperator>),
}

struct ArrangedOperator {
    arrangement: Arrangement,
    /// The bifunction with its equations in that arrangement.
    f: Bifunction,
}

/// The KKT system at a solution.
pub(crate) struct Linearization {
    pub engine: Engine,
    /// False if finite differences disagree on the Jacobian, a projection has a kink, or multipliers are missing.
    pub is_reliable: bool,
    pub jacobian: Jacobian,
    /// Once it has been looked for.
    pub caveat: Option<Option<Caveat>>,
}

/// The answer of [`Solver::offer`].
pub enum Offered {
    /// The point is a solution, with this residual.
    Solved(f64),
    /// A player prefers this point.
    Better(Vec<f64>),
    Refused,
}

impl Solver {
    pub fn new(f: Bifunction, region: Arc<Region>, options: Options) -> Result<Self> {
        options.validate()?;
        Ok(Self::of(Problem::new(f, region)?, options))
    }

    pub fn of(problem: Problem, options: Options) -> Self {
        let work = Workspace::new(&problem, &options);
        Self {
            problem,
            options,
            work,
            memory: Memory::default(),
            start: Vec::new(),
            has_given_start: false,
            is_solved: false,
            is_reusable: false,
            linearization: None,
            stated: None,
            equation_order: EquationOrder::Unknown,
        }
    }

    pub fn bifunction(&self) -> &Bifunction {
        &self.problem.f
    }

    pub fn region(&self) -> &Region {
        self.stated.as_ref().unwrap_or(&self.problem.region)
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Where the next solve starts, if not at the origin, and whether that point solves the present data.
    pub fn start(&self) -> (Option<&[f64]>, bool) {
        (Some(&self.start[..]).filter(|start| !start.is_empty()), self.is_solved)
    }

    pub fn set_start(&mut self, start: &[f64], is_solved: bool) -> Result<()> {
        check::vector("x0", start, self.problem.dim())?;
        self.start = start.to_vec();
        self.has_given_start = true;
        self.is_solved = is_solved;
        self.work.forget_step();
        self.memory.leave_solution();
        self.linearization = None;
        Ok(())
    }

    /// Takes the solution of a problem nearby as the next start. Unlike a start of the user's, it leaves the factors
    /// and the active set of the last solve in use.
    pub fn set_warm_start(&mut self, start: &[f64]) {
        self.start = start.to_vec();
        self.has_given_start = false;
    }

    /// Discards all that earlier solves have left, so that the next one runs as on a new solver, from `start` if given.
    pub fn forget(&mut self, start: Option<&[f64]>) -> Result<()> {
        self.restore_rows();
        // On a box, the workspace of a model holds only scratch space and the last step length, so it can be kept.
        if self.problem.lifted_region().row_count() > 0
            || self.problem.f.has_callables()
            || self.options.method != Method::Auto
        {
            self.work = Workspace::new(&self.problem, &self.options);
        }
        self.work.forget_step();
        self.forget_arrangement();
        self.memory = Memory::default();
        self.start.clear();
        self.has_given_start = false;
        start.map_or(Ok(()), |start| self.set_start(start, false))
    }

    /// Changes the data, and the bifunction if one is given. A refused update changes nothing.
    pub fn update(&mut self, f: Option<Bifunction>, change: Change) -> Result<()> {
        self.restore_rows();
        if let Some(f) = f {
            let mut problem = Problem::new(f, self.problem.region.clone())?;
            problem.apply(change, false)?;
            self.set_problem(problem);
        } else {
            self.problem.apply(change, false)?;
        }
        if change.lower.or(change.upper).is_some() {
            self.forget_arrangement();
        }
        self.is_solved = false;
        self.linearization = None;
        Ok(())
    }

    /// Undoes the relaxation by [`Self::with_rounding_allowance`].
    pub fn restore_rows(&mut self) {
        if let Some(stated) = self.stated.take() {
            self.problem.set_region(stated);
            self.work = Workspace::new(&self.problem, &self.options);
        }
    }

    /// Takes a problem whose matrices are new.
    fn set_problem(&mut self, problem: Problem) {
        self.memory = std::mem::take(&mut self.memory).for_new_matrices(&self.problem, &problem);
        self.work = Workspace::new(&problem, &self.options);
        self.problem = problem;
        self.forget_arrangement();
    }

    /// Replaces the bifunction or the set, where given. With `keeps_rows`, the set differs only in its bounds and right
    /// sides.
    pub fn replace(
        &mut self,
        f: Option<Bifunction>,
        region: Option<Arc<Region>>,
        keeps_rows: bool,
    ) -> Result<()> {
        self.restore_rows();
        if f.is_some() || !keeps_rows {
            let f = f.unwrap_or_else(|| self.problem.f.clone());
            let region = region.unwrap_or_else(|| self.problem.region.clone());
            self.set_problem(Problem::new(f, region)?);
        } else if let Some(region) = region {
            self.problem.set_region(region);
        }
        Ok(())
    }

    /// Whether solving calls a user's function.
    pub fn has_callables(&self) -> bool {
        self.problem.f.has_callables() || self.problem.region.has_callables() || self.options.has_callables()
    }

    /// Solves from `start`, or else from the last solution. Failures of the method are statuses, not errors.
    pub fn solve(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Outcome> {
        if let Some(start) = start {
            self.set_start(start, false)?;
        }
        let outcome = self.attempt(watch)?;
        if outcome.status == Status::Infeasible {
            self.with_rounding_allowance(outcome, [&[]; 2], watch)
        } else {
            Ok(outcome)
        }
    }

    fn start_afresh(&mut self) {
        self.work = Workspace::new(&self.problem, &self.options);
        self.memory = Memory::default();
    }

    /// Judges a point, whose rows' multipliers may be known. If it or a point close by passes the verdict, that point
    /// becomes the solver's solution.
    pub fn offer(&mut self, x: &[f64], dual: Option<Vec<f64>>, watch: &Watch) -> Result<Offered> {
        let mut x = x.to_vec();
        self.problem.region.clip(&mut x);
        self.set_start(&x, false)?;
        let mut run = Run::new(&self.problem, &self.options, &mut self.work, Start::Warm(&x), watch);
        run.set_dual(dual);
        let better = run.offer()?;
        let residual = run.verdict().map_or(f64::INFINITY, |verdict| verdict.residual);
        self.is_solved = run.is_solved();
        self.start = run.x().to_vec();
        Ok(if self.is_solved {
            Offered::Solved(residual)
        } else {
            better.map_or(Offered::Refused, Offered::Better)
        })
    }

    fn run(&mut self, watch: &Watch) -> Result<Outcome> {
        let deadline = self.options.deadline();
        watch.deadline.set(deadline.into_iter().chain(watch.outer_deadline).min());
        watch.evaluations.set(0);
        self.is_solved = false;
        self.linearization = None;

        self.memory.leave_solution();

        let start = match std::mem::take(&mut self.has_given_start) {
            true => Start::Own(&self.start),
            false if self.start.is_empty() => Start::Origin,
            false => Start::Warm(&self.start),
        };
        let mut run = Run::new(&self.problem, &self.options, &mut self.work, start, watch);
        run.observe();
        let in_time = if deadline.is_some() { watch.check_now() } else { Ok(()) };
        let ending = in_time.and_then(|()| {
            with_threads(self.options.threads, || equipoise_methods::solve(&mut run, &mut self.memory))
        });
        let outcome = conclusion::outcome(run, ending)?;
        let status = outcome.status;
        self.is_solved = status == Status::Solved;
        if matches!(status, Status::Solved | Status::MaxIter | Status::TimeLimit | Status::Stopped) {
            self.start.clone_from(&outcome.x);
        } else {
            self.work.forget_step();
        }
        Ok(outcome)
    }
}
