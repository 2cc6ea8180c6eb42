//! The inner method for a smooth black box g: the proximal gradient method with Anderson acceleration. The plain step is
//!
//! ```text
//! y ← P(y − step · (ρ ∇g(y) + y − c)),
//! ```
//!
//! where P is the prox of K and of the other terms.

use equipoise_linalg::vector::distance;
use equipoise_problem::Result;
use equipoise_problem::error::defined;

use super::{BlackBoxSubproblem, Subproblems};
use crate::anderson::{AndersonIterate, ForwardBackward, accelerate};

/// An answer is accepted if its error is below this fraction of ‖y − c‖ plus this multiple of the noise.
const ACCEPTABLE_ERROR: f64 = 1e-3;
const NOISE_FACTOR: f64 = 1e3;
/// The steps allowed for halving the residual.
const PATIENCE: usize = 12;

struct ProximalGradient<'a> {
    subproblem: BlackBoxSubproblem<'a>,
    subproblems: &'a mut Subproblems,
    best: &'a mut [f64],
    least_error: f64,
    noise: f64,
    steps: usize,
}

impl ForwardBackward for ProximalGradient<'_> {
    fn forward(&mut self, y: &[f64], out: &mut [f64]) -> Result<()> {
        self.subproblem.gradient(y, out)?;
        for ((out, y), c) in out.iter_mut().zip(y).zip(self.subproblem.center) {
            *out = self.subproblem.rho * *out + (y - c);
        }
        Ok(())
    }

    fn backward(&mut self, point: &[f64], step: f64, out: &mut [f64]) -> Result<()> {
        self.subproblems.backward(
            self.subproblem.problem,
            point,
            step * self.subproblem.rho,
            out,
            self.subproblem.cx.watch,
        )
    }

    fn restore(&mut self, y: &mut [f64]) -> Result<()> {
        self.subproblem.problem.region.clip(y);
        Ok(())
    }

    fn visit(&mut self, iterate: &AndersonIterate, step: f64) -> Result<bool> {
        // The subproblem is strongly convex with modulus one, so this bounds the distance to its solution.
        let error = iterate.residual / step.min(1.0);
        if error < self.least_error {
            self.least_error = error;
            self.best.copy_from_slice(&iterate.image);
        }
        self.steps += 1;
        let wanted = self.subproblems.accuracy * distance(&iterate.image, self.subproblem.center);
        Ok(error <= wanted + self.noise || self.steps > 300 + 10 * self.best.len())
    }
}

impl Subproblems {
    /// False if the iteration doesn't converge, as happens at a kink.
    pub(super) fn solve_smooth(&mut self, subproblem: BlackBoxSubproblem, out: &mut [f64]) -> Result<bool> {
        let noise = subproblem.noise();
        let mut step = (4.0 * self.inner_step).min(1.0);
        let mut smooth = ProximalGradient {
            subproblem,
            subproblems: self,
            best: out,
            least_error: f64::INFINITY,
            noise,
            steps: 0,
        };
        let start = &subproblem.section.point;
        let mut force = vec![0.0; subproblem.center.len()];
        smooth.forward(start, &mut force)?;
        defined(accelerate(&mut smooth, start, &force, &mut step, PATIENCE))?;
        let error = smooth.least_error;
        let steps = smooth.steps;
        let is_solved = error <= ACCEPTABLE_ERROR * distance(out, subproblem.center) + NOISE_FACTOR * noise;
        self.inner_step = if is_solved { step } else { 1.0 };
        self.was_slow = steps > 20 + out.len();
        self.error += error;
        Ok(is_solved)
    }
}
