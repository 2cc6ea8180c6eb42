//! Newton's method on the smoothed natural residual, as the smoothing μ falls. It serves cones, needs
//! no interior start, and tolerates a matrix that is not monotone.

use equipoise_linalg::Block;
use equipoise_linalg::vector::{add_scaled, dot, max_abs, norm};

use super::active::Face;
use super::search::Search;
use super::{CLOSE, System};
use crate::Result;
use crate::set::smooth_plus;

/// μ falls while the smoothed residual stays within this multiple of it, from far and from near. Falling
/// faster saves steps, but can strand the iterate on a degenerate problem.
const NEIGHBOURHOOD: [f64; 2] = [1.2, 4.0];
/// The weight of the pull toward the start, per unit of relative μ. It keeps the path bounded.
const PULL: f64 = 0.01;
/// The least slope of a cone's projection: smaller ones would swamp the rest of its block.
pub(super) const CONE_FLOOR: f64 = 1e-11;

/// The factor by which μ falls at a time.
const SHRINK: f64 = 0.3;
/// The error at which a system without cones is first finished on its active set.
const FINISH: f64 = 1e-5;

struct Smoothing<'a> {
    system: &'a System,
    center: Vec<f64>,
    mu: f64,
    size: f64,
    /// At the last point: the slack with the pull in it, and the smoothed residual.
    slack: Vec<f64>,
    residual: Vec<f64>,
}

/// Starts from z. With `is_near`, gives up soon if that start was not good.
pub(super) fn smoothing(
    search: &mut Search,
    mut z: Vec<f64>,
    is_near: bool,
    face: &mut Face,
) -> Result<bool> {
    let (system, n) = (search.system, z.len());
    (0..n).filter(|&i| system.lower[i] == system.upper[i]).for_each(|i| z[i] = system.lower[i]);
    face.seed(system, &z);
    let (mut error, mut blocks) = (search.error(&z, &face.w), system.empty_blocks()?);
    let (distance, room) = (error * system.size(&z), || vec![0.0; n]);
    let (mu, size) = (distance * if is_near { 0.1 } else { 1.0 }, system.size(&z).max(distance));
    let mut path = Smoothing { system, center: z.clone(), mu, size, slack: room(), residual: room() };
    let (mut step, mut trial, mut finish_below, mut idle, mut least) =
        (room(), room(), FINISH, 0, f64::INFINITY);
    for _ in 0..if is_near { 30 } else { 200 } {
        (least, idle) = if error < 0.8 * least { (error, 0) } else { (least, idle + 1) };
        if error <= CLOSE && search.offer(&z, error)? {
            return Ok(true);
        }
        search.remember(&z, error);
        if error <= finish_below && blocks.is_empty() {
            if face.solve(search, 4)? {
                return Ok(true);
            }
            finish_below = 1e-3 * error;
        }
        if idle > if least <= CLOSE || is_near { 4 } else { 25 } || error <= f64::EPSILON {
            break;
        }
        search.step(&z)?;
        search.poll(50)?;
        path.sharpen(&z, NEIGHBOURHOOD[usize::from(is_near)]);
        if !path.direction(search, &z, &mut blocks, &mut step)? {
            break;
        }
        let (before, mut t) = (norm(&path.residual), 1.0);
        while t > 1e-6 {
            add_scaled(&z, t, &step, &mut trial);
            path.evaluate(&trial, path.mu);
            if norm(&path.residual) <= (1.0 - 1e-4 * t) * before {
                std::mem::swap(&mut z, &mut trial);
                break;
            }
            t *= 0.5;
        }
        // Short steps mean that the corners are too sharp for the distance still to go.
        if t < 0.02 {
            path.mu = (4.0 * path.mu).min(path.size);
        }
        face.seed(system, &z);
        error = search.error(&z, &face.w);
    }
    Ok(false)
}

impl Smoothing<'_> {
    /// Returns the largest smoothed residual.
    fn evaluate(&mut self, z: &[f64], mu: f64) -> f64 {
        self.system.slack(z, &mut self.slack);
        self.slack
            .iter_mut()
            .zip(z)
            .zip(&self.center)
            .for_each(|((w, z), center)| *w += PULL * mu / self.size * (z - center));
        self.system.natural(z, &self.slack, mu, &mut self.residual);
        max_abs(&self.residual)
    }

    /// Lowers μ as far as z stays within the neighbourhood of the path.
    fn sharpen(&mut self, z: &[f64], neighbourhood: f64) {
        self.size = self.size.max(self.system.size(z));
        if self.evaluate(z, self.mu) < 0.01 * self.mu {
            self.mu *= SHRINK;
        }
        let floor = 0.1 * f64::EPSILON * self.system.size(z);
        while self.mu > floor && self.evaluate(z, SHRINK * self.mu) <= neighbourhood * SHRINK * self.mu {
            self.mu *= SHRINK;
        }
        self.evaluate(z, self.mu);
    }

    /// With D the derivative of the projection, solves (T + D⁻¹ − I) step = −D⁻¹ residual.
    fn direction(
        &self,
        search: &mut Search,
        z: &[f64],
        blocks: &mut [Block],
        step: &mut [f64],
    ) -> Result<bool> {
        let (Self { system, mu, residual, .. }, basis) = (self, &mut *search.basis);
        let delta = basis.delta + PULL * mu / self.size;
        let target: Vec<f64> = z.iter().zip(&self.slack).map(|(z, w)| z - w).collect();
        for (i, &v) in target.iter().enumerate() {
            let (lower, upper) = (system.lower[i], system.upper[i]);
            let rise = |v: f64| if v.is_finite() { smooth_plus(v, *mu).1 } else { f64::from(v > 0.0) };
            let slope = if v - lower < upper - v {
                rise(v - lower) - rise(v - upper)
            } else {
                rise(upper - v) - rise(lower - v)
            };
            let inverse = 1.0 / slope.max(1e-30);
            basis.shift[i] = if lower < upper { inverse - 1.0 + delta } else { f64::INFINITY };
            step[i] = -inverse * residual[i];
        }
        for (block, (start, cone)) in blocks.iter_mut().zip(&system.cones) {
            let span = *start..start + cone.len();
            cone.resistance(&target[span.clone()], *mu, CONE_FLOOR, &mut block.values);
            (0..cone.len())
                .for_each(|i| step[start + i] -= dot(block.values.row(i), &residual[span.clone()]));
        }
        let is_factored = basis.factor_shifted(system, blocks, search.monitor.watch())?;
        if is_factored {
            basis.solve(system, step);
        }
        Ok(is_factored && max_abs(step).is_finite())
    }
}
