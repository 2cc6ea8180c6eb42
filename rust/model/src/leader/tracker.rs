//! What the many descents of one MPEC solve share: the iteration count, its limit, the history and the callback.

use std::time::Instant;

use equipoise_problem::outcome::append;
use equipoise_problem::{Error, History, IterationReport, Options, Outcome, Result, Status, Watch};

pub(super) struct Tracker<'a> {
    pub options: &'a Options,
    pub watch: &'a Watch,
    pub stage: &'static str,
    pub iterations: usize,
    /// The followers' unknowns at the last step.
    pub x: Vec<f64>,
    began: Instant,
    history: Option<Box<History>>,
}

impl<'a> Tracker<'a> {
    pub fn new(options: &'a Options, watch: &'a Watch, x: Vec<f64>) -> Self {
        let history = options.history.then(|| Box::new(History { x: x.clone(), ..History::default() }));
        Self { options, watch, stage: "start", iterations: 0, x, began: Instant::now(), history }
    }

    /// Goes on from a solve of the followers alone.
    pub fn follow_on(&mut self, outcome: &Outcome) {
        self.iterations = outcome.iterations;
        self.x.clone_from(&outcome.x);
        self.history.clone_from(&outcome.history);
    }

    /// A descent's own error stands for the residual, which only a point on a branch has.
    pub fn step(&mut self, x: &[f64], error: f64) -> Result<()> {
        if self.iterations >= self.options.max_iter {
            return Err(Error::halt(Status::MaxIter));
        }
        self.iterations += 1;
        self.x.iter_mut().zip(x).for_each(|(own, new)| *own = *new);
        let seconds = self.began.elapsed().as_secs_f64();
        let residual = error.min(1.0);
        if let Some(history) = &mut self.history {
            append(&mut history.x, &self.x)?;
            append(&mut history.y, &self.x)?;
            append(&mut history.rho, &[f64::NAN])?;
            append(&mut history.residual, &[residual])?;
            append(&mut history.error, &[error])?;
            append(&mut history.time, &[seconds])?;
            append(&mut history.evaluations, &[self.iterations as f64])?;
        }
        let glimpse = IterationReport {
            iteration: self.iterations,
            x: &self.x,
            residual,
            error,
            seconds,
            stage: self.stage,
        };
        match &self.options.callback {
            Some(callback) if callback(glimpse)? => Err(Error::Cancelled),
            _ => Ok(()),
        }
    }

    pub fn outcome(mut self, status: Status, residual: f64, error: f64, message: String) -> Outcome {
        if let Some(last) = self.history.as_mut().and_then(|history| history.residual.last_mut()) {
            *last = residual;
        }
        Outcome {
            x: self.x,
            status,
            is_cancelled: status == Status::Stopped,
            message: message.into(),
            residual,
            error,
            iterations: self.iterations,
            evaluations: self.iterations,
            solve_time: self.began.elapsed().as_secs_f64(),
            multipliers: None,
            history: self.history,
            ray: None,
            settings: (self.options.method, self.options.tol),
            caveat: None,
        }
    }
}
