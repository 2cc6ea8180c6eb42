//! A point to be judged, and the verdict on it.
//!
//! ```text
//! solved  ⇔  residual ≤ tol  and  excess ≤ 1
//!
//! residual = the largest relative error that any rule has found
//! excess   = the largest relative violation of a constraint, over 1e-10 (over 1e-9 for a cone)
//! ```
//!
//! The second test does not depend on `tol`, so that a loose tolerance never admits a point that is plainly outside K.

use equipoise_problem::precision::FEASIBILITY_TOL;

/// The largest [imbalance](equipoise_problem::Problem::imbalance) of the cones that the verdict ignores. Beyond it,
/// errors are magnified in proportion.
pub const BALANCED: f64 = 1e2;

/// A point to be judged, with the operator's value there.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    /// The caller must keep it within the bounds. The verdict does not test those again.
    pub x: &'a [f64],
    pub force: &'a [f64],
    /// The auxiliary variables and then the multipliers of the lifted problem, if the caller has them.
    pub dual: Option<&'a [f64]>,
    /// For a function, where the run began. A point from elsewhere has none.
    pub origin: Option<Origin<'a>>,
    /// A condition whose absolute error is at most this is met.
    pub atol: f64,
}

/// The point at which a run began, and what has happened since. The verdict on a model's tape ignores it.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub x: &'a [f64],
    pub force: &'a [f64],
    /// The factor by which x has grown since.
    pub growth: f64,
    /// Whether the direct attempt has failed, as it must if there is no solution.
    pub after_fallback: bool,
}

/// The condition of the problem in which an error was found.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    /// The stationarity condition of this variable.
    Force(usize),
    /// A row of the lifted region. The inequalities are counted first, then the equations, then the conic rows.
    Row(usize),
    /// A player who gains by deviating.
    Player(usize),
    /// A player whose loss is undefined.
    Loss(usize),
    Unknown,
}

/// The rule that has found a point's residual.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reason {
    /// The error is relative to the terms of its own condition.
    BackwardError,
    /// Large terms cancel, so the error is relative to the constants that remain.
    Runaway,
    /// A large multiplier magnifies the violation of its row.
    DualityGap,
    /// A force is zero only because it has faded below the precision of its values.
    Faded,
    /// A player gains by a small move, or its loss is undefined.
    Player,
}

#[derive(Debug, Clone)]
pub struct Verdict {
    /// The largest relative error of a condition, the condition that has it, and the rule that has found it.
    pub residual: f64,
    pub worst: Place,
    pub reason: Reason,
    /// The largest entry of the natural residual, in the problem's own units. `None` without multipliers.
    pub error: Option<f64>,
    /// The largest violation of a constraint, as a multiple of what a solved point may have.
    pub excess: f64,
    /// The most violated constraint, cones aside.
    pub most_violated: Place,
    /// Whether the function's values, or its finite differences, are too coarse for further steps to help.
    pub lacks_precision: bool,
    /// A point y of K with f(x, y) < 0. It refutes x, although the first-order conditions may hold there.
    pub better_point: Option<Vec<f64>>,
}

impl Verdict {
    /// The verdict before any error has been recorded.
    pub(crate) const NO_ERRORS: Self = Self::with_residual(0.0);
    /// The verdict on a point that can't be judged, as where the operator is undefined.
    pub const UNKNOWN: Self = Self::with_residual(f64::INFINITY);

    const fn with_residual(residual: f64) -> Self {
        Self {
            residual,
            worst: Place::Unknown,
            reason: Reason::BackwardError,
            error: None,
            excess: 0.0,
            most_violated: Place::Unknown,
            lacks_precision: false,
            better_point: None,
        }
    }

    /// The one test that grants `solved`.
    pub fn is_solution(&self, tol: f64) -> bool {
        self.residual <= tol && self.excess <= 1.0
    }

    /// Applies the feasibility tolerance to a model's constraint whose multiplier is the variable `unknown`, and whose
    /// `slack` is that variable's force. A multiplier whose `lower` bound is negative belongs to an equation, which is
    /// violated on both sides.
    pub(crate) fn record_constraint(&mut self, slack: f64, lower: f64, error: f64, unknown: usize) {
        if slack < 0.0 || lower < 0.0 {
            self.record_infeasibility(error, Place::Force(unknown));
        }
    }

    /// Raises `excess` to cover a constraint with this relative violation.
    #[inline]
    pub(crate) fn record_infeasibility(&mut self, error: f64, place: Place) {
        if error / FEASIBILITY_TOL > self.excess {
            self.excess = error / FEASIBILITY_TOL;
            self.most_violated = place;
        }
    }

    /// Raises `residual` to cover a condition with this backward error.
    #[inline]
    pub(crate) fn record_error(&mut self, error: f64, place: Place) {
        self.record(Reason::BackwardError, error, place);
    }

    /// The same for any rule. NaN counts as infinite. A rule that refuses a point outright records an error of one.
    #[inline]
    pub(crate) fn record(&mut self, reason: Reason, error: f64, place: Place) {
        if error > self.residual || error.is_nan() {
            self.residual = if error.is_nan() { f64::INFINITY } else { error };
            self.worst = place;
            self.reason = reason;
        }
    }
}

/// rel(error, size) = error / max(size, error). It is zero if the error is not positive, even if the size is zero.
#[inline(always)]
pub(crate) fn relative(error: f64, size: f64) -> f64 {
    if error <= 0.0 { 0.0 } else { error / if size > error { size } else { error } }
}
