//! The end of an iteration, and what the history and the callback see of it.
//!
//! Watching must change nothing. So a point that the run has not judged itself is judged by a second run, with
//! solvers of its own.

use equipoise_problem::outcome::append;
use equipoise_problem::{Error, History, IterationReport, Result, Status};
use equipoise_verdict::Verdict;

use super::{Observer, Run, Workspace};

/// What is reported of a point's accuracy.
#[derive(Clone, Copy)]
struct ReportedErrors {
    residual: f64,
    /// In the problem's units.
    error: f64,
}

/// Turns a failure into `None`, unless it would have ended the watched run too.
fn ignore_local_failure<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Halt(status, _)) if status != Status::TimeLimit => Ok(None),
        Err(Error::Undefined { .. }) => Ok(None),
        other => other.map(Some),
    }
}

impl Run<'_> {
    /// Starts to keep the history and to call the callback, if the options ask for either.
    pub fn observe(&mut self) {
        let history = self.options.history.then(Box::default);
        self.observer = self.options.is_observed().then(|| Box::new(Observer { history, work: None }));
    }

    pub(crate) fn is_observed(&self) -> bool {
        self.observer.is_some()
    }

    /// Names the kind of the steps that follow.
    #[inline]
    pub(crate) fn begin_stage(&mut self, name: &'static str) {
        self.stage = name;
    }

    pub(crate) fn history(&mut self) -> Option<&mut History> {
        self.observer.as_mut()?.history.as_deref_mut()
    }

    /// It begins with the iterate if the run has recorded no start.
    pub fn take_history(&mut self, error: f64) -> Option<Box<History>> {
        let mut history = self.observer.take()?.history?;
        if history.x.is_empty() {
            history.x = self.x().to_vec();
        }
        // The run may have ended on a bound or a zero that the last iterate only came close to.
        if self.is_solved()
            && let (Some(last), Some(verdict)) = (history.residual.last_mut(), self.verdict())
        {
            *last = verdict.residual;
            history.error.pop();
            history.error.push(error);
        }
        Some(history)
    }

    /// Runs `work` on a second run at x, which knows what this one knows and can't disturb it.
    fn in_second_run<T>(
        &self,
        observer: &mut Observer,
        x: &[f64],
        work: impl FnOnce(&mut Run) -> Result<T>,
    ) -> Result<Option<T>> {
        let own = observer.work.get_or_insert_with(|| {
            let mut own = Workspace::new(self.problem, self.options);
            own.scale.read(self.problem, x);
            own
        });
        own.iterate.move_to(x);
        own.first_point.clone_from(&self.work.first_point);
        own.subproblems.is_nonsmooth |= self.has_met_kinks();
        let mut second = Run::resuming(self.problem, self.options, own, self.cx);
        second.is_set_examined = true;
        ignore_local_failure(work(&mut second))
    }

    fn with_observer(&mut self, work: impl FnOnce(&Self, &mut Observer) -> Result<()>) -> Result<()> {
        let Some(mut observer) = self.observer.take() else { return Ok(()) };
        let done = work(self, &mut observer);
        self.observer = Some(observer);
        done
    }

    /// Begins the history with the start, moved into K.
    pub(crate) fn record_start(&mut self) -> Result<()> {
        if self.history().is_none_or(|history| !history.x.is_empty()) {
            return Ok(());
        }
        self.with_observer(|run, observer| {
            let enter = |second: &mut Run| second.enter().map(|()| second.x().to_vec());
            let entered = if run.is_entered { None } else { run.in_second_run(observer, run.x(), enter)? };
            let start = entered.as_deref().unwrap_or(run.x());
            observer.history.iter_mut().try_for_each(|history| append(&mut history.x, start))
        })
    }

    /// Ends an iteration of the paper's methods, which has led to the iterate by way of y.
    #[inline]
    pub(crate) fn record_step(&mut self, y: &[f64], rho: f64) -> Result<()> {
        self.work.first_point.note_step(y);
        self.iterations += 1;
        if self.is_observed() { self.report_iterate(y, rho) } else { Ok(()) }
    }

    /// Ends a second-order iteration, which has tried this point.
    pub(crate) fn record(&mut self, trial: &[f64]) -> Result<()> {
        self.record_step(trial, f64::NAN)
    }

    /// Ends a second-order iteration on an affine problem, whose point has not become the iterate. `z` holds x, and
    /// then the auxiliary variables and multipliers. Only an observer reads it.
    pub(crate) fn record_passing(&mut self, z: &[f64]) -> Result<()> {
        self.iterations += 1;
        self.with_observer(|run, observer| {
            let (x, dual) = z.split_at(run.problem.dim());
            let errors =
                run.errors_in_second_run(observer, x, None, Some(dual).filter(|dual| !dual.is_empty()));
            run.report_iteration(observer, x, x, f64::NAN, errors)
        })
    }

    fn report_iterate(&mut self, y: &[f64], rho: f64) -> Result<()> {
        self.with_observer(|run, observer| {
            let errors = match run.verdict() {
                Some(&Verdict { residual, error: Some(error), .. }) => Ok(ReportedErrors { residual, error }),
                own => {
                    let errors =
                        run.errors_in_second_run(observer, run.x(), run.work.iterate.force(), run.dual());
                    errors.map(|errors| ReportedErrors {
                        residual: own.map_or(errors.residual, |own| own.residual),
                        ..errors
                    })
                }
            };
            run.report_iteration(observer, run.x(), y, rho, errors)
        })
    }

    fn errors_in_second_run(
        &self,
        observer: &mut Observer,
        x: &[f64],
        force: Option<&[f64]>,
        dual: Option<&[f64]>,
    ) -> Result<ReportedErrors> {
        let errors = self.in_second_run(observer, x, |second| {
            if let Some(force) = force {
                second.work.iterate.set_force(force);
            }
            second.work.iterate.set_dual(dual.map(|dual| dual.iter().copied()));
            Ok(ReportedErrors { residual: second.judge()?.residual, error: second.error()? })
        })?;
        Ok(errors.unwrap_or(ReportedErrors { residual: f64::INFINITY, error: f64::INFINITY }))
    }

    /// The history gets its row even if finding the residual has ended the run.
    fn report_iteration(
        &self,
        observer: &mut Observer,
        x: &[f64],
        y: &[f64],
        rho: f64,
        errors: Result<ReportedErrors>,
    ) -> Result<()> {
        if let Some(history) = &mut observer.history {
            append(&mut history.x, x)?;
            append(&mut history.y, y)?;
            append(&mut history.rho, &[rho])?;
            append(&mut history.residual, &[errors.as_ref().map_or(f64::NAN, |errors| errors.residual)])?;
            append(&mut history.error, &[errors.as_ref().map_or(f64::NAN, |errors| errors.error)])?;
            append(&mut history.time, &[self.seconds()])?;
            append(&mut history.evaluations, &[self.cx.watch.evaluations.get() as f64])?;
        }
        let ReportedErrors { residual, error } = errors?;
        let seconds = self.seconds();
        let report =
            IterationReport { iteration: self.iterations, x, residual, error, seconds, stage: self.stage };
        match &self.options.callback {
            Some(callback) if callback(report)? => Err(Error::Cancelled),
            _ => Ok(()),
        }
    }
}
