//! The violations of a function that only the rounding of x, or of the function's own sums, explains.

use equipoise_linalg::vector::{larger, max_abs, scatter};
use equipoise_problem::precision::{LAST_DIGITS, ROUNDING};
use equipoise_problem::{Context, Problem, Result};

use super::{CROSSING, FIRST_MOVE, INWARD, Probes, SMALL};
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

    /// A force that vanishes with the small variables is forgiven what their rounding errors do to it,
    /// provided that those errors disturb no other force.
    pub(super) fn forgive_vanishing(
        &mut self,
        problem: &Problem,
        at: Candidate,
        violations: &mut [f64],
        cx: Context,
    ) -> Result<()> {
        let n = at.x.len();
        let largest = max_abs(at.x);
        let is_small = |i: usize| at.x[i] != 0.0 && at.x[i].abs() <= SMALL * largest;
        let noisy =
            |i: usize, _| at.x[i] + if is_small(i) { ROUNDING * largest * (0.5 + scatter(i)) } else { 0.0 };
        if !((0..n).any(is_small)
            && self.visit(problem, 0, |i, _| if is_small(i) { 0.0 } else { at.x[i] }, cx)?
            && self.visit(problem, 1, noisy, cx)?)
        {
            return Ok(());
        }
        let [without, with_noise] = &self.ends;
        let noise = |i: usize| (with_noise[i] - at.force[i]).abs();
        if (0..n).all(|i| without[i] == 0.0 || noise(i) <= FIRST_MOVE * self.sizes[i]) {
            (0..n)
                .filter(|&i| without[i] == 0.0)
                .for_each(|i| violations[i] = larger(0.0, violations[i] - noise(i)));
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
