//! Derivatives of a solution in its data, by the implicit function theorem on its active set.
//!
//! If the conditions are perturbed by p, and the bounds of the pinned unknowns move by m, then z changes by dz with
//!
//! ```text
//! dzᵢ = mᵢ    if i is pinned,        ((T + B) dz + p)ᵢ = 0    if i is free.
//! ```
//!
//! B has the block D⁻¹ − I for each cone, where D is the derivative of the cone's projection at z − w.

use equipoise_linalg::Block;
use equipoise_linalg::vector::{axpy, dot, max_abs, max_or_nan, uniform_hash};
use equipoise_problem::set::Cone;
use equipoise_problem::{Result, Watch};

use super::Engine;
use crate::side::Side;
use crate::system::System;
use crate::working_set::WorkingSet;

/// The matrix counts as singular if a right side of size one has a solution of this fraction of 1/δ. Little but the
/// regularization δ then limits the solution.
const SINGULAR_FRACTION: f64 = 1e-2;
/// With a matrix that is not singular, each step of iterative refinement reduces the error by about that fraction or more.
const MAX_REFINEMENTS: usize = 4;
/// Refinement stops at a correction of this relative size. The error that remains is about its square.
const CORRECTION_TOLERANCE: f64 = 1e-8;
/// The same for a solve of which only the size matters. It is well below `SINGULAR_FRACTION`.
const ROUGH_TOLERANCE: f64 = 1e-3;
/// The relative tolerance for each solve by GMRES.
const GMRES_TOLERANCE: f64 = 1e-5;
/// The eigenvalues of D are raised to this, so that D has an inverse. It is about √ε, which balances the error that it
/// causes against the rounding errors of the inverse.
const MIN_CONE_DERIVATIVE: f64 = 1e-8;
/// A projection has a kink if its second difference exceeds this fraction of the absolute tolerance.
const KINK_THRESHOLD: f64 = 1e-2;

/// Which bound of an unknown is active at a solution.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum BoundStatus {
    Free,
    Lower,
    Upper,
    /// The bounds are equal, and the multiplier is zero, so that neither is active more than the other.
    Both,
}

/// Replaces r by r − B x, computed as (B + I)(D (r + x) − x). That is zero where the exact equation holds, whatever the
/// floor and the rounding errors in B. Those would otherwise be magnified by the operator's condition number.
fn subtract_block([block, derivative]: [&Block; 2], x: &[f64], r: &mut [f64]) {
    axpy(1.0, x, r);
    let exact: Vec<f64> = (0..x.len()).map(|i| dot(derivative.values.row(i), r) - x[i]).collect();
    for (i, r) in r.iter_mut().enumerate() {
        *r = exact[i] + dot(block.values.row(i), &exact);
    }
}

impl Engine {
    /// The Jacobian-vector product (JVP) of the solution: dz for these `perturbations` p and `bound_moves` m. Entries
    /// that m lacks are zero. All three vectors are in the original units.
    pub fn jvp(&mut self, perturbations: Vec<f64>, bound_moves: &[f64], watch: &Watch) -> Result<Vec<f64>> {
        self.jvp_to(CORRECTION_TOLERANCE, perturbations, bound_moves, watch)
    }

    /// The same to a few digits, with the bounds at rest.
    pub fn rough_jvp(&mut self, perturbations: Vec<f64>, watch: &Watch) -> Result<Vec<f64>> {
        self.jvp_to(ROUGH_TOLERANCE, perturbations, &[], watch)
    }

    fn jvp_to(
        &mut self,
        tolerance: f64,
        perturbations: Vec<f64>,
        bound_moves: &[f64],
        watch: &Watch,
    ) -> Result<Vec<f64>> {
        let system = &self.system;
        // The right side is −p − T m, in scaled units.
        let mut rhs = perturbations;
        for (rhs, weight) in rhs.iter_mut().zip(&system.weight) {
            *rhs *= -weight;
        }
        if max_abs(bound_moves) > 0.0 {
            let mut scaled_moves = system.scaled(bound_moves);
            scaled_moves.resize(rhs.len(), 0.0);
            system.subtract_product(&scaled_moves, &mut rhs);
        }
        self.solve_on_active_set(&mut rhs, false, tolerance, watch)?;
        let mut change = rhs;
        for (change, scale) in change.iter_mut().zip(&self.system.scale) {
            *change *= scale;
        }
        for (change, bound_move) in change.iter_mut().zip(bound_moves) {
            *change += bound_move;
        }
        Ok(change)
    }

    /// The vector-Jacobian product (VJP), which is the transpose of [`Self::jvp`]. It returns the gradients of weightsᵀz
    /// in the perturbations and in the bounds' moves.
    pub fn vjp(&mut self, weights: Vec<f64>, watch: &Watch) -> Result<[Vec<f64>; 2]> {
        let mut adjoint: Vec<f64> =
            weights.iter().zip(&self.system.scale).map(|(weight, scale)| -weight * scale).collect();
        self.solve_on_active_set(&mut adjoint, true, CORRECTION_TOLERANCE, watch)?;
        // A bound's move changes z directly, and also perturbs the conditions by its column of T.
        let mut product = vec![0.0; adjoint.len()];
        self.system.multiply(&adjoint, &mut product, true);
        let mut by_bound_moves = weights;
        for i in 0..adjoint.len() {
            by_bound_moves[i] += product[i] / self.system.scale[i];
        }
        let mut by_perturbations = adjoint;
        for (entry, weight) in by_perturbations.iter_mut().zip(&self.system.weight) {
            *entry *= weight;
        }
        Ok([by_perturbations, by_bound_moves])
    }

    /// Solves in place with T + B, or its transpose, on the free unknowns. The pinned ones become zero. Iterative
    /// refinement removes the effect of the regularization. Returns the size of the last correction, relative to the solution.
    fn solve_on_active_set(
        &mut self,
        rhs: &mut [f64],
        transposed: bool,
        tolerance: f64,
        watch: &Watch,
    ) -> Result<f64> {
        let Self { system, kkt, working: WorkingSet { sides, z, w, .. }, .. } = self;
        let correction = &mut vec![0.0; rhs.len()];
        let mut blocks = system.zero_blocks()?;
        let mut derivatives = system.zero_blocks()?;
        for ((block, derivative), (start, cone)) in blocks.iter_mut().zip(&mut derivatives).zip(&system.cones)
        {
            let unprojected: Vec<f64> = (*start..start + cone.len()).map(|i| z[i] - w[i]).collect();
            cone.newton_block(&unprojected, 0.0, MIN_CONE_DERIVATIVE, &mut block.values);
            cone.projection_derivative(&unprojected, MIN_CONE_DERIVATIVE, &mut derivative.values);
        }
        if blocks.is_empty() {
            kkt.select(system, sides, watch)?;
        }
        // Updated factors serve neither for blocks nor for transposed solves.
        if !blocks.is_empty() || (transposed && kkt.is_updated()) {
            kkt.refactor(system, sides, &blocks, watch)?;
        }
        let mut solution = vec![0.0; rhs.len()];
        for _ in 0..MAX_REFINEMENTS {
            system.multiply(&solution, correction, transposed);
            for ((entry, rhs), side) in correction.iter_mut().zip(&*rhs).zip(&*sides) {
                *entry = if *side == Side::Free { rhs - *entry } else { 0.0 };
            }
            for (block, derivative) in blocks.iter().zip(&derivatives) {
                let span = block.start..block.start + block.values.rows;
                subtract_block([block, derivative], &solution[span.clone()], &mut correction[span]);
            }
            if transposed {
                kkt.solve_transposed(system, correction, GMRES_TOLERANCE, watch)?
            } else {
                kkt.solve(system, correction, GMRES_TOLERANCE, watch)?
            }
            axpy(1.0, correction, &mut solution);
            if max_abs(correction) <= tolerance * max_abs(&solution) {
                break;
            }
        }
        rhs.copy_from_slice(&solution);
        Ok(max_abs(correction) / max_abs(&solution).max(f64::MIN_POSITIVE))
    }

    /// The multipliers of the rows, in the original units.
    pub fn multipliers(&self) -> Vec<f64> {
        let unscaled = self.working.z.iter().zip(&self.system.scale).map(|(z, scale)| z * scale);
        unscaled.skip(self.system.primal).collect()
    }

    /// The value of each condition at the solution, in the original units.
    pub fn conditions(&self) -> Vec<f64> {
        let mut values = vec![0.0; self.system.len()];
        self.system.slack(&self.working.z, &mut values);
        values.iter().zip(&self.system.weight).map(|(value, weight)| value / weight).collect()
    }

    /// The status of each unknown. Where the bounds are equal, the sign of the slack decides, and a slack below `tol`
    /// times the point's size counts as zero.
    pub fn bound_statuses(&self, tol: f64) -> Vec<BoundStatus> {
        let System { lower, upper, .. } = &self.system;
        let tolerance = tol * self.system.size(&self.working.z);
        let mut w = vec![0.0; lower.len()];
        self.system.slack(&self.working.z, &mut w);
        let status = |i: usize| match self.working.sides[i] {
            _ if lower[i] == upper[i] => match w[i] {
                slack if slack > tolerance => BoundStatus::Lower,
                slack if slack < -tolerance => BoundStatus::Upper,
                _ => BoundStatus::Both,
            },
            Side::Lower => BoundStatus::Lower,
            Side::Free => BoundStatus::Free,
            Side::Upper => BoundStatus::Upper,
        };
        (0..w.len()).map(status).collect()
    }

    /// Whether strict complementarity fails, to the relative tolerance `tol`: some bound is active with a multiplier of
    /// zero, or some cone's projection has a kink at z − w. The smallest change of the data may then change the active set.
    pub fn is_degenerate(&self, tol: f64) -> bool {
        let WorkingSet { z, w, .. } = &self.working;
        let tolerance = tol * self.system.size(z);
        let has_kink = |&(start, cone): &(usize, Cone)| {
            // The step is mostly along the axis of a second-order cone, which is nowhere tangent to its boundary.
            let step = |k: usize| {
                4.0 * tolerance * if k == 0 { 1.0 } else { 0.5 * uniform_hash(k) / cone.len() as f64 }
            };
            let [behind, here, ahead] = [-1.0, 0.0, 1.0].map(|t| {
                let mut point: Vec<f64> =
                    (0..cone.len()).map(|k| z[start + k] - w[start + k] + t * step(k)).collect();
                cone.project_dual(&mut point, 0.0);
                point
            });
            (0..cone.len()).any(|k| (behind[k] + ahead[k] - 2.0 * here[k]).abs() > KINK_THRESHOLD * tolerance)
        };
        self.weakly_active(tol).next().is_some() || self.system.cones.iter().any(has_kink)
    }

    /// The unknowns that are on a bound with a multiplier of zero.
    fn weakly_active(&self, tol: f64) -> impl Iterator<Item = usize> {
        let System { lower, upper, .. } = &self.system;
        let WorkingSet { z, w, .. } = &self.working;
        let tolerance = tol * self.system.size(z);
        let is_on_bound = move |i: usize| (z[i] - lower[i]).min(upper[i] - z[i]) <= tolerance;
        (0..z.len()).filter(move |&i| lower[i] < upper[i] && is_on_bound(i) && w[i].abs() <= tolerance)
    }

    /// Whether weightsᵀz is nearly the same at all points nearby that solve the system to the relative tolerance `tol`.
    /// With the weakly active unknowns set free, the adjoint system must have a solution, and one of moderate size.
    pub fn determines(&mut self, weights: &[f64], tol: f64, watch: &Watch) -> Result<bool> {
        let sides = self.working.sides.clone();
        self.weakly_active(tol)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|i| self.working.sides[i] = Side::Free);
        let scaled = |(i, weight): (usize, &f64)| match self.working.sides[i] {
            Side::Free => weight * self.system.scale[i],
            _ => 0.0,
        };
        let mut adjoint: Vec<f64> = weights.iter().enumerate().map(scaled).collect();
        let size = max_abs(&adjoint);
        let last_correction = self.solve_on_active_set(&mut adjoint, true, CORRECTION_TOLERANCE, watch);
        self.working.sides = sides;
        Ok(last_correction? < SINGULAR_FRACTION && tol * max_abs(&adjoint) <= SINGULAR_FRACTION * size)
    }

    /// Whether the matrix is singular on the active set, by one solve with a pseudo-random right side. An eigenvalue that
    /// is not well above the regularization counts as zero.
    ///
    /// The right side may have only a small part along the null space. But each refinement then adds the same amount
    /// again, so the corrections don't shrink.
    pub fn is_singular(&mut self, watch: &Watch) -> Result<bool> {
        let mut probe: Vec<f64> = (0..self.working.z.len()).map(|i| uniform_hash(i) - 0.4).collect();
        let last_correction = self.solve_on_active_set(&mut probe, false, ROUGH_TOLERANCE, watch)?;
        let regularization = if self.system.cones.is_empty() {
            self.kkt.delta
        } else {
            self.kkt.delta.max(MIN_CONE_DERIVATIVE)
        };
        // NaN counts as singular too.
        Ok(!(0.0..SINGULAR_FRACTION).contains(&max_or_nan(max_abs(&probe) * regularization, last_correction)))
    }
}
