//! The KKT system of ⟨M x + q, y − x⟩ ≥ 0 on a region: T = [[M, Aᵀ], [−A, 0]], equilibrated.

mod assembly;
mod forms;
mod leveling;
mod scaling;

use equipoise_linalg::vector::{Magnitudes, axpy, clip, max_abs, worst};
use equipoise_linalg::{Block, Dense, Matrix};
use equipoise_problem::Result;
use equipoise_problem::linear::{Form, Jacobian};
use equipoise_problem::set::{Cone, Region, smooth_plus};

use self::assembly::{assemble, is_unpaired};

/// A point near zero is measured against this share of the smallest datum.
const LEAST_SIZE: f64 = 1e-3;

/// Find z within the bounds and the cones' duals such that −(T z + q) is normal to them at z.
pub struct System {
    /// T, or what its form stores of it.
    pub matrix: Matrix,
    pub form: Form,
    pub linear: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// Each cone with its first index.
    pub cones: Vec<(usize, Cone)>,
    /// The original variables are `scale` times these. Every factor is a power of two.
    pub scale: Vec<f64>,
    /// The original conditions were multiplied by these.
    pub weight: Vec<f64>,
    /// The number of variables before the multipliers.
    pub primal: usize,
    /// The magnitudes of the nonzero data. `typical` is that of the first data given.
    pub smallest: f64,
    pub typical: f64,
    pub largest: f64,
    /// The largest constant, or the farthest that the bounds keep z from zero.
    pub largest_constant: f64,
    /// Whether the operator is symmetric, and so the whole matrix once the rows' equations are negated.
    pub is_symmetric: bool,
    /// Whether the equations come in an order of their own, so that the diagonal is of no use.
    pub is_unpaired: bool,
    bound_sizes: Magnitudes,
    offset: f64,
}

impl System {
    /// The system in the original units.
    pub(crate) fn assembled(operator: &Matrix, linear: &[f64], region: &Region) -> Result<Self> {
        let primal = region.width();
        let n = region.width() + region.row_count();
        let first_cone = n - region.conic.rhs.len();
        let starts =
            region.cones.iter().scan(first_cone, |end, cone| Some(std::mem::replace(end, *end + cone.len())));
        let cones: Vec<_> = starts.zip(region.cones.iter().copied()).collect();
        let is_symmetric = operator.is_symmetric();
        let mut system = Self::unscaled(assemble(operator, region, &cones, is_symmetric)?, cones, primal);
        system.is_symmetric = is_symmetric;
        system.is_unpaired = !is_symmetric && is_unpaired(&system.matrix);
        system.load(linear, region);
        Ok(system)
    }

    /// Takes another operator, and keeps the scaling.
    pub fn relinearized(&self, operator: &Jacobian, region: &Region) -> Result<Self> {
        let [linear, lower, upper, scale, weight] =
            [&self.linear, &self.lower, &self.upper, &self.scale, &self.weight].map(Vec::clone);
        let is_symmetric = self.is_symmetric
            && self.matrix.is_sparse()
            && operator.form.is_explicit()
            && operator.matrix.is_symmetric();
        let matrix = Matrix::without_rows(0);
        let cones = self.cones.clone();
        let mut system =
            Self { matrix, form: Form::Explicit, linear, lower, upper, scale, weight, cones, ..*self };
        system.set_operator(&operator.matrix, &operator.form, region)?;
        system.is_symmetric = is_symmetric;
        Ok(system)
    }

    /// Whether a region has its unknowns and its cones.
    pub fn is_shaped_like(&self, region: &Region) -> bool {
        [self.primal, self.len()] == [region.width(), region.width() + region.row_count()]
            && self.cones.iter().map(|(_, cone)| cone).eq(&region.cones)
    }

    /// The point within the bounds that is nearest to zero.
    pub fn origin(&self) -> Vec<f64> {
        self.lower.iter().zip(&self.upper).map(|(&lower, &upper)| clip(0.0, lower, upper)).collect()
    }

    /// Whether it has a cone, or an unknown that can be both on a bound and off it.
    pub fn has_pairs(&self) -> bool {
        let is_bounded =
            |(lower, upper): (&f64, &f64)| lower != upper && (lower.is_finite() || upper.is_finite());
        !self.cones.is_empty() || self.lower.iter().zip(&self.upper).any(is_bounded)
    }

    pub fn has_symmetric_cones(&self) -> bool {
        self.cones.iter().all(|(_, cone)| cone.is_symmetric())
    }

    /// A block of zeros for each cone.
    pub fn empty_blocks(&self) -> Result<Vec<Block>> {
        self.cones
            .iter()
            .map(|&(start, cone)| Ok(Block { start, values: Dense::zeros(cone.len(), cone.len())? }))
            .collect()
    }

    /// A system without data, for the caller to fill and then [`Self::survey`].
    pub fn unscaled(matrix: Matrix, cones: Vec<(usize, Cone)>, primal: usize) -> Self {
        let n = matrix.rows();
        let linear = vec![0.0; n];
        let lower = vec![f64::NEG_INFINITY; n];
        let upper = vec![f64::INFINITY; n];
        let scale = vec![1.0; n];
        Self {
            matrix,
            form: Form::Explicit,
            linear,
            lower,
            upper,
            cones,
            weight: scale.clone(),
            scale,
            primal,
            smallest: 1.0,
            typical: 1.0,
            largest: 1.0,
            largest_constant: 0.0,
            is_symmetric: false,
            is_unpaired: false,
            offset: 0.0,
            bound_sizes: Magnitudes::NONE,
        }
    }

    /// The size that the data suggest for unknown i, in the original units.
    pub fn magnitude(&self, i: usize) -> f64 {
        self.scale[i] * self.typical
    }

    #[expect(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        self.linear.len()
    }

    /// Takes q, the bounds and the right-hand sides.
    pub fn load(&mut self, linear: &[f64], region: &Region) {
        for i in 0..self.primal {
            self.lower[i] = region.lower[i] / self.scale[i];
            self.upper[i] = region.upper[i] / self.scale[i];
        }
        for (i, rhs) in (self.primal..).zip(region.row_blocks().iter().flat_map(|rows| &rows.rhs)) {
            self.linear[i] = if rhs.is_finite() { rhs * self.weight[i] } else { 0.0 };
            if i < self.primal + region.ineq.rhs.len() {
                // A row without a limit keeps its place, with its multiplier fixed at zero.
                self.lower[i] = 0.0;
                self.upper[i] = if rhs.is_finite() { f64::INFINITY } else { 0.0 };
            }
        }
        self.survey();
        self.load_linear(linear);
    }

    /// Makes the unknown the step from the point z, at which the conditions have the values w. Cones can't be
    /// shifted, so their multipliers stay as they are, and z must hold zeros for them.
    pub fn center_at(&mut self, z: &[f64], w: &[f64]) {
        for (i, z) in z.iter().enumerate() {
            self.lower[i] -= z / self.scale[i];
            self.upper[i] -= z / self.scale[i];
        }
        self.survey();
        self.load_linear(w);
    }

    pub fn load_linear(&mut self, linear: &[f64]) {
        self.linear
            .iter_mut()
            .zip(linear)
            .zip(&self.weight)
            .for_each(|((out, value), scale)| *out = value * scale);
        let Magnitudes { smallest, largest } = self.bound_sizes.with(self.linear.iter().copied());
        self.largest_constant = max_abs(&self.linear).max(self.offset);
        (self.smallest, self.largest) = if largest > 0.0 { (smallest, largest) } else { (1.0, 1.0) };
    }

    pub(crate) fn data(&self) -> impl Iterator<Item = f64> {
        self.linear.iter().chain(&self.lower[..self.primal]).chain(&self.upper[..self.primal]).copied()
    }

    pub fn survey(&mut self) {
        self.bound_sizes = Magnitudes::NONE
            .with(self.lower[..self.primal].iter().chain(&self.upper[..self.primal]).copied());
        self.offset = self
            .lower
            .iter()
            .zip(&self.upper)
            .map(|(&lower, &upper)| clip(0.0, lower, upper).abs())
            .fold(0.0, f64::max);
        self.load_linear(&[]);
    }

    /// What errors at z are measured against.
    pub fn size(&self, z: &[f64]) -> f64 {
        worst(max_abs(z), LEAST_SIZE * self.smallest)
    }

    /// The arithmetic in one product with the matrix.
    pub fn work(&self) -> usize {
        let of_products = if let Form::Products(free) = &self.form { free.products.work() } else { 0 };
        self.matrix.values().len() + 8 * self.len() + of_products
    }

    pub fn is_explicit(&self) -> bool {
        self.form.is_explicit()
    }

    /// out = T z
    #[inline]
    pub fn mul(&self, z: &[f64], out: &mut [f64]) {
        self.form.mul(&self.matrix, z, out);
    }

    /// out = T z, or Tᵀ z.
    pub(crate) fn multiply(&self, z: &[f64], out: &mut [f64], transposed: bool) {
        if transposed { self.form.mul_transposed(&self.matrix, z, out) } else { self.mul(z, out) }
    }

    /// out −= T z
    pub fn subtract_product(&self, z: &[f64], out: &mut [f64]) {
        if self.is_explicit() {
            return out.iter_mut().enumerate().for_each(|(i, out)| *out -= self.matrix.row_dot(i, z));
        }
        let mut product = vec![0.0; out.len()];
        self.mul(z, &mut product);
        axpy(-1.0, &product, out);
    }

    /// The size of the terms in T z.
    #[inline]
    pub fn abs_mul(&self, z: &[f64], out: &mut [f64]) {
        self.form.abs_mul(&self.matrix, z, out);
    }

    #[inline]
    pub fn diagonal(&self, i: usize) -> f64 {
        self.form.diagonal(&self.matrix, i)
    }

    /// w = T z + q
    pub fn slack(&self, z: &[f64], w: &mut [f64]) {
        self.mul(z, w);
        axpy(1.0, &self.linear, w);
    }

    /// Projects on the bounds and the cones, smoothed by μ.
    pub fn project(&self, v: &mut [f64], mu: f64) {
        for ((v, &lower), &upper) in v.iter_mut().zip(&self.lower).zip(&self.upper) {
            let rounding =
                |bound: f64| if bound.is_finite() { smooth_plus(-(*v - bound).abs(), mu).0 } else { 0.0 };
            *v = clip(*v, lower, upper) + if mu > 0.0 { rounding(lower) - rounding(upper) } else { 0.0 };
        }
        self.cones.iter().for_each(|(start, cone)| cone.project_dual(&mut v[*start..start + cone.len()], mu));
    }

    /// out = z − project(z − w), which is zero at a solution.
    pub fn natural(&self, z: &[f64], w: &[f64], mu: f64, out: &mut [f64]) {
        equipoise_linalg::vector::add_scaled(z, -1.0, w, out);
        self.project(out, mu);
        out.iter_mut().zip(z).for_each(|(out, z)| *out = z - *out);
    }

    /// The directions without end that an inexact one may stand for, in the original units.
    pub fn recessions(&self, direction: &[f64]) -> impl Iterator<Item = Vec<f64>> {
        // Entries that should be zero hold errors of a size that is not known. The tiniest always go,
        // since their products could underflow and pass for exact zeros.
        const NOISE_LEVELS: [f64; 4] = [1e-6, 1e-9, 1e-13, 1e-30];
        let size = max_abs(direction);
        let mut last_count = 0;
        let is_kept = move |i: usize, noise: f64| {
            let limit = if direction[i] > 0.0 { self.upper[i] } else { self.lower[i] };
            limit.is_infinite() && direction[i].abs() > noise * size
        };
        let keeps_more = move |noise: &f64| {
            let count = (0..direction.len()).filter(|&i| is_kept(i, *noise)).count();
            size.is_normal() && count > std::mem::replace(&mut last_count, count)
        };
        NOISE_LEVELS.into_iter().filter(keeps_more).map(move |noise| {
            let entry = |i: usize| if is_kept(i, noise) { direction[i] / size * self.weight[i] } else { 0.0 };
            (0..direction.len()).map(entry).collect()
        })
    }

    /// Writes the leading entries of z in the original units.
    pub fn unscale(&self, z: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(z).zip(&self.scale).for_each(|((out, z), scale)| *out = z * scale);
    }

    pub fn scaled(&self, original: &[f64]) -> Vec<f64> {
        original.iter().zip(&self.scale).map(|(value, scale)| value / scale).collect()
    }
}
