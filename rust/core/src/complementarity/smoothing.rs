//! Newton's method on the smoothed natural residual, as the smoothing μ falls. It serves cones, needs
//! no interior start, and tolerates a matrix that is not monotone.

use equipoise_linalg::vector::{add_scaled, dot, max_abs, norm};
use equipoise_linalg::{Block, Dense};

use super::{CLOSE, EXACT, Engine, Monitor};
use crate::set::smooth_plus;
use crate::{Result, Watch};

/// μ falls while the smoothed residual stays within this multiple of it, from far and from near. Falling
/// faster saves steps, but can strand the iterate on a degenerate problem.
const NEIGHBOURHOOD: [f64; 2] = [1.2, 4.0];
/// The weight of the pull toward the start, per unit of relative μ. It keeps the path bounded.
const PULL: f64 = 0.01;
/// The least slope of a cone's projection: smaller ones would swamp the rest of its block.
pub(super) const CONE_FLOOR: f64 = 1e-11;

impl Engine {
    /// Starts from `z`. With `is_near`, gives up soon if that start was not good.
    pub(super) fn smoothing(&mut self, is_near: bool, monitor: &mut dyn Monitor) -> Result<bool> {
        let n = self.z.len();
        (0..n)
            .filter(|&i| self.system.lower[i] == self.system.upper[i])
            .for_each(|i| self.z[i] = self.system.lower[i]);
        self.center.copy_from_slice(&self.z);
        self.system.slack(&self.z, &mut self.w);
        let block = |&(start, cone): &(usize, crate::set::Cone)| {
            Ok(Block { start, values: Dense::zeros(cone.len(), cone.len())? })
        };
        let mut blocks = self.system.cones.iter().map(block).collect::<Result<Vec<_>>>()?;
        let mut error = self.error();
        let distance = max_abs(&self.step);
        let (mut size, mut mu) =
            (self.system.size(&self.z).max(distance), distance * if is_near { 0.1 } else { 1.0 });
        let (mut residual, mut trial, mut slack) = (vec![0.0; n], vec![0.0; n], vec![0.0; n]);
        let (mut finish_below, mut idle, mut least) = (1e-5, 0, f64::INFINITY);
        for _ in 0..if is_near { 30 } else { 200 } {
            (least, idle) = if error < 0.8 * least { (error, 0) } else { (least, idle + 1) };
            if (error <= 0.1 * EXACT || (error <= CLOSE && idle > 0)) && self.offer(error, monitor)? {
                self.guess_sides();
                return Ok(true);
            }
            self.remember(error);
            if error <= finish_below && blocks.is_empty() {
                let start = (self.z.clone(), self.w.clone(), self.center.clone());
                self.guess_sides();
                if self.active_set(4, monitor)? {
                    return Ok(true);
                }
                ((self.z, self.w, self.center), finish_below) = (start, 1e-3 * error);
            }
            if idle > if least <= CLOSE { 5 } else { 25 } || error == 0.0 {
                break;
            }
            monitor.step(&self.system, &self.z)?;
            monitor.watch().poll(50 * self.system.work())?;

            size = size.max(self.system.size(&self.z));
            self.smoothed(&self.z, mu, size, &mut slack, &mut residual);
            if max_abs(&residual) < 0.01 * mu {
                mu *= 0.3;
            }
            let floor = 1e-17 * self.system.size(&self.z);
            while mu > floor && {
                self.smoothed(&self.z, 0.3 * mu, size, &mut slack, &mut residual);
                max_abs(&residual) <= NEIGHBOURHOOD[usize::from(is_near)] * 0.3 * mu
            } {
                mu *= 0.3;
            }
            self.smoothed(&self.z, mu, size, &mut slack, &mut residual);
            if !self.smoothed_direction((mu, size), &slack, &residual, &mut blocks, monitor.watch())? {
                break;
            }
            let (before, mut t) = (norm(&residual), 1.0);
            while t > 1e-6 {
                add_scaled(&self.z, t, &self.step, &mut trial);
                self.smoothed(&trial, mu, size, &mut slack, &mut residual);
                if norm(&residual) <= (1.0 - 1e-4 * t) * before {
                    std::mem::swap(&mut self.z, &mut trial);
                    break;
                }
                t *= 0.5;
            }
            // Short steps mean that the corners are too sharp for the distance still to go.
            if t < 0.02 {
                mu = (4.0 * mu).min(size);
            }
            self.system.slack(&self.z, &mut self.w);
            error = self.error();
        }
        Ok(false)
    }

    fn smoothed(&self, z: &[f64], mu: f64, size: f64, slack: &mut [f64], residual: &mut [f64]) {
        self.system.slack(z, slack);
        slack
            .iter_mut()
            .zip(z)
            .zip(&self.center)
            .for_each(|((w, z), center)| *w += PULL * mu / size * (z - center));
        self.system.natural(z, slack, mu, residual);
    }

    /// With D the derivative of the projection, solves (T + D⁻¹ − I) step = −D⁻¹ residual.
    fn smoothed_direction(
        &mut self,
        (mu, size): (f64, f64),
        slack: &[f64],
        residual: &[f64],
        blocks: &mut [Block],
        watch: &Watch,
    ) -> Result<bool> {
        let delta = self.basis.delta + PULL * mu / size;
        let target: Vec<f64> = self.z.iter().zip(slack).map(|(z, w)| z - w).collect();
        for (i, &v) in target.iter().enumerate() {
            let (lower, upper) = (self.system.lower[i], self.system.upper[i]);
            let rise = |v: f64| if v.is_finite() { smooth_plus(v, mu).1 } else { f64::from(v > 0.0) };
            let slope = if v - lower < upper - v {
                rise(v - lower) - rise(v - upper)
            } else {
                rise(upper - v) - rise(lower - v)
            };
            let inverse = 1.0 / slope.max(1e-30);
            self.basis.shift[i] = if lower < upper { inverse - 1.0 + delta } else { f64::INFINITY };
            self.step[i] = -inverse * residual[i];
        }
        for (block, (start, cone)) in blocks.iter_mut().zip(&self.system.cones) {
            let span = *start..start + cone.len();
            cone.resistance(&target[span.clone()], mu, CONE_FLOOR, &mut block.values);
            (0..cone.len())
                .for_each(|i| self.step[start + i] -= dot(block.values.row(i), &residual[span.clone()]));
        }
        let is_factored = self.basis.factor_shifted(&self.system, blocks, watch)?;
        if is_factored {
            self.basis.solve(&self.system, &mut self.step);
        }
        Ok(is_factored && max_abs(&self.step).is_finite())
    }
}
