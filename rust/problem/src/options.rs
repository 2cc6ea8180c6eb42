//! The options of a solve.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::require;
use crate::function::VectorFn;
use crate::{Result, check};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Method {
    Auto,
    Extragradient,
    LineSearch,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stop {
    Residual,
    /// The paper's rule: ‖x − y‖ ≤ tol, or ‖g‖ ≤ tol.
    Step,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Subsolver {
    Auto,
    Clarabel,
}

/// A number for each iteration k.
#[derive(Clone)]
pub enum Schedule {
    Constant(f64),
    Sequence(Arc<dyn Fn(usize) -> Result<f64> + Send + Sync>),
}

impl Schedule {
    fn at(&self, k: usize) -> Result<f64> {
        match self {
            Self::Constant(value) => Ok(*value),
            Self::Sequence(value) => value(k),
        }
    }
}

/// Algorithm 2's Pₖ.
#[derive(Clone)]
pub enum Projection {
    Cut,
    Plain,
    Custom(VectorFn),
}

/// The end of an iteration.
#[derive(Clone, Copy)]
pub struct IterationReport<'a> {
    pub iteration: usize,
    pub x: &'a [f64],
    pub residual: f64,
    /// The largest error of a condition in the user's units. Unlike the residual, it falls as x nears its bounds.
    pub error: f64,
    pub seconds: f64,
    /// The kind of step that it took.
    pub stage: &'static str,
}

/// Returns whether to stop.
pub type Callback = Arc<dyn Fn(IterationReport) -> Result<bool> + Send + Sync>;

#[derive(Clone)]
pub struct Options {
    pub method: Method,
    pub rho: Option<Schedule>,
    pub tol: f64,
    /// A condition whose absolute error is at most this is met, whatever its relative error.
    pub atol: f64,
    pub stop: Stop,
    pub alpha: f64,
    pub theta: f64,
    pub gamma: Schedule,
    pub projection: Projection,
    pub subsolver: Subsolver,
    pub max_iter: usize,
    /// In seconds.
    pub time_limit: Option<f64>,
    /// The most threads that a solve may use. By default it is as many as the machine gives.
    pub threads: Option<usize>,
    pub history: bool,
    pub callback: Option<Callback>,
    /// The stages and phases that the default method must do without. It is for tests, which show that each is needed.
    pub switched_off: Vec<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            method: Method::Auto,
            rho: None,
            tol: Self::DEFAULT_TOL,
            atol: 0.0,
            stop: Stop::Residual,
            alpha: 0.5,
            theta: 0.5,
            gamma: Schedule::Constant(1.0),
            projection: Projection::Cut,
            subsolver: Subsolver::Auto,
            max_iter: 100_000,
            time_limit: None,
            threads: None,
            history: false,
            callback: None,
            switched_off: Vec::new(),
        }
    }
}

impl Options {
    pub const DEFAULT_TOL: f64 = 1e-8;

    /// When the time is up for work that begins now.
    pub fn deadline(&self) -> Option<Instant> {
        Instant::now().checked_add(Duration::try_from_secs_f64(self.time_limit?).ok()?)
    }

    pub fn validate(&self) -> Result<()> {
        check::positive("tol", self.tol)?;
        require!(
            (0.0..f64::INFINITY).contains(&self.atol),
            "atol must be a finite number, zero or more, not {}",
            self.atol
        );
        for (name, value) in [("alpha", self.alpha), ("theta", self.theta)] {
            require!(value > 0.0 && value < 1.0, "{name} must lie strictly between 0 and 1, not {value}");
        }
        if let Some(Schedule::Constant(_)) = self.rho {
            self.rho_at(0)?;
        }
        if let Schedule::Constant(_) = self.gamma {
            self.gamma_at(0)?;
        }
        require!(self.threads != Some(0), "threads must be at least 1");
        require!(self.time_limit.is_none_or(|limit| limit >= 0.0), "time_limit must be zero or more seconds");
        Ok(())
    }

    /// The step that the user has fixed for this iteration.
    pub fn rho_at(&self, k: usize) -> Result<Option<f64>> {
        let Some(rho) = self.rho.as_ref().map(|rho| rho.at(k)).transpose()? else { return Ok(None) };
        check::positive("rho", rho).map(|()| Some(rho))
    }

    /// Algorithm 2's γₖ.
    pub fn gamma_at(&self, k: usize) -> Result<f64> {
        let gamma = self.gamma.at(k)?;
        require!(gamma > 0.0 && gamma < 2.0, "gamma must lie strictly between 0 and 2, not {gamma}");
        Ok(gamma)
    }

    pub fn allows(&self, stage: &str) -> bool {
        !self.switched_off.iter().any(|name| name == stage)
    }

    /// Whether iterating calls a user's function.
    pub fn has_callables(&self) -> bool {
        self.callback.is_some()
            || matches!(self.rho, Some(Schedule::Sequence(_)))
            || matches!(self.gamma, Schedule::Sequence(_))
            || matches!(self.projection, Projection::Custom(_))
    }

    /// The options for each problem of a batch. The batch owns the threads, and reports no iterates.
    pub fn for_batch_member(&self) -> Self {
        Self { history: false, callback: None, threads: Some(1), ..self.clone() }
    }

    /// The options for a run that goes on after another has taken these iterations and seconds.
    pub fn after(&self, iterations: usize, seconds: f64) -> Self {
        let counting_on = |callback: Callback| -> Callback {
            Arc::new(move |seen| {
                callback(IterationReport {
                    iteration: iterations + seen.iteration,
                    seconds: seconds + seen.seconds,
                    ..seen
                })
            })
        };
        Self {
            max_iter: self.max_iter.saturating_sub(iterations),
            time_limit: self.time_limit.map(|limit| (limit - seconds).max(0.0)),
            callback: self.callback.clone().map(counting_on),
            ..self.clone()
        }
    }

    /// Whether anyone sees the iterates.
    pub fn is_observed(&self) -> bool {
        self.history || self.callback.is_some()
    }
}
