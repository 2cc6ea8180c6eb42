//! The inner method for a smooth black box: quasi-Newton steps on the subproblem's optimality condition.

use equipoise_affine::ActiveSet;
use equipoise_linalg::vector::distance;
use equipoise_problem::Result;
use equipoise_problem::error::defined;

use super::chord::Chord;
use super::{Inner, Subproblems};
use crate::anderson::{ForwardBackward, Iterate, accelerate};

/// An answer still serves if its error is below this share of the step, or this multiple of the noise.
const USABLE: f64 = 1e-3;
const NOISY: f64 = 1e3;

struct Smooth<'a> {
    inner: Inner<'a>,
    subproblems: &'a mut Subproblems,
    best: &'a mut [f64],
    least_error: f64,
    noise: f64,
    steps: usize,
}

impl ForwardBackward for Smooth<'_> {
    fn forward(&mut self, y: &[f64], out: &mut [f64]) -> Result<()> {
        self.inner.gradient(y, out)?;
        out.iter_mut()
            .zip(y)
            .zip(self.inner.center)
            .for_each(|((out, y), c)| *out = self.inner.rho * *out + (y - c));
        Ok(())
    }

    fn backward(&mut self, point: &[f64], step: f64, out: &mut [f64]) -> Result<()> {
        self.subproblems.backward(self.inner.problem, point, step * self.inner.rho, out, self.inner.cx.watch)
    }

    fn restore(&mut self, y: &mut [f64]) -> Result<()> {
        self.inner.problem.region.clip(y);
        Ok(())
    }

    fn visit(&mut self, iterate: &Iterate, step: f64) -> Result<bool> {
        // The subproblem is strongly convex with modulus one, so this bounds the distance to its solution.
        let error = iterate.motion / step.min(1.0);
        if error < self.least_error {
            self.least_error = error;
            self.best.copy_from_slice(&iterate.image);
        }
        self.steps += 1;
        let wanted = self.subproblems.accuracy * distance(&iterate.image, self.inner.center);
        Ok(error <= wanted + self.noise || self.steps > 300 + 10 * self.best.len())
    }
}

impl Subproblems {
    /// False if the iteration doesn't converge, as happens at a kink.
    pub(super) fn solve_smooth(&mut self, inner: Inner, out: &mut [f64]) -> Result<bool> {
        let noise = inner.noise();
        let mut step = (4.0 * self.inner_step).min(1.0);
        let mut smooth =
            Smooth { inner, subproblems: self, best: out, least_error: f64::INFINITY, noise, steps: 0 };
        let start = &inner.section.point;
        let mut force = vec![0.0; inner.center.len()];
        smooth.forward(start, &mut force)?;
        defined(accelerate(&mut smooth, start, &force, &mut step, 12))?;
        let error = smooth.least_error;
        let steps = smooth.steps;
        let is_solved = error <= USABLE * distance(out, inner.center) + NOISY * noise;
        self.inner_step = if is_solved { step } else { 1.0 };
        self.is_strained = steps > 20 + out.len();
        self.error += error;
        Ok(is_solved)
    }
}

/// The Hessians that one subproblem may try before another method takes over.
const HESSIANS: usize = 4;

impl Subproblems {
    /// False if the problem doesn't suit these steps, or they don't converge.
    pub(super) fn solve_by_chord(&mut self, inner: Inner, out: &mut [f64]) -> Result<bool> {
        let problem = inner.problem;
        let noise = inner.noise();
        let accuracy = self.accuracy;
        let is_plain = problem.f.terms.is_empty() && problem.region.opaque.is_empty();
        if !(is_plain
            && self.subsolver == equipoise_problem::Subsolver::Auto
            && ActiveSet::suits(&problem.region, None))
        {
            return Ok(false);
        }
        out.copy_from_slice(&inner.section.point);
        let mut kept = self.chord.take().filter(|chord| 2 * chord.waste <= out.len());
        for _ in 0..HESSIANS {
            let chord = kept.take().map_or_else(|| Chord::new(inner, out), |chord| Ok(Some(chord)));
            let Some(mut chord) = defined(chord)?.flatten() else { break };
            let wanted = |y: &[f64]| accuracy * distance(y, inner.center) + noise;
            if let Some(error) = defined(chord.descend(inner, out, wanted))?.flatten() {
                self.error = error;
                self.is_strained = false;
                self.chord = Some(chord);
                return Ok(true);
            }
        }
        Ok(false)
    }
}
