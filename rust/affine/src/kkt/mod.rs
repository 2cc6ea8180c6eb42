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
//! If GMRES misses its accuracy, the same solve goes on with factors, and so do all later ones.

mod factors;
mod iterative;

use std::sync::Arc;

use equipoise_linalg::krylov::conjugate_residuals;
use equipoise_linalg::vector::clip;
use equipoise_linalg::{Block, Cost, Factor, Matrix};
use equipoise_problem::linear::Form;
use equipoise_problem::{Result, Watch};

use self::factors::Factors;
pub(crate) use self::iterative::add_blocks;
use self::iterative::{Iterative, Request};
use crate::side::Side;
use crate::system::System;
use crate::tolerance::EXACT;

/// The proximal regularization δ that makes every monotone system solvable.
const DELTA: f64 = 1e-12;
/// Sparse factors without exchanges need this much, if some diagonal entry is below [`SMALL_DIAGONAL`].
const FRAGILE_DELTA: f64 = 1e-9;
const SMALL_DIAGONAL: f64 = 1e-3;
/// Factors with exchanges need δ only against a pivot that is exactly zero.
const LEAST_DELTA: f64 = 1e-15;
/// Beyond this, refinement could no longer take the regularization out.
const MOST_DELTA: f64 = 5e-7;
/// What refinement leaves of δ.
const REFINED_DELTA: f64 = 1e-13;
/// The share of its residual that a refined solve may leave.
pub(crate) const REFINED: f64 = 1e-6;

#[derive(Default)]
pub struct KktSolver {
    /// The weight δ of the proximal regularization.
    pub delta: f64,
    /// The multiple of δ that each unknown gets. It and `shift` go on with zeros for the aggregates.
    shares: Vec<f64>,
    shift: Vec<f64>,
    factors: Factors,
    /// The matrix that is factored, if that is not the system's stored one: the preconditioner of an explicit matrix,
    /// or the matrix that has been formed from products.
    substitute: Option<Matrix>,
    /// Present for as long as GMRES serves.
    iterative: Option<Box<Iterative>>,
    /// Whether the factors are those of an active set, and so can be updated to another.
    is_on_active_set: bool,
}

impl KktSolver {
    pub fn new(system: &System) -> Self {
        match Iterative::if_cheaper(system) {
            None => Self::by_factors(system),
            Some((iterative, substitute)) => Self {
                substitute,
                iterative: Some(Box::new(iterative)),
                factors: Factors::default(),
                ..Self::by_factors(system)
            },
        }
    }

    fn by_factors(system: &System) -> Self {
        let matrix = &system.matrix;
        let is_fragile = matrix.is_sparse() && (0..system.len()).any(|i| matrix.get(i, i) < SMALL_DIAGONAL);
        let mut shares = vec![1.0; system.len()];
        shares.resize(matrix.rows(), 0.0);
        Self {
            delta: match (system.is_unpaired, is_fragile) {
                (true, _) => LEAST_DELTA,
                (false, true) => FRAGILE_DELTA,
                (false, false) => DELTA,
            },
            shares,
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
                    iterative.learn_from(*earlier);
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
        let delta = if self.factors.factor.has_exchanges() { self.delta } else { next.delta };
        Self { factors: Factors::new(self.factors.factor), delta, ..next }
    }

    pub fn is_iterative(&self) -> bool {
        self.iterative.is_some()
    }

    /// For a dense matrix whose entries have changed in place.
    pub fn forget_pattern(&mut self) {
        self.factors.factor.expect_any_entries();
    }

    /// That of a factorization of an explicit matrix. It ends the use of GMRES.
    pub(crate) fn cost(&mut self, system: &System, watch: &Watch) -> Result<Cost> {
        if self.is_iterative() {
            *self = Self::by_factors(system);
        }
        let blocks = system.empty_blocks()?;
        watch.pausing(|pause| self.factors.factor.cost(&system.matrix, &blocks, pause))
    }

    /// Whether a factorization takes as long as some ten solves.
    pub(crate) fn is_dear(&self) -> bool {
        const WORK_PER_ENTRY: f64 = 250.0;
        !self.is_iterative() && self.factors.factor.work_per_entry() > WORK_PER_ENTRY
    }

    /// Whether the solves go through an update of older factors, and so may have lost accuracy.
    pub(crate) fn is_updated(&self) -> bool {
        self.factors.is_updated()
    }

    /// Turns to sparse factors with exchanges, which need next to no regularization, unless they are in use already.
    pub(crate) fn use_exchanges(&mut self, system: &System) -> Result<()> {
        if self.factors.factor.use_exchanges(self.substitute.as_ref().unwrap_or(&system.matrix))? {
            self.is_on_active_set = false;
            self.delta = LEAST_DELTA;
        }
        Ok(())
    }

    /// Trades the accuracy of the factors for their stability. False once the limit is reached.
    pub(crate) fn regularize_more(&mut self) -> bool {
        let can_grow = self.delta < MOST_DELTA;
        self.delta *= if can_grow { 30.0 } else { 1.0 };
        can_grow
    }

    /// Fits the regularization to the sizes that the unknowns have at z, which the data don't always foretell. Each
    /// condition is then disturbed by δ times its own terms when its unknown moves far enough to matter elsewhere.
    pub(crate) fn rebalance(&mut self, system: &System, z: &[f64], scratch: &mut [f64]) {
        /// No unknown gets more or less than this multiple of δ, so that the factors stay stable.
        const SPREAD: f64 = 1e5;
        system.abs_mul(z, scratch);
        let least = EXACT * system.size(z);
        for (terms, q) in scratch.iter_mut().zip(&system.linear) {
            *terms = 1.0 / (*terms + q.abs() + least);
        }
        system.abs_mul(scratch, &mut self.shares);
        for (share, inverse) in self.shares.iter_mut().zip(scratch) {
            *share = clip(*share / *inverse, 1.0 / SPREAD, SPREAD);
        }
        self.is_on_active_set = false;
    }

    /// The diagonal that [`Self::prepare`] adds.
    pub fn shift(&mut self, system: &System) -> &mut [f64] {
        &mut self.shift[..system.len()]
    }

    /// Sets the shift to the regularization alone, and pins the unknowns that are fixed.
    pub(crate) fn reset_shift(&mut self, system: &System) -> &mut [f64] {
        let bounds = system.lower.iter().zip(&system.upper);
        for ((shift, share), (lower, upper)) in self.shift.iter_mut().zip(&self.shares).zip(bounds) {
            *shift = if lower < upper { self.delta * share } else { f64::INFINITY };
        }
        self.shift(system)
    }

    /// Prepares solves with T + diag(shift) + blocks. False if the factors are useless.
    pub fn prepare(&mut self, system: &System, blocks: &[Block], watch: &Watch) -> Result<bool> {
        self.is_on_active_set = false;
        if system.is_unpaired {
            self.use_exchanges(system)?;
        }
        if let Some(iterative) = &mut self.iterative {
            iterative.prepare(&self.shift, blocks);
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
        for ((shift, side), share) in self.shift.iter_mut().zip(sides).zip(&self.shares) {
            *shift = if *side == Side::Free { self.delta * share } else { f64::INFINITY };
        }
        let is_factored = self.prepare(system, blocks, watch)?;
        self.is_on_active_set = is_factored && blocks.is_empty() && !self.is_iterative();
        Ok(is_factored)
    }

    /// The same without blocks, by an update of the present factors where that is cheaper.
    pub(crate) fn select(&mut self, system: &System, sides: &[Side], watch: &Watch) -> Result<bool> {
        let matrix = self.substitute.as_ref().unwrap_or(&system.matrix);
        let regularization = |i: usize| self.delta * self.shares[i];
        if self.is_on_active_set && self.factors.update(matrix, &self.shift, sides, regularization)? {
            return Ok(true);
        }
        self.refactor(system, sides, &[], watch)
    }

    /// Solves the equations of the free unknowns in place. Pinned ones, which must be zero, stay so. GMRES may leave
    /// the share `accuracy` of the residual, and factors leave what their regularization and their rounding cause.
    #[inline]
    pub fn solve(&mut self, system: &System, x: &mut [f64], accuracy: f64, watch: &Watch) -> Result<()> {
        if self.iterate(system, x, accuracy, false, watch)?.is_none() {
            self.substitute_back(system, x, false);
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
        if self.iterate(system, x, accuracy, true, watch)?.is_none() {
            self.substitute_back(system, x, true);
        }
        Ok(())
    }

    /// Solves by GMRES, and returns the share of the residual that is left. `None` if the factors have to solve.
    #[inline]
    fn iterate(
        &mut self,
        system: &System,
        x: &mut [f64],
        accuracy: f64,
        transposed: bool,
        watch: &Watch,
    ) -> Result<Option<f64>> {
        let Some(iterative) = &mut self.iterative else { return Ok(None) };
        let request = Request { system, shift: &self.shift, accuracy, transposed, watch };
        let left = iterative.solve(request, &mut self.factors.factor, x)?;
        if left.is_none() {
            self.turn_to_factors(system, watch)?;
        }
        Ok(left)
    }

    #[cold]
    fn turn_to_factors(&mut self, system: &System, watch: &Watch) -> Result<()> {
        self.substitute = system.formed(watch)?;
        let blocks = self.iterative.take().map(|iterative| iterative.into_blocks()).unwrap_or_default();
        let matrix = self.substitute.as_ref().unwrap_or(&system.matrix);
        self.shares.resize(matrix.rows(), 0.0);
        self.shift.resize(matrix.rows(), 0.0);
        self.factors = Factors::new(Factor::new(system.is_symmetric.then_some(system.primal)));
        self.factors.factor(matrix, &self.shift, &blocks, watch).map(drop)
    }

    /// Forward and back substitution with the factors.
    #[inline]
    fn substitute_back(&mut self, system: &System, x: &mut [f64], transposed: bool) {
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

    /// Like [`Self::solve`], with iterative refinement that takes out the regularization and the rounding errors of the
    /// factors. It needs the active set, if one is selected, and the blocks. Returns the share of the residual left.
    pub(crate) fn solve_refined(
        &mut self,
        system: &System,
        sides: Option<&[Side]>,
        blocks: &[Block],
        x: &mut [f64],
        watch: &Watch,
    ) -> Result<f64> {
        if let Some(left) = self.iterate(system, x, REFINED, false, watch)? {
            return Ok(left);
        }
        let share = |i: usize| self.shares[i];
        let shift = |i: usize| match sides {
            Some(sides) if sides[i] == Side::Free => REFINED_DELTA * share(i),
            Some(_) => f64::INFINITY,
            None => self.shift[i] - (self.delta - REFINED_DELTA) * share(i),
        };
        // Each equation is weighed in its own units and against its shift, which also drops the pinned ones.
        let weights: Vec<f64> = (0..x.len()).map(|i| share(i).sqrt() / (share(i) + shift(i))).collect();
        let weighted_shift = |(i, &weight): (usize, &f64)| if weight > 0.0 { shift(i) * weight } else { 0.0 };
        let diagonal: Vec<f64> = weights.iter().enumerate().map(weighted_shift).collect();
        x.iter_mut().zip(&weights).for_each(|(x, weight)| *x *= weight);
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
            self.substitute_back(system, v, false);
        };
        Ok(conjugate_residuals(multiply, precondition, REFINED, x))
    }

    /// Prepares for the present shift, and solves for a Newton step. False if that fails.
    pub fn solve_step(
        &mut self,
        system: &System,
        x: &mut [f64],
        accuracy: f64,
        watch: &Watch,
    ) -> Result<bool> {
        /// A solve that leaves more of its residual than this has failed.
        const FAILED: f64 = 1e-4;
        let is_factored = self.prepare(system, &[], watch)?;
        if self.iterate(system, x, accuracy, false, watch)?.is_some() {
            return Ok(true);
        }
        if !self.substitute.as_ref().unwrap_or(&system.matrix).is_sparse() {
            self.substitute_back(system, x, false);
            return Ok(is_factored);
        }
        let is_accurate = is_factored && self.solve_refined(system, None, &[], x, watch)? <= FAILED;
        // Dependent rows give steps without meaning. On a box an inexact step may still lower the merit.
        Ok(is_accurate || system.primal == system.len())
    }
}
