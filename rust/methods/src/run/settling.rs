//! What a method does when it seems to have converged: it *settles*, which asks for the verdict on the iterate, and
//! then on neighbours that lie exactly on the bounds and zeros that the iterate is near.
//!
//! Iterates may reach a bound or a zero only in the limit. But the verdict counts a bound as active only for a variable
//! that is exactly on it, and a condition whose terms all vanish has a small relative error only at that zero.

use equipoise_linalg::vector::{add_scaled, max_abs};
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Error, Method, Result};
use equipoise_verdict::BALANCED;

use super::{Ending, Run};

/// Each balancing of the cones may gain a factor of 10⁴, and iterates without a limit would ask for ever more.
const MAX_BALANCINGS: usize = 4;

impl Run<'_> {
    /// What the verdict on the iterate means for a method, as far as it is known.
    pub(crate) fn ending(&self) -> Ending {
        match self.verdict().and_then(|verdict| verdict.better_point.clone()) {
            _ if self.is_solved() => Ending::Solved,
            Some(better) => Ending::Deviate(better),
            None => Ending::Failed,
        }
    }

    /// If it is solved, a neighbour may have taken the iterate's place.
    pub(crate) fn settle(&mut self) -> Result<Ending> {
        self.work.iterate.set_trial(false);
        let is_outside = self.judge()?.excess > 1.0;
        let mut ending = self.ending();
        if ending.is_solved() {
            return Ok(ending);
        }
        if let Some(dual) = self.dual().filter(|_| !self.problem.lifted_region().cones.is_empty()) {
            self.require_balance(&[self.x(), dual].concat(), BALANCED)?;
        }
        // A projection is in K, unless K is empty by too little for it to notice.
        if is_outside && self.is_entered && self.iterations == 0 {
            self.examine_set()?;
        }
        // The iterates of the paper's methods are projections already.
        if self.options.method == Method::Auto
            && self.problem.has_curved_projection()
            && let Some(projected) = attempt(self.projected_step())?
        {
            ending = self.try_neighbour(&projected)?.or(ending);
        }
        let size = max_abs(self.x());
        self.work.scale.peak = self.work.scale.peak.max(size);
        let mut last_count = 0;
        let tol = self.options.tol;
        for limit in
            [tol * size, tol * self.work.scale.peak, ROUNDING * size, self.below_widest_gap(tol * size)]
        {
            let count = self.snapped(limit).zip(self.x()).filter(|(snapped, x)| snapped != *x).count();
            // The same count as before means the same neighbour.
            if !ending.is_solved() && count != std::mem::replace(&mut last_count, count) && count > 0 {
                ending = self.try_snapping(limit)?.or(ending);
            }
        }
        Ok(ending)
    }

    /// Judges the iterate and its neighbours. Unless it is then solved, this may be a point that a player prefers.
    pub fn offer(&mut self) -> Result<Option<Vec<f64>>> {
        Ok(if let Some(Ending::Deviate(better)) = attempt(self.settle())? { Some(better) } else { None })
    }

    /// Settles if the method `has_converged`, and ends the iteration, which has tried this point.
    pub(crate) fn end_iteration(&mut self, trial: &[f64], has_converged: bool) -> Result<Ending> {
        let ending = if has_converged || self.options.atol > 0.0 { self.settle()? } else { Ending::Failed };
        self.record(trial)?;
        Ok(if ending.is_solved() && self.takes_extra_step() { Ending::Failed } else { ending })
    }

    /// Where the terms are large, a residual of `tol` leaves a large absolute error. Near a solution further steps
    /// remove it cheaply, so a solved run goes on while each step lowers that error by a quarter.
    pub(crate) fn takes_extra_step(&mut self) -> bool {
        let limit = (100.0 * self.options.tol).max(self.options.atol);
        let error =
            self.verdict().filter(|verdict| verdict.residual > ROUNDING).and_then(|verdict| verdict.error);
        let Some(error) = error.filter(|error| *error > limit) else { return false };
        self.check_limit().is_ok()
            && error < 0.75 * std::mem::replace(&mut self.error_before_extra_step, error)
    }

    /// Fails with `BadlyScaledCone` if the cones' imbalance at the lifted variables z exceeds `limit`. The driver then
    /// restates the cones, and starts again.
    pub(crate) fn require_balance(&self, z: &[f64], limit: f64) -> Result<()> {
        let may_leave = self.options.method == Method::Auto && self.problem.balancings < MAX_BALANCINGS;
        if may_leave && self.problem.imbalance(z) > limit {
            Err(Error::BadlyScaledCone(z.to_vec()))
        } else {
            Ok(())
        }
    }

    /// The projection of x − ρ F(x) on K. It lies exactly on the vertex or the boundary of each active cone.
    pub(crate) fn projected_step(&mut self) -> Result<Vec<f64>> {
        let step = self.natural_step()?;
        let mut target = vec![0.0; self.x().len()];
        let mut projected = target.clone();
        add_scaled(self.x(), -step, self.force(), &mut target);
        self.project(&target, &mut projected).map(|()| projected)
    }

    /// The iterate, with each entry on the nearest of zero and its bounds if that is within `limit`.
    fn snapped(&self, limit: f64) -> impl Iterator<Item = f64> {
        self.x().iter().zip(self.cx.lower.iter().zip(self.cx.upper)).map(move |(&x, (&lower, &upper))| {
            let nearer = |a: f64, b: f64| if (b - x).abs() < (a - x).abs() { b } else { a };
            let nearest = nearer(nearer(0.0, lower), upper);
            if (nearest - x).abs() <= limit { nearest } else { x }
        })
    }

    /// Among the entries' magnitudes up to `most`, the one with the widest gap above it. Where true entries decay far
    /// below the rounding errors of the largest, only that gap tells them from noise.
    fn below_widest_gap(&self, most: f64) -> f64 {
        let mut small: Vec<f64> =
            self.x().iter().map(|x| x.abs()).filter(|&x| 0.0 < x && x <= most).collect();
        small.sort_by(f64::total_cmp);
        let ratio = |pair: &&[f64]| pair[1] / pair[0];
        small.windows(2).max_by(|a, b| ratio(a).total_cmp(&ratio(b))).map_or(0.0, |pair| pair[0])
    }

    fn try_snapping(&mut self, limit: f64) -> Result<Ending> {
        let mut cleaned: Vec<f64> = self.snapped(limit).collect();
        self.problem.region.remove_small_violations(&mut cleaned)?;
        // A point with multipliers comes from a method that sees K itself, and the verdict looks at the rows anyway.
        let is_inside = self.dual().is_some() || self.problem.region.contains(&cleaned);
        if is_inside || attempt(self.project(&cleaned.clone(), &mut cleaned))?.is_some() {
            self.try_neighbour(&cleaned)
        } else {
            Ok(Ending::Failed)
        }
    }

    /// Moves to a point if it is solved, with the iterate's multipliers of which the tiny ones are set to zero.
    fn try_neighbour(&mut self, point: &[f64]) -> Result<Ending> {
        let before = self.x().to_vec();
        let dual = self.dual().map(<[f64]>::to_vec);
        let was_anchored = self.work.iterate.is_anchored();
        self.move_to(point);
        if let Some(dual) = &dual {
            let limit = self.options.tol * max_abs(dual);
            let cleaned = dual.iter().map(|&value| if value.abs() <= limit { 0.0 } else { value });
            self.work.iterate.set_dual(Some(cleaned));
        }
        attempt(self.judge())?;
        let ending = self.ending();
        if !ending.is_solved() {
            self.move_to(&before);
            self.set_dual(dual);
            if was_anchored {
                self.anchor()?;
            }
            self.judge()?;
        }
        Ok(ending)
    }
}
