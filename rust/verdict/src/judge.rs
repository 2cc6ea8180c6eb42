//! Chooses the rules that apply to a problem, and puts a point through them, the cheap ones first.
//!
//! 1. The first-order error: of the KKT conditions if multipliers describe the solutions, and else of a prox step.
//! 2. Where f has kinks, or a prox of the user's own: the error of the true subproblem.
//! 3. For a function: the rules that compare with the start of the run.
//! 4. The search for a player who gains by a small move.
//! 5. Where large terms could hide that K is empty: a search for a Farkas certificate.
//!
//! Given a tolerance, steps 3 to 5 run only for a point that has passed the first two.

use equipoise_affine::require_feasible;
use equipoise_linalg::vector::{all_finite, max_abs};
use equipoise_problem::bifunction::{Objection, StationaryPoint};
use equipoise_problem::error::attempt;
use equipoise_problem::{Context, Multipliers, Problem, Result};
use equipoise_prox::Subproblems;

use crate::conditions::KktResidual;
use crate::origin::{ForceError, Origin};
use crate::probes::Probes;
use crate::proximal::Measurements;
use crate::verdict::{Candidate, Place, Verdict};
use crate::{deviations, drift, proximal};

pub struct Judge {
    kkt: KktResidual,
    probes: Probes,
    /// Whether the last verdict rested on the multipliers of a polyhedron, which `kkt` then holds.
    has_multipliers: bool,
    /// Whether `kkt` has been evaluated at the last point.
    is_kkt_current: bool,
    /// The errors in a function's forces, if the last verdict rested on a projection.
    projection_errors: Vec<ForceError>,
}

impl Judge {
    pub fn new(problem: &Problem) -> Self {
        Self {
            kkt: KktResidual::new(problem),
            probes: Probes::default(),
            has_multipliers: false,
            is_kkt_current: false,
            projection_errors: Vec::new(),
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
        self.is_kkt_current = false;
        self.projection_errors.clear();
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
                self.has_multipliers = problem.has_multipliers();
                self.is_kkt_current = true;
                self.kkt.verdict(problem, &mut self.probes, at, tol, cx)?
            } else {
                let measurements = Measurements {
                    kkt: &mut self.kkt,
                    probes: &mut self.probes,
                    force_errors: &mut self.projection_errors,
                };
                proximal::by_projection(problem, subproblems, measurements, at, tol, cx)?
            };

        // The true subproblem can overturn the first-order error either way. It refutes a passing point, by an error
        // above √tol, where a user's own prox knows of constraints that the subgradient doesn't. And it clears a
        // failing point on a kink, where the one subgradient at hand need not be small.
        let has_own_prox = problem.f.kernel.has_subproblem() && !problem.f.kernel.is_native();
        let needs_subproblem = if is_passing(&verdict) { has_own_prox } else { subproblems.is_nonsmooth };
        if needs_subproblem {
            let second = proximal::by_subproblem(problem, subproblems, &mut self.probes, at, cx)?;
            let is_refuted = is_passing(&verdict) && tol.is_some_and(|tol| second.residual > tol.sqrt());
            let is_improved = second.residual < verdict.residual && !is_passing(&verdict);
            if is_improved || is_refuted {
                verdict = second;
                self.has_multipliers = false;
                self.projection_errors.clear();
            }
        }
        if tol.is_some() && !is_passing(&verdict) {
            return Ok(verdict);
        }

        if let (Some(origin), Some(tol)) = (at.origin, tol)
            && let Some(index) = self.runaway_force(problem, at, origin, tol, cx)?
        {
            verdict.record_error(1.0, Place::Force(index));
        }
        if verdict.residual < 1.0 {
            self.check_players(problem, subproblems, at, &mut verdict, cx)?;
        }
        if is_passing(&verdict) && self.has_multipliers && self.kkt.may_hide_conflict(&problem.region) {
            require_feasible(&problem.region, cx.watch)?;
        }
        Ok(verdict)
    }

    /// A force whose terms have grown so large during the run that they hide its error, by the rules of
    /// [`crate::origin`] and [`crate::drift`]. Finite differences are too coarse for all but the first of those.
    fn runaway_force(
        &self,
        problem: &Problem,
        at: Candidate,
        origin: Origin,
        tol: f64,
        cx: Context,
    ) -> Result<Option<usize>> {
        // At most one of these two lists has entries.
        let from_kkt = || self.kkt.force_errors(if self.has_multipliers { problem.dim() } else { 0 });
        let from_projection = || self.projection_errors.iter().copied();
        let is_exact = !problem.f.is_differenced();
        for force in from_kkt() {
            if origin.is_lost_in_cancellation(&force) || (is_exact && origin.is_unreduced(&force, tol)) {
                return Ok(Some(force.index));
            }
        }
        for force in from_projection() {
            if origin.is_lost_in_cancellation(&force) {
                return Ok(Some(force.index));
            }
        }
        if !is_exact {
            return Ok(None);
        }
        drift::force_with_hidden_error(problem, at, origin, from_kkt().chain(from_projection()), tol, cx)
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
            multipliers: self.has_multipliers.then(|| self.kkt.row_multipliers(at.x.len())),
            gradient: if self.has_multipliers { self.kkt.values() } else { at.force },
            sizes: self.probes.sizes_or(&self.kkt.sizes),
            residual: verdict.residual,
        };
        let objection = match (problem.f.kernel.black_box(), problem.f.kernel.structure()) {
            (Some(black_box), _) => deviations::objection(problem, black_box, subproblems, balance, cx)?,
            (None, Some(structure)) => structure.objection(&problem.region, balance, cx)?,
            (None, None) => None,
        };
        if let Some(Objection { player, better }) = objection {
            let place = if better.is_some() { Place::Player(player) } else { Place::Loss(player) };
            verdict.record_error(1.0, place);
            verdict.better_point = better;
        }
        Ok(())
    }

    /// The largest entry of the natural residual at the last point, in the problem's own units. `None` if that point
    /// was judged by a projection.
    pub fn natural_error(&self, problem: &Problem) -> Option<f64> {
        self.is_kkt_current.then(|| self.kkt.natural_residual(problem.lifted_region()))
    }

    /// The size of the terms in each force of a function, at the last point. Empty for matrix data.
    pub fn probed_sizes(&self) -> &[f64] {
        self.probes.sizes_or(&[])
    }

    /// Writes the multipliers behind the last verdict. False if it rested on none.
    pub fn multipliers(&self, problem: &Problem, x: &[f64], out: &mut Multipliers) -> bool {
        if self.has_multipliers {
            self.kkt.write_multipliers(&problem.region, x, out);
        }
        self.has_multipliers
    }
}
