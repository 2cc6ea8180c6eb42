//! One call of `solve`: its iterate, its counts and its records. Methods reach them through these functions alone.

mod first_point;
mod iterate;
mod judging;
mod record;
mod scale;
mod settling;
mod start;
mod step;
mod workspace;

use std::time::Instant;

use equipoise_affine::require_feasible;
use equipoise_linalg::vector::max_abs;
use equipoise_problem::bifunction::Section;
use equipoise_problem::linear::Jacobian;
use equipoise_problem::{Context, Error, Options, Problem, Result, Status, Watch};
use equipoise_prox::Subproblems;

pub(crate) use self::start::INWARD_STARTS;
pub use self::workspace::Workspace;
use self::workspace::{KnownSteps, Observer};

/// How a stage, or a round of the paper's steps, has ended.
#[must_use]
pub(crate) enum Ending {
    Solved,
    Failed,
    /// The forces balance, but a player gains by moving to this point.
    Deviate(Vec<f64>),
}

impl Ending {
    pub fn is_solved(&self) -> bool {
        matches!(self, Self::Solved)
    }

    pub fn is_failed(&self) -> bool {
        matches!(self, Self::Failed)
    }

    fn or(self, other: Self) -> Self {
        if self.is_failed() { other } else { self }
    }
}

/// Where a run begins.
#[derive(Clone, Copy)]
pub enum Start<'a> {
    Origin,
    /// The last solution.
    Warm(&'a [f64]),
    /// The caller's choice.
    Own(&'a [f64]),
}

pub struct Run<'a> {
    pub problem: &'a Problem,
    pub options: &'a Options,
    pub cx: Context<'a>,
    work: &'a mut Workspace,
    has_own_start: bool,
    is_warm: bool,
    /// Whether the iterate has been moved into K. The methods then keep it there.
    is_entered: bool,
    /// Whether K has been searched for a proof of emptiness.
    is_set_examined: bool,
    /// The absolute error of the last solved point from which the run went on.
    error_before_extra_step: f64,
    began: Instant,
    iterations: usize,
    /// The kind of step that is being taken.
    stage: &'static str,
    observer: Option<Box<Observer>>,
    /// The certificate that there is no solution, once one has been found.
    ray: Option<Vec<f64>>,
    /// The last undefined value that a method backed off from.
    undefined: Option<Error>,
}

impl<'a> Run<'a> {
    pub fn new(
        problem: &'a Problem,
        options: &'a Options,
        work: &'a mut Workspace,
        start: Start,
        watch: &'a Watch,
    ) -> Self {
        match start {
            Start::Origin => work.iterate.move_by(|x| x.fill(0.0)),
            Start::Warm(x) | Start::Own(x) => work.iterate.move_to(x),
        }
        work.scale.read(problem, work.iterate.x());
        work.first_point.clear();
        work.subproblems.begin();
        work.linearizer.begin();
        let cx = problem.context(watch, work.scale.length);
        Self {
            has_own_start: matches!(start, Start::Own(_)),
            is_warm: matches!(start, Start::Warm(_)),
            ..Self::resuming(problem, options, work, cx)
        }
    }

    /// A run from the workspace's iterate, which nobody watches.
    fn resuming(
        problem: &'a Problem,
        options: &'a Options,
        work: &'a mut Workspace,
        cx: Context<'a>,
    ) -> Self {
        Self {
            problem,
            options,
            cx,
            work,
            has_own_start: false,
            is_warm: false,
            is_entered: false,
            is_set_examined: false,
            error_before_extra_step: f64::INFINITY,
            began: Instant::now(),
            iterations: 0,
            stage: "start",
            observer: None,
            ray: None,
            undefined: None,
        }
    }

    /// Lets `method` go on with another statement of the problem, and takes over where it ends.
    pub(crate) fn hand_over(
        &mut self,
        problem: &Problem,
        options: &Options,
        work: &mut Workspace,
        start: Start,
        method: impl FnOnce(&mut Run) -> Result<()>,
    ) -> Result<()> {
        let mut other = Run::new(problem, options, work, start, self.cx.watch);
        other.cx.length = self.cx.length;
        other.began = self.began;
        other.iterations = self.iterations;
        other.observer = self.observer.take().map(Observer::for_another_problem);
        let ending = method(&mut other);
        self.move_to(other.x());
        self.work.iterate.verdict = other.work.iterate.verdict.take();
        self.work.iterate.set_trial(other.work.iterate.is_trial());
        self.is_entered = other.is_entered;
        self.iterations = other.iterations;
        self.observer = other.observer.map(Observer::for_another_problem);
        self.ray = other.ray;
        ending
    }

    /// After [`Self::hand_over`] to a problem on a larger set, whose findings say nothing of K.
    pub(crate) fn forget_other_set(&mut self) {
        self.forget_verdict();
        self.is_entered = false;
        self.ray = None;
    }

    /// A start of the same kind as this run's, which was x.
    pub(crate) fn start_at<'x>(&self, x: &'x [f64]) -> Start<'x> {
        match (self.has_own_start, self.is_warm) {
            (true, _) => Start::Own(x),
            (_, true) => Start::Warm(x),
            _ => Start::Origin,
        }
    }

    /// The size of x that the operator and the start suggest.
    pub(crate) fn unconstrained_size(&self) -> f64 {
        self.work.scale.unconstrained
    }

    #[inline]
    pub fn x(&self) -> &[f64] {
        self.work.iterate.x()
    }

    /// The section at the iterate, once it is anchored.
    #[inline]
    pub fn section(&self) -> &Section {
        self.work.iterate.section()
    }

    /// The operator at the iterate, once [`Self::find_force`] has been called.
    pub fn force(&self) -> &[f64] {
        self.work.iterate.candidate().force
    }

    /// The iterate's auxiliary variables and multipliers, if it has them.
    pub fn dual(&self) -> Option<&[f64]> {
        self.work.iterate.dual()
    }

    /// The size of x, which is never zero.
    pub(crate) fn size(&self) -> f64 {
        max_abs(self.x()).max(self.cx.length)
    }

    pub(crate) fn has_own_start(&self) -> bool {
        self.has_own_start
    }

    /// Whether it began at the last solution.
    pub(crate) fn is_warm(&self) -> bool {
        self.is_warm
    }

    pub fn iterations(&self) -> usize {
        self.iterations
    }

    pub fn seconds(&self) -> f64 {
        self.began.elapsed().as_secs_f64()
    }

    pub(crate) fn known_steps(&mut self) -> &mut KnownSteps {
        &mut self.work.steps
    }

    /// Runs `work` with a copy of the iterate to return to.
    pub(crate) fn with_saved_point<T>(&mut self, work: impl FnOnce(&mut Self, &[f64]) -> T) -> T {
        let mut saved = std::mem::take(&mut self.work.saved_point);
        saved.clear();
        saved.extend_from_slice(self.x());
        let done = work(self, &saved);
        self.work.saved_point = saved;
        done
    }

    pub fn move_to(&mut self, x: &[f64]) {
        self.work.iterate.move_to(x);
    }

    /// Makes the point of an anchored section the iterate, and leaves the old section in its place.
    #[inline]
    pub(crate) fn advance_to(&mut self, section: &mut Section) {
        self.work.iterate.advance_to(section);
    }

    /// Makes a trial point the iterate: x, followed by its auxiliary variables and multipliers if it has them.
    pub(crate) fn visit(&mut self, z: &[f64], force: &[f64]) {
        let (x, dual) = z.split_at(force.len());
        let iterate = &mut self.work.iterate;
        iterate.move_to(x);
        iterate.set_force(force);
        iterate.set_dual((!dual.is_empty()).then(|| dual.iter().copied()));
        iterate.set_trial(true);
    }

    /// Marks the iterate as a point that a method only passed through.
    pub(crate) fn mark_as_trial(&mut self) {
        self.work.iterate.set_trial(true);
    }

    pub fn is_trial(&self) -> bool {
        self.work.iterate.is_trial()
    }

    pub fn set_dual(&mut self, dual: Option<Vec<f64>>) {
        self.work.iterate.set_dual(dual);
    }

    pub fn anchor(&mut self) -> Result<()> {
        self.work.iterate.anchor(self.problem, self.cx)
    }

    pub fn find_force(&mut self) -> Result<()> {
        let Workspace { iterate, subproblems, first_point, .. } = &mut *self.work;
        if iterate.force().is_none() {
            iterate.find_force(self.problem, self.cx)?;
            subproblems.is_nonsmooth |= iterate.section().values.is_some();
            first_point.note_point(self.problem, iterate.candidate());
        }
        Ok(())
    }

    /// The Jacobian at the iterate, whose force must be known.
    pub(crate) fn jacobian(&mut self) -> Result<Jacobian> {
        let at = self.work.iterate.candidate();
        self.work.linearizer.jacobian(self.problem, at.x, at.force, self.cx)
    }

    /// The same, unless it would take differences.
    pub fn known_jacobian(&mut self) -> Result<Option<Jacobian>> {
        let at = self.work.iterate.candidate();
        self.work.linearizer.known(self.problem, at.x, at.force, self.cx)
    }

    pub(crate) fn jacobian_at(&mut self, x: &[f64], force: &[f64]) -> Result<Jacobian> {
        self.work.linearizer.jacobian(self.problem, x, force, self.cx)
    }

    /// The next Jacobian that is known only by its products (JVPs) gets a new estimate of its diagonal.
    pub(crate) fn forget_diagonal(&mut self) {
        self.work.linearizer.forget_diagonal();
    }

    pub fn subproblems(&self) -> &Subproblems {
        &self.work.subproblems
    }

    /// Whether the sections have shown kinks that no structured term explains.
    pub(crate) fn has_met_kinks(&self) -> bool {
        self.work.has_met_kinks()
    }

    /// Treats the sections as having kinks or as smooth, from now on.
    pub fn assume_kinks(&mut self, has_kinks: bool) {
        if std::mem::replace(&mut self.work.subproblems.is_nonsmooth, has_kinks) != has_kinks {
            self.work.iterate.verdict = None;
        }
    }

    pub fn project(&mut self, point: &[f64], out: &mut [f64]) -> Result<()> {
        self.work.subproblems.project(self.problem, point, out, self.cx.watch)
    }

    /// The prox of K and of the terms that are no black boxes.
    pub fn backward(&mut self, point: &[f64], rho: f64, out: &mut [f64]) -> Result<()> {
        self.work.subproblems.backward(self.problem, point, rho, out, self.cx.watch)
    }

    /// Solves the subproblem for `section`, or for the iterate's, with the iterate as its centre.
    #[inline]
    pub(crate) fn prox(&mut self, section: Option<&Section>, rho: f64, out: &mut [f64]) -> Result<()> {
        let Workspace { subproblems, iterate, .. } = &mut *self.work;
        subproblems.prox(self.problem, section.unwrap_or(iterate.section()), iterate.x(), rho, out, self.cx)
    }

    pub fn prox_around(
        &mut self,
        section: &Section,
        center: &[f64],
        rho: f64,
        out: &mut [f64],
    ) -> Result<()> {
        self.work.subproblems.prox(self.problem, section, center, rho, out, self.cx)
    }

    /// Remembers an undefined value for the final message, and turns it into `None`.
    #[inline]
    pub(crate) fn back_off<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error @ Error::Undefined { .. }) => {
                self.undefined = Some(error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    pub(crate) fn has_met_undefined(&self) -> bool {
        self.undefined.is_some()
    }

    /// The last undefined value that a method backed off from.
    pub fn take_undefined(&mut self) -> Option<Error> {
        self.undefined.take()
    }

    /// Fails if K can be proved empty.
    pub(crate) fn examine_set(&mut self) -> Result<()> {
        let is_due = !std::mem::replace(&mut self.is_set_examined, true);
        if is_due { require_feasible(&self.problem.region, self.cx.watch) } else { Ok(()) }
    }

    /// Ends the run with a certificate that there is no solution. If K is empty, the status must be `infeasible`
    /// instead, so a point of K is looked for first.
    pub(crate) fn end_without_solution(&mut self, ray: Vec<f64>) -> Result<()> {
        self.work.iterate.move_by(|x| x.fill(0.0));
        self.is_entered = false;
        self.ray = Some(ray);
        self.enter()?;
        if self.judge()?.excess > 1.0 {
            self.examine_set()?;
        }
        Err(Error::halt(Status::NoSolution))
    }

    pub fn ray(&self) -> Option<&[f64]> {
        self.ray.as_deref()
    }

    pub fn take_ray(&mut self) -> Option<Vec<f64>> {
        self.ray.take()
    }

    /// Fails if no further iteration is allowed.
    pub(crate) fn check_limit(&self) -> Result<()> {
        if self.iterations < self.options.max_iter { Ok(()) } else { Err(Error::halt(Status::MaxIter)) }
    }
}
