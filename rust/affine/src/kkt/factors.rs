//! Factors of T + diag(shift), and solves on active sets that differ a little from theirs.
//!
//! Each unknown that has changed sides costs one solve and one row of a small dense Schur complement, as in the
//! Schur-complement method of Gill, Murray, Saunders and Wright for quadratic programs.

use equipoise_linalg::vector::axpy;
use equipoise_linalg::{Block, Factor, Lu, Matrix};
use equipoise_problem::{Result, Watch};

use crate::side::Side;

const UNCACHED: usize = usize::MAX;

/// An unknown that is free in the factors and pinned in the active set, or the other way round.
#[derive(Clone, Copy)]
struct Flip {
    unknown: usize,
    /// Where its response starts.
    start: usize,
}

/// Beyond these counts of flips, new factors are cheaper than updates.
struct UpdateLimits {
    /// Those whose responses must still be solved for.
    new: usize,
    at_once: usize,
    /// The responses that are kept.
    cached: usize,
}

impl UpdateLimits {
    fn of(matrix: &Matrix) -> Self {
        let n = matrix.rows();
        match matrix {
            Matrix::Dense(_) => {
                Self { new: (6 + n / 12).min(10), at_once: 7 + 3 * n.isqrt() / 2, cached: 32 + n / 3 }
            }
            Matrix::Sparse(_) => Self { new: 6, at_once: 16, cached: 16 },
        }
    }
}

#[derive(Default)]
pub(super) struct Factors {
    pub factor: Factor,
    /// Whether the last factorization was of the same matrix, without blocks.
    has_seen_matrix: bool,
    flips: Vec<Flip>,
    /// For each unknown that has flipped: how z, and then T z, respond to a unit push on it.
    responses: Vec<f64>,
    /// For each unknown, where its response starts.
    starts: Vec<usize>,
    complement: Lu,
    /// Scratch space for the unknowns that flip, and for the pushes on them.
    wanted: Vec<usize>,
    pushes: Vec<f64>,
}

impl Factors {
    pub fn new(factor: Factor) -> Self {
        Self { factor, ..Self::default() }
    }

    pub fn is_updated(&self) -> bool {
        !self.flips.is_empty()
    }

    /// False if the factors are useless.
    pub fn factor(
        &mut self,
        matrix: &Matrix,
        shift: &[f64],
        blocks: &[Block],
        watch: &Watch,
    ) -> Result<bool> {
        self.flips.clear();
        self.responses.clear();
        self.starts.clear();
        if std::mem::replace(&mut self.has_seen_matrix, blocks.is_empty()) && blocks.is_empty() {
            self.factor.expect_same_entries();
        }
        watch.pausing(|pause| self.factor.factor(matrix, shift, blocks, pause))
    }

    /// Adapts the factors, which were made with `shift`, to other sides. An unknown that becomes free gets its
    /// `regularization`. False if new factors are cheaper, or if the update is singular.
    pub fn update(
        &mut self,
        matrix: &Matrix,
        shift: &[f64],
        sides: &[Side],
        regularization: impl Fn(usize) -> f64,
    ) -> Result<bool> {
        let n = shift.len();
        self.wanted.resize(n, 0);
        let mut count = 0;
        for (i, (side, shift)) in sides.iter().zip(shift).enumerate() {
            self.wanted[count] = i;
            count += usize::from((*side == Side::Free) != (*shift < f64::INFINITY));
        }
        let wanted = &self.wanted[..count];
        if wanted.iter().eq(self.flips.iter().map(|flip| &flip.unknown)) {
            return Ok(true);
        }
        self.starts.resize(n, UNCACHED);
        let limits = UpdateLimits::of(matrix);
        let new = wanted.iter().filter(|&&i| self.starts[i] == UNCACHED).count();
        if count > limits.at_once || new > limits.new || self.responses.len() / (2 * n) + new > limits.cached
        {
            return Ok(false);
        }
        self.flips.clear();
        for at in 0..count {
            let unknown = self.wanted[at];
            if self.starts[unknown] == UNCACHED {
                self.add_response(matrix, unknown, shift[unknown].is_finite(), &regularization);
            }
            self.flips.push(Flip { unknown, start: self.starts[unknown] });
        }
        // An unknown that becomes pinned must not move, and the equation of one that becomes free must hold.
        let complement = self.complement.matrix(count)?;
        for (row, flip) in complement.chunks_exact_mut(count.max(1)).zip(&self.flips) {
            let at = flip.unknown + n * usize::from(shift[flip.unknown].is_infinite());
            for (entry, other) in row.iter_mut().zip(&self.flips) {
                *entry = self.responses[other.start + at];
            }
        }
        Ok(self.complement.factor(&|_| true))
    }

    /// The push is a unit force on an unknown that is free in the factors, and a unit move of one that is pinned.
    fn add_response(
        &mut self,
        matrix: &Matrix,
        j: usize,
        is_free: bool,
        regularization: &impl Fn(usize) -> f64,
    ) {
        let n = matrix.rows();
        let start = self.responses.len();
        self.starts[j] = start;
        self.responses.resize(start + 2 * n, 0.0);
        let (motion, image) = self.responses[start..].split_at_mut(n);
        if is_free {
            motion[j] = 1.0;
            self.factor.solve(motion, false);
        } else {
            for (i, entry) in motion.iter_mut().enumerate() {
                *entry = -matrix.get(i, j);
            }
            self.factor.solve(motion, false);
            motion[j] = 1.0;
        }
        matrix.mul(motion, image);
        for i in 0..n {
            image[i] += regularization(i) * motion[i];
        }
    }

    /// Solves the equations of the free unknowns in place. Pinned ones, which must be zero, stay so.
    pub fn solve(&mut self, matrix: &Matrix, shift: &[f64], x: &mut [f64]) {
        self.pushes.clear();
        self.pushes.extend(self.flips.iter().map(|flip| x[flip.unknown]));
        self.factor.solve(x, false);
        if self.flips.is_empty() {
            return;
        }
        for (push, &Flip { unknown, .. }) in self.pushes.iter_mut().zip(&self.flips) {
            *push -= if shift[unknown].is_finite() { x[unknown] } else { matrix.row_dot(unknown, x) };
        }
        self.complement.solve(&mut self.pushes);
        for (&push, flip) in self.pushes.iter().zip(&self.flips) {
            axpy(push, &self.responses[flip.start..flip.start + x.len()], x);
        }
        for flip in self.flips.iter().filter(|flip| shift[flip.unknown].is_finite()) {
            x[flip.unknown] = 0.0;
        }
    }
}
