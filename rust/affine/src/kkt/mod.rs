//! The one interface for linear solves with a KKT matrix T, which every Newton step, interior step and sensitivity uses.
//!
//! A caller sets a diagonal, in which an infinite entry pins its unknown, and solves with T + diag(shift) + blocks. It
//! doesn't see how that is done:
//!
//! | Form of T | Solve |
//! |---|---|
//! | Explicit | Factors, dense or sparse; or GMRES if they would fill in |
//! | Augmented | Sparse factors, with the aggregates as further unknowns whose right side is zero |
//! | Products | GMRES |
//!
//! If GMRES fails to reach its tolerance, that solve and all later ones use factors.

mod factors;
mod iterative;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use equipoise_linalg::krylov::conjugate_residuals;
use equipoise_linalg::vector::{clip, dot};
use equipoise_linalg::{Block, Cost, Factor, Matrix};
use equipoise_problem::linear::Form;
use equipoise_problem::{Result, Watch};

use self::factors::Factors;
use self::iterative::{GmresRequest, Iterative};
use crate::side::Side;
use crate::system::System;
use crate::tolerance::EXACT;

/// The default proximal regularization δ. Adding it to the diagonal makes every monotone matrix nonsingular.
const DELTA: f64 = 1e-12;
/// A sparse factorization without pivoting needs this δ to be stable, if some diagonal entry is below [`SMALL_DIAGONAL`].
const WEAK_DIAGONAL_DELTA: f64 = 1e-9;
const SMALL_DIAGONAL: f64 = 1e-3;
/// A factorization with pivoting needs δ only to avoid a pivot that is exactly zero.
const MIN_DELTA: f64 = 1e-15;
/// δ stops growing once it has passed this, since iterative refinement could not remove the effect of more.
const MAX_DELTA: f64 = 5e-7;
/// The δ of the matrix that a refined solve converges to.
const REFINED_DELTA: f64 = 1e-13;
/// The relative tolerance of a refined solve. Phases also give it to GMRES.
pub(crate) const SOLVE_TOLERANCE: f64 = 1e-6;

/// The factors or the GMRES state for one [`System`], which each method must be given again.
#[derive(Default)]
pub struct KktSolver {
    /// The weight δ of the proximal regularization.
    pub delta: f64,
    /// The multiple of δ that each unknown gets. This and `shift` end in a zero for each aggregate.
    delta_factors: Vec<f64>,
    shift: Vec<f64>,
    factors: Factors,
    /// The matrix that is factored, if that is not the system's stored one: the preconditioner of an explicit matrix,
    /// or the matrix that has been formed from products.
    substitute: Option<Matrix>,
    /// Present for as long as the solves are by GMRES.
    iterative: Option<Box<Iterative>>,
    /// Whether the factors are those of an active set, and so can be updated to another.
    is_on_active_set: bool,
}

impl KktSolver {
    pub fn new(system: &System) -> Self {
        match Iterative::if_cheaper(system) {
            None => Self::by_factors(system),
            Some((iterative, preconditioner)) => Self::by_gmres(system, iterative, preconditioner),
        }
    }

    /// Without a `preconditioner`, the system's stored matrix serves as one.
    fn by_gmres(system: &System, iterative: Iterative, preconditioner: Option<Matrix>) -> Self {
        Self {
            substitute: preconditioner,
            iterative: Some(Box::new(iterative)),
            factors: Factors::default(),
            ..Self::by_factors(system)
        }
    }

    fn by_factors(system: &System) -> Self {
        let matrix = &system.matrix;
        let has_weak_diagonal =
            matrix.is_sparse() && (0..system.len()).any(|i| matrix.get(i, i) < SMALL_DIAGONAL);
        let mut delta_factors = vec![1.0; system.len()];
        delta_factors.resize(matrix.rows(), 0.0);
        Self {
            delta: match (system.has_permuted_equations, has_weak_diagonal) {
                (true, _) => MIN_DELTA,
                (false, true) => WEAK_DIAGONAL_DELTA,
                (false, false) => DELTA,
            },
            delta_factors,
            shift: vec![0.0; matrix.rows()],
            factors: Factors::new(Factor::new(system.is_symmetric.then_some(system.primal))),
            ..Self::default()
        }
    }

    /// A solver for the next system of a sequence. It keeps the symbolic analysis if the pattern is the same.
    pub fn succeeded_by(self, old: &System, new: &System) -> Self {
        let has_same_pattern = match (&old.matrix, &new.matrix) {
            (Matrix::Sparse(a), Matrix::Sparse(b)) => a.starts == b.starts && a.indices == b.indices,
            _ => false,
        };
        let keeps_analysis = has_same_pattern && (new.is_symmetric || !old.is_symmetric);
        if let Some(earlier) = self.iterative {
            let mut next = Self::new(new);
            let has_same_preconditioner = match (&old.form, &new.form) {
                (Form::Products(a), Form::Products(b)) => {
                    Arc::ptr_eq(&a.diagonal, &b.diagonal) && a.scale == b.scale
                }
                _ => false,
            };
            if let Some(iterative) = &mut next.iterative {
                if has_same_preconditioner {
                    iterative.recycle_from(*earlier);
                }
                if keeps_analysis {
                    next.factors = Factors::new(self.factors.factor);
                }
            }
            return next;
        }
        if !keeps_analysis || self.substitute.is_some() || matches!(new.form, Form::Products(_)) {
            return Self::new(new);
        }
        let next = Self::by_factors(new);
        let delta = if self.factors.factor.has_partial_pivoting() { self.delta } else { next.delta };
        Self { factors: Factors::new(self.factors.factor), delta, ..next }
    }

    pub fn is_iterative(&self) -> bool {
        self.iterative.is_some()
    }

    /// Stops assuming that the zeros of a dense matrix stay where they were. It is for a matrix that has changed in place.
    pub fn forget_pattern(&mut self) {
        self.factors.factor.forget_diagonal_block();
    }

    /// The multiplications and the entries that a factorization of an explicit matrix takes. This ends the use of GMRES.
    pub(crate) fn cost(&mut self, system: &System, watch: &Watch) -> Result<Cost> {
        if self.is_iterative() {
            *self = Self::by_factors(system);
        }
        let blocks = system.zero_blocks()?;
        watch.pausing(|pause| self.factors.factor.cost(&system.matrix, &blocks, pause))
    }

    /// The products with the matrix that take as long as a factorization. This too ends the use of GMRES.
    pub(crate) fn products_per_factorization(&mut self, system: &System, watch: &Watch) -> Result<usize> {
        /// Dense kernels do this many multiplications in the time that a product needs for one entry.
        const KERNEL_SPEED: f64 = 4.0;
        let (multiplications, _) = self.cost(system, watch)?;
        Ok((multiplications / (KERNEL_SPEED * system.work() as f64)) as usize)
    }

    /// Whether a factorization takes as long as about ten solves, or longer.
    pub(crate) fn is_factorization_expensive(&self) -> bool {
        const WORK_PER_ENTRY: f64 = 250.0;
        !self.is_iterative() && self.factors.factor.work_per_entry() > WORK_PER_ENTRY
    }

    /// Whether the solves go through an update of older factors, and so may have lost accuracy.
    pub(crate) fn is_updated(&self) -> bool {
        self.factors.is_updated()
    }

    /// Switches a sparse matrix to a factorization with pivoting, which needs almost no regularization.
    pub(crate) fn use_pivoting(&mut self, system: &System) -> Result<()> {
        if self.factors.factor.use_partial_pivoting(self.substitute.as_ref().unwrap_or(&system.matrix))? {
            self.is_on_active_set = false;
            self.delta = MIN_DELTA;
        }
        Ok(())
    }

    /// Raises δ, which makes the factors more stable and less accurate. False if it had reached its limit.
    pub(crate) fn regularize_more(&mut self) -> bool {
        const GROWTH: f64 = 30.0;
        let can_grow = self.delta < MAX_DELTA;
        if can_grow {
            self.delta *= GROWTH;
        }
        can_grow
    }

    /// Fits the regularization to the magnitudes at z, which the scaling of the data doesn't always predict.
    ///
    /// With s = |T| |z| + |q|, the size of each condition's terms, unknown i gets the factor sᵢ Σⱼ |Tᵢⱼ| / sⱼ. A step in
    /// zᵢ that changes other conditions by about their own size then perturbs condition i by about δ sᵢ.
    pub(crate) fn fit_regularization(&mut self, system: &System, z: &[f64], scratch: &mut [f64]) {
        /// No factor is above this or below its inverse, so that the factorization stays stable.
        const MAX_FACTOR: f64 = 1e5;
        system.abs_mul(z, scratch);
        let floor = EXACT * system.size(z);
        for (terms, q) in scratch.iter_mut().zip(&system.linear) {
            *terms = 1.0 / (*terms + q.abs() + floor);
        }
        system.abs_mul(scratch, &mut self.delta_factors);
        for (factor, inverse_terms) in self.delta_factors.iter_mut().zip(scratch) {
            *factor = clip(*factor / *inverse_terms, 1.0 / MAX_FACTOR, MAX_FACTOR);
        }
        self.is_on_active_set = false;
    }

    /// The diagonal that [`Self::prepare`] adds.
    pub fn shift(&mut self, system: &System) -> &mut [f64] {
        &mut self.shift[..system.len()]
    }

    /// Sets the shift to the regularization alone, and pins the unknowns whose bounds are equal.
    pub(crate) fn reset_shift(&mut self, system: &System) -> &mut [f64] {
        let bounds = system.lower.iter().zip(&system.upper);
        for ((shift, factor), (lower, upper)) in self.shift.iter_mut().zip(&self.delta_factors).zip(bounds) {
            *shift = if lower < upper { self.delta * factor } else { f64::INFINITY };
        }
        self.shift(system)
    }

    /// Prepares solves with T + diag(shift) + blocks. False if the factorization fails.
    pub fn prepare(&mut self, system: &System, blocks: &[Block], watch: &Watch) -> Result<bool> {
        self.is_on_active_set = false;
        if system.has_permuted_equations {
            self.use_pivoting(system)?;
        }
        if let Some(iterative) = &mut self.iterative {
            iterative.prepare(&self.shift);
        }
        self.factors.factor(self.substitute.as_ref().unwrap_or(&system.matrix), &self.shift, blocks, watch)
    }

    /// Prepares solves on the free unknowns of `sides`, with new factors.
    pub(crate) fn refactor(
        &mut self,
        system: &System,
        sides: &[Side],
        blocks: &[Block],
        watch: &Watch,
    ) -> Result<bool> {
        for ((shift, side), factor) in self.shift.iter_mut().zip(sides).zip(&self.delta_factors) {
            *shift = if *side == Side::Free { self.delta * factor } else { f64::INFINITY };
        }
        let is_factored = self.prepare(system, blocks, watch)?;
        self.is_on_active_set = is_factored && blocks.is_empty() && !self.is_iterative();
        Ok(is_factored)
    }

    /// The same without blocks, by an update of the present factors where that is cheaper.
    pub(crate) fn select(&mut self, system: &System, sides: &[Side], watch: &Watch) -> Result<bool> {
        let matrix = self.substitute.as_ref().unwrap_or(&system.matrix);
        let regularization = |i: usize| self.delta * self.delta_factors[i];
        if self.is_on_active_set && self.factors.update(matrix, &self.shift, sides, regularization)? {
            return Ok(true);
        }
        self.refactor(system, sides, &[], watch)
    }

    /// Solves the equations of the free unknowns in place. The entries of pinned ones must be zero, and stay so.
    /// `accuracy` is the relative tolerance for GMRES. Factors ignore it.
    #[inline]
    pub fn solve(&mut self, system: &System, x: &mut [f64], accuracy: f64, watch: &Watch) -> Result<()> {
        if self.try_gmres(system, x, accuracy, false, watch)?.is_none() {
            self.solve_by_factors(system, x, false);
        }
        Ok(())
    }

    /// The same with the transposed matrix, after [`Self::prepare`] or [`Self::refactor`].
    pub(crate) fn solve_transposed(
        &mut self,
        system: &System,
        x: &mut [f64],
        accuracy: f64,
        watch: &Watch,
    ) -> Result<()> {
        if self.try_gmres(system, x, accuracy, true, watch)?.is_none() {
            self.solve_by_factors(system, x, true);
        }
        Ok(())
    }

    /// Solves by GMRES, and returns the relative residual. `None` if the factors have to solve.
    #[inline]
    fn try_gmres(
        &mut self,
        system: &System,
        x: &mut [f64],
        accuracy: f64,
        transposed: bool,
        watch: &Watch,
    ) -> Result<Option<f64>> {
        let Some(iterative) = &mut self.iterative else { return Ok(None) };
        let request = GmresRequest { system, shift: &self.shift, accuracy, transposed, watch };
        let residual = iterative.solve(request, &mut self.factors.factor, x)?;
        if residual.is_none() {
            self.fall_back_on_factors(system, watch)?;
        }
        Ok(residual)
    }

    /// Gives up GMRES for good, and factors the whole matrix with the present shift.
    #[cold]
    fn fall_back_on_factors(&mut self, system: &System, watch: &Watch) -> Result<()> {
        self.substitute = system.form_matrix(watch)?;
        self.iterative = None;
        let matrix = self.substitute.as_ref().unwrap_or(&system.matrix);
        self.delta_factors.resize(matrix.rows(), 0.0);
        self.shift.resize(matrix.rows(), 0.0);
        self.factors = Factors::new(Factor::new(system.is_symmetric.then_some(system.primal)));
        self.factors.factor(matrix, &self.shift, &[], watch).map(drop)
    }

    /// Forward and back substitution with the factors.
    #[inline]
    fn solve_by_factors(&mut self, system: &System, x: &mut [f64], transposed: bool) {
        let matrix = self.substitute.as_ref().unwrap_or(&system.matrix);
        let mut solve = |x: &mut [f64]| match transposed {
            true => self.factors.factor.solve(x, true),
            false => self.factors.solve(matrix, &self.shift, x),
        };
        if matrix.rows() == x.len() {
            return solve(x);
        }
        let mut with_aggregates = x.to_vec();
        with_aggregates.resize(matrix.rows(), 0.0);
        solve(&mut with_aggregates);
        x.copy_from_slice(&with_aggregates[..x.len()]);
    }

    /// Like [`Self::solve`], but the factors only precondition a Krylov method. That removes their rounding errors and
    /// most of the regularization. It needs the blocks, and the active set if one is selected. Returns the relative residual.
    pub(crate) fn solve_refined(
        &mut self,
        system: &System,
        sides: Option<&[Side]>,
        blocks: &[Block],
        x: &mut [f64],
        watch: &Watch,
    ) -> Result<f64> {
        if let Some(residual) = self.try_gmres(system, x, SOLVE_TOLERANCE, false, watch)? {
            return Ok(residual);
        }
        let factor = |i: usize| self.delta_factors[i];
        let shift = |i: usize| match sides {
            Some(sides) if sides[i] == Side::Free => REFINED_DELTA * factor(i),
            Some(_) => f64::INFINITY,
            None => self.shift[i] - (self.delta - REFINED_DELTA) * factor(i),
        };
        // The weights give the equations like sizes, whatever their factors and shifts. Pinned ones get a weight of zero.
        let weights: Vec<f64> = (0..x.len()).map(|i| factor(i).sqrt() / (factor(i) + shift(i))).collect();
        let weighted_shift = |i: usize| if weights[i] > 0.0 { shift(i) * weights[i] } else { 0.0 };
        let diagonal: Vec<f64> = (0..weights.len()).map(weighted_shift).collect();
        for (x, weight) in x.iter_mut().zip(&weights) {
            *x *= weight;
        }
        let multiply = |step: &[f64], out: &mut [f64]| {
            system.mul(step, out);
            add_blocks(blocks, step, out);
            for i in 0..step.len() {
                out[i] = weights[i] * out[i] + diagonal[i] * step[i];
            }
        };
        let precondition = |v: &mut [f64]| {
            for (v, weight) in v.iter_mut().zip(&weights) {
                *v = if *weight > 0.0 { *v / weight } else { 0.0 };
            }
            self.solve_by_factors(system, v, false);
        };
        Ok(conjugate_residuals(multiply, precondition, SOLVE_TOLERANCE, x))
    }

    /// Prepares for the present shift, and solves for a Newton step. False if that fails.
    pub fn solve_step(
        &mut self,
        system: &System,
        x: &mut [f64],
        accuracy: f64,
        watch: &Watch,
    ) -> Result<bool> {
        /// A refined solve with a larger relative residual has failed.
        const MAX_RESIDUAL: f64 = 1e-4;
        let is_factored = self.prepare(system, &[], watch)?;
        if self.try_gmres(system, x, accuracy, false, watch)?.is_some() {
            return Ok(true);
        }
        if !self.substitute.as_ref().unwrap_or(&system.matrix).is_sparse() {
            self.solve_by_factors(system, x, false);
            return Ok(is_factored);
        }
        let is_accurate = is_factored && self.solve_refined(system, None, &[], x, watch)? <= MAX_RESIDUAL;
        // With rows, an inaccurate solve suggests that they are dependent, and the step is then meaningless. On a box, an
        // inaccurate step may still lower the caller's merit function.
        Ok(is_accurate || system.primal == system.len())
    }
}

/// out += blocks · v. The blocks of cones are symmetric.
fn add_blocks(blocks: &[Block], v: &[f64], out: &mut [f64]) {
    for Block { start, values } in blocks {
        for i in 0..values.rows {
            out[start + i] += dot(values.row(i), &v[*start..]);
        }
    }
}
