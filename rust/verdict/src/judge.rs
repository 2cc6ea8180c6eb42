//! Puts a point through the tests that suit its problem.

use equipoise_affine::require_a_point;
use equipoise_linalg::vector::{all_finite, max_abs};
use equipoise_problem::bifunction::{Balance, Objection};
use equipoise_problem::error::attempt;
use equipoise_problem::{Context, Multipliers, Problem, Result};
use equipoise_prox::Subproblems;

use crate::conditions::Conditions;
use crate::origin::{Origin, Uncertainty};
use crate::probes::Probes;
use crate::verdict::{Candidate, Place, Verdict};
use crate::{definition, drift, proximal};

pub struct Judge {
    conditions: Conditions,
    probes: Probes,
    has_multipliers: bool,
    /// Whether `conditions` are those of the last point.
    has_conditions: bool,
    /// Those of a function, if the last verdict rested on a projection.
    projected: Vec<Uncertainty>,
}

impl Judge {
    pub fn new(problem: &Problem) -> Self {
        let conditions = Conditions::new(problem);
        let probes = Probes::default();
        Self { conditions, probes, has_multipliers: false, has_conditions: false, projected: Vec::new() }
    }

    /// Judges a point. Given `tol`, the work ends as soon as it is plain on which side the residual lies.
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
        self.has_conditions = false;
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
            self.has_conditions = true;
            self.conditions.weigh(problem, &mut self.probes, at, tol, cx)?
        } else {
            let room = (&mut self.conditions, &mut self.probes, &mut self.projected);
            proximal::by_projection(problem, subproblems, room, at, tol, cx)?
        };
        let Self { probes, projected, .. } = self;
        // A user's own prox may know of constraints that the subgradient doesn't.
        let has_own_prox = problem.f.kernel.has_subproblem() && !problem.f.kernel.is_native();
        let needs_section = if is_passing(&verdict) { has_own_prox } else { subproblems.is_nonsmooth };
        if needs_section {
            let by_section = proximal::by_section(problem, subproblems, probes, at, cx)?;
            let is_refuted = is_passing(&verdict) && tol.is_some_and(|tol| by_section.residual > tol.sqrt());
            if by_section.residual < verdict.residual && !is_passing(&verdict) || is_refuted {
                verdict = by_section;
                self.has_multipliers = false;
                projected.clear();
            }
        }
        if !(tol.is_none() || is_passing(&verdict)) {
            return Ok(verdict);
        }
        if let (Some(origin), Some(tol)) = (at.origin, tol)
            && let Some(index) = self.swamped_force(problem, (at, origin), tol, cx)?
        {
            verdict.note(1.0, Place::Force(index));
        }
        if verdict.residual < 1.0 {
            self.hear_players(problem, subproblems, at, &mut verdict, cx)?;
        }
        if is_passing(&verdict) && self.has_multipliers && self.conditions.may_hide_conflict(&problem.region)
        {
            require_a_point(&problem.region, cx.watch)?;
        }
        Ok(verdict)
    }

    /// A force whose terms have grown so large on the way that they hide its error.
    fn swamped_force(
        &self,
        problem: &Problem,
        (at, origin): (Candidate, Origin),
        tol: f64,
        cx: Context,
    ) -> Result<Option<usize>> {
        let own = || self.conditions.uncertainties(if self.has_multipliers { problem.dim() } else { 0 });
        let projected = || self.projected.iter().copied();
        let is_exact = !problem.f.is_differenced();
        let swamped = own()
            .find(|force| {
                origin.is_lost_in_cancellation(force) || (is_exact && origin.is_unreduced(force, tol))
            })
            .or_else(|| projected().find(|force| origin.is_lost_in_cancellation(force)));
        if swamped.is_some() || !is_exact {
            return Ok(swamped.map(|force| force.index));
        }
        drift::hidden_imbalance(problem, (at, origin), own().chain(projected()), tol, cx)
    }

    /// A counterexample overrules the slopes.
    fn hear_players(
        &self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        verdict: &mut Verdict,
        cx: Context,
    ) -> Result<()> {
        let balance = Balance {
            x: at.x,
            force: at.force,
            prices: self.has_multipliers.then(|| self.conditions.prices(at.x.len())),
            gradient: if self.has_multipliers { self.conditions.values() } else { at.force },
            sizes: self.probes.sizes_or(&self.conditions.sizes),
            residual: verdict.residual,
        };
        let objection = match (problem.f.kernel.black_box(), problem.f.kernel.structure()) {
            (Some(black_box), _) => definition::objection((problem, black_box), subproblems, balance, cx)?,
            (None, Some(structure)) => structure.objection(&problem.region, balance, cx)?,
            (None, None) => None,
        };
        if let Some(Objection { player, better }) = objection {
            verdict.note(1.0, if better.is_some() { Place::Player(player) } else { Place::Loss(player) });
            verdict.objection = better;
        }
        Ok(())
    }

    /// The largest error at the last point in the problem's own units, unless a projection has judged it.
    pub fn natural_error(&self, problem: &Problem) -> Option<f64> {
        self.has_conditions.then(|| self.conditions.natural_error(problem.lifted_region()))
    }

    /// The size of the terms in each force of a function, at the last point. Empty for matrix data.
    pub fn probed_sizes(&self) -> &[f64] {
        self.probes.sizes_or(&[])
    }

    /// Writes the multipliers behind the last verdict. False if it rested on none.
    pub fn multipliers(&self, problem: &Problem, x: &[f64], out: &mut Multipliers) -> bool {
        if self.has_multipliers {
            self.conditions.report(&problem.region, x, out);
        }
        self.has_multipliers
    }
}
