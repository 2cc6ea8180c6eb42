//! One call of `solve`: its iterate, its counts and its records.

use equipoise_linalg::vector::max_abs;

use super::affine::Kept;
use crate::bifunction::Section;
use crate::complementarity::is_empty;
use crate::outcome::append;
use crate::problem::Problem;
use crate::residual::{Candidate, Judge};
use crate::subproblem::Subproblems;
use crate::{Context, Error, History, Multipliers, Options, Result, Status};

/// A second-order point replaces the iterate only if it cuts the least residual so far to this share.
const SAFEGUARD: f64 = 0.5;

/// What a solver keeps from one solve to the next.
pub(crate) struct Workspace {
    pub subproblems: Subproblems,
    pub judge: Judge,
    pub affine: Option<Box<Kept>>,
    /// The step that an adaptive method ended with.
    pub rho: Option<f64>,
    /// ‖P − Q‖, once it has been computed.
    pub coupling_norm: Option<f64>,
    /// The section at the iterate, and room for the operator there.
    pub here: Section,
    pub force: Vec<f64>,
}

impl Workspace {
    pub fn new(problem: &Problem, options: &Options) -> Self {
        Self {
            subproblems: Subproblems::new(problem, options),
            judge: Judge::new(problem),
            affine: None,
            rho: None,
            coupling_norm: None,
            here: Section::new(problem.dim()),
            force: vec![0.0; problem.dim()],
        }
    }
}

pub(crate) struct Run<'a> {
    pub problem: &'a Problem,
    pub options: &'a Options,
    pub cx: Context<'a>,
    pub work: &'a mut Workspace,
    /// Whether the iterate is in K, and whether `work.here` is its section.
    pub is_entered: bool,
    pub is_anchored: bool,
    /// Whether the start is the caller's, rather than the origin or the last solution.
    pub has_own_start: bool,
    /// The iterate's, once they are known.
    pub residual: Option<f64>,
    pub multipliers: Option<Multipliers>,
    pub least_residual: f64,
    /// Whether K has been searched for a proof of emptiness.
    pub is_set_examined: bool,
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
            residual: None,
            multipliers: None,
            least_residual: f64::INFINITY,
            is_set_examined: false,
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
        self.residual = None;
    }

    /// The iterate's residual.
    pub fn judge(&mut self) -> Result<f64> {
        if let Some(residual) = self.residual {
            return Ok(residual);
        }
        self.anchor()?;
        let Workspace { subproblems, judge, here, force, .. } = &mut *self.work;
        self.problem.f.operator(here, force, self.cx)?;
        subproblems.is_nonsmooth |= here.values.is_some();
        let candidate = Candidate { x: &here.point, force, rows: None };
        let residual = judge.residual(self.problem, subproblems, candidate, self.options.tol, self.cx)?;
        self.keep(residual);
        // The paper's iterates are in K, unless K is empty by too little for its projection to notice.
        if self.work.judge.infeasibility > 1e-10 && self.is_entered && self.iterations == 0 {
            self.examine_set()?;
        }
        Ok(residual)
    }

    fn keep(&mut self, residual: f64) {
        let Judge { multipliers, units, .. } = &self.work.judge;
        if self.problem.has_multipliers() {
            let kept = self.multipliers.get_or_insert_default();
            kept.values.clone_from(&multipliers.values);
            (kept.ineq_count, kept.row_count) = (multipliers.ineq_count, multipliers.row_count);
        }
        (self.residual, self.least_residual) = (Some(residual), self.least_residual.min(residual));
        self.cx.length = units.length;
    }

    /// The safeguard: moves to a second-order point if it solves the problem or halves the least residual.
    /// Returns the point's residual.
    pub fn offer(&mut self, candidate: Candidate) -> Result<f64> {
        let Workspace { subproblems, judge, here, .. } = &mut *self.work;
        let residual = judge.residual(self.problem, subproblems, candidate, self.options.tol, self.cx)?;
        if residual.is_finite() && residual <= self.options.tol.max(SAFEGUARD * self.least_residual) {
            here.point.copy_from_slice(candidate.x);
            self.is_anchored = false;
            self.keep(residual);
        }
        Ok(residual)
    }

    pub fn is_solved(&self) -> bool {
        self.residual.is_some_and(|residual| residual <= self.options.tol)
    }

    /// Fails if K can be proved empty.
    pub fn examine_set(&mut self) -> Result<()> {
        let is_due = !std::mem::replace(&mut self.is_set_examined, true);
        if is_due && is_empty(&self.problem.region, self.cx.watch)? {
            Err(Error::halt(Status::Infeasible))
        } else {
            Ok(())
        }
    }

    /// Fails if a force has all but underflowed, which would soon look like a solution.
    pub fn check_fading(&self, force: &[f64]) -> Result<()> {
        let size = max_abs(force);
        let has_faded = size > 0.0 && size < 1e-200 * self.work.judge.units.force_scale;
        if has_faded { Err(Error::halt(Status::Diverged)) } else { Ok(()) }
    }

    /// Fails if no further iteration is allowed.
    pub fn check_limit(&self) -> Result<()> {
        if self.iterations < self.options.max_iter { Ok(()) } else { Err(Error::halt(Status::MaxIter)) }
    }

    /// Ends an iteration. `rho` is NaN for a second-order one, whose trial point is `y`.
    #[inline]
    pub fn record(&mut self, y: &[f64], rho: f64) -> Result<()> {
        if self.options.is_observed() {
            return self.report(y, rho);
        }
        self.iterations += 1;
        Ok(())
    }

    fn report(&mut self, y: &[f64], rho: f64) -> Result<()> {
        let judged = self.judge();
        let (x, residual) = (&self.work.here.point, *judged.as_ref().unwrap_or(&f64::NAN));
        self.iterations += 1;
        if let Some(history) = &mut self.history {
            append(&mut history.x, x)?;
            append(&mut history.y, y)?;
            append(&mut history.rho, &[rho])?;
            append(&mut history.residual, &[residual])?;
        }
        judged?;
        match &self.options.callback {
            Some(callback) if callback(self.iterations, x, residual)? => Err(Error::halt(Status::Stopped)),
            _ => Ok(()),
        }
    }
}
