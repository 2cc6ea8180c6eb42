//! A problem that is set up once and solved many times.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use equipoise_linalg::vector::max_abs;
use equipoise_methods::{Run, Workspace};
use equipoise_problem::bifunction::Bifunction;
use equipoise_problem::error::attempt;
use equipoise_problem::set::Region;
use equipoise_problem::{Change, Error, Options, Outcome, Problem, Result, Status, Watch, check};

use crate::advice;
use crate::sensitivity::Linearized;

pub struct Solver {
    pub(crate) problem: Problem,
    pub(crate) options: Options,
    pub(crate) work: Workspace,
    /// Where the next solve starts. It is empty until a solve or [`Self::set_start`] has given one.
    start: Vec<f64>,
    has_own_start: bool,
    /// Whether `start` solves the present data.
    pub(crate) is_solved: bool,
    pub(crate) linearized: Option<Box<Linearized>>,
}

impl Solver {
    pub fn new(f: Bifunction, region: Arc<Region>, options: Options) -> Result<Self> {
        options.validate()?;
        Ok(Self::of(Problem::new(f, region)?, options))
    }

    pub(crate) fn of(problem: Problem, options: Options) -> Self {
        let work = Workspace::new(&problem, &options);
        Self {
            problem,
            options,
            work,
            start: Vec::new(),
            has_own_start: false,
            is_solved: false,
            linearized: None,
        }
    }

    pub fn bifunction(&self) -> &Bifunction {
        &self.problem.f
    }

    pub fn region(&self) -> &Region {
        &self.problem.region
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
        (self.start, self.has_own_start, self.is_solved) = (start.to_vec(), true, is_solved);
        (self.work.rho, self.work.is_engine_current, self.linearized) = (None, false, None);
        Ok(())
    }

    /// Changes the data, and the bifunction if one is given. A refused update changes nothing.
    pub fn update(&mut self, f: Option<Bifunction>, change: Change) -> Result<()> {
        if let Some(f) = f {
            let mut problem = Problem::new(f, self.problem.region.clone())?;
            problem.apply(change, false)?;
            self.adopt(problem);
        } else {
            self.problem.apply(change, false)?;
        }
        (self.is_solved, self.linearized) = (false, None);
        Ok(())
    }

    /// Takes a problem whose matrices are new. They need new factors, but the old active set is still a good guess.
    fn adopt(&mut self, problem: Problem) {
        let mut work = Workspace::new(&problem, &self.options);
        if let Some(old) = self.work.affine.take().filter(|_| problem.is_affine()) {
            work.affine = equipoise_methods::Kept::after(*old, &problem).ok();
        }
        if Arc::ptr_eq(&problem.region, &self.problem.region) && problem.f.terms.is_empty() {
            work.linearization = self.work.linearization.take();
            work.differenced = self.work.differenced.take().filter(|_| !problem.has_cheap_jacobian());
        }
        (self.problem, self.work) = (problem, work);
    }

    /// Takes another bifunction or set, where given. With `keeps_rows`, the set differs only in its limits.
    pub(crate) fn replace(
        &mut self,
        f: Option<Bifunction>,
        region: Option<Arc<Region>>,
        keeps_rows: bool,
    ) -> Result<()> {
        if f.is_some() || !keeps_rows {
            let (f, region) = (
                f.unwrap_or_else(|| self.problem.f.clone()),
                region.unwrap_or_else(|| self.problem.region.clone()),
            );
            self.adopt(Problem::new(f, region)?);
        } else if let Some(region) = region {
            self.problem.set_region(region);
        }
        Ok(())
    }

    /// Whether solving calls a user's function.
    pub fn calls_users(&self) -> bool {
        self.problem.f.has_callables() || self.problem.region.has_callables() || self.options.has_callables()
    }

    /// Solves from `start`, or else from the last solution. Failures of the method are statuses, not errors.
    pub fn solve(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Outcome> {
        if let Some(start) = start {
            self.set_start(start, false)?;
        }
        let deadline = self.options.deadline();
        watch.deadline.set(deadline.or(watch.outer_deadline));
        watch.evaluations.set(0);
        (self.is_solved, self.linearized) = (false, None);

        let work = &mut self.work;
        if self.start.is_empty() {
            work.here.point.fill(0.0)
        } else {
            work.here.point.copy_from_slice(&self.start)
        }
        work.is_engine_current = false;
        work.scale.read(&self.problem, &work.here.point);
        let cx = self.problem.context(watch, work.scale.length);
        let mut run = Run::new(&self.problem, &self.options, work, cx);
        run.has_own_start = std::mem::take(&mut self.has_own_start);
        let ending = if deadline.is_some() { watch.look() } else { Ok(()) }
            .and_then(|()| equipoise_methods::solve(&mut run));
        let (status, message) = conclude(&mut run, ending)?;
        let caveat = if status == Status::Solved { fixed_point_caveat(&mut run)? } else { None };
        let outcome = Outcome {
            caveat,
            settings: (self.options.method, self.options.tol),
            x: run.x().to_vec(),
            status,
            message,
            residual: run.verdict.as_ref().map_or(f64::INFINITY, |verdict| verdict.residual),
            iterations: run.iterations,
            evaluations: watch.evaluations.get(),
            multipliers: run.multipliers(),
            history: run.history,
            ray: run.ray.filter(|_| status == Status::NoSolution),
            solve_time: run.began.elapsed().as_secs_f64(),
        };
        self.is_solved = status == Status::Solved;
        if matches!(status, Status::Solved | Status::MaxIter | Status::TimeLimit | Status::Stopped) {
            self.start.clone_from(&outcome.x);
        } else {
            self.work.rho = None;
        }
        Ok(outcome)
    }
}

/// The solution of a fixed-point problem on the boundary of K need not be a fixed point.
fn fixed_point_caveat(run: &mut Run) -> Result<Option<&'static str>> {
    const MOVED: &str = "x solves the equilibrium problem, but T(x) ≠ x, because T leaves K there: x is the point of K \
                         nearest to T(x). For a fixed point, T must map K into K";
    if !run.problem.f.kernel.is_fixed_point() || !run.problem.f.terms.is_empty() {
        return Ok(None);
    }
    run.cx.watch.deadline.set(None);
    run.find_force()?;
    let (size, share) = (max_abs(&run.work.force), run.options.tol.sqrt());
    let margin = share * (max_abs(run.x()) + size).max(share * run.cx.length);
    if size <= margin {
        return Ok(None);
    }
    run.anchor()?;
    let is_moved = run
        .work
        .here
        .values
        .as_ref()
        .map_or(Ok(true), |values| values.is_away_from_zero(margin, run.cx.watch))?;
    Ok(is_moved.then_some(MOVED))
}

/// Time beyond the limit in which a run that is out of time may still judge its point.
const GRACE: Duration = Duration::from_millis(100);

/// The status and the message. However the run ended, this is the one place where it becomes `solved`.
fn conclude(run: &mut Run, ending: Result<()>) -> Result<(Status, Cow<'static, str>)> {
    let failure = ending.err();
    let status = match failure {
        None | Some(Error::Undefined { .. }) => Status::Stalled,
        Some(Error::Halt(status, _)) => status,
        Some(error) => return Err(error),
    };
    if !run.is_entered && run.verdict.is_none() {
        run.problem.region.clip(&mut run.work.here.point);
    }
    if let Some(history) = run.history.as_mut().filter(|history| history.x.is_empty()) {
        history.x.clone_from(&run.work.here.point);
    }
    if status == Status::Infeasible {
        run.verdict = None;
    } else if run.verdict.is_none() {
        let deadline = &run.cx.watch.deadline;
        deadline.set(deadline.get().map(|deadline| deadline.max(Instant::now() + GRACE)));
        match attempt(run.judge()) {
            Err(proof @ Error::Halt(Status::Infeasible, _)) => return conclude(run, Err(proof)),
            Ok(_) | Err(Error::Halt(..)) => {}
            Err(error) => return Err(error),
        }
    }
    let is_withheld =
        run.is_unsettled || !matches!(status, Status::MaxIter | Status::TimeLimit | Status::Stalled);
    if run.is_solved() && !is_withheld {
        return Ok((Status::Solved, Status::Solved.meaning().into()));
    }
    let failure = failure.unwrap_or(Error::halt(status));
    let context = advice::Ending {
        failure: &failure,
        undefined: run.undefined.as_ref(),
        verdict: run.verdict.as_ref(),
    };
    Ok((status, advice::message(run.problem, run.options, status, context).into()))
}
