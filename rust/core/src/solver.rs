//! A problem that is set up once and solved many times.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::bifunction::Bifunction;
use crate::complementarity::Engine;
use crate::error::attempt;
use crate::method::{self, Run, Workspace};
use crate::problem::{Change, Problem};
use crate::set::Region;
use crate::{Error, Options, Outcome, Result, Status, Watch, check};

pub struct Solver {
    pub(crate) problem: Problem,
    pub(crate) options: Options,
    pub(crate) work: Workspace,
    /// Where the next solve starts. It is empty until a solve or [`Self::set_start`] has given one.
    start: Vec<f64>,
    has_own_start: bool,
    /// Whether `start` solves the present data.
    pub(crate) is_solved: bool,
    pub(crate) linearized: Option<Box<Engine>>,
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
        self.work.judge.units.restart(start);
        self.work.rho = None;
        Ok(())
    }

    /// Changes the data, and the bifunction if one is given. A refused update changes nothing.
    pub fn update(&mut self, f: Option<Bifunction>, change: Change) -> Result<()> {
        if let Some(f) = f {
            let mut problem = Problem::new(f, self.problem.region.clone())?;
            problem.apply(change, false)?;
            let mut work = Workspace::new(&problem, &self.options);
            work.judge.units.restart(&self.start);
            if let Some(old) = self.work.affine.take().filter(|_| problem.is_affine()) {
                // The new matrix needs new factors, but the old active set is still a good guess.
                work.affine = method::Kept::after(*old, &problem).ok();
            }
            (self.problem, self.work) = (problem, work);
        } else {
            self.problem.apply(change, false)?;
        }
        (self.is_solved, self.linearized) = (false, None);
        Ok(())
    }

    /// Solves from `start`, or else from the last solution. Failures of the method are statuses, not errors.
    pub fn solve(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Outcome> {
        let began = Instant::now();
        if let Some(start) = start {
            self.set_start(start, false)?;
        }
        let limit = self.options.time_limit.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        watch.deadline.set(limit.and_then(|limit| began.checked_add(limit)));
        watch.evaluations.set(0);
        (self.is_solved, self.linearized) = (false, None);

        let work = &mut self.work;
        if self.start.is_empty() {
            work.here.point.fill(0.0)
        } else {
            work.here.point.copy_from_slice(&self.start)
        }
        work.judge.units.read(&self.problem);
        let cx = self.problem.context(watch, work.judge.units.length);
        let mut run = Run::new(&self.problem, &self.options, work, cx);
        run.has_own_start = std::mem::take(&mut self.has_own_start);
        let ending =
            if limit.is_some() { watch.look() } else { Ok(()) }.and_then(|()| method::solve(&mut run));
        let (status, message) = match ending {
            Ok(()) => (Status::Solved, Cow::Borrowed(Status::Solved.advice())),
            Err(error) => conclude(&mut run, error)?,
        };
        let outcome = Outcome {
            x: run.x().to_vec(),
            status,
            message,
            residual: run.residual.unwrap_or(f64::INFINITY),
            iterations: run.iterations,
            evaluations: watch.evaluations.get(),
            multipliers: run
                .multipliers
                .filter(|found| found.values.last().is_some_and(|last| !last.is_nan())),
            history: run.history,
            ray: run.ray.filter(|_| status == Status::NoSolution),
            solve_time: began.elapsed().as_secs_f64(),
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

/// The status and message of a run that ended early. Its last point is judged if that can be done.
fn conclude(run: &mut Run, error: Error) -> Result<(Status, Cow<'static, str>)> {
    let (status, mut message) = match &error {
        Error::Halt(status, _) => (*status, error.to_string()),
        Error::Undefined { .. } => (
            Status::Stalled,
            format!("{error}, and no nearby point helped; give an x0 and bounds where it is defined"),
        ),
        _ => return Err(error),
    };
    if let Some(undefined) =
        run.undefined.take().filter(|_| matches!(error, Error::Halt(Status::Stalled | Status::MaxIter, _)))
    {
        message = format!("{message}; on the way, {undefined}");
    }
    if !run.is_entered {
        run.problem.region.clip(&mut run.work.here.point);
    }
    if let Some(history) = run.history.as_mut().filter(|history| history.x.is_empty()) {
        history.x.clone_from(&run.work.here.point);
    }
    if status == Status::Infeasible {
        (run.residual, run.multipliers) = (None, None);
        return Ok((status, message.into()));
    }
    // A short grace lets a run that is out of time still report a residual.
    let watch = run.cx.watch;
    watch
        .deadline
        .set(watch.deadline.get().map(|deadline| deadline.max(Instant::now() + Duration::from_millis(50))));
    match attempt(run.judge()) {
        Ok(_) | Err(Error::Halt(..)) => {}
        Err(error) => return Err(error),
    }
    if run.is_solved() && matches!(status, Status::MaxIter | Status::TimeLimit | Status::Stalled) {
        return Ok((Status::Solved, Status::Solved.advice().into()));
    }
    Ok((status, message.into()))
}
