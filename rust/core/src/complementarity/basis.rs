//! Linear solves on an active set. A few changes to it cost one solve each, through a Schur complement.

use equipoise_linalg::krylov::conjugate_residuals;
use equipoise_linalg::vector::{axpy, smaller};
use equipoise_linalg::{Block, Factor, Lu, Matrix};

use super::{Side, System};
use crate::{Result, Watch};

/// The regularization that makes every monotone system solvable.
const DELTA: f64 = 1e-12;
const UNCACHED: usize = usize::MAX;

#[derive(Default)]
pub(super) struct Basis {
    pub factor: Factor,
    /// The weight δ of the quadratic regularization.
    pub delta: f64,
    pub usual_delta: f64,
    /// The diagonal addition of the factors: δ where they treat an index as free, infinity where pinned.
    pub shift: Vec<f64>,
    /// Whether the factors are those of an active set.
    is_current: bool,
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
        // Sparse factors don't exchange rows, so a small diagonal entry needs more regularization.
        let is_fragile =
            system.matrix.is_sparse() && (0..system.len()).any(|i| system.matrix.get(i, i) < 1e-3);
        let delta = if is_fragile { 1e-9 } else { DELTA };
        Self {
            delta,
            usual_delta: delta,
            shift: vec![0.0; system.len()],
            slots: vec![UNCACHED; system.len()],
            wanted: vec![0; system.len()],
            ..Self::default()
        }
    }

    pub fn succeeded_by(self, old: &System, new: &System) -> Self {
        match (&old.matrix, &new.matrix) {
            (Matrix::Sparse(a), Matrix::Sparse(b)) if a.starts == b.starts && a.indices == b.indices => {
                Self { factor: self.factor, ..Self::new(new) }
            }
            _ => Self::new(new),
        }
    }

    pub fn set_delta(&mut self, delta: f64) {
        self.is_current &= delta == self.delta;
        self.delta = delta;
    }

    /// Factors T + diag(`self.shift`) + blocks, for [`Self::solve`].
    pub fn factor_shifted(&mut self, system: &System, blocks: &[Block], watch: &Watch) -> Result<bool> {
        self.is_current = false;
        self.flips.clear();
        if !self.columns.is_empty() {
            self.columns.clear();
            self.slots.fill(UNCACHED);
        }
        watch.pausing(|pause| self.factor.factor(&system.matrix, &self.shift, blocks, pause))
    }

    pub fn is_updated(&self) -> bool {
        !self.flips.is_empty()
    }

    pub fn refactor(&mut self, system: &System, sides: &[Side], watch: &Watch) -> Result<bool> {
        self.refactor_with(system, sides, &[], watch)
    }

    pub fn refactor_with(
        &mut self,
        system: &System,
        sides: &[Side],
        blocks: &[Block],
        watch: &Watch,
    ) -> Result<bool> {
        for (shift, side) in self.shift.iter_mut().zip(sides) {
            *shift = if *side == Side::Free { self.delta } else { f64::INFINITY };
        }
        let is_factored = self.factor_shifted(system, blocks, watch)?;
        self.is_current = is_factored && blocks.is_empty();
        Ok(is_factored)
    }

    /// Prepares solves on the free indices of `sides`. False if that fails.
    pub fn select(&mut self, system: &System, sides: &[Side], watch: &Watch) -> Result<bool> {
        if !self.is_current {
            return self.refactor(system, sides, watch);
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
            return self.refactor(system, sides, watch);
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
        if self.complement.factor(&|_| true) { Ok(true) } else { self.refactor(system, sides, watch) }
    }

    fn column_start(&mut self, system: &System, j: usize) -> usize {
        if self.slots[j] != UNCACHED {
            return self.slots[j];
        }
        let (n, start) = (system.len(), self.columns.len());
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
        axpy(self.delta, column, slack);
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

    /// Like [`Self::solve`], but takes out the extra regularization and the rounding errors of fragile
    /// factors. `sides` is the active set, if one is selected.
    #[inline]
    pub fn solve_closely(&mut self, system: &System, sides: Option<&[Side]>, x: &mut [f64]) {
        if self.usual_delta == DELTA {
            return self.solve(system, x);
        }
        let shift = |i: usize| match sides {
            Some(sides) if sides[i] == Side::Free => DELTA,
            Some(_) => f64::INFINITY,
            None => self.shift[i] - self.delta + DELTA,
        };
        // Each equation is divided by one plus its shift, which also drops the pinned ones.
        let weights: Vec<f64> = (0..x.len()).map(|i| 1.0 / (1.0 + shift(i))).collect();
        let diagonal: Vec<f64> =
            weights.iter().enumerate().map(|(i, weight)| smaller(1.0, shift(i) * weight)).collect();
        x.iter_mut().zip(&weights).for_each(|(x, weight)| *x *= weight);
        let multiply = |step: &[f64], out: &mut [f64]| {
            system.matrix.mul(step, out);
            (0..step.len()).for_each(|i| out[i] = weights[i] * out[i] + diagonal[i] * step[i]);
        };
        let precondition = |v: &mut [f64]| {
            v.iter_mut()
                .zip(&weights)
                .for_each(|(v, weight)| *v = if *weight > 0.0 { *v / weight } else { 0.0 });
            self.solve(system, v);
        };
        conjugate_residuals(multiply, precondition, x);
    }

    /// Like [`Self::solve`] with the transposed matrix, for factors without updates.
    pub fn solve_transposed(&mut self, x: &mut [f64]) {
        self.factor.solve(x, true);
    }
}
