//! How a run gets the verdict on its iterate.

use equipoise_linalg::vector::{add_scaled, max_abs, power_of_two};
use equipoise_problem::error::attempt;
use equipoise_problem::{Multipliers, Result};
use equipoise_verdict::{Candidate, Verdict, prox_error};

use super::{Run, Workspace};

impl Run<'_> {
    /// Multipliers for a point of a polyhedron, from the projection of a step along the force.
    pub(crate) fn find_multipliers(&mut self) -> Result<()> {
        let problem = self.problem;
        if self.dual().is_some() || !problem.has_row_multipliers() {
            return Ok(());
        }
        self.find_force()?;
        // A variable in no row affects no multiplier. Its force may be huge, as the slack of an idle constraint is, and
        // would shorten the step until the others' forces are lost in rounding.
        let mut force = vec![0.0; problem.dim()];
        let all = self.force();
        for row in 0..problem.region.row_count() {
            problem.region.for_row(row, |i, _| force.get_mut(i).into_iter().for_each(|own| *own = all[i]));
        }
        let step = power_of_two(self.step_against(max_abs(&force))?);
        let Workspace { subproblems, iterate, projection: [target, image], .. } = &mut *self.work;
        target.resize(problem.dim(), 0.0);
        image.resize(problem.dim(), 0.0);
        add_scaled(iterate.x(), -step, &force, target);
        if attempt(subproblems.project(problem, target, image, self.cx.watch))?.is_some() {
            let multipliers = subproblems.projection_multipliers(problem).iter().map(|value| value / step);
            iterate.set_dual(Some(problem.region.completed_dual(iterate.x(), multipliers)));
        }
        Ok(())
    }

    /// The verdict on the iterate. Without `tol` no test is skipped, and the growth since the first point is ignored.
    pub fn compute_verdict(&mut self, tol: Option<f64>) -> Result<Verdict> {
        self.find_force()?;
        self.find_multipliers()?;
        let Workspace { subproblems, judge, iterate, first_point, .. } = &mut *self.work;
        let origin = first_point.seen_from(iterate.x()).filter(|_| tol.is_some());
        judge.verdict(
            self.problem,
            subproblems,
            Candidate { origin, atol: self.options.atol, ..iterate.candidate() },
            tol,
            self.cx,
        )
    }

    /// The verdict on the iterate, which is computed once for each point.
    pub fn judge(&mut self) -> Result<&Verdict> {
        let verdict = match self.work.iterate.verdict.take() {
            Some(verdict) => verdict,
            None => self.compute_verdict(Some(self.options.tol))?,
        };
        Ok(self.work.iterate.verdict.insert(verdict))
    }

    /// The iterate's, if it has been judged.
    pub fn verdict(&self) -> Option<&Verdict> {
        self.work.iterate.verdict.as_ref()
    }

    pub fn forget_verdict(&mut self) {
        self.work.iterate.verdict = None;
    }

    pub fn is_solved(&self) -> bool {
        self.verdict().is_some_and(|verdict| verdict.is_solution(self.options.tol))
    }

    /// The factor by which the first `count` variables have grown in this run, for a nonlinear operator.
    pub(crate) fn growth(&self, count: usize) -> Option<f64> {
        self.work.first_point.growth(&self.x()[..count])
    }

    /// The direct attempts have failed. From now on, the verdict suspects a runaway after less growth.
    pub(crate) fn begin_fallback(&mut self) {
        self.work.first_point.is_in_fallback = true;
    }

    /// The size of the terms in each condition, at the last point judged.
    pub fn term_sizes(&self) -> &[f64] {
        self.work.judge.sizes()
    }

    /// The iterate's largest error in the problem's own units. It is infinite where f is undefined.
    pub fn error(&mut self) -> Result<f64> {
        let verdict = self.judge()?;
        if verdict.error.is_some() || verdict.residual.is_infinite() {
            return Ok(verdict.error.unwrap_or(f64::INFINITY));
        }
        let Workspace { subproblems, iterate, .. } = &mut *self.work;
        Ok(attempt(prox_error(self.problem, subproblems, iterate.x(), self.cx))?.unwrap_or(f64::INFINITY))
    }

    /// The multipliers behind the iterate's verdict.
    pub fn multipliers(&self) -> Option<Multipliers> {
        let mut found = Multipliers::default();
        (self.verdict().is_some() && self.work.judge.multipliers(self.problem, self.x(), &mut found))
            .then_some(found)
    }
}
