//! Linear solves on an active set. A few changes to it cost one solve each, through a Schur complement.

use equipoise_linalg::krylov::conjugate_residuals;
use equipoise_linalg::vector::{axpy, clip, dot};
use equipoise_linalg::{Block, Cost, Factor, Lu, Matrix};
use equipoise_problem::{Result, Watch};

use crate::side::Side;
use crate::system::System;
use crate::tolerance::EXACT;

/// The regularization that makes every monotone system solvable.
const DELTA: f64 = 1e-12;
/// Sparse factors without exchanges need more wherever the diagonal is below the second number.
const FRAGILE: [f64; 2] = [1e-9, 1e-3];
/// What is left of it in a close solve, and the share of its equations that such a solve may leave.
const CLOSE_DELTA: f64 = 1e-13;
const CLOSE_ACCURACY: f64 = 1e-6;
/// Factors with exchanges need it only against a pivot that is exactly zero.
const LEAST_DELTA: f64 = 1e-15;
/// Beyond this, close solves could no longer take the regularization out.
const MOST_DELTA: f64 = 5e-7;
const UNCACHED: usize = usize::MAX;

#[derive(Default)]
pub struct Basis {
    factor: Factor,
    /// The weight δ of the quadratic regularization.
    pub delta: f64,
    /// The multiple of δ that each index gets.
    shares: Vec<f64>,
    /// The diagonal addition of the factors: δ where they treat an index as free, infinity where pinned.
    pub shift: Vec<f64>,
    /// Whether the factors are those of an active set.
    is_current: bool,
    /// Whether they are of this system's matrix, without blocks.
    has_seen_matrix: bool,
    /// The indices whose role differs from the factors', each with its start in `columns`.
    flips: Vec<(usize, usize)>,
    /// How z and its slack respond when one index is pushed, and where each index's response starts.
    columns: Vec<f64>,
    slots: Vec<usize>,
    wanted: Vec<usize>,
    complement: Lu,
    pushes: Vec<f64>,
}

impl Basis {
    pub fn new(system: &System) -> Self {
        let is_fragile =
            system.matrix.is_sparse() && (0..system.len()).any(|i| system.matrix.get(i, i) < FRAGILE[1]);
        Self {
            factor: Factor::new(system.is_symmetric.then_some(system.primal)),
            delta: if system.is_unpaired {
                LEAST_DELTA
            } else if is_fragile {
                FRAGILE[0]
            } else {
                DELTA
            },
            shares: vec![1.0; system.len()],
            shift: vec![0.0; system.len()],
            slots: vec![UNCACHED; system.len()],
            wanted: vec![0; system.len()],
            ..Self::default()
        }
    }

    pub fn succeeded_by(self, old: &System, new: &System) -> Self {
        let is_alike = match (&old.matrix, &new.matrix) {
            (Matrix::Sparse(a), Matrix::Sparse(b)) => a.starts == b.starts && a.indices == b.indices,
            _ => false,
        };
        match is_alike && (new.is_symmetric || !old.is_symmetric) {
            true if self.factor.has_exchanges() => {
                Self { factor: self.factor, delta: self.delta, ..Self::new(new) }
            }
            true => Self { factor: self.factor, ..Self::new(new) },
            false => Self::new(new),
        }
    }

    /// For a dense matrix whose entries have changed in place.
    pub fn forget_pattern(&mut self) {
        self.factor.expect_any_entries();
    }

    pub fn cost(&mut self, system: &System, watch: &Watch) -> Result<Cost> {
        let blocks = system.empty_blocks()?;
        watch.pausing(|pause| self.factor.cost(&system.matrix, &blocks, pause))
    }

    /// Turns to sparse factors with exchanges, which need next to no regularization. False if there are none to turn to.
    pub fn use_exchanges(&mut self, system: &System) -> Result<bool> {
        let is_new = self.factor.use_exchanges(&system.matrix)?;
        if is_new {
            self.is_current = false;
            self.delta = LEAST_DELTA;
        }
        Ok(is_new)
    }

    /// Trades the closeness of the factors for their stability. False once the limit is reached.
    pub fn regularize_more(&mut self) -> bool {
        let can_grow = self.delta < MOST_DELTA;
        self.delta *= if can_grow { 30.0 } else { 1.0 };
        can_grow
    }

    /// Fits the regularization to the sizes that the unknowns have at z, which the data don't always foretell. Each
    /// condition is then disturbed by δ times its own terms when its unknown moves far enough to matter elsewhere.
    pub fn rebalance(&mut self, system: &System, z: &[f64], room: &mut [f64]) {
        /// No index gets more or less than this multiple of δ, so that the factors stay stable.
        const SPREAD: f64 = 1e5;
        system.matrix.abs_mul(z, room);
        let least = EXACT * system.size(z);
        room.iter_mut().zip(&system.linear).for_each(|(terms, q)| *terms = 1.0 / (*terms + q.abs() + least));
        system.matrix.abs_mul(room, &mut self.shares);
        self.shares
            .iter_mut()
            .zip(room)
            .for_each(|(share, inverse)| *share = clip(*share / *inverse, 1.0 / SPREAD, SPREAD));
        self.is_current = false;
    }

    /// δ for every index that is not fixed.
    pub fn reset_shift(&mut self, system: &System) {
        let bounds = system.lower.iter().zip(&system.upper);
        for ((shift, share), (lower, upper)) in self.shift.iter_mut().zip(&self.shares).zip(bounds) {
            *shift = if lower < upper { self.delta * share } else { f64::INFINITY };
        }
    }

    /// Factors T + diag(`self.shift`) + blocks, for [`Self::solve`].
    pub fn factor_shifted(&mut self, system: &System, blocks: &[Block], watch: &Watch) -> Result<bool> {
        self.is_current = false;
        self.flips.clear();
        if !self.columns.is_empty() {
            self.columns.clear();
            self.slots.fill(UNCACHED);
        }
        if system.is_unpaired {
            self.use_exchanges(system)?;
        }
        if std::mem::replace(&mut self.has_seen_matrix, blocks.is_empty()) && blocks.is_empty() {
            self.factor.expect_same_entries();
        }
        watch.pausing(|pause| self.factor.factor(&system.matrix, &self.shift, blocks, pause))
    }

    /// Whether a factorization takes as long as some ten solves.
    pub(crate) fn is_dear(&self) -> bool {
        const WORK_PER_ENTRY: f64 = 250.0;
        self.factor.work_per_entry() > WORK_PER_ENTRY
    }

    pub(crate) fn is_analysed(&self) -> bool {
        self.factor.is_analysed()
    }

    pub fn is_updated(&self) -> bool {
        !self.flips.is_empty()
    }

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
        let is_factored = self.factor_shifted(system, blocks, watch)?;
        self.is_current = is_factored && blocks.is_empty();
        Ok(is_factored)
    }

    /// Prepares solves on the free indices of `sides`. False if that fails.
    pub(crate) fn select(&mut self, system: &System, sides: &[Side], watch: &Watch) -> Result<bool> {
        if !self.is_current {
            return self.refactor(system, sides, &[], watch);
        }
        let n = sides.len();
        let mut count = 0;
        for (i, (side, shift)) in sides.iter().zip(&self.shift).enumerate() {
            self.wanted[count] = i;
            count += usize::from((*side == Side::Free) != (*shift < f64::INFINITY));
        }
        let wanted = &self.wanted[..count];
        if wanted.iter().eq(self.flips.iter().map(|flip| &flip.0)) {
            return Ok(true);
        }
        // Beyond these counts, new factors are cheaper than updates.
        let (most_new, most_flips, room) = match system.matrix {
            Matrix::Dense(_) => ((6 + n / 12).min(10), 7 + 3 * n.isqrt() / 2, 32 + n / 3),
            Matrix::Sparse(_) => (6, 16, 16),
        };
        let new = wanted.iter().filter(|&&i| self.slots[i] == UNCACHED).count();
        if count > most_flips || new > most_new || self.columns.len() / (2 * n) + new > room {
            return self.refactor(system, sides, &[], watch);
        }
        self.flips.clear();
        for at in 0..count {
            let flip = (self.wanted[at], self.column_start(system, self.wanted[at]));
            self.flips.push(flip);
        }
        let complement = self.complement.matrix(count)?;
        for (row, &(i, _)) in complement.chunks_exact_mut(count.max(1)).zip(&self.flips) {
            let at = i + n * usize::from(self.shift[i].is_infinite());
            row.iter_mut()
                .zip(&self.flips)
                .for_each(|(entry, &(_, start))| *entry = self.columns[start + at]);
        }
        if self.complement.factor(&|_| true) { Ok(true) } else { self.refactor(system, sides, &[], watch) }
    }

    fn column_start(&mut self, system: &System, j: usize) -> usize {
        if self.slots[j] != UNCACHED {
            return self.slots[j];
        }
        let n = system.len();
        let start = self.columns.len();
        self.slots[j] = start;
        self.columns.resize(start + 2 * n, 0.0);
        let (column, slack) = self.columns[start..].split_at_mut(n);
        if self.shift[j].is_finite() {
            column[j] = 1.0;
            self.factor.solve(column, false);
        } else {
            column.iter_mut().enumerate().for_each(|(i, entry)| *entry = -system.matrix.get(i, j));
            self.factor.solve(column, false);
            column[j] = 1.0;
        }
        system.matrix.mul(column, slack);
        (0..n).for_each(|i| slack[i] += self.delta * self.shares[i] * column[i]);
        start
    }

    /// Solves the equations of the free indices in place. Pinned ones, which must be zero, stay so.
    pub fn solve(&mut self, system: &System, x: &mut [f64]) {
        let n = x.len();
        self.pushes.clear();
        self.pushes.extend(self.flips.iter().map(|&(i, _)| x[i]));
        self.factor.solve(x, false);
        if self.flips.is_empty() {
            return;
        }
        for (push, &(i, _)) in self.pushes.iter_mut().zip(&self.flips) {
            *push -= if self.shift[i].is_finite() { x[i] } else { system.matrix.row_dot(i, x) };
        }
        self.complement.solve(&mut self.pushes);
        for (&push, &(_, start)) in self.pushes.iter().zip(&self.flips) {
            axpy(push, &self.columns[start..start + n], x);
        }
        self.flips.iter().filter(|flip| self.shift[flip.0].is_finite()).for_each(|flip| x[flip.0] = 0.0);
    }

    /// Like [`Self::solve`], but takes out the regularization and the rounding errors of the factors. It is given the
    /// active set, if one is selected, and the blocks. Returns the share of the equations that it has left.
    pub(crate) fn solve_closely(
        &mut self,
        system: &System,
        (sides, blocks): (Option<&[Side]>, &[Block]),
        x: &mut [f64],
    ) -> f64 {
        let share = |i: usize| self.shares[i];
        let shift = |i: usize| match sides {
            Some(sides) if sides[i] == Side::Free => CLOSE_DELTA * share(i),
            Some(_) => f64::INFINITY,
            None => self.shift[i] - (self.delta - CLOSE_DELTA) * share(i),
        };
        // Each equation is weighed in its own units and against its shift, which also drops the pinned ones.
        let weights: Vec<f64> = (0..x.len()).map(|i| share(i).sqrt() / (share(i) + shift(i))).collect();
        let diagonal: Vec<f64> = weights
            .iter()
            .enumerate()
            .map(|(i, weight)| if *weight > 0.0 { shift(i) * weight } else { 0.0 })
            .collect();
        x.iter_mut().zip(&weights).for_each(|(x, weight)| *x *= weight);
        let multiply = |step: &[f64], out: &mut [f64]| {
            system.matrix.mul(step, out);
            for Block { start, values } in blocks {
                (0..values.rows).for_each(|i| out[start + i] += dot(values.row(i), &step[*start..]));
            }
            (0..step.len()).for_each(|i| out[i] = weights[i] * out[i] + diagonal[i] * step[i]);
        };
        let precondition = |v: &mut [f64]| {
            v.iter_mut()
                .zip(&weights)
                .for_each(|(v, weight)| *v = if *weight > 0.0 { *v / weight } else { 0.0 });
            self.solve(system, v);
        };
        conjugate_residuals(multiply, precondition, CLOSE_ACCURACY, x)
    }

    /// Factors for the present shift and solves closely. False if that fails.
    pub fn solve_any(&mut self, system: &System, x: &mut [f64], watch: &Watch) -> Result<bool> {
        /// A solve that leaves more of its equations than this has failed.
        const FAILED: f64 = 1e-4;
        let is_factored = self.factor_shifted(system, &[], watch)?;
        if !system.matrix.is_sparse() {
            self.solve(system, x);
            return Ok(is_factored);
        }
        let is_close = is_factored && self.solve_closely(system, (None, &[]), x) <= FAILED;
        // Dependent rows give steps without meaning. On a box an inexact step may still lower the merit.
        Ok(is_close || system.primal == system.len())
    }

    /// Like [`Self::solve`] with the transposed matrix, for factors without updates.
    pub fn solve_transposed(&mut self, x: &mut [f64]) {
        self.factor.solve(x, true);
    }
}
