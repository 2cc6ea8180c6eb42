//! Douglas-Rachford steps: regularized solves with one set of factors, each followed by a projection.
//! On a well-conditioned dense problem they find the active set for the price of one factorization.

use equipoise_linalg::vector::clip;

use super::{Engine, Monitor, Side};
use crate::Result;

/// The regularization of the variables and of the multipliers, and the over-relaxation.
const WEIGHTS: [f64; 2] = [0.7, 3.0];
const RELAXATION: f64 = 1.5;
const MAX_STEPS: usize = 40;

impl Engine {
    /// Whether the problem has an active set to find, and is dense with curvature throughout.
    pub(super) fn suits_splitting(&self) -> bool {
        let matrix = &self.system.matrix;
        let has_bounds = self.system.lower.iter().chain(&self.system.upper).any(|bound| bound.is_finite());
        has_bounds && !matrix.is_sparse() && (0..self.system.primal).all(|i| matrix.get(i, i) > 0.01)
    }

    pub(super) fn split(&mut self, monitor: &mut dyn Monitor) -> Result<bool> {
        let (n, system) = (self.z.len(), &self.system);
        let weight = |i: usize| WEIGHTS[usize::from(i >= system.primal)];
        (0..n).for_each(|i| self.basis.shift[i] = weight(i));
        if !self.basis.factor_shifted(system, &[], monitor.watch())? {
            return Ok(false);
        }
        let (mut shadow, mut quiet) = (self.z.clone(), 0);
        for _ in 0..MAX_STEPS {
            monitor.watch().poll(2 * system.work())?;
            for (i, (step, shadow)) in self.step.iter_mut().zip(&shadow).enumerate() {
                *step = weight(i) * (2.0 * self.z[i] - shadow) - system.linear[i];
            }
            self.basis.solve(system, &mut self.step);
            let mut changes = 0;
            for (i, shadow) in shadow.iter_mut().enumerate() {
                *shadow += RELAXATION * (self.step[i] - self.z[i]);
                self.z[i] = clip(*shadow, system.lower[i], system.upper[i]);
                let side = Side::of(*shadow, system.lower[i], system.upper[i]);
                changes += usize::from(std::mem::replace(&mut self.sides[i], side) != side);
            }
            quiet = if changes <= n / 250 { quiet + 1 } else { 0 };
            if quiet > 2 {
                break;
            }
        }
        monitor.step(&self.system, &self.z)?;
        self.active_set(8, monitor)
    }
}
