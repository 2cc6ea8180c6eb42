//! What `solved`, `infeasible` and `no_solution` rest on. It knows no method.
//!
//! [`Judge::verdict`] is a function of the problem, the point and its multipliers. The judge itself holds
//! only room to work in, and what it has derived from the problem's structure.

mod cancellation;
mod conditions;
mod definition;
mod fading;
mod groups;
mod probes;
pub(crate) mod proof;
mod proximal;

use equipoise_linalg::vector::{all_finite, larger, max_abs};

use self::conditions::Conditions;
use self::probes::Probes;
use crate::error::attempt;
use crate::problem::Problem;
use crate::subproblem::Subproblems;
use crate::{Context, Multipliers, Result};

/// The share of a sum's terms that rounding may leave in it, with room for sums of thousands of terms.
pub(crate) const ROUNDING: f64 = 64.0 * f64::EPSILON;
/// A cone whose terms exceed the deciding ones by more than this has its errors magnified accordingly.
pub(crate) const BALANCED: f64 = 1e2;
pub(crate) use cancellation::RUNAWAY;
/// A solved point meets each row to this share of the row's terms, whatever the tolerance.
const FEASIBLE: f64 = 1e-10;

/// A point within the bounds, with the operator there.
#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub x: &'a [f64],
    pub force: &'a [f64],
    /// The auxiliary variables and then the multipliers of [`Problem::lifted`], if the caller has them.
    pub dual: Option<&'a [f64]>,
}

/// A condition of the problem.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Place {
    /// The balance of the forces on a variable.
    Force(usize),
    /// A row of the lifted region, counted through all three blocks.
    Row(usize),
    /// A player who gains by deviating.
    Player(usize),
    Unknown,
}

/// Why a point's residual can't be trusted to fall by further steps.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Obstacle {
    /// The function's values are too coarse.
    Precision,
    /// A force is zero only because it has faded below the precision of its values.
    Underflow,
}

#[derive(Debug, Clone)]
pub(crate) struct Verdict {
    /// The largest relative error of a condition, and that condition.
    pub residual: f64,
    pub worst: Place,
    /// The largest violation of a row, as a multiple of what a solved point may have.
    pub excess: f64,
    pub obstacle: Option<Obstacle>,
    /// A point y of K with f(x, y) < 0, found although the slopes at x looked right.
    pub objection: Option<Vec<f64>>,
}

impl Verdict {
    const FLAWLESS: Self =
        Self { residual: 0.0, worst: Place::Unknown, excess: 0.0, obstacle: None, objection: None };
    pub const UNKNOWN: Self =
        Self { residual: f64::INFINITY, worst: Place::Unknown, excess: 0.0, obstacle: None, objection: None };

    /// The one test that grants `solved`.
    pub fn is_solution(&self, tol: f64) -> bool {
        self.residual <= tol && self.excess <= 1.0
    }

    /// Takes the error of one more condition. NaN counts as infinite.
    #[inline]
    fn note(&mut self, error: f64, place: Place) {
        if error > self.residual || error.is_nan() {
            (self.residual, self.worst) = (if error.is_nan() { f64::INFINITY } else { error }, place);
        }
    }
}

/// `error` as a share of `size`. No error is none even beside no size.
#[inline(always)]
fn share(error: f64, size: f64) -> f64 {
    if error <= 0.0 { 0.0 } else { error / if size > error { size } else { error } }
}

/// A force that nothing holds, the error that it may hide, and the size of its terms.
#[derive(Clone, Copy)]
struct Uncertainty {
    index: usize,
    error: f64,
    size: f64,
}

impl Uncertainty {
    fn new(index: usize, violation: f64, size: f64) -> Self {
        Self { index, error: larger(violation, f64::EPSILON * size), size }
    }
}

pub(crate) struct Judge {
    conditions: Conditions,
    probes: Probes,
    has_multipliers: bool,
    /// Those of a function, if the last verdict rested on a projection.
    projected: Vec<Uncertainty>,
}

impl Judge {
    pub fn new(problem: &Problem) -> Self {
        let (conditions, probes) = (Conditions::new(problem), Probes::default());
        Self { conditions, probes, has_multipliers: false, projected: Vec::new() }
    }

    /// Judges a point. Given `tol`, the work ends as soon as it is plain on which side the residual lies.
    pub fn verdict(
        &mut self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        tol: Option<f64>,
        cx: Context,
    ) -> Result<Verdict> {
        self.has_multipliers = false;
        self.projected.clear();
        if !(all_finite(at.x) && all_finite(at.force)) {
            return Ok(Verdict::UNKNOWN);
        }
        let cx = Context { length: max_abs(at.x), ..cx };
        let judged = self.weigh(problem, subproblems, at, tol, cx);
        Ok(attempt(judged)?.unwrap_or(Verdict::UNKNOWN))
    }

    fn weigh(
        &mut self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        tol: Option<f64>,
        cx: Context,
    ) -> Result<Verdict> {
        let is_passing = |verdict: &Verdict| tol.is_some_and(|tol| verdict.is_solution(tol));
        let mut verdict = if problem.has_multipliers() || (at.dual.is_some() && !problem.is_shaped()) {
            self.has_multipliers = problem.has_multipliers();
            self.conditions.weigh(problem, &mut self.probes, at, tol, cx)?
        } else {
            proximal::by_projection(problem, subproblems, self, at, tol, cx)?
        };
        let Self { conditions, probes, projected, .. } = self;
        if subproblems.is_nonsmooth && !is_passing(&verdict) {
            let by_section = proximal::by_section(problem, subproblems, probes, at, cx)?;
            if by_section.residual < verdict.residual {
                (verdict, self.has_multipliers) = (by_section, false);
                projected.clear();
            }
        }
        if tol.is_none() || is_passing(&verdict) {
            let sizes = probes.sizes_or(&conditions.sizes);
            definition::object(problem, subproblems, (at, sizes), &mut verdict, cx)?;
            let gradient = if self.has_multipliers { conditions.values() } else { at.force };
            if verdict.residual < 1.0
                && let Some(found) = problem.f.kernel.objection(&problem.region, (at.x, gradient), cx)?
            {
                verdict.note(1.0, Place::Player(found.player));
                verdict.objection = Some(found.point);
            }
        }
        Ok(verdict)
    }

    /// The size of the terms in each force of a function, at the last point. Empty for matrix data.
    pub fn probed_sizes(&self) -> &[f64] {
        self.probes.sizes_or(&[])
    }

    /// A force whose terms at the last point are so large that they would hide the value it had at an earlier one,
    /// which was smaller by the factor `growth`. Where only rounding is left, it must be `resolved` to this share.
    pub fn swamped_force(&self, earlier: &[f64], growth: f64, resolved: f64) -> Option<usize> {
        let forces = self.conditions.uncertainties(if self.has_multipliers { earlier.len() } else { 0 });
        forces
            .chain(self.projected.iter().copied())
            .find(|&Uncertainty { index: i, error, size }| {
                error > earlier[i].abs() * if error > ROUNDING * size { 0.1 * RUNAWAY } else { resolved }
                    && earlier[i].abs() * growth > ROUNDING * size
            })
            .map(|force| force.index)
    }

    /// A force whose error at the last point is neither rounding, nor far below the value that it had at an earlier one.
    pub fn unreduced_force(&self, earlier: &[f64], tol: f64) -> Option<usize> {
        let mut forces = self.conditions.uncertainties(if self.has_multipliers { earlier.len() } else { 0 });
        let fall = (0.1 * RUNAWAY).max(100.0 * tol);
        forces
            .find(|&Uncertainty { index: i, error, size }| {
                error > ROUNDING * size && earlier[i] != 0.0 && error > fall * earlier[i].abs()
            })
            .map(|force| force.index)
    }

    /// Whether K may be empty although the last point meets its rows.
    pub fn may_hide_conflict(&self, problem: &Problem) -> bool {
        self.has_multipliers && self.conditions.may_hide_conflict(&problem.region)
    }

    /// Writes the multipliers behind the last verdict. False if it rested on none.
    pub fn multipliers(&self, problem: &Problem, x: &[f64], out: &mut Multipliers) -> bool {
        if self.has_multipliers {
            self.conditions.report(&problem.region, x, out);
        }
        self.has_multipliers
    }
}
