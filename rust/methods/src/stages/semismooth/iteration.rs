//! The loop of the semismooth stages: which kinds of step are tried, when the verdict is asked, and when to give up.

use equipoise_linalg::vector::{max_abs, norm};
use equipoise_problem::progress::Stall;
use equipoise_problem::{Problem, Result};

use super::direction::StepKind;
use super::state::SemismoothState;
use crate::run::{Ending, Run};

const MAX_STEPS: usize = 120;
/// Steps in a row that may fail to halve the merit.
const PATIENCE: usize = 12;
/// The same for pseudo-transient steps, which don't aim to lower it.
const FLOW_PATIENCE: usize = 50;
/// The search is nonmonotone: a step must improve on the largest of this many recent merits.
const MERIT_WINDOW: usize = 4;
/// A step this many times longer than the point comes from a singular matrix.
const MAX_RELATIVE_STEP: f64 = 1e5;
/// After a step that left less than this fraction of the merit, the same factors are tried for the next.
const REUSE_DECREASE: f64 = 0.01;
/// The largest forcing term, which is the fraction of its residual that a solve by GMRES may leave.
const MAX_FORCING: f64 = 1e-2;
/// The last solve by GMRES aims at this fraction of the tolerance.
const LAST_FORCING: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SemismoothVariant {
    /// The `semismooth` stage: Newton's step on the active set, or if that fails to lower the merit, on Φ = 0.
    Newton,
    /// The `geometric` stage: steps on the active set, in log(xᵢ − lowerᵢ) if Fᵢ is infinite on that bound.
    Geometric,
    /// The `flow` stage: pseudo-transient continuation (Kelley and Keyes, 1998). The merit has local minima, and also
    /// falls where a force decays toward infinity. So these steps ignore it, and follow the forces.
    Flow,
}

impl SemismoothState {
    pub(super) fn iterate(&mut self, run: &mut Run, variant: SemismoothVariant) -> Result<Ending> {
        let n = run.problem.dim();
        let tol = run.options.tol;
        let mut merits = [self.here.merit; MERIT_WINDOW];
        let mut stall = Stall::new(0.5);
        let mut peak_size = 0.0f64;
        let mut skips_active_set = false;
        let mut is_flowing = false;
        // A kept state comes from the fast steps that ended the last solve.
        let mut was_fast = !self.is_linearized_here;
        for number in 0..MAX_STEPS {
            run.check_limit()?;
            // `step` holds the scaled z until a direction is found.
            for i in 0..self.step.len() {
                self.step[i] = self.here.z[i] / self.system.scale[i];
            }
            self.system.abs_mul(&self.step, &mut self.term_sizes);
            let size = max_abs(&self.step);
            peak_size = peak_size.max(size);
            // A forcing term of the size of the relative error keeps the convergence quadratic.
            let error = self.here.merit / norm(&self.step).max(self.here.merit);
            let forcing = error.max(LAST_FORCING * tol / error).min(MAX_FORCING);

            let kinds: &[StepKind] = match variant {
                SemismoothVariant::Geometric => &[StepKind::Geometric],
                SemismoothVariant::Flow => &[StepKind::Flow],
                // With rows, steps on Φ = 0 are slow, and the `linearized` stage does better.
                SemismoothVariant::Newton if self.step.len() > n => &[StepKind::ActiveSet],
                SemismoothVariant::Newton if skips_active_set => &[StepKind::Fischer],
                SemismoothVariant::Newton => &[StepKind::ActiveSet, StepKind::Fischer],
            };
            let chord =
                (self.may_reuse_factors && variant == SemismoothVariant::Newton).then_some(&StepKind::Chord);
            let poles = self.pole_count();
            let mut taken = None;
            for &(mut kind) in chord.into_iter().chain(kinds) {
                if kind != StepKind::Chord && !self.is_linearized_here {
                    self.is_linearized_here = true;
                    self.relinearize(run.problem, &run.jacobian()?)?;
                }
                if kind == StepKind::ActiveSet && self.has_negative_curvature(run.problem) {
                    kind = StepKind::Flow;
                    run.forget_diagonal();
                }
                let is_sensible = self.find_direction(run, kind, forcing)?
                    && max_abs(&self.step) <= MAX_RELATIVE_STEP * size.max(self.here.merit);
                if is_sensible && let Some(t) = self.line_search(run, kind, max_abs(&merits))? {
                    taken = Some((kind, t));
                    break;
                }
            }
            if self.pole_count() > poles {
                merits.fill(self.remeasure(run.problem));
                continue;
            }
            // The search also fails at a solution, where the merit is only rounding errors.
            let Some((kind, t)) = taken else { return self.offer_last_point(run) };

            let before = self.here.merit;
            let merit = self.next.merit;
            let is_fast = merit <= 0.1 * before;
            let is_on_active_set = !matches!(kind, StepKind::Fischer | StepKind::Flow);
            self.is_linearized_here = false;
            self.may_reuse_factors =
                is_on_active_set && merit <= REUSE_DECREASE * before && !self.kkt.is_iterative();
            // Only steps on the active set land on the bounds, so they get their turn again once a step has gone well.
            skips_active_set = kind == StepKind::Fischer && !(t == 1.0 && is_fast);
            std::mem::swap(&mut self.here, &mut self.next);

            // The next step's relative length is about this one's times merit / before.
            let length = max_abs(&self.step) / size.max(tol.sqrt() * peak_size).max(f64::MIN_POSITIVE);
            // A further step with old factors costs less than a verdict.
            let aim = tol * if kind == StepKind::Chord { 0.01 } else { 0.1 };
            // Fast convergence breaks off where the merit is only rounding errors, which may be large beside a tiny x.
            let has_converged = if is_fast { length.min(1.0) * merit <= aim * before } else { was_fast };
            was_fast = is_fast;
            run.visit(&self.here.z, &self.here.force);
            let ending = run.end_iteration(&self.here.z[..n], has_converged)?;

            if is_flowing != (kind == StepKind::Flow) {
                is_flowing = !is_flowing;
                stall = Stall::new(0.5);
            }
            if merit < self.best.merit || variant == SemismoothVariant::Flow {
                self.keep_as_best();
            }
            let idle = stall.note(merit);
            merits[number % MERIT_WINDOW] = merit;
            if !ending.is_failed() || merit == 0.0 {
                return Ok(ending);
            }
            if idle > if is_flowing { FLOW_PATIENCE } else { PATIENCE } {
                return self.offer_last_point(run);
            }
        }
        Ok(Ending::Failed)
    }

    /// Whether a player's loss curves down in a variable that is off its bounds. Newton's step would then climb toward
    /// a maximum. Where a constraint has a multiplier, the curvature along the constraint counts, and this can't tell.
    fn has_negative_curvature(&self, problem: &Problem) -> bool {
        let Some(structure) = problem.f.kernel.structure() else { return false };
        let z = &self.here.z;
        let curves_down = |&i: &usize| self.system.diagonal(i) < 0.0 && !problem.region.is_on_bound(i, z[i]);
        let has_multiplier = z[structure.multipliers()].iter().chain(&z[problem.dim()..]).any(|z| *z != 0.0);
        !has_multiplier && structure.controls().iter().any(curves_down)
    }

    /// Offers the point at which the steps have ended.
    fn offer_last_point(&self, run: &mut Run) -> Result<Ending> {
        run.visit(&self.here.z, &self.here.force);
        run.settle()
    }
}
