//! A first step size, from how fast the operator changes.

use equipoise_linalg::vector::{clip, distance, max_abs, norm, uniform_hash};
use equipoise_problem::Result;
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;

use super::Run;
use super::scale::SPREAD;

/// The move, as a fraction of x, over which the Lipschitz constant is estimated.
const PROBE_LENGTH: f64 = 1.0 / 16.0;
/// A longer step would overflow in any product.
const MAX_STEP: f64 = 1e290;

impl Run<'_> {
    /// A size that no sensible iterate exceeds by many orders of magnitude.
    pub fn data_size(&self) -> f64 {
        self.work.scale.largest.max(self.work.scale.length)
    }

    /// The step ρ = min(1 / L, size of x / size of F), for an estimate L of the Lipschitz constant.
    pub fn natural_step(&mut self) -> Result<f64> {
        self.find_force()?;
        let lipschitz = match (&self.work.scale.row_sums, self.work.scale.lipschitz) {
            (Some(sums), _) if self.problem.operator_matrix().is_some() => max_abs(sums),
            (_, Some(lipschitz)) => lipschitz,
            _ => self.estimate_lipschitz()?,
        };
        let step = (1.0 / lipschitz).min(self.size() / max_abs(self.force()));
        Ok(if step.is_normal() && step < MAX_STEP { step } else { 1.0 })
    }

    /// ‖F(x + d) − F(x)‖ / ‖d‖ for a pseudo-random d, which shrinks while F is undefined or changes far too much. At
    /// the origin that is the only sign that x has small units, so the run's length is then set from d.
    fn estimate_lipschitz(&mut self) -> Result<f64> {
        let n = self.problem.dim();
        let cx = self.cx;
        let mut section = Section::new(n);
        let mut point = vec![0.0; n];
        let mut value = vec![0.0; n];
        let mut length = self.size();
        let mut lipschitz = 0.0;
        for round in 0..5 {
            for (i, (point, x)) in point.iter_mut().zip(self.x()).enumerate() {
                let size = if round == 0 { x.abs().max(0.1 * length) } else { length };
                let offset =
                    PROBE_LENGTH * size * (0.5 + 0.5 * uniform_hash(i)).copysign(uniform_hash(n + i) - 0.5);
                let is_blocked = !(cx.lower[i]..=cx.upper[i]).contains(&(x + offset));
                *point = clip(x + if is_blocked { -offset } else { offset }, cx.lower[i], cx.upper[i]);
            }
            let is_defined =
                defined(self.problem.f.operator_at(&point, &mut section, &mut value, cx))?.is_some();
            let change = if is_defined { distance(&value, self.force()) } else { f64::INFINITY };
            if change.is_finite() {
                lipschitz = change / distance(&point, self.x()).max(f64::MIN_POSITIVE);
            }
            let force = norm(self.force());
            // Away from the origin a force may be small because x is near a solution, but hardly below its rounding.
            let max_change = if max_abs(self.x()) > 0.0 { force / f64::EPSILON } else { SPREAD * force };
            if change.is_finite() && (change <= max_change || force == 0.0) {
                break;
            }
            length /= SPREAD;
        }
        if max_abs(self.x()) == 0.0 {
            self.work.scale.length = length;
            self.cx.length = length;
        }
        Ok(*self.work.scale.lipschitz.insert(lipschitz))
    }
}
