//! The length t of a step, by an Armijo search along the projection of z + t Δz on the bounds.
//!
//! A variable with a pole takes its step in log(zᵢ − lowerᵢ), and so never reaches that bound.

use equipoise_linalg::vector::{clip, dot};
use equipoise_problem::Result;
use equipoise_problem::progress::Armijo;

use super::direction::StepKind;
use super::state::SemismoothState;
use crate::run::Run;

/// No variable comes closer to its pole, so that derivatives don't overflow.
const MIN_POLE_DISTANCE: f64 = 1e-290;
/// A full step that leaves more than this fraction of the merit is slow, and longer ones are tried.
const SLOW_DECREASE: f64 = 0.25;
const MAX_LENGTH: f64 = 8.0;
/// A chord step must leave less than this fraction of the merit.
const CHORD_DECREASE: f64 = 0.25;

/// How many lengths are tried.
fn max_trials(kind: StepKind) -> usize {
    match kind {
        StepKind::Chord => 1,
        StepKind::ActiveSet => 2,
        // Where shorter steps are needed, the `linearized` stage is faster.
        StepKind::Fischer => 4,
        StepKind::Geometric | StepKind::Flow => 20,
    }
}

impl SemismoothState {
    /// Backtracks until the merit is below `reference`, and leaves that point in `next`. Returns its t.
    pub(super) fn line_search(
        &mut self,
        run: &mut Run,
        kind: StepKind,
        reference: f64,
    ) -> Result<Option<f64>> {
        let reference = if kind == StepKind::Chord { CHORD_DECREASE * self.here.merit } else { reference };
        let length = Armijo::for_newton(reference, max_trials(kind)).search(|t| {
            Ok(match self.try_length(run, t)? {
                false => f64::NAN,
                // Following the forces may raise the merit, so any point will do at which they are defined.
                true if kind == StepKind::Flow => f64::NEG_INFINITY,
                true => self.next.merit,
            })
        })?;
        if kind == StepKind::ActiveSet && length == Some(1.0) {
            self.lengthen(run)?;
        }
        Ok(length)
    }

    /// Puts the projected step of length t into `next`. False if the operator is undefined there.
    pub(super) fn try_length(&mut self, run: &mut Run, t: f64) -> Result<bool> {
        let problem = run.problem;
        let n = problem.dim();
        let size = if self.has_pole.is_empty() { 0.0 } else { run.size() };
        for (i, z) in self.next.z.iter_mut().enumerate() {
            let (lower, upper) = problem.region.kkt_bounds(i);
            let from = self.here.z[i];
            let step = t * self.step[i] * self.system.scale[i];
            *z = if self.has_pole.get(i) == Some(&true) {
                let gap = from - lower;
                // The exponential could overshoot by far, so growth beyond the plain step ends at √(gap · size).
                let max_gap = (gap + step).max(gap.sqrt() * size.sqrt());
                let new_gap = (gap * (step / gap).exp()).min(max_gap);
                clip(lower + new_gap.max(MIN_POLE_DISTANCE), lower.next_up(), upper)
            } else if step == lower - from {
                lower
            } else if step == upper - from {
                upper
            } else {
                clip(from + step, lower, upper)
            };
        }
        let evaluated =
            problem.f.operator_at(&self.next.z[..n], &mut self.section, &mut self.next.force, run.cx);
        if evaluated.is_err() {
            for (i, has_pole) in self.has_pole.iter_mut().enumerate() {
                let lower = problem.region.lower[i];
                let has_reached_bound = self.next.z[i] == lower && self.here.z[i] > lower;
                *has_pole |= has_reached_bound && !self.section.slope[i].is_finite();
            }
        }
        let is_defined = run.back_off(evaluated)?.is_some();
        if is_defined {
            self.measure_next(problem);
        }
        Ok(is_defined)
    }

    /// Far from the zero of a power or an exponential, Newton's steps are too short. Doubles a full step for as long as
    /// that stays short of the zero and lowers the merit.
    fn lengthen(&mut self, run: &mut Run) -> Result<()> {
        let mut t = 1.0;
        while t < MAX_LENGTH
            && t * self.next.merit > SLOW_DECREASE * self.here.merit
            && self.next.merit < self.here.merit
        {
            std::mem::swap(&mut self.next, &mut self.shorter);
            t *= 2.0;
            let is_short =
                self.try_length(run, t)? && dot(&self.next.conditions, &self.here.conditions) > 0.0;
            if !(is_short && self.next.merit < self.shorter.merit) {
                std::mem::swap(&mut self.next, &mut self.shorter);
                break;
            }
        }
        Ok(())
    }
}
