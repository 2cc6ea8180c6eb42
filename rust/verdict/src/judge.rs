//! Puts a point through the tests that suit its problem.

use equipoise_linalg::vector::{all_finite, max_abs};
use equipoise_problem::error::attempt;
use equipoise_problem::precision::{ROUNDING, RUNAWAY};
use equipoise_problem::{Context, Multipliers, Problem, Result};
use equipoise_prox::Subproblems;

use crate::conditions::Conditions;
use crate::probes::Probes;
use crate::verdict::{Candidate, Place, Uncertainty, Verdict};
use crate::{definition, proximal};

pub struct Judge {
    conditions: Conditions,
    probes: Probes,
    has_multipliers: bool,
    /// Those of a function, if the last verdict rested on a projection.
    projected: Vec<Uncertainty>,
}

impl Judge {
    pub fn new(problem: &Problem) -> Self {
        let conditions = Conditions::new(problem);
        let probes = Probes::default();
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
            let room = (&mut self.conditions, &mut self.probes, &mut self.projected);
            proximal::by_projection(problem, subproblems, room, at, tol, cx)?
        };
        let Self { conditions, probes, projected, .. } = self;
        if subproblems.is_nonsmooth && !is_passing(&verdict) {
            let by_section = proximal::by_section(problem, subproblems, probes, at, cx)?;
            if by_section.residual < verdict.residual {
                verdict = by_section;
                self.has_multipliers = false;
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
