//! One call of `solve`: its iterate, its counts and its records.

pub(crate) mod judging;
mod scale;
mod start;

use std::time::Instant;

use equipoise_affine::require_a_point;
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::max_abs;
use equipoise_problem::bifunction::Section;
use equipoise_problem::jacobian::Differences;
use equipoise_problem::outcome::append;
use equipoise_problem::{Context, Error, Glimpse, History, Options, Problem, Result, Status};
use equipoise_prox::Subproblems;
use equipoise_verdict::{Judge, Verdict};

use self::scale::Scale;
use crate::best::Best;
use crate::stages::affine::Kept;
use crate::stages::dual_active_set::Quadratic;
use crate::stages::semismooth::Linearization;

/// What a solver keeps from one solve to the next.
pub struct Workspace {
    pub subproblems: Subproblems,
    pub judge: Judge,
    pub scale: Scale,
    pub differences: Differences,
    pub quadratic: Quadratic,
    pub linearization: Option<Box<Linearization>>,
    /// The Jacobian by differences with which Newton steps found the last solution.
    pub differenced: Option<Matrix>,
    pub affine: Option<Box<Kept>>,
    /// Whether the engine rests at the last solution.
    pub is_engine_current: bool,
    /// The step that an adaptive method ended with.
    pub rho: Option<f64>,
    /// ‖P − Q‖, once it has been computed.
    pub coupling_norm: Option<f64>,
    /// The section at the iterate, and room for the operator there.
    pub here: Section,
    pub force: Vec<f64>,
    /// The iterate's auxiliary variables and multipliers, if a second-order step gave them.
    pub dual: Vec<f64>,
    /// Room for the point that an excursion returns to.
    pub home: Vec<f64>,
    /// The operator at the first point of the run.
    pub first_force: Vec<f64>,
}

impl Workspace {
    pub fn new(problem: &Problem, options: &Options) -> Self {
        Self {
            subproblems: Subproblems::new(problem, options),
            judge: Judge::new(problem),
            scale: Scale::default(),
            differences: Differences::default(),
            dual: Vec::new(),
            home: Vec::new(),
            first_force: Vec::new(),
            quadratic: Quadratic::Untried,
            linearization: None,
            differenced: None,
            affine: None,
            is_engine_current: false,
            rho: None,
            coupling_norm: None,
            here: Section::new(problem.dim()),
            force: vec![0.0; problem.dim()],
        }
    }
}

pub struct Run<'a> {
    pub problem: &'a Problem,
    pub options: &'a Options,
    pub cx: Context<'a>,
    pub work: &'a mut Workspace,
    /// Whether the iterate is in K, and whether `work.here` is its section.
    pub is_entered: bool,
    pub is_anchored: bool,
    /// Whether the start is the caller's, rather than the origin or the last solution.
    pub has_own_start: bool,
    /// Whether `work.force` and `work.dual` belong to the iterate.
    pub has_force: bool,
    /// The size from which the iterates have grown. A tiny start says nothing about units, and at zero the first step does.
    pub first_size: Option<f64>,
    pub has_dual: bool,
    /// The iterate's, once it is known.
    pub verdict: Option<Verdict>,
    /// Whether the iterate is a trial point that was still moving, which withholds `solved` at a limit.
    pub is_unsettled: bool,
    /// A point that gains over one whose slopes looked right.
    pub objection: Option<Vec<f64>>,
    pub best: Option<Best>,
    /// Whether K has been searched for a proof of emptiness.
    pub is_set_examined: bool,
    /// Whether the direct way from the start has failed.
    pub is_roaming: bool,
    /// Whether the central path has been tried, which is the same from any point.
    pub has_followed_path: bool,
    /// The kind of step that is being taken.
    pub stage: &'static str,
    pub began: Instant,
    pub iterations: usize,
    pub history: Option<Box<History>>,
    pub ray: Option<Vec<f64>>,
    /// The last undefined value that a method backed off from.
    pub undefined: Option<Error>,
}

impl<'a> Run<'a> {
    pub fn new(problem: &'a Problem, options: &'a Options, work: &'a mut Workspace, cx: Context<'a>) -> Self {
        Self {
            problem,
            options,
            cx,
            work,
            is_entered: false,
            is_anchored: false,
            has_own_start: false,
            has_force: false,
            first_size: None,
            has_dual: false,
            verdict: None,
            is_unsettled: false,
            objection: None,
            best: None,
            is_set_examined: false,
            is_roaming: false,
            has_followed_path: false,
            stage: "start",
            began: Instant::now(),
            iterations: 0,
            history: options.history.then(Box::default),
            ray: None,
            undefined: None,
        }
    }

    pub fn x(&self) -> &[f64] {
        &self.work.here.point
    }

    /// The size of x, which is never zero.
    pub fn size(&self) -> f64 {
        max_abs(self.x()).max(self.cx.length)
    }

    pub fn project(&mut self, point: &[f64], out: &mut [f64]) -> Result<()> {
        self.work.subproblems.project(self.problem, point, out, self.cx.watch)
    }

    /// Solves the subproblem for `section`, or for the iterate's, with the iterate as its centre.
    #[inline]
    pub fn prox(&mut self, section: Option<&Section>, rho: f64, out: &mut [f64]) -> Result<()> {
        let Workspace { subproblems, here, .. } = &mut *self.work;
        subproblems.prox(self.problem, (section.unwrap_or(here), &here.point), rho, out, self.cx)
    }

    /// Remembers an undefined value for the final message, and turns it into `None`.
    pub fn back_off<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error @ Error::Undefined { .. }) => {
                self.undefined = Some(error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Makes the point of an anchored section the iterate, and leaves the old section in its place.
    pub fn advance_to(&mut self, section: &mut Section) {
        std::mem::swap(&mut self.work.here, section);
        self.forget();
    }

    fn forget(&mut self) {
        (self.has_force, self.has_dual, self.verdict, self.is_unsettled) = (false, false, None, false);
    }

    /// Makes x the iterate.
    pub fn move_to(&mut self, x: &[f64]) {
        self.work.here.point.copy_from_slice(x);
        self.is_anchored = false;
        self.forget();
    }

    /// Makes a second-order point the iterate: x, followed by its auxiliary variables and multipliers if it has them.
    pub fn visit(&mut self, z: &[f64], force: &[f64]) {
        let (x, dual) = z.split_at(force.len());
        self.move_to(x);
        self.work.force.copy_from_slice(force);
        self.work.dual.clear();
        self.work.dual.extend_from_slice(dual);
        (self.has_force, self.has_dual, self.is_unsettled) = (true, !dual.is_empty(), true);
    }

    /// Fails if K can be proved empty.
    pub fn examine_set(&mut self) -> Result<()> {
        let is_due = !std::mem::replace(&mut self.is_set_examined, true);
        if is_due { require_a_point(&self.problem.region, self.cx.watch) } else { Ok(()) }
    }

    /// Fails if no further iteration is allowed.
    pub fn check_limit(&self) -> Result<()> {
        if self.iterations < self.options.max_iter { Ok(()) } else { Err(Error::halt(Status::MaxIter)) }
    }

    /// Ends an iteration. `rho` is NaN for a second-order one, whose trial point is `y`.
    #[inline]
    pub fn record(&mut self, y: &[f64], rho: f64) -> Result<()> {
        if self.first_size == Some(0.0) {
            self.first_size = Some(max_abs(y).min(1.0));
        }
        if self.options.is_observed() {
            return self.report(y, rho);
        }
        self.iterations += 1;
        Ok(())
    }

    fn report(&mut self, y: &[f64], rho: f64) -> Result<()> {
        let judged = self.judge();
        let (x, residual) = (&self.work.here.point, *judged.as_ref().unwrap_or(&f64::NAN));
        let stage = self.stage;
        self.iterations += 1;
        if let Some(history) = &mut self.history {
            append(&mut history.x, x)?;
            append(&mut history.y, y)?;
            append(&mut history.rho, &[rho])?;
            append(&mut history.residual, &[residual])?;
            append(&mut history.time, &[self.began.elapsed().as_secs_f64()])?;
            append(&mut history.evaluations, &[self.cx.watch.evaluations.get() as f64])?;
        }
        judged?;
        match &self.options.callback {
            Some(callback) if callback(Glimpse { iteration: self.iterations, x, residual, stage })? => {
                Err(Error::halt(Status::Stopped))
            }
            _ => Ok(()),
        }
    }
}
