//! The complementary pairs of an interior point: each bound's gap with its multiplier, and each second-order cone's
//! multiplier with its slack.
//!
//! Their linearized complementarity conditions eliminate the steps of the bounds' multipliers and of the cones' slacks:
//!
//! ```text
//! Δmultiplier = rhs − (multiplier / gap) Δgap,    Δslack = rhs − W² Δz.
//! ```
//!
//! W is the scaling of Nesterov and Todd (1997), for which W z = W⁻¹ slack.

use std::ops::Range;

use equipoise_linalg::vector::{clip, dot, larger, norm};
use equipoise_linalg::{Block, Dense};
use equipoise_problem::Result;

use crate::system::System;

/// gap = sign · (z[index] − bound) ≥ 0, which is complementary to multiplier ≥ 0.
pub(super) struct BoundPair {
    pub index: usize,
    pub sign: f64,
    pub gap: f64,
    pub multiplier: f64,
    pub gap_step: f64,
    pub multiplier_step: f64,
    /// The change in gap · multiplier that the step aims at, divided by the gap.
    pub rhs: f64,
    inverse_gap: f64,
}

/// The vectors have an entry for each unknown of each cone. Those unknowns come last in the system.
pub(super) struct InteriorPairs {
    pub bounds: Vec<BoundPair>,
    /// W² for each cone.
    pub blocks: Vec<Block>,
    /// The first unknown of the first cone.
    first_conic: usize,
    slack: Vec<f64>,
    slack_step: Vec<f64>,
    rhs: Vec<f64>,
    /// A cone's W is its entry of `scale_factors`, times the hyperbolic rotation that takes e₀ to its part of `axes`.
    axes: Vec<f64>,
    scale_factors: Vec<f64>,
    /// W z
    scaled_point: Vec<f64>,
}

/// Where one cone's entries are.
struct ConeSpan {
    in_system: Range<usize>,
    /// In the vectors of [`InteriorPairs`].
    in_cones: Range<usize>,
}

impl ConeSpan {
    fn of(block: &Block, first_conic: usize) -> Self {
        let len = block.values.rows;
        let offset = block.start - first_conic;
        Self { in_system: block.start..block.start + len, in_cones: offset..offset + len }
    }
}

/// v₀² − ‖v₁‖², where v₁ is all entries but the first. It is positive inside the cone.
fn determinant(v: &[f64]) -> f64 {
    let length = norm(&v[1..]);
    (v[0] - length) * (v[0] + length)
}

/// out = factor · H v, where H is the hyperbolic rotation that takes e₀ to `axis`. An `exponent` of −1 inverts H.
fn rotate(axis: &[f64], exponent: f64, factor: f64, v: &[f64], out: &mut [f64]) {
    let along = exponent * dot(&axis[1..], &v[1..]);
    out[0] = factor * (axis[0] * v[0] + along);
    for i in 1..v.len() {
        out[i] = factor * (v[i] + exponent * axis[i] * (v[0] + along / (1.0 + axis[0])));
    }
}

/// 1 / t for the t at which v + t · step leaves the cone. It is not positive if that never happens.
fn inverse_step_to_boundary(v: &[f64], step: &[f64]) -> f64 {
    let root = determinant(v).sqrt();
    let head = (v[0] * step[0] - dot(&v[1..], &step[1..])) / root;
    let along = (head + step[0]) / (v[0] + root);
    let tail: f64 = (1..v.len()).map(|i| (step[i] - along * v[i]).powi(2)).sum();
    (tail.sqrt() - head) / root
}

impl InteriorPairs {
    /// Moves z inside by about `gap_size`, and gives every pair the product `gap_size · multiplier_size`. Where the slack w
    /// suggests a larger multiplier, the gap is smaller in proportion.
    pub fn new(
        system: &System,
        z: &mut [f64],
        w: &[f64],
        gap_size: f64,
        multiplier_size: f64,
    ) -> Result<Self> {
        let product = gap_size * multiplier_size;
        let mut bounds = Vec::with_capacity(z.len());
        for index in (0..system.len()).filter(|&i| system.lower[i] < system.upper[i]) {
            let lower = system.lower[index];
            let upper = system.upper[index];
            let min_gap =
                |multiplier: f64| (product / multiplier.max(multiplier_size)).min(0.5 * (upper - lower));
            z[index] = z[index].max(lower + min_gap(w[index])).min(upper - min_gap(-w[index]));
            for (sign, bound) in [(1.0, lower), (-1.0, upper)] {
                if !bound.is_finite() {
                    continue;
                }
                let gap = (sign * (z[index] - bound)).max(min_gap(sign * w[index]));
                bounds.push(BoundPair {
                    index,
                    sign,
                    gap,
                    multiplier: product / gap,
                    gap_step: 0.0,
                    multiplier_step: 0.0,
                    rhs: 0.0,
                    inverse_gap: 0.0,
                });
            }
        }
        let first_conic = system.cones.first().map_or(z.len(), |(start, _)| *start);
        let mut slack = vec![0.0; z.len() - first_conic];
        let mut blocks = Vec::new();
        for &(start, cone) in &system.cones {
            let z = &mut z[start..start + cone.len()];
            z[0] = z[0].max(norm(&z[1..]) + gap_size);
            // The slack is the product times the inverse of z in the cone's Jordan algebra, so the pair is centred.
            let factor = product / determinant(z);
            for i in 0..z.len() {
                slack[start - first_conic + i] = factor * if i == 0 { z[0] } else { -z[i] };
            }
            blocks.push(Block { start, values: Dense::zeros(z.len(), z.len())? });
        }
        let zeros = || vec![0.0; slack.len()];
        Ok(Self {
            bounds,
            scale_factors: vec![0.0; blocks.len()],
            blocks,
            first_conic,
            slack_step: zeros(),
            rhs: zeros(),
            axes: zeros(),
            scaled_point: zeros(),
            slack,
        })
    }

    pub fn count(&self) -> usize {
        self.bounds.len() + self.blocks.len()
    }

    /// The sum of the pairs' products after a step of length t.
    pub fn product_sum(&self, z: &[f64], step: &[f64], t: f64) -> f64 {
        let of_bounds: f64 = self
            .bounds
            .iter()
            .map(|b| (b.gap + t * b.gap_step) * (b.multiplier + t * b.multiplier_step))
            .sum();
        let entries = (self.first_conic..z.len()).zip(self.slack.iter().zip(&self.slack_step));
        let of_cones: f64 =
            entries.map(|(i, (slack, change))| (z[i] + t * step[i]) * (slack + t * change)).sum();
        of_bounds + of_cones
    }

    /// out += factor · s, where s holds the signed multipliers of the bounds and the slacks of the cones.
    pub fn add_multipliers(&self, factor: f64, out: &mut [f64]) {
        for b in &self.bounds {
            out[b.index] += factor * b.sign * b.multiplier;
        }
        for (out, slack) in out[self.first_conic..].iter_mut().zip(&self.slack) {
            *out += factor * slack;
        }
    }

    /// Adds each bound's multiplier / gap to `shift`, and sets the blocks W². It also adds `damping` times the diagonal
    /// of both. The right sides become the predictor's, which aims at products of zero.
    pub fn linearize(&mut self, z: &[f64], damping: f64, shift: &mut [f64]) {
        for b in &mut self.bounds {
            b.inverse_gap = 1.0 / b.gap;
            b.rhs = -b.multiplier;
            shift[b.index] += (1.0 + damping) * b.multiplier * b.inverse_gap;
        }
        for (block, scale_factor) in self.blocks.iter_mut().zip(&mut self.scale_factors) {
            let ConeSpan { in_system, in_cones } = ConeSpan::of(block, self.first_conic);
            let z = &z[in_system];
            let slack = &self.slack[in_cones.clone()];
            let axis = &mut self.axes[in_cones.clone()];
            // With J = diag(1, −1, …, −1), the axis is slack + J z, where all three are scaled to a determinant of one.
            let z_root = determinant(z).sqrt();
            let slack_root = determinant(slack).sqrt();
            let sum_root = (2.0 + 2.0 * dot(z, slack) / (z_root * slack_root)).sqrt();
            for i in 1..z.len() {
                axis[i] = (slack[i] / slack_root - z[i] / z_root) / sum_root;
            }
            axis[0] = (1.0 + dot(&axis[1..], &axis[1..])).sqrt();
            let square = slack_root / z_root;
            *scale_factor = square.sqrt();
            rotate(axis, 1.0, *scale_factor, z, &mut self.scaled_point[in_cones]);
            // W² = square · (2 axis axisᵀ − J)
            for i in 0..z.len() {
                for j in 0..z.len() {
                    block.values[(i, j)] = 2.0 * square * axis[i] * axis[j];
                }
                block.values[(i, i)] += if i == 0 { -square } else { square };
                if damping > 0.0 {
                    shift[block.start + i] += damping * block.values[(i, i)];
                }
            }
        }
        for (rhs, slack) in self.rhs.iter_mut().zip(&self.slack) {
            *rhs = -slack;
        }
    }

    /// Adds the pairs' right sides to that of the Newton equations for z.
    pub fn add_right_sides(&self, out: &mut [f64]) {
        for b in &self.bounds {
            out[b.index] += b.sign * b.rhs;
        }
        for (out, rhs) in out[self.first_conic..].iter_mut().zip(&self.rhs) {
            *out += rhs;
        }
    }

    /// Recovers the eliminated steps from the step of z and the `growth` Δτ / τ. Returns 1 / t for the t at which the first
    /// pair reaches its boundary, or zero if none does.
    pub fn recover_steps(&mut self, z: &[f64], step: &[f64], growth: f64) -> f64 {
        let mut inverse_length = 0.0;
        for b in &mut self.bounds {
            b.gap_step = b.sign * step[b.index];
            let gap_rate = b.gap_step * b.inverse_gap;
            b.multiplier_step = b.rhs - b.multiplier * (2.0 * growth + gap_rate);
            inverse_length = larger(inverse_length, -gap_rate);
            if -b.multiplier_step > inverse_length * b.multiplier {
                inverse_length = -b.multiplier_step / b.multiplier;
            }
        }
        for block in &self.blocks {
            let ConeSpan { in_system, in_cones } = ConeSpan::of(block, self.first_conic);
            let step = &step[in_system.clone()];
            for (row, i) in in_cones.clone().enumerate() {
                self.slack_step[i] =
                    self.rhs[i] - 2.0 * growth * self.slack[i] - dot(block.values.row(row), step);
            }
            let of_z = inverse_step_to_boundary(&z[in_system], step);
            let of_slack =
                inverse_step_to_boundary(&self.slack[in_cones.clone()], &self.slack_step[in_cones]);
            inverse_length = larger(larger(inverse_length, of_z), of_slack);
        }
        inverse_length
    }

    /// Sets the right sides of Mehrotra's corrector. They aim each product at `target`, less `weight` times the second-order
    /// term of the predictor, whose step and growth are given. Returns the sum of those weighted terms.
    pub fn set_corrector(&mut self, z: &[f64], step: &[f64], growth: f64, target: f64, weight: f64) -> f64 {
        let mut second_order = 0.0;
        for b in &mut self.bounds {
            let product =
                weight * (b.gap_step + growth * b.gap) * (b.multiplier_step + growth * b.multiplier);
            b.rhs = (target - product) * b.inverse_gap - b.multiplier;
            second_order += product;
        }
        let mut scratch = Vec::new();
        let mut u = Vec::new();
        let mut v = Vec::new();
        for (block, &scale_factor) in self.blocks.iter().zip(&self.scale_factors) {
            let ConeSpan { in_system, in_cones } = ConeSpan::of(block, self.first_conic);
            let axis = &self.axes[in_cones.clone()];
            let scaled_point = &self.scaled_point[in_cones.clone()];
            let n = in_system.len();
            for vector in [&mut scratch, &mut u, &mut v] {
                vector.resize(n, 0.0);
            }
            // u = W Δz and v = W⁻¹ Δslack, for the steps of the homogeneous model.
            for (entry, i) in scratch.iter_mut().zip(in_system) {
                *entry = step[i] + growth * z[i];
            }
            rotate(axis, 1.0, scale_factor, &scratch, &mut u);
            for (entry, i) in scratch.iter_mut().zip(in_cones.clone()) {
                *entry = self.slack_step[i] + growth * self.slack[i];
            }
            rotate(axis, -1.0, 1.0 / scale_factor, &scratch, &mut v);
            // With the Jordan product ∘, the aim is target · e₀ − weight · u ∘ v.
            let aim = &mut scratch;
            let product = weight * dot(&u, &v);
            second_order += product;
            aim[0] = target - product;
            for i in 1..n {
                aim[i] = -weight * (u[0] * v[i] + v[0] * u[i]);
            }
            // The right side is W x − slack, where x solves (W z) ∘ x = aim.
            let x = &mut u;
            x[0] =
                (scaled_point[0] * aim[0] - dot(&scaled_point[1..], &aim[1..])) / determinant(scaled_point);
            for i in 1..n {
                x[i] = (aim[i] - x[0] * scaled_point[i]) / scaled_point[0];
            }
            rotate(axis, 1.0, scale_factor, x, &mut self.rhs[in_cones.clone()]);
            for i in in_cones {
                self.rhs[i] -= self.slack[i];
            }
        }
        second_order
    }

    /// Gondzio's centrality correction, for bounds only. If a step of length t would leave a product far from `target`,
    /// its right side is changed to bring it back. Returns the sum of the changes in the products.
    pub fn correct_centrality(&mut self, t: f64, growth: f64, target: f64) -> f64 {
        /// A product within this factor of the target needs no correction.
        const SPREAD: f64 = 10.0;
        let tau = 1.0 + t * growth;
        let mut total = 0.0;
        for b in &mut self.bounds {
            let product = (tau * b.gap + t * b.gap_step) * (tau * b.multiplier + t * b.multiplier_step);
            let change = larger(clip(product, target / SPREAD, SPREAD * target) - product, -SPREAD * target);
            b.rhs += change * b.inverse_gap;
            total += change;
        }
        total
    }

    /// Removes a residual by adjusting its bound's multiplier, where that changes the multiplier too little to matter.
    pub fn absorb_residual(&mut self, residual: &mut [f64]) {
        const MAX_RELATIVE_CHANGE: f64 = 1e-3;
        for b in &mut self.bounds {
            let is_small = residual[b.index].abs() < MAX_RELATIVE_CHANGE * b.multiplier;
            let absorbed = if is_small { residual[b.index] } else { 0.0 };
            b.multiplier += b.sign * absorbed;
            residual[b.index] -= absorbed;
        }
    }

    /// Moves by t times the steps.
    pub fn advance(&mut self, t: f64) {
        for b in &mut self.bounds {
            b.gap += t * b.gap_step;
            b.multiplier += t * b.multiplier_step;
        }
        for (slack, step) in self.slack.iter_mut().zip(&self.slack_step) {
            *slack += t * step;
        }
    }
}
