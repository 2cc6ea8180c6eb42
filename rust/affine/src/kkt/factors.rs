//! Factors of T + diag(shift), and solves on active sets that differ a little from theirs.
//!
//! Each unknown that has changed sides costs one solve and one row of a small dense Schur complement, as in the
//! Schur-complement method of Gill, Murray, Saunders and Wright for quadratic programs. Such an unknown is a *flip*. The
//! solution on the new active set is
//!
//! ```text
//! x = x₀ + Σ cⱼ vⱼ,
//! ```
//!
//! where x₀ comes from the factors, and vⱼ is the *response* of their solution to a unit perturbation at flip j. The
//! coefficients c make the newly pinned unknowns zero, and satisfy the equations of the newly free ones.

use equipoise_linalg::vector::axpy;
use equipoise_linalg::{Block, Factor, Lu, Matrix};
use equipoise_problem::{Result, Watch};

use crate::side::Side;

const UNCACHED: usize = usize::MAX;

/// An unknown that is free in the factors and pinned in the active set, or the other way round.
#[derive(Clone, Copy)]
struct Flip {
    unknown: usize,
    /// Where its response starts in `responses`.
    start: usize,
}

/// Beyond these counts of flips, new factors are cheaper than updates.
struct UpdateLimits {
    /// The flips whose responses are not cached, and so cost a solve each.
    new: usize,
    /// All flips of one active set.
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
    /// Whether the last factorization was of this matrix without blocks, so that only the shift can have changed.
    has_seen_matrix: bool,
    flips: Vec<Flip>,
    /// For each unknown that has flipped since the factorization: its response v, and then the regularized T times v.
    responses: Vec<f64>,
    /// For each unknown, where its response starts, or [`UNCACHED`].
    starts: Vec<usize>,
    complement: Lu,
    /// Scratch space for the unknowns that flip, and for their coefficients c.
    flipped: Vec<usize>,
    coefficients: Vec<f64>,
}

impl Factors {
    pub fn new(factor: Factor) -> Self {
        Self { factor, ..Self::default() }
    }

    pub fn is_updated(&self) -> bool {
        !self.flips.is_empty()
    }

    /// Factors matrix + diag(shift) + blocks, and forgets all updates. False if the factorization fails.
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
        self.flipped.resize(shift.len(), 0);
        if self.has_seen_matrix && blocks.is_empty() {
            self.factor.expect_same_entries();
        }
        self.has_seen_matrix = blocks.is_empty();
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
        // Collects the flips without a branch: each unknown is written, and stays only if the count moves past it.
        let mut count = 0;
        for (i, (side, shift)) in sides.iter().zip(shift).enumerate() {
            self.flipped[count] = i;
            count += usize::from((*side == Side::Free) != (*shift < f64::INFINITY));
        }
        let flipped = &self.flipped[..count];
        if flipped.iter().eq(self.flips.iter().map(|flip| &flip.unknown)) {
            return Ok(true);
        }
        self.starts.resize(n, UNCACHED);
        let limits = UpdateLimits::of(matrix);
        let new = flipped.iter().filter(|&&i| self.starts[i] == UNCACHED).count();
        if count > limits.at_once || new > limits.new || self.responses.len() / (2 * n) + new > limits.cached
        {
            return Ok(false);
        }
        self.flips.clear();
        for at in 0..count {
            let unknown = self.flipped[at];
            if self.starts[unknown] == UNCACHED {
                self.add_response(matrix, unknown, shift[unknown].is_finite(), &regularization);
            }
            self.flips.push(Flip { unknown, start: self.starts[unknown] });
        }
        // An unknown that becomes pinned must not move, so its row of the complement takes its entry of each v. The
        // equation of one that becomes free must hold, so its row takes its entry of each T v.
        let complement = self.complement.matrix(count)?;
        for (row, flip) in complement.chunks_exact_mut(count.max(1)).zip(&self.flips) {
            let at = flip.unknown + n * usize::from(shift[flip.unknown].is_infinite());
            for (entry, other) in row.iter_mut().zip(&self.flips) {
                *entry = self.responses[other.start + at];
            }
        }
        Ok(self.complement.factor(&|_| true))
    }

    /// Caches the response to unknown j. If j is free in the factors, the perturbation is a unit right side in its
    /// equation. If it is pinned there, the perturbation moves it by one.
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
        let (response, product) = self.responses[start..].split_at_mut(n);
        if is_free {
            response[j] = 1.0;
            self.factor.solve(response, false);
        } else {
            for (i, entry) in response.iter_mut().enumerate() {
                *entry = -matrix.get(i, j);
            }
            self.factor.solve(response, false);
            response[j] = 1.0;
        }
        matrix.mul(response, product);
        for i in 0..n {
            product[i] += regularization(i) * response[i];
        }
    }

    /// Solves the equations of the free unknowns in place. The entries of pinned ones must be zero, and stay so.
    pub fn solve(&mut self, matrix: &Matrix, shift: &[f64], x: &mut [f64]) {
        self.coefficients.clear();
        self.coefficients.extend(self.flips.iter().map(|flip| x[flip.unknown]));
        self.factor.solve(x, false);
        if self.flips.is_empty() {
            return;
        }
        for (rhs, &Flip { unknown, .. }) in self.coefficients.iter_mut().zip(&self.flips) {
            *rhs -= if shift[unknown].is_finite() { x[unknown] } else { matrix.row_dot(unknown, x) };
        }
        self.complement.solve(&mut self.coefficients);
        for (&coefficient, flip) in self.coefficients.iter().zip(&self.flips) {
            axpy(coefficient, &self.responses[flip.start..flip.start + x.len()], x);
        }
        // The newly pinned unknowns are zero only up to rounding.
        for flip in self.flips.iter().filter(|flip| shift[flip.unknown].is_finite()) {
            x[flip.unknown] = 0.0;
        }
    }
}
