//! How a run puts its iterate before the verdict.

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{add_scaled, max_abs, power_of_two};
use equipoise_problem::error::attempt;
use equipoise_problem::precision::{ROUNDING, RUNAWAY};
use equipoise_problem::{Error, Method, Multipliers, Result};
use equipoise_verdict::{BALANCED, Candidate, Place, Verdict};

use super::{Run, Workspace};
use crate::stages::newton::dual_at;

/// An iterate that has grown by this factor may have run away, unless its forces are known to this share of the first.
pub(crate) const FLIGHT: (f64, f64) = (1e4, 1e-2);
/// The same for the stages that range widely, which a problem without a solution always reaches.
const ROAMING_FLIGHT: (f64, f64) = (16.0, RUNAWAY);

impl Run<'_> {
    pub fn find_force(&mut self) -> Result<()> {
        if !self.has_force {
            self.anchor()?;
            self.problem.f.operator(&self.work.here, &mut self.work.force, self.cx)?;
            self.work.subproblems.is_nonsmooth |= self.work.here.values.is_some();
            self.has_force = true;
            if self.first_size.is_none() && !self.problem.is_affine() {
                self.first_size =
                    Some(max_abs(self.x())).map(|size| if size > 0.0 { size.max(1.0) } else { 0.0 });
                self.work.first_force.clone_from(&self.work.force);
                // The forces on a ball or a cone share their errors.
                let pieces = self.problem.region.pieces.iter().flatten();
                for piece in pieces.filter(|piece| piece.eq_row.is_none()) {
                    let forces = &mut self.work.first_force[piece.span.clone()];
                    forces.fill(max_abs(forces));
                }
            }
        }
        Ok(())
    }

    /// The Jacobian at the iterate, whose force must be known.
    pub(crate) fn jacobian(&mut self) -> Result<Matrix> {
        let Workspace { differences, here, force, .. } = &mut *self.work;
        differences.jacobian(self.problem, (&here.point, force), self.cx)
    }

    /// Multipliers for a point of a polyhedron, from the projection of a step along the force.
    pub(crate) fn find_multipliers(&mut self) -> Result<()> {
        if self.has_dual || !self.problem.has_multipliers() || self.problem.region.row_count() == 0 {
            return Ok(());
        }
        let (step, n) = (power_of_two(self.natural_step()?), self.problem.dim());
        let Workspace { subproblems, here, force, dual, .. } = &mut *self.work;
        dual.resize(2 * n, 0.0);
        let (target, image) = dual.split_at_mut(n);
        add_scaled(&here.point, -step, force, target);
        self.has_dual = attempt(subproblems.project(self.problem, target, image, self.cx.watch))?.is_some();
        dual.clear();
        dual.extend(subproblems.projection_multipliers(self.problem).iter().map(|value| value / step));
        Ok(())
    }

    /// The verdict on the iterate, in full unless `tol` is given.
    fn weigh(&mut self, tol: Option<f64>) -> Result<Verdict> {
        self.find_force()?;
        self.find_multipliers()?;
        let Workspace { subproblems, judge, here, force, dual, .. } = &mut *self.work;
        let candidate = Candidate { x: &here.point, force, dual: self.has_dual.then_some(dual) };
        judge.verdict(self.problem, subproblems, candidate, tol, self.cx)
    }

    /// The full verdict on a point that came without multipliers.
    ///
    /// A projection finds them only to the rounding of the largest variable, whatever its units. So a Newton
    /// step's are tried too, and replace them if they are plainly better.
    pub fn weigh_with_best_multipliers(&mut self) -> Result<Verdict> {
        const PLAINLY: f64 = 16.0;
        let first = self.weigh(None)?;
        let needs_dual = self.problem.lifted_region().row_count() > 0 && !self.problem.is_shaped();
        if !needs_dual || first.residual <= PLAINLY * ROUNDING {
            return Ok(first);
        }
        let Some(mut dual) = attempt(dual_at(self))?.flatten() else { return Ok(first) };
        std::mem::swap(&mut self.work.dual, &mut dual);
        let had_dual = std::mem::replace(&mut self.has_dual, true);
        let second = self.weigh(None)?;
        if PLAINLY * second.residual < first.residual {
            return Ok(second);
        }
        (self.work.dual, self.has_dual) = (dual, had_dual);
        Ok(first)
    }

    /// The iterate's residual.
    pub fn judge(&mut self) -> Result<f64> {
        if self.verdict.is_none() {
            let mut verdict = self.weigh(Some(self.options.tol))?;
            self.objection = verdict.objection.take().or(self.objection.take());
            if verdict.is_solution(self.options.tol)
                && let Some(i) = self.runaway_force()
            {
                (verdict.residual, verdict.worst) = (verdict.residual.max(1.0), Place::Force(i));
            }
            if verdict.is_solution(self.options.tol) && self.work.judge.may_hide_conflict(self.problem) {
                self.examine_set()?;
            }
            self.verdict = Some(verdict);
        }
        Ok(self.verdict.as_ref().map_or(f64::INFINITY, |verdict| verdict.residual))
    }

    /// The factor by which the iterate has grown in this run, for a nonlinear operator.
    pub(crate) fn growth(&self) -> Option<f64> {
        self.first_size.map(|first| max_abs(self.x()) / if first > 0.0 { first } else { 1.0 })
    }

    /// Far along a ray, a function's terms hide any error. Only the run knows that it has come from afar.
    fn runaway_force(&self) -> Option<usize> {
        let growth = self.growth()?;
        let (judge, earlier) = (&self.work.judge, &self.work.first_force);
        let (flight, resolved) = if self.is_roaming { ROAMING_FLIGHT } else { FLIGHT };
        let swamped = (growth > flight).then(|| judge.swamped_force(earlier, growth, resolved)).flatten();
        // Growth in small units doesn't show beside the other variables, so there the forces must have fallen.
        let must_fall = self.is_roaming && !self.problem.f.is_differenced();
        swamped.or_else(|| must_fall.then(|| judge.unreduced_force(earlier, self.options.tol)).flatten())
    }

    pub fn is_solved(&self) -> bool {
        self.verdict.as_ref().is_some_and(|verdict| verdict.is_solution(self.options.tol))
    }

    /// The multipliers behind the iterate's verdict.
    pub fn multipliers(&self) -> Option<Multipliers> {
        let mut found = Multipliers::default();
        (self.verdict.is_some() && self.work.judge.multipliers(self.problem, self.x(), &mut found))
            .then_some(found)
    }

    /// For a method that has come to rest: whether the iterate, or a neighbour that takes its place, is solved.
    ///
    /// Iterates may only approach a bound or a zero. But a bound holds only a variable that is on it, and a condition
    /// whose terms all vanish is met only at that zero.
    pub fn conclude(&mut self) -> Result<bool> {
        self.is_unsettled = false;
        self.judge()?;
        if self.is_solved() {
            return Ok(true);
        }
        if self.has_dual && !self.problem.lifted_region().cones.is_empty() {
            self.require_balance(&[self.x(), &self.work.dual].concat(), BALANCED)?;
        }
        // A projection is in K, unless K is empty by too little for it to notice.
        if self.verdict.as_ref().is_some_and(|verdict| verdict.excess > 1.0)
            && self.is_entered
            && self.iterations == 0
        {
            self.examine_set()?;
        }
        // The iterates of the paper's methods are projections already.
        if self.options.method == Method::Auto
            && self.problem.is_shaped()
            && let Some(image) = attempt(self.image())?
            && self.try_neighbour(&image)?
        {
            return Ok(true);
        }
        self.work.scale.peak = self.work.scale.peak.max(max_abs(self.x()));
        let mut tried = 0;
        for size in [max_abs(self.x()), self.work.scale.peak] {
            let limit = self.options.tol * size;
            let count = self.snapped(limit).zip(self.x()).filter(|(snapped, x)| snapped != *x).count();
            if count > std::mem::replace(&mut tried, count) && self.try_snapping(limit)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Leaves the problem for a balanced one, if the lifted variables z are more lopsided than `limit`.
    pub(crate) fn require_balance(&self, z: &[f64], limit: f64) -> Result<()> {
        /// Each may gain a factor of 10⁴, and iterates without a limit would ask for ever more.
        const MOST_BALANCINGS: usize = 4;
        let may_leave = self.options.method == Method::Auto && self.problem.balancings < MOST_BALANCINGS;
        if may_leave && self.problem.lopsidedness(z) > limit {
            Err(Error::Lopsided(z.to_vec()))
        } else {
            Ok(())
        }
    }

    /// A projected step along the force lands exactly on the tips and the sides of the cones that it presses on.
    pub(crate) fn image(&mut self) -> Result<Vec<f64>> {
        let (mut target, mut image) = (vec![0.0; self.x().len()], vec![0.0; self.x().len()]);
        let step = self.natural_step()?;
        add_scaled(self.x(), -step, &self.work.force, &mut target);
        self.project(&target, &mut image).map(|()| image)
    }

    /// The iterate, with each entry on the nearest of zero and its bounds if that is within `limit`.
    fn snapped(&self, limit: f64) -> impl Iterator<Item = f64> {
        self.x().iter().zip(self.cx.lower.iter().zip(self.cx.upper)).map(move |(&x, (&lower, &upper))| {
            let nearer = |a: f64, b: f64| if (b - x).abs() < (a - x).abs() { b } else { a };
            Some(nearer(nearer(0.0, lower), upper)).filter(|mark| (mark - x).abs() <= limit).unwrap_or(x)
        })
    }

    fn try_snapping(&mut self, limit: f64) -> Result<bool> {
        let mut cleaned: Vec<f64> = self.snapped(limit).collect();
        self.problem.region.tidy(&mut cleaned)?;
        // A point with multipliers comes from a method that sees K itself, and the verdict looks at the rows anyway.
        let is_inside = self.has_dual || self.problem.region.contains(&cleaned);
        Ok((is_inside || attempt(self.project(&cleaned.clone(), &mut cleaned))?.is_some())
            && self.try_neighbour(&cleaned)?)
    }

    /// Moves to a point if it is solved, with the iterate's multipliers but for the tiny ones.
    fn try_neighbour(&mut self, point: &[f64]) -> Result<bool> {
        let (before, dual) = (self.x().to_vec(), self.has_dual.then(|| self.work.dual.clone()));
        let was_anchored = self.is_anchored;
        self.move_to(point);
        if let Some(dual) = &dual {
            let limit = self.options.tol * max_abs(dual);
            self.work.dual.iter_mut().filter(|value| value.abs() <= limit).for_each(|value| *value = 0.0);
            self.has_dual = true;
        }
        if attempt(self.judge())?.is_some() && self.is_solved() {
            return Ok(true);
        }
        self.move_to(&before);
        if let Some(dual) = dual {
            (self.work.dual, self.has_dual) = (dual, true);
        }
        if was_anchored {
            self.anchor()?;
        }
        self.judge().map(|_| false)
    }
}
