//! How a solution responds to its data, on its active set.

use equipoise_linalg::vector::{axpy, max_abs, uniform_hash};
use equipoise_problem::set::Cone;
use equipoise_problem::{Result, Watch};

use super::Engine;
use crate::face::Face;
use crate::kkt::add_blocks;
use crate::side::Side;
use crate::system::System;

/// A response of this share of 1/δ is held back by the regularization alone.
const SINGULAR: f64 = 1e-2;
/// Each solve then gains that factor at least. The next error is about the square of the last correction's share.
const REFINEMENTS: usize = 4;
const SETTLED: f64 = 1e-8;
/// The share of its residual that each solve by GMRES may leave.
const ACCURACY: f64 = 1e-5;
/// What stands for a slope of zero in a cone's projection. Its own error and that of rounding are then alike.
const WALL: f64 = 1e-8;
/// A projection whose slope jumps by this much has a kink.
const JUMP: f64 = 1e-2;

/// Where an index rests at a solution.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rest {
    Free,
    Lower,
    Upper,
    /// On both bounds, and pressed on neither.
    Both,
}

impl Engine {
    /// The change of z on the present active set, if `pushes` are added to the conditions and the pinned indices
    /// make these `moves`. All is in the original units.
    pub fn jvp(&mut self, mut pushes: Vec<f64>, moves: &[f64], watch: &Watch) -> Result<Vec<f64>> {
        let system = &self.system;
        pushes.iter_mut().zip(&system.weight).for_each(|(push, weight)| *push *= -weight);
        if max_abs(moves) > 0.0 {
            let mut scaled = system.scaled(moves);
            scaled.resize(pushes.len(), 0.0);
            system.subtract_product(&scaled, &mut pushes);
        }
        self.respond(&mut pushes, false, watch)?;
        pushes.iter_mut().zip(&self.system.scale).for_each(|(change, scale)| *change *= scale);
        pushes.iter_mut().zip(moves).for_each(|(change, own)| *change += own);
        Ok(pushes)
    }

    /// The transpose of [`Self::jvp`]: the slopes of weightsᵀz in the pushes, and in the moves.
    pub fn vjp(&mut self, mut weights: Vec<f64>, watch: &Watch) -> Result<[Vec<f64>; 2]> {
        let mut pushes: Vec<f64> =
            weights.iter().zip(&self.system.scale).map(|(own, scale)| -own * scale).collect();
        self.respond(&mut pushes, true, watch)?;
        let System { scale, weight, .. } = &self.system;
        let mut spread = vec![0.0; pushes.len()];
        self.system.multiply(&pushes, &mut spread, true);
        (0..pushes.len()).for_each(|i| weights[i] += spread[i] / scale[i]);
        pushes.iter_mut().zip(weight).for_each(|(push, weight)| *push *= weight);
        Ok([pushes, weights])
    }

    /// Replaces `rhs` by the change of z on the present active set that makes T z change by `rhs`, or does
    /// the same for the transposed matrix.
    fn respond(&mut self, rhs: &mut [f64], transposed: bool, watch: &Watch) -> Result<()> {
        let Self { system, kkt, face: Face { sides, z, w, .. }, .. } = self;
        let step = &mut vec![0.0; rhs.len()];
        let mut blocks = system.empty_blocks()?;
        for (block, (start, cone)) in blocks.iter_mut().zip(&system.cones) {
            let target: Vec<f64> = (*start..start + cone.len()).map(|i| z[i] - w[i]).collect();
            cone.resistance(&target, 0.0, WALL, &mut block.values);
        }
        if blocks.is_empty() {
            kkt.select(system, sides, watch)?;
        }
        if !blocks.is_empty() || (transposed && kkt.is_updated()) {
            kkt.refactor(system, sides, &blocks, watch)?;
        }
        let mut change = vec![0.0; rhs.len()];
        for _ in 0..REFINEMENTS {
            system.multiply(&change, step, transposed);
            add_blocks(&blocks, &change, step);
            for ((step, rhs), side) in step.iter_mut().zip(&*rhs).zip(&*sides) {
                *step = if *side == Side::Free { rhs - *step } else { 0.0 };
            }
            if transposed {
                kkt.solve_transposed(system, step, ACCURACY, watch)?
            } else {
                kkt.solve(system, step, ACCURACY, watch)?
            }
            axpy(1.0, step, &mut change);
            if max_abs(step) <= SETTLED * max_abs(&change) {
                break;
            }
        }
        rhs.copy_from_slice(&change);
        Ok(())
    }

    /// The multipliers of the rows.
    pub fn multipliers(&self) -> Vec<f64> {
        self.face
            .z
            .iter()
            .zip(&self.system.scale)
            .skip(self.system.primal)
            .map(|(z, scale)| z * scale)
            .collect()
    }

    /// That of each index. A force below the share `tol` of the point's size presses on nothing.
    pub fn rests(&self, tol: f64) -> Vec<Rest> {
        let System { lower, upper, .. } = &self.system;
        let near = tol * self.system.size(&self.face.z);
        let mut slack = vec![0.0; lower.len()];
        self.system.slack(&self.face.z, &mut slack);
        let rest = |(i, side): (usize, &Side)| match side {
            _ if lower[i] == upper[i] => match slack[i] {
                force if force > near => Rest::Lower,
                force if force < -near => Rest::Upper,
                _ => Rest::Both,
            },
            Side::Lower => Rest::Lower,
            Side::Free => Rest::Free,
            Side::Upper => Rest::Upper,
        };
        self.face.sides.iter().enumerate().map(rest).collect()
    }

    /// Whether some index or cone is both on its boundary and free of force, so that the active set may change at once.
    pub fn is_degenerate(&self, tol: f64) -> bool {
        let System { lower, upper, cones, .. } = &self.system;
        let Face { z, w, .. } = &self.face;
        let near = tol * self.system.size(z);
        let is_on_bound = |i: usize| (z[i] - lower[i]).min(upper[i] - z[i]) <= near;
        let has_kink = |&(start, cone): &(usize, Cone)| {
            let [behind, here, ahead] = [-1.0, 0.0, 1.0].map(|side| {
                // Mostly along the cone's axis, which crosses its boundary everywhere.
                let step = |k: usize| {
                    4.0 * near * if k == 0 { 1.0 } else { 0.5 * uniform_hash(k) / cone.len() as f64 }
                };
                let mut point: Vec<f64> =
                    (0..cone.len()).map(|k| z[start + k] - w[start + k] + side * step(k)).collect();
                cone.project_dual(&mut point, 0.0);
                point
            });
            (0..cone.len()).any(|k| (behind[k] + ahead[k] - 2.0 * here[k]).abs() > JUMP * near)
        };
        (0..z.len()).any(|i| lower[i] < upper[i] && is_on_bound(i) && w[i].abs() <= near)
            || cones.iter().any(has_kink)
    }

    /// Whether the equations of the present active set are singular, as far as δ lets one see.
    pub fn is_singular(&mut self, watch: &Watch) -> Result<bool> {
        let mut probe: Vec<f64> = (0..self.face.z.len()).map(|i| uniform_hash(i) - 0.4).collect();
        self.respond(&mut probe, false, watch)?;
        let give = if self.system.cones.is_empty() { self.kkt.delta } else { self.kkt.delta.max(WALL) };
        Ok(!(0.0..SINGULAR).contains(&(max_abs(&probe) * give)))
    }
}
