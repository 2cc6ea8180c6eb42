//! Linear solves on an active set. A few changes to it cost one solve each, through a Schur complement.

use equipoise_linalg::vector::axpy;
use equipoise_linalg::{Block, Factor, Lu, Matrix};

use super::{Side, System};
use crate::Result;

#[derive(Default)]
pub(super) struct Basis {
    factor: Factor,
    /// The weight δ of the quadratic regularization.
    pub delta: f64,
    pub usual_delta: f64,
    /// The diagonal addition of the factors: δ where they treat an index as free, infinity where pinned.
    pub shift: Vec<f64>,
    /// Whether the factors are those of an active set.
    is_current: bool,
    /// The indices whose role differs from the factors', each with its slot in `columns`.
    flips: Vec<(usize, usize)>,
    /// For each index in `cached`: how z responds when that index is pushed.
    columns: Vec<f64>,
    cached: Vec<usize>,
    complement: Lu,
    pushes: Vec<f64>,
}

impl Basis {
    pub fn new(system: &System) -> Self {
        // Sparse factors don't exchange rows, so a small diagonal entry needs more regularization.
        let is_fragile =
            system.matrix.is_sparse() && (0..system.len()).any(|i| system.matrix.get(i, i) < 1e-3);
        let delta = if is_fragile { 1e-8 } else { 1e-11 };
        Self { delta, usual_delta: delta, shift: vec![0.0; system.len()], ..Self::default() }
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
    pub fn factor_shifted(&mut self, system: &System, blocks: &[Block]) -> Result<bool> {
        self.is_current = false;
        self.flips.clear();
        self.cached.clear();
        Ok(self.factor.factor(&system.matrix, &self.shift, blocks)?)
    }

    pub fn is_updated(&self) -> bool {
        !self.flips.is_empty()
    }

    pub fn refactor(&mut self, system: &System, sides: &[Side]) -> Result<bool> {
        for (shift, side) in self.shift.iter_mut().zip(sides) {
            *shift = if *side == Side::Free { self.delta } else { f64::INFINITY };
        }
        self.is_current = self.factor_shifted(system, &[])?;
        Ok(self.is_current)
    }

    /// Prepares solves on the free indices of `sides`. False if that fails.
    pub fn select(&mut self, system: &System, sides: &[Side]) -> Result<bool> {
        if !self.is_current {
            return self.refactor(system, sides);
        }
        let n = sides.len();
        let flipped = || (0..n).filter(|&i| (sides[i] == Side::Free) != self.shift[i].is_finite());
        if flipped().eq(self.flips.iter().map(|flip| flip.0)) {
            return Ok(true);
        }
        // Beyond these counts, new factors are cheaper than updates.
        let (most_new, most_flips, room) = match system.matrix {
            Matrix::Dense(_) => (3 + n / 12, 4 + 3 * n.isqrt() / 2, 32 + n / 3),
            Matrix::Sparse(_) => (6, 24, 24),
        };
        let count = flipped().count();
        let new =
            if count > most_flips { count } else { flipped().filter(|i| !self.cached.contains(i)).count() };
        if count > most_flips || new > most_new || self.cached.len() + new > room {
            return self.refactor(system, sides);
        }
        self.flips.clear();
        self.flips.extend(
            (0..n).filter(|&i| (sides[i] == Side::Free) != self.shift[i].is_finite()).map(|i| (i, 0)),
        );
        for at in 0..count {
            self.flips[at].1 = self.column_slot(system, self.flips[at].0);
        }
        let complement = self.complement.matrix(count)?;
        for (row, &(i, _)) in complement.chunks_exact_mut(count.max(1)).zip(&self.flips) {
            for (entry, &(_, slot)) in row.iter_mut().zip(&self.flips) {
                let column = &self.columns[slot * n..(slot + 1) * n];
                let is_pinned_now = self.shift[i].is_finite();
                *entry = if is_pinned_now {
                    column[i]
                } else {
                    system.matrix.row_dot(i, column) + self.delta * column[i]
                };
            }
        }
        if self.complement.factor() { Ok(true) } else { self.refactor(system, sides) }
    }

    fn column_slot(&mut self, system: &System, j: usize) -> usize {
        if let Some(slot) = self.cached.iter().position(|&cached| cached == j) {
            return slot;
        }
        let (n, slot) = (system.len(), self.cached.len());
        self.cached.push(j);
        self.columns.truncate(slot * n);
        self.columns.resize((slot + 1) * n, 0.0);
        let column = &mut self.columns[slot * n..];
        if self.shift[j].is_finite() {
            column[j] = 1.0;
            self.factor.solve(column, false);
        } else {
            column.iter_mut().enumerate().for_each(|(i, entry)| *entry = -system.matrix.get(i, j));
            self.factor.solve(column, false);
            column[j] = 1.0;
        }
        slot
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
        for (&push, &(_, slot)) in self.pushes.iter().zip(&self.flips) {
            axpy(push, &self.columns[slot * n..(slot + 1) * n], x);
        }
        self.flips.iter().filter(|flip| self.shift[flip.0].is_finite()).for_each(|flip| x[flip.0] = 0.0);
    }

    /// The same with the transposed matrix, for factors without updates.
    pub fn solve_transposed(&mut self, x: &mut [f64]) {
        self.factor.solve(x, true);
    }
}
