//! The violations of a function that only the rounding of x, or of the function's own sums, explains.

use equipoise_problem::precision::LAST_DIGITS;
use equipoise_problem::{Context, Problem, Result};

use super::{CROSSING, INWARD, Probes};
use crate::verdict::Candidate;

/// The factor between the size of x and the distance at which a staircase of rounding errors is looked for.
const FAR: f64 = (1 << 20) as f64;

/// The moves, as shares of x, over which such a staircase is flat.
const NUDGES: [f64; 2] = [1.0 / 16.0, -1.0 / 16.0];

impl Probes {
    /// A force that only touches zero, as a square does, can show that in the last digits of x alone.
    pub(super) fn forgive_touching(
        &mut self,
        problem: &Problem,
        at: Candidate,
        violations: &mut [f64],
        cx: Context,
    ) -> Result<()> {
        self.counts_turns = true;
        for direction in [0, INWARD + 1] {
            self.swing(problem, at, (direction, 8.0 * LAST_DIGITS), cx)?;
            for (violation, change) in violations.iter_mut().zip(&self.changes) {
                *violation = if *change >= CROSSING * *violation { 0.0 } else { *violation };
            }
        }
        Ok(())
    }

    /// Near a solution at zero, constants that cancel inside the function can leave a staircase of rounding
    /// errors as coarse as x. It shows as flat steps far away too, where the function has plainly risen.
    pub(super) fn forgive_unresolved(
        &mut self,
        problem: &Problem,
        at: Candidate,
        violations: &mut [f64],
        cx: Context,
    ) -> Result<()> {
        if problem.f.is_differenced() || !self.visit(problem, 0, |i, _| FAR * at.x[i], cx)? {
            return Ok(());
        }
        // Single precision is flat far away too, but not over a share of x itself.
        let mut is_step = vec![false; violations.len()];
        for nudge in NUDGES {
            if self.visit(problem, 1, |i, _| (1.0 + nudge) * at.x[i], cx)? {
                is_step
                    .iter_mut()
                    .zip(&self.ends[1])
                    .zip(at.force)
                    .for_each(|((is_step, near), force)| *is_step |= near == force);
            }
        }
        for nudge in NUDGES {
            if self.visit(problem, 1, |i, _| (FAR + nudge) * at.x[i], cx)? {
                let [far, beside] = &self.ends;
                for (i, violation) in violations.iter_mut().enumerate() {
                    let has_risen = (far[i] - at.force[i]).abs() >= 0.25 * FAR * *violation;
                    let is_flat = far[i] == beside[i] && self.section.point[i] == (FAR + nudge) * at.x[i];
                    *violation = if is_step[i] && has_risen && is_flat { 0.0 } else { *violation };
                }
            }
        }
        Ok(())
    }
}
