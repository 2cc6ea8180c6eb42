//! How a solution responds to its data, on its active set.

use equipoise_linalg::Block;
use equipoise_linalg::vector::{axpy, dot, max_abs, scatter};
use equipoise_problem::{Result, Watch};

use super::Engine;
use crate::face::Face;
use crate::phases::smoothing::CONE_FLOOR;
use crate::side::Side;
use crate::system::System;

/// A response of this share of 1/δ is held back by the regularization alone.
const SINGULAR: f64 = 1e-2;

impl Engine {
    /// Replaces `rhs` by the change of z on the present active set that makes T z change by `rhs`, or does
    /// the same for the transposed matrix.
    pub fn respond(&mut self, rhs: &mut [f64], transposed: bool, watch: &Watch) -> Result<()> {
        let Self { system, basis, face: Face { sides, z, w, .. }, .. } = self;
        let step = &mut vec![0.0; rhs.len()];
        let mut blocks = system.empty_blocks()?;
        for (block, (start, cone)) in blocks.iter_mut().zip(&system.cones) {
            let target: Vec<f64> = (*start..start + cone.len()).map(|i| z[i] - w[i]).collect();
            cone.resistance(&target, 0.0, CONE_FLOOR, &mut block.values);
        }
        if blocks.is_empty() {
            basis.select(system, sides, watch)?;
        }
        if !blocks.is_empty() || (transposed && basis.is_updated()) {
            basis.refactor(system, sides, &blocks, watch)?;
        }
        let mut change = vec![0.0; rhs.len()];
        for _ in 0..4 {
            step.fill(0.0);
            if transposed {
                system.matrix.add_transposed(1.0, &change, step)
            } else {
                system.matrix.mul(&change, step)
            }
            for Block { start, values } in &blocks {
                (0..values.rows).for_each(|i| step[start + i] += dot(values.row(i), &change[*start..]));
            }
            for ((step, rhs), side) in step.iter_mut().zip(&*rhs).zip(&*sides) {
                *step = if *side == Side::Free { rhs - *step } else { 0.0 };
            }
            if transposed {
                basis.solve_transposed(step)
            } else {
                basis.solve(system, step)
            }
            axpy(1.0, step, &mut change);
        }
        rhs.copy_from_slice(&change);
        Ok(())
    }

    /// The multipliers of the rows, and whether each variable is pinned.
    pub fn active_set_in_original_units(&self) -> (Vec<f64>, Vec<bool>) {
        let multipliers =
            self.face.z.iter().zip(&self.system.scale).skip(self.system.primal).map(|(z, scale)| z * scale);
        (
            multipliers.collect(),
            self.face.sides[..self.system.primal].iter().map(|side| *side != Side::Free).collect(),
        )
    }

    /// Whether some index is both on a bound and free of force, so that the active set may change at once.
    pub fn is_degenerate(&self, tol: f64) -> bool {
        let System { lower, upper, .. } = &self.system;
        let near = tol * self.system.size(&self.face.z);
        let is_on_bound = |i: usize| (self.face.z[i] - lower[i]).min(upper[i] - self.face.z[i]) <= near;
        (0..self.face.z.len()).any(|i| lower[i] < upper[i] && is_on_bound(i) && self.face.w[i].abs() <= near)
    }

    /// Whether the equations of the present active set are singular, as far as δ lets one see.
    pub fn is_singular(&mut self, watch: &Watch) -> Result<bool> {
        let mut probe: Vec<f64> = (0..self.face.z.len()).map(|i| scatter(i) - 0.4).collect();
        self.respond(&mut probe, false, watch)?;
        Ok(!(0.0..SINGULAR).contains(&(max_abs(&probe) * self.basis.delta)))
    }
}
