//! Chooses the rules that apply to a problem, and puts a point through them, the cheap ones first.
//!
//! 1. The first-order error: of the KKT conditions if multipliers describe the solutions, and else of a prox step.
//! 2. Where f has kinks, or a prox of the user's own: the error of the true subproblem.
//! 3. For a nonlinear operator: the rules against faded forces and runaways.
//! 4. The search for a player who gains by a small move.
//! 5. Where large terms could hide that K is empty: a search for a Farkas certificate.
//!
//! Given a tolerance, steps 3 to 5 run only for a point that has passed the first two.

use equipoise_affine::require_feasible;
use equipoise_linalg::vector::{all_finite, max_abs};
use equipoise_problem::bifunction::{Objection, StationaryPoint};
use equipoise_problem::error::attempt;
use equipoise_problem::{Context, Multipliers, Options, Problem, Result};
use equipoise_prox::Subproblems;

use crate::conditions::KktResidual;
use crate::proximal::Measurements;
use crate::runaway::{self, ConditionError, PassedPoint};
use crate::sizes::OperatorSizes;
use crate::verdict::{Candidate, Place, Reason, Verdict};
use crate::{deviations, proximal};

/// A model's subproblem refutes a point by an error of this multiple of the tolerance. Any other needs the tolerance's root.
const EXACT_PROX_MARGIN: f64 = 8.0;

pub struct Judge {
    kkt: KktResidual,
    operator: OperatorSizes,
    /// Whether the last verdict rested on the multipliers of a polyhedron, which `kkt` then holds.
    has_multipliers: bool,
    /// The errors in the conditions of a nonlinear operator, at the last point.
    errors: Vec<ConditionError>,
}

impl Judge {
    pub fn new(problem: &Problem) -> Self {
        Self {
            kkt: KktResidual::new(problem),
            operator: OperatorSizes::default(),
            has_multipliers: false,
            errors: Vec::new(),
        }
    }

    /// Judges a point. Given `tol`, the work ends as soon as it is clear on which side of `tol` the residual lies.
    /// It fails as `infeasible` if K turns out to be empty.
    pub fn verdict(
        &mut self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        tol: Option<f64>,
        cx: Context,
    ) -> Result<Verdict> {
        self.has_multipliers = false;
        self.errors.clear();
        if !(all_finite(at.x) && all_finite(at.force)) {
            return Ok(Verdict::UNKNOWN);
        }
        let cx = Context { length: max_abs(at.x), ..cx };
        let judged = self.apply_rules(problem, subproblems, at, tol, cx);
        Ok(attempt(judged)?.unwrap_or(Verdict::UNKNOWN))
    }

    fn apply_rules(
        &mut self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        tol: Option<f64>,
        cx: Context,
    ) -> Result<Verdict> {
        let is_passing = |verdict: &Verdict| tol.is_some_and(|tol| verdict.is_solution(tol));
        let mut verdict =
            if problem.has_multipliers() || (at.dual.is_some() && !problem.has_curved_projection()) {
                self.has_multipliers =
                    problem.region.is_polyhedral_with_aggregates() && problem.f.terms.is_empty();
                self.kkt.verdict(problem, &mut self.operator, at, tol, cx)?
            } else {
                let measurements = Measurements {
                    kkt: &mut self.kkt,
                    operator: &mut self.operator,
                    force_errors: &mut self.errors,
                };
                proximal::by_projection(problem, subproblems, measurements, at, tol, cx)?
            };

        // The true subproblem can overturn the first-order error either way. It clears a failing point on a kink, where
        // the one subgradient at hand need not be small. And it refutes a passing point beside a kink, whose curvature
        // makes every force seem huge, or where a user's own prox knows of constraints that the subgradient doesn't.
        if subproblems.is_nonsmooth {
            let second = proximal::by_subproblem(problem, subproblems, &mut self.operator.probes, at, cx)?;
            let is_exact = problem.f.kernel.has_subproblem() && problem.f.kernel.is_native();
            let refutes =
                |tol: f64| second.residual > if is_exact { EXACT_PROX_MARGIN * tol } else { tol.sqrt() };
            let is_refuted =
                refutes(tol.unwrap_or(Options::DEFAULT_TOL)) && second.residual > verdict.residual;
            let is_improved = second.residual < verdict.residual && !is_passing(&verdict);
            if is_improved || is_refuted {
                verdict = second;
                self.has_multipliers = false;
                self.errors.clear();
            }
        }
        // The finite differences of a loss have errors of their own, which the natural residual does not show.
        if at.atol > 0.0 && !is_passing(&verdict) && !problem.f.is_differenced() {
            let error =
                verdict.error.map_or_else(|| proximal::prox_error(problem, subproblems, at.x, cx), Ok)?;
            if error <= at.atol {
                verdict = Verdict { error: Some(error), ..Verdict::NO_ERRORS };
            }
        }
        if tol.is_some() && !is_passing(&verdict) {
            return Ok(verdict);
        }

        if problem.operator_matrix().is_none()
            && let Some(i) = self.operator.faded_force(problem, at.x, &self.kkt.sizes, cx)?
        {
            verdict.record(Reason::Faded, 1.0, Place::Force(i));
        }
        if let Some(tol) = tol.filter(|_| !problem.is_affine())
            && verdict.error.is_none_or(|error| at.atol == 0.0 || error > at.atol)
        {
            self.check_runaways(problem, at, tol, &mut verdict, cx)?;
        }
        if verdict.residual < 1.0 && verdict.reason != Reason::Runaway {
            self.check_players(problem, subproblems, at, &mut verdict, cx)?;
        }
        if is_passing(&verdict) && self.has_multipliers && self.kkt.may_hide_conflict(&problem.region) {
            require_feasible(&problem.region, cx.watch)?;
        }
        Ok(verdict)
    }

    fn check_runaways(
        &mut self,
        problem: &Problem,
        at: Candidate,
        tol: f64,
        verdict: &mut Verdict,
        cx: Context,
    ) -> Result<()> {
        let mut z = at.x;
        if verdict.error.is_some() {
            self.errors.extend(self.kkt.errors(problem.lifted_region()));
            z = &self.kkt.z;
        }
        let point = PassedPoint { problem, at, z, errors: &self.errors, tol, cx };
        runaway::check_unknowns(point, &self.operator.terms, verdict)?;
        if let Some(origin) = at.origin.filter(|_| self.operator.terms.is_empty() && !self.errors.is_empty())
        {
            runaway::check_growth(point, origin, verdict);
            // Finite differences are too coarse for this test.
            if verdict.is_solution(tol) && !problem.f.is_differenced() {
                runaway::check_drift(point, origin, verdict)?;
            }
        }
        Ok(())
    }

    /// Refuses the point if a player's loss is undefined there, or falls in a small move. The first-order conditions
    /// hold at a maximum or a saddle of a loss too, so such a counterexample overrules them.
    fn check_players(
        &self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        verdict: &mut Verdict,
        cx: Context,
    ) -> Result<()> {
        let balance = StationaryPoint {
            x: at.x,
            force: at.force,
            multipliers: self.has_multipliers.then(|| self.kkt.row_multipliers(problem.region.width())),
            gradient: if self.has_multipliers { self.kkt.values() } else { at.force },
            sizes: &self.kkt.sizes[..at.x.len()],
            residual: verdict.residual,
        };
        let objection = match (problem.f.kernel.black_box(), problem.f.kernel.structure()) {
            (Some(black_box), _) => deviations::objection(problem, black_box, subproblems, balance, cx)?,
            (None, Some(structure)) => structure.objection(&problem.region, balance, cx)?,
            (None, None) => None,
        };
        if let Some(Objection { player, better }) = objection {
            let place = if better.is_some() { Place::Player(player) } else { Place::Loss(player) };
            verdict.record(Reason::Player, 1.0, place);
            verdict.better_point = better;
        }
        Ok(())
    }

    /// The size of the terms in each condition, at the last point.
    pub fn sizes(&self) -> &[f64] {
        &self.kkt.sizes
    }

    /// Writes the multipliers behind the last verdict. False if it rested on none.
    pub fn multipliers(&self, problem: &Problem, x: &[f64], out: &mut Multipliers) -> bool {
        if self.has_multipliers {
            self.kkt.write_multipliers(&problem.region, x, out);
        }
        self.has_multipliers
    }
}
