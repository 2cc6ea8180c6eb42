//! A point to be judged, and the verdict on it.

use crate::origin::Origin;

/// A cone whose terms exceed the deciding ones by more than this has its errors magnified accordingly.
pub const BALANCED: f64 = 1e2;
/// A solved point meets each row to this share of the row's terms, whatever the tolerance.
pub(crate) const FEASIBLE: f64 = 1e-10;

/// A point within the bounds, with the operator there.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub x: &'a [f64],
    pub force: &'a [f64],
    /// The auxiliary variables and then the multipliers of [`Problem::lifted`], if the caller has them.
    pub dual: Option<&'a [f64]>,
    /// For a function, where the run began. A point from elsewhere has none.
    pub origin: Option<Origin<'a>>,
}

/// A condition of the problem.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    /// The balance of the forces on a variable.
    Force(usize),
    /// A row of the lifted region, counted through all three blocks.
    Row(usize),
    /// A player who gains by deviating.
    Player(usize),
    /// A player whose loss has no value.
    Loss(usize),
    Unknown,
}

/// Why a point's residual can't be trusted to fall by further steps.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Obstacle {
    /// The function's values are too coarse.
    Precision,
    /// A force is zero only because it has faded below the precision of its values.
    Underflow,
}

#[derive(Debug, Clone)]
pub struct Verdict {
    /// The largest relative error of a condition, and that condition.
    pub residual: f64,
    pub worst: Place,
    /// The largest violation of a row, as a multiple of what a solved point may have.
    pub excess: f64,
    pub most_violated: Place,
    pub obstacle: Option<Obstacle>,
    /// A point y of K with f(x, y) < 0, found although the slopes at x looked right.
    pub objection: Option<Vec<f64>>,
}

impl Verdict {
    pub(crate) const FLAWLESS: Self = Self {
        residual: 0.0,
        worst: Place::Unknown,
        excess: 0.0,
        most_violated: Place::Unknown,
        obstacle: None,
        objection: None,
    };
    pub const UNKNOWN: Self = Self {
        residual: f64::INFINITY,
        worst: Place::Unknown,
        excess: 0.0,
        most_violated: Place::Unknown,
        obstacle: None,
        objection: None,
    };

    /// The one test that grants `solved`.
    pub fn is_solution(&self, tol: f64) -> bool {
        self.residual <= tol && self.excess <= 1.0
    }

    /// Takes a constraint whose multiplier is an unknown, by its slack, that unknown's lower bound, and its error.
    pub(crate) fn note_constraint(&mut self, slack: f64, lower: f64, error: f64, unknown: usize) {
        if slack < 0.0 || lower < 0.0 {
            self.note_violation(error, Place::Force(unknown));
        }
    }

    #[inline]
    pub(crate) fn note_violation(&mut self, error: f64, place: Place) {
        if error / FEASIBLE > self.excess {
            self.excess = error / FEASIBLE;
            self.most_violated = place;
        }
    }

    /// Takes the error of one more condition. NaN counts as infinite.
    #[inline]
    pub(crate) fn note(&mut self, error: f64, place: Place) {
        if error > self.residual || error.is_nan() {
            self.residual = if error.is_nan() { f64::INFINITY } else { error };
            self.worst = place;
        }
    }
}

/// `error` as a share of `size`. No error is none even beside no size.
#[inline(always)]
pub(crate) fn share(error: f64, size: f64) -> f64 {
    if error <= 0.0 { 0.0 } else { error / if size > error { size } else { error } }
}
