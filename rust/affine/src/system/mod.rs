//! The equilibrated KKT system of the variational inequality ⟨M x + c, y − x⟩ ≥ 0 for all y in a region.
//!
//! With the region's rows A, their right sides b and their multipliers λ,
//!
//! ```text
//! z = [ x ],    T = [  M  Aᵀ ],    q = [ c ].
//!     [ λ ]         [ −A  0  ]         [ b ]
//! ```
//!
//! The multipliers come in the order of the rows: inequalities, equations, cones. T is monotone if M is. What is stored
//! is diag(weight) T diag(scale), with q and the bounds scaled to match.

mod assembly;
mod curtis_reid;
mod forms;
mod scaling;

use equipoise_linalg::vector::{Magnitudes, add_scaled, axpy, clip, max_abs, max_or_nan};
use equipoise_linalg::{Block, Dense, Matrix};
use equipoise_problem::Result;
use equipoise_problem::linear::{Form, Jacobian};
use equipoise_problem::set::{Cone, Region, smooth_plus};

use self::assembly::{assemble, has_permuted_equations};

/// The size of a point is at least this fraction of the smallest datum, so that relative errors are defined at zero.
const MIN_SIZE_FRACTION: f64 = 1e-3;

/// The problem of finding z within the bounds and the dual cones such that −(T z + q) lies in their normal cone at z.
pub struct System {
    /// T, or what its form stores of it.
    pub matrix: Matrix,
    pub form: Form,
    /// The constants q.
    pub linear: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// The first unknown of each cone, and the cone.
    pub cones: Vec<(usize, Cone)>,
    /// The original unknowns are `scale` times the scaled ones. Every factor is a power of two, so scaling is exact.
    pub scale: Vec<f64>,
    /// The scaled conditions are `weight` times the original ones.
    pub weight: Vec<f64>,
    /// The number of variables before the multipliers.
    pub primal: usize,
    /// The range of the magnitudes of the *data*: the finite nonzero entries of q and of the variables' bounds.
    pub smallest_datum: f64,
    pub largest_datum: f64,
    /// Their median when the system was built. Loading other data doesn't change it.
    pub typical_datum: f64,
    /// The larger of ‖q‖∞ and `origin_norm`. Unlike `largest_datum`, it ignores bounds that zero satisfies.
    pub largest_constant: f64,
    /// Whether M is symmetric. T then is too, once the conditions of the multipliers are negated.
    pub is_symmetric: bool,
    /// Whether the equations seem to be listed in another order than their unknowns. The diagonal of T is then no good
    /// source of pivots.
    pub has_permuted_equations: bool,
    /// The range of the magnitudes of the variables' bounds alone.
    bound_sizes: Magnitudes,
    /// The maximum norm of [`Self::origin`].
    origin_norm: f64,
}

impl System {
    /// The system in the original units.
    pub(crate) fn assembled(operator: &Matrix, linear: &[f64], region: &Region) -> Result<Self> {
        let primal = region.width();
        let n = region.width() + region.row_count();
        let mut start = n - region.conic.rhs.len();
        let mut cones = Vec::with_capacity(region.cones.len());
        for &cone in &region.cones {
            cones.push((start, cone));
            start += cone.len();
        }
        let is_symmetric = operator.is_symmetric();
        let matrix = assemble(operator, region, &cones, is_symmetric)?;
        let mut system = Self::unscaled(matrix, cones, primal);
        system.is_symmetric = is_symmetric;
        system.has_permuted_equations = !is_symmetric && has_permuted_equations(&system.matrix);
        system.load(linear, region);
        Ok(system)
    }

    /// The system with another M, and with the same scaling, constants and bounds.
    pub fn relinearized(&self, operator: &Jacobian, region: &Region) -> Result<Self> {
        let is_symmetric = self.is_symmetric
            && self.matrix.is_sparse()
            && operator.form.is_explicit()
            && operator.matrix.is_symmetric();
        let mut system = Self {
            matrix: Matrix::without_rows(0),
            form: Form::Explicit,
            linear: self.linear.clone(),
            lower: self.lower.clone(),
            upper: self.upper.clone(),
            cones: self.cones.clone(),
            scale: self.scale.clone(),
            weight: self.weight.clone(),
            ..*self
        };
        system.set_operator(&operator.matrix, &operator.form, region)?;
        system.is_symmetric = is_symmetric;
        Ok(system)
    }

    /// Whether the region has as many variables and rows as this system, and the same cones.
    pub fn is_shaped_like(&self, region: &Region) -> bool {
        self.primal == region.width()
            && self.len() == region.width() + region.row_count()
            && self.cones.iter().map(|(_, cone)| cone).eq(&region.cones)
    }

    /// The point within the bounds that is nearest to zero.
    pub fn origin(&self) -> Vec<f64> {
        self.lower.iter().zip(&self.upper).map(|(&lower, &upper)| clip(0.0, lower, upper)).collect()
    }

    /// Whether it has any complementarity condition: a cone, or a finite bound on an unknown that is not fixed.
    pub fn has_pairs(&self) -> bool {
        let is_bounded =
            |(lower, upper): (&f64, &f64)| lower != upper && (lower.is_finite() || upper.is_finite());
        !self.cones.is_empty() || self.lower.iter().zip(&self.upper).any(is_bounded)
    }

    /// Whether all cones are second-order cones. That is also true if there is none.
    pub fn has_symmetric_cones(&self) -> bool {
        self.cones.iter().all(|(_, cone)| cone.is_symmetric())
    }

    /// A block of zeros for each cone.
    pub fn zero_blocks(&self) -> Result<Vec<Block>> {
        self.cones
            .iter()
            .map(|&(start, cone)| Ok(Block { start, values: Dense::zeros(cone.len(), cone.len())? }))
            .collect()
    }

    /// A system with q = 0 and without bounds. The caller sets those, and then calls [`Self::update_statistics`].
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
            smallest_datum: 1.0,
            largest_datum: 1.0,
            typical_datum: 1.0,
            largest_constant: 0.0,
            is_symmetric: false,
            has_permuted_equations: false,
            origin_norm: 0.0,
            bound_sizes: Magnitudes::NONE,
        }
    }

    /// The size that the data suggest for unknown i, in the original units.
    pub fn magnitude(&self, i: usize) -> f64 {
        self.scale[i] * self.typical_datum
    }

    /// The number of unknowns, without any aggregates.
    #[expect(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        self.linear.len()
    }

    /// Takes the operator's constants, and the region's bounds and right sides, all in the original units.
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
        self.update_statistics();
        self.load_linear(linear);
    }

    /// Moves the origin to z, at which the slack is w, so that the unknowns become a step from z. Both are in the original
    /// units. A cone can't be translated, so z must be zero at the cones' multipliers.
    pub fn center_at(&mut self, z: &[f64], w: &[f64]) {
        for (i, z) in z.iter().enumerate() {
            self.lower[i] -= z / self.scale[i];
            self.upper[i] -= z / self.scale[i];
        }
        self.update_statistics();
        self.load_linear(w);
    }

    /// Takes the leading entries of q in the original units, and updates the statistics that depend on q.
    pub fn load_linear(&mut self, linear: &[f64]) {
        for ((out, value), weight) in self.linear.iter_mut().zip(linear).zip(&self.weight) {
            *out = value * weight;
        }
        let Magnitudes { smallest, largest } = self.bound_sizes.with(self.linear.iter().copied());
        self.largest_constant = max_abs(&self.linear).max(self.origin_norm);
        (self.smallest_datum, self.largest_datum) =
            if largest > 0.0 { (smallest, largest) } else { (1.0, 1.0) };
    }

    /// Recomputes the magnitudes of the data, after a direct change of the bounds or of q.
    pub fn update_statistics(&mut self) {
        let variable_bounds = self.lower[..self.primal].iter().chain(&self.upper[..self.primal]);
        self.bound_sizes = Magnitudes::NONE.with(variable_bounds.copied());
        let origin = self.lower.iter().zip(&self.upper).map(|(&lower, &upper)| clip(0.0, lower, upper));
        self.origin_norm = origin.map(f64::abs).fold(0.0, f64::max);
        self.load_linear(&[]);
    }

    /// ‖z‖∞ with a positive floor. Errors at z are relative to this.
    pub fn size(&self, z: &[f64]) -> f64 {
        max_or_nan(max_abs(z), MIN_SIZE_FRACTION * self.smallest_datum)
    }

    /// The arithmetic in one product with the matrix.
    pub fn work(&self) -> usize {
        let of_products = match &self.form {
            Form::Products(matrix_free) => matrix_free.products.work(),
            _ => 0,
        };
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
            for (i, out) in out.iter_mut().enumerate() {
                *out -= self.matrix.row_dot(i, z);
            }
            return;
        }
        let mut product = vec![0.0; out.len()];
        self.mul(z, &mut product);
        axpy(-1.0, &product, out);
    }

    /// The size of the terms in T z, which is |T| |z| for an explicit matrix.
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

    /// Projects v on the bounds and the dual cones. A positive μ smooths the projection, and μ = 0 gives the exact one.
    pub fn project(&self, v: &mut [f64], mu: f64) {
        for ((v, &lower), &upper) in v.iter_mut().zip(&self.lower).zip(&self.upper) {
            // By how much the smoothed max(·, 0) exceeds the exact one, at this distance from a bound.
            let smoothing =
                |bound: f64| if bound.is_finite() { smooth_plus(-(*v - bound).abs(), mu).0 } else { 0.0 };
            *v = clip(*v, lower, upper) + if mu > 0.0 { smoothing(lower) - smoothing(upper) } else { 0.0 };
        }
        for (start, cone) in &self.cones {
            cone.project_dual(&mut v[*start..start + cone.len()], mu);
        }
    }

    /// out = z − project(z − w). With μ = 0, it is zero exactly at the solutions.
    pub fn natural_residual(&self, z: &[f64], w: &[f64], mu: f64, out: &mut [f64]) {
        add_scaled(z, -1.0, w, out);
        self.project(out, mu);
        for (out, z) in out.iter_mut().zip(z) {
            *out = z - *out;
        }
    }

    /// The recession directions that an inexact `direction` may approximate, in the original units. Each has zeros where
    /// `direction` points at a finite bound, and where it is below one of several noise levels.
    pub fn recession_candidates(&self, direction: &[f64]) -> impl Iterator<Item = Vec<f64>> {
        // The size of the errors in entries that should be zero is not known, so several are tried. The tiniest entries
        // are always dropped, since their products could underflow and pass for exact zeros.
        const NOISE_LEVELS: [f64; 4] = [1e-6, 1e-9, 1e-13, 1e-30];
        let size = max_abs(direction);
        let mut last_count = 0;
        let is_kept = move |i: usize, noise: f64| {
            let bound = if direction[i] > 0.0 { self.upper[i] } else { self.lower[i] };
            bound.is_infinite() && direction[i].abs() > noise * size
        };
        // A level that keeps no more entries than the one before would give the same direction again.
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
        for ((out, z), scale) in out.iter_mut().zip(z).zip(&self.scale) {
            *out = z * scale;
        }
    }

    /// A point, or its leading entries, in scaled units.
    pub fn scaled(&self, original: &[f64]) -> Vec<f64> {
        original.iter().zip(&self.scale).map(|(value, scale)| value / scale).collect()
    }
}
