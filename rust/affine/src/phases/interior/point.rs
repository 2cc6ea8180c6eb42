//! The iterate of the interior-point method, and its measures of progress.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Result;

use super::pairs::InteriorPairs;
use super::start::InteriorStart;
use crate::side::Side;
use crate::system::System;

/// A point of the homogeneous model, divided by its τ.
pub(crate) struct InteriorPoint {
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    /// Whether the operator is linearized anew after each step.
    pub is_nonlinear: bool,
    pub(super) pairs: InteriorPairs,
    /// r = w − s, where s holds the multipliers of the bounds and the slacks of the cones.
    pub(super) residual: Vec<f64>,
    pub(super) step: Vec<f64>,
    /// The derivative of the step in the growth Δτ / τ.
    pub(super) step_per_growth: Vec<f64>,
    /// The product of all factors that the point has been divided by, and the variable that is complementary to τ.
    pub(super) tau: f64,
    pub(super) kappa: f64,
    /// The sum of the pairs' products.
    pub(super) product_sum: f64,
    /// Their mean μ, divided by the size of the variables and by that of the multipliers.
    pub(super) relative_mu: f64,
    /// The diagonal of the barrier's Hessian is enlarged by this fraction, as in the Levenberg-Marquardt method.
    pub(super) damping: f64,
    /// Set once plain solves have proved too inexact.
    pub(super) uses_refined_solves: bool,
    /// The largest relative residual of a refined solve in this step.
    pub(super) solve_residual: f64,
}

impl InteriorPoint {
    pub fn new(system: &System, start: InteriorStart) -> Result<Self> {
        let InteriorStart { mut z, w, gap_size, multiplier_size } = start;
        let n = z.len();
        let pairs = InteriorPairs::new(system, &mut z, &w, gap_size, multiplier_size)?;
        let mut point = Self {
            z,
            w,
            is_nonlinear: false,
            pairs,
            residual: vec![0.0; n],
            step: vec![0.0; n],
            step_per_growth: vec![0.0; n],
            tau: 1.0,
            kappa: gap_size * multiplier_size,
            product_sum: 0.0,
            relative_mu: 1.0,
            damping: 0.0,
            uses_refined_solves: false,
            solve_residual: 0.0,
        };
        point.update_residual(system);
        point.update_products(system);
        Ok(point)
    }

    /// Computes w and the residual at z. A fixed unknown has no residual.
    pub fn update_residual(&mut self, system: &System) {
        system.slack(&self.z, &mut self.w);
        for (i, residual) in self.residual.iter_mut().enumerate() {
            *residual = if system.lower[i] < system.upper[i] { self.w[i] } else { 0.0 };
        }
        self.pairs.add_multipliers(-1.0, &mut self.residual);
    }

    /// The barrier parameter μ.
    pub fn mean_product(&self) -> f64 {
        self.product_sum / self.pairs.count() as f64
    }

    /// Computes `product_sum` and `relative_mu`.
    pub(super) fn update_products(&mut self, system: &System) {
        let (variables, row_multipliers) = self.z.split_at(system.primal);
        let of_variables = self.pairs.bounds.iter().filter(|b| b.index < system.primal);
        let largest_multiplier =
            of_variables.fold(max_abs(row_multipliers), |most, b| most.max(b.multiplier));
        let dual_size = largest_multiplier.max(max_abs(&system.linear[..system.primal]));
        self.product_sum = self.pairs.product_sum(&self.z, &self.z, 0.0);
        self.relative_mu = self.mean_product() / (system.size(variables) * dual_size);
    }

    /// Guesses the active set by Tapia's indicator: a bound is active if its gap shrinks at a higher relative rate than its
    /// multiplier. Of two bounds, only the nearer can be active.
    pub(super) fn guess_sides(&self, system: &System, sides: &mut [Side]) {
        sides.fill(Side::Free);
        for b in &self.pairs.bounds {
            let is_closing = b.gap_step * b.multiplier < b.multiplier_step * b.gap;
            if is_closing && b.gap < 0.5 * (system.upper[b.index] - system.lower[b.index]) {
                sides[b.index] = if b.sign > 0.0 { Side::Lower } else { Side::Upper };
            }
        }
    }
}
