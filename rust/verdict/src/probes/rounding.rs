//! The two cases in which a function's violation is forgiven, because no floating-point x could do better.
//!
//! Without them, true solutions would be refused: a double root has no change of sign, and a function that is quantized
//! by its own rounding has no measurable size.

use equipoise_problem::precision::LAST_DIGITS;
use equipoise_problem::{Context, Problem, Result};

use super::{CROSSING_FACTOR, INWARD, ProbeBuffer, Probes, RADIAL};
use crate::verdict::Candidate;

/// A relative move that changes only the last digits of x.
const LAST_DIGITS_STEP: f64 = 8.0 * LAST_DIGITS;
/// N: the multiple of x at which quantization is looked for a second time.
const FAR_FACTOR: f64 = (1 << 20) as f64;
/// The moves, as multiples of x, over which a quantized force is expected to be constant.
const FLAT_MOVES: [f64; 2] = [1.0 / 16.0, -1.0 / 16.0];

impl Probes {
    /// Forgives a force that touches zero without crossing it, as (x² − 2)² does. The test is so strict that x must be
    /// the root to its last digits, which keeps out a positive minimum such as that of cosh:
    ///
    /// ```text
    /// vᵢ ← 0  if  Δᵢ ≥ 2 vᵢ  for h = 16 ε, where Δᵢ need not be monotone
    /// ```
    pub(super) fn forgive_double_roots(
        &mut self,
        problem: &Problem,
        at: Candidate,
        violations: &mut [f64],
        cx: Context,
    ) -> Result<()> {
        self.accepts_turning_points = true;
        for direction in [RADIAL, INWARD + 1] {
            self.find_changes(problem, at, direction, LAST_DIGITS_STEP, cx)?;
            for (violation, change) in violations.iter_mut().zip(&self.changes) {
                if *change >= CROSSING_FACTOR * *violation {
                    *violation = 0.0;
                }
            }
        }
        Ok(())
    }

    /// Forgives a force that is a step function at the scale of x. Near a solution at zero this happens if constants
    /// cancel inside the function, as in (x + 0.1) + 0.2 − 0.3. With N = 2²⁰, vᵢ ← 0 if all three hold:
    ///
    /// ```text
    /// Fᵢ(x ± x/16) = Fᵢ(x)               it is constant near x, on one side at least
    /// |Fᵢ(N x) − Fᵢ(x)| ≥ N vᵢ / 4       on average it is steep enough to have a zero within 4 |x|
    /// Fᵢ(N x ± x/16) = Fᵢ(N x)           it has the same steps out there, so the flat at x is no true plateau
    /// ```
    ///
    /// A function in single precision meets the last test too, but not the first.
    pub(super) fn forgive_quantization(
        &mut self,
        problem: &Problem,
        at: Candidate,
        violations: &mut [f64],
        cx: Context,
    ) -> Result<()> {
        if problem.f.is_differenced()
            || !self.evaluate(problem, ProbeBuffer::Probed, |i, _| FAR_FACTOR * at.x[i], cx)?
        {
            return Ok(());
        }
        let mut is_flat_nearby = vec![false; violations.len()];
        for offset in FLAT_MOVES {
            if self.evaluate(problem, ProbeBuffer::Reference, |i, _| (1.0 + offset) * at.x[i], cx)? {
                for (i, is_flat) in is_flat_nearby.iter_mut().enumerate() {
                    *is_flat |= self.reference[i] == at.force[i];
                }
            }
        }
        for offset in FLAT_MOVES {
            if self.evaluate(problem, ProbeBuffer::Reference, |i, _| (FAR_FACTOR + offset) * at.x[i], cx)? {
                for (i, violation) in violations.iter_mut().enumerate() {
                    let far = self.probed[i];
                    let has_risen = (far - at.force[i]).abs() >= 0.25 * FAR_FACTOR * *violation;
                    // Two points that a bound has clipped to the same place show nothing.
                    let is_unclipped = self.section.point[i] == (FAR_FACTOR + offset) * at.x[i];
                    let is_flat_far_away = far == self.reference[i] && is_unclipped;
                    if is_flat_nearby[i] && has_risen && is_flat_far_away {
                        *violation = 0.0;
                    }
                }
            }
        }
        Ok(())
    }
}
