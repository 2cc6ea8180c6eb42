//! The options of a solve.

use std::sync::Arc;

use crate::Result;
use crate::bifunction::VectorFn;
use crate::error::require;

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

/// Algorithm 2's γₖ.
#[derive(Clone)]
pub enum Gamma {
    Constant(f64),
    Sequence(Arc<dyn Fn(usize) -> Result<f64> + Send + Sync>),
}

impl Gamma {
    pub(crate) fn at(&self, k: usize) -> Result<f64> {
        let gamma = match self {
            Self::Constant(gamma) => *gamma,
            Self::Sequence(gamma) => gamma(k)?,
        };
        require!(gamma > 0.0 && gamma < 2.0, "gamma must lie strictly between 0 and 2, not {gamma}");
        Ok(gamma)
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
pub struct Glimpse<'a> {
    pub iteration: usize,
    pub x: &'a [f64],
    pub residual: f64,
    /// The kind of step that it took.
    pub stage: &'static str,
}

/// Returns whether to stop.
pub type Callback = Arc<dyn Fn(Glimpse) -> Result<bool> + Send + Sync>;

#[derive(Clone)]
pub struct Options {
    pub method: Method,
    pub rho: Option<f64>,
    pub tol: f64,
    pub stop: Stop,
    pub alpha: f64,
    pub theta: f64,
    pub gamma: Gamma,
    pub projection: Projection,
    pub subsolver: Subsolver,
    pub max_iter: usize,
    /// In seconds.
    pub time_limit: Option<f64>,
    pub history: bool,
    pub callback: Option<Callback>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            method: Method::Auto,
            rho: None,
            tol: 1e-8,
            stop: Stop::Residual,
            alpha: 0.5,
            theta: 0.5,
            gamma: Gamma::Constant(1.0),
            projection: Projection::Cut,
            subsolver: Subsolver::Auto,
            max_iter: 100_000,
            time_limit: None,
            history: false,
            callback: None,
        }
    }
}

impl Options {
    pub(crate) fn validate(&self) -> Result<()> {
        for (name, value) in [("rho", self.rho.unwrap_or(1.0)), ("tol", self.tol)] {
            require!(value > 0.0 && value.is_finite(), "{name} must be positive and finite, not {value}");
        }
        for (name, value) in [("alpha", self.alpha), ("theta", self.theta)] {
            require!(value > 0.0 && value < 1.0, "{name} must lie strictly between 0 and 1, not {value}");
        }
        if let Gamma::Constant(_) = self.gamma {
            self.gamma.at(0)?;
        }
        require!(self.time_limit.is_none_or(|limit| limit >= 0.0), "time_limit must be zero or more seconds");
        Ok(())
    }

    /// Whether iterating calls a user's function.
    pub fn has_callables(&self) -> bool {
        self.callback.is_some()
            || matches!(self.gamma, Gamma::Sequence(_))
            || matches!(self.projection, Projection::Custom(_))
    }

    /// Whether anyone sees the iterates.
    pub(crate) fn is_observed(&self) -> bool {
        self.history || self.callback.is_some()
    }
}
