//! The standard cones of conic rows, and the projections on their duals, which hold the multipliers.
//!
//! A second-order cone is projected on through its eigenvalues v₀ ± ‖v[1..]‖. The others use Moreau's decomposition,
//! P_dual(v) = v + P(−v), and find P by bisection in one variable.

use equipoise_linalg::Dense;
use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{clip, dot, max_abs, norm};

/// The step of central differences on a projection, relative to the point: about the cube root of ε.
const DIFFERENCE_STEP: f64 = 1e-6;
/// Keeps that step positive at the cone's apex.
const SMALLEST_SIZE: f64 = 1e-100;
/// Beyond this ρ, a boundary ray of the exponential cone equals its limit.
const STEEPEST_RAY: f64 = 1e20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cone {
    /// ‖v[1..]‖ ≤ v[0], of this length.
    SecondOrder(usize),
    /// v[1] exp(v[0] / v[1]) ≤ v[2]
    Exponential,
    /// |v[2]| ≤ v[0]^α v[1]^(1 − α)
    Power(f64),
}

/// The Chen-Harker-Kanzow-Smale smoothing of max(v, 0), (v + √(v² + 4μ²)) / 2, and its derivative. It is computed
/// without cancellation, and is exact at μ = 0.
#[inline]
pub fn smooth_plus(v: f64, mu: f64) -> (f64, f64) {
    let root = (v * v + 4.0 * mu * mu).sqrt();
    if root == 0.0 {
        return (0.0, 0.5);
    }
    let value = if v >= 0.0 { 0.5 * (v + root) } else { 2.0 * mu * mu / (root - v) };
    (value, value / root)
}

impl Cone {
    /// Whether it is self-scaled, so that interior steps have a Nesterov-Todd scaling for it.
    pub fn is_symmetric(self) -> bool {
        matches!(self, Self::SecondOrder(_))
    }

    #[expect(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        if let Self::SecondOrder(len) = self { *len } else { 3 }
    }

    pub(super) fn is_valid(&self) -> bool {
        match *self {
            Self::SecondOrder(len) => len > 0,
            Self::Exponential => true,
            Self::Power(alpha) => alpha > 0.0 && alpha < 1.0,
        }
    }

    /// Rescales a slack and its multiplier by an automorphism of the cone, so that no row's constant is negligible
    /// beside another row's terms. `sizes` are those of the rows' terms. Returns the largest size after the rescaling.
    pub fn rescale(
        &self,
        sizes: &[f64],
        constants: &[f64],
        slack: &mut [f64],
        multiplier: &mut [f64],
    ) -> f64 {
        let ratio = |a: usize, b: usize| {
            let ratio = sizes[a] / sizes[b];
            if constants[if ratio > 1.0 { b } else { a }] != 0.0 && ratio.is_normal() { ratio } else { 1.0 }
        };
        let (shift, factors) = match *self {
            Self::SecondOrder(_) => return max_abs(sizes),
            Self::Exponential => (ratio(2, 1).ln(), [1.0, 1.0, ratio(2, 1)]),
            Self::Power(alpha) => (0.0, [ratio(0, 1), 1.0, ratio(0, 1).powf(alpha)]),
        };
        slack[0] -= shift * slack[1];
        multiplier[1] += shift * multiplier[0];
        for (k, factor) in factors.into_iter().enumerate() {
            slack[k] /= factor;
            multiplier[k] *= factor;
        }
        max_abs(&[0, 1, 2].map(|k| sizes[k] / factors[k])) + shift.abs() * sizes[1]
    }

    /// Projects on the dual cone in place. A second-order cone is smoothed by μ.
    pub fn project_dual(&self, v: &mut [f64], mu: f64) {
        let primal = match *self {
            Self::SecondOrder(_) => {
                let length = norm(&v[1..]);
                let low = smooth_plus(v[0] - length, mu).0;
                let high = smooth_plus(v[0] + length, mu).0;
                let shrink = secant_slope(v[0], length, mu);
                v[0] = 0.5 * (low + high);
                for value in &mut v[1..] {
                    *value *= shrink;
                }
                return;
            }
            Self::Exponential => project_exponential([-v[0], -v[1], -v[2]]),
            Self::Power(alpha) => project_power([-v[0], -v[1], -v[2]], alpha),
        };
        for (v, primal) in v.iter_mut().zip(primal) {
            *v += primal;
        }
    }

    /// out = D⁻¹ − I for the derivative D of [`Self::project_dual`], with its eigenvalues kept above `floor`.
    pub fn newton_block(&self, v: &[f64], mu: f64, floor: f64, out: &mut Dense) {
        self.spectral_block(v, mu, floor, |slope| 1.0 / clip(slope, floor, 1.0) - 1.0, out)
    }

    /// out = D itself. The floor applies only where D comes from differences.
    pub fn projection_derivative(&self, v: &[f64], floor: f64, out: &mut Dense) {
        self.spectral_block(v, 0.0, floor, |slope| slope, out)
    }

    /// D, with a function applied to its eigenvalues.
    fn spectral_block(
        &self,
        v: &[f64],
        mu: f64,
        floor: f64,
        transform: impl Fn(f64) -> f64,
        out: &mut Dense,
    ) {
        let n = v.len();
        if let Self::SecondOrder(_) = self {
            let length = norm(&v[1..]);
            let low = transform(smooth_plus(v[0] - length, mu).1);
            let high = transform(smooth_plus(v[0] + length, mu).1);
            let tangential = transform(secant_slope(v[0], length, mu));
            let mean = 0.5 * (low + high);
            let unit = |i: usize| if length > 0.0 { v[i] / length } else { 0.0 };
            out[(0, 0)] = mean;
            for i in 1..n {
                out[(0, i)] = 0.5 * (high - low) * unit(i);
                out[(i, 0)] = 0.5 * (high - low) * unit(i);
                for j in 1..n {
                    out[(i, j)] = (mean - tangential) * unit(i) * unit(j);
                }
                out[(i, i)] += tangential;
            }
            return;
        }
        // D by central differences, made symmetric.
        let step = DIFFERENCE_STEP * max_abs(v).max(SMALLEST_SIZE);
        out.values.fill(0.0);
        for (j, side) in (0..3).flat_map(|j| [(j, 1.0), (j, -1.0)]) {
            let mut probe = [v[0], v[1], v[2]];
            probe[j] += side * step;
            self.project_dual(&mut probe, 0.0);
            for (i, value) in probe.iter().enumerate() {
                out[(i, j)] += side * value / (4.0 * step);
                out[(j, i)] += side * value / (4.0 * step);
            }
        }
        // These projections are not smoothed, so μ damps the step instead.
        let damping = (0.1 * mu / max_abs(v).max(mu)).max(floor);
        if let Some((eigenvalues, axes)) = eigen(out) {
            for (i, j) in (0..9).map(|at| (at / 3, at % 3)) {
                let part = |k: usize| {
                    transform(clip(eigenvalues[k], damping, 1.0 - damping)) * axes[(k, i)] * axes[(k, j)]
                };
                out[(i, j)] = (0..3).map(part).sum();
            }
        }
    }
}

/// The slope of [`smooth_plus`] between head − length and head + length.
fn secant_slope(head: f64, length: f64, mu: f64) -> f64 {
    let low = smooth_plus(head - length, mu).0;
    let high = smooth_plus(head + length, mu).0;
    let roots = 2.0 * (low + high - head);
    if roots > 0.0 { (low + high) / roots } else { 0.5 }
}

/// The point between `low` and `high` where `is_above` turns true. It bisects the bit patterns, so 64 steps reach
/// full precision at any scale.
fn bisect(low: f64, high: f64, is_above: impl Fn(f64) -> bool) -> f64 {
    // Maps the bits of a float to an integer of the same order, and back.
    let flip = |bits: i64| bits ^ (((bits >> 63) as u64) >> 1) as i64;
    let mut low = flip(low.to_bits() as i64);
    let mut high = flip(high.to_bits() as i64);
    for _ in 0..64 {
        let middle = low.midpoint(high);
        if is_above(f64::from_bits(flip(middle) as u64)) {
            high = middle;
        } else {
            low = middle;
        }
    }
    f64::from_bits(flip(high) as u64)
}

/// Finds the boundary ray (ρ, 1, e^ρ) that v projects on, by the equation in Friberg, *Projection onto the
/// exponential cone: a univariate root-finding problem*.
fn project_exponential(v @ [r, s, t]: [f64; 3]) -> [f64; 3] {
    if s > 0.0 && s * (r / s).exp() <= t {
        return v;
    }
    if r > 0.0 && r * (s / r - 1.0).exp() <= -t {
        return [0.0; 3];
    }
    if r <= 0.0 && s <= 0.0 {
        return [r, 0.0, t.max(0.0)];
    }
    let low = if r > 0.0 { 1.0 - s / r } else { f64::NEG_INFINITY };
    let high = if s > 0.0 { r / s } else { f64::INFINITY };
    let rho =
        bisect(clip(low, -STEEPEST_RAY, STEEPEST_RAY), clip(high, -STEEPEST_RAY, STEEPEST_RAY), |rho| {
            let damped = |exponent: f64| (exponent - rho.abs()).exp();
            ((rho - 1.0) * r + s) * damped(rho) - (r - rho * s) * damped(-rho)
                > (rho * (rho - 1.0) + 1.0) * t * damped(0.0)
        });
    let damping = (-rho.max(0.0)).exp();
    let ray = [rho * damping, damping, rho.min(0.0).exp()];
    ray.map(|entry| entry * dot(&v, &ray).max(0.0) / dot(&ray, &ray))
}

/// By the equation in Hien, *Differential properties of Euclidean projection onto power cone*.
fn project_power(v @ [x, y, z]: [f64; 3], alpha: f64) -> [f64; 3] {
    let mean = |x: f64, y: f64| x.powf(alpha) * y.powf(1.0 - alpha);
    if x >= 0.0 && y >= 0.0 && mean(x, y) >= z.abs() {
        return v;
    }
    if x <= 0.0 && y <= 0.0 && mean(-x / alpha, -y / (1.0 - alpha)) >= z.abs() {
        return [0.0; 3];
    }
    let sides = |height: f64, drop: f64| {
        [(x, alpha), (y, 1.0 - alpha)]
            .map(|(start, weight)| smooth_plus(start, (weight * height * drop).sqrt()).0)
    };
    let is_outside = |height: f64, drop: f64| {
        let [x, y] = sides(height, drop);
        mean(x, y) < height
    };
    // The projection's last entry has the magnitude height = |z| − drop. Solving for the smaller of the two avoids
    // cancellation.
    let whole = z.abs();
    let half = 0.5 * z.abs();
    let (height, drop) = if is_outside(half, half) {
        let height = bisect(0.0, half, |height| is_outside(height, whole - height));
        (height, whole - height)
    } else {
        let drop = bisect(0.0, half, |drop| !is_outside(whole - drop, drop));
        (whole - drop, drop)
    };
    let [x, y] = sides(height, drop);
    [x, y, height.copysign(z)]
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::vector::{distance, dot_step, uniform_hash};

    use super::*;

    #[test]
    fn dual_projections_are_idempotent_and_make_obtuse_angles() {
        for cone in [Cone::SecondOrder(3), Cone::Exponential, Cone::Power(0.3)] {
            let point = |k: usize| {
                [0, 1, 2].map(|i| (uniform_hash(3 * k + i) - 0.5) * (4.0 * uniform_hash(k + i)).exp())
            };
            let project = |mut v: [f64; 3]| {
                cone.project_dual(&mut v, 0.0);
                v
            };
            for k in 0..2000 {
                let v = point(k);
                let p = project(point(k));
                let other = project(point(k + 1));
                assert!(distance(&p, &project(p)) < 1e-11, "{cone:?} at {v:?}");
                assert!(dot_step(&[0, 1, 2].map(|i| v[i] - p[i]), &p, &other) < 1e-10, "{cone:?} at {v:?}");
            }
        }
    }
}
