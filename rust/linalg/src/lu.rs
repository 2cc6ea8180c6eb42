//! Dense LU factorization with partial pivoting, in storage that is reused.
//!
//! A is stored by rows and faer reads by columns, so the factors are those of Aᵀ. A large matrix gets the blocked
//! right-looking algorithm, which can be interrupted and run in parallel. Its step for one strip of columns is:
//!
//! ```text
//! P [B₁₁; B₂₁] = [L₁₁; L₂₁] U₁₁        B is the part of Aᵀ that is left to factor
//! U₁₂ = L₁₁⁻¹ B₁₂                      after P is applied to the other columns
//! B₂₂ ← B₂₂ − L₂₁ U₁₂
//! ```

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::lu::partial_pivoting::factor::{lu_in_place, lu_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_unit_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use crate::InterruptCheck;
use crate::interrupt::STRIP_WIDTH;
use crate::memory::{TooLarge, grow};
use crate::panel::{STORE, SUBTRACT, products};
use crate::threads::{run_tasks, threads_for};
use crate::vector::{axpy, max_abs, simd};

/// Up to this order a plain loop beats faer's blocked code.
const MAX_UNBLOCKED_ORDER: usize = 64;
/// Up to this order the whole matrix is one strip, which faer factors in one call.
const MAX_SINGLE_STRIP_ORDER: usize = 700;
/// Rows per step of a triangular solve.
const SOLVE_BLOCK: usize = 8;
/// A small matrix of order n is inverted after this many solves, plus [`SOLVES_PER_ROW_TO_INVERT`] times n.
const SOLVES_TO_INVERT: usize = 20;
const SOLVES_PER_ROW_TO_INVERT: usize = 3;
/// The inverse is used only if the product of its largest entry and that of the factors is below this.
const MAX_CONDITION_TO_INVERT: f64 = 1e4;

/// The factors P Aᵀ = L U.
#[derive(Default)]
pub struct Lu {
    n: usize,
    /// L and U, by columns. L's unit diagonal is not stored.
    values: Vec<f64>,
    /// The row of Aᵀ at each position of P Aᵀ.
    permutation: Vec<usize>,
    inverse_pivots: Vec<f64>,
    scratch: Vec<f64>,
    /// The calls of [`Self::solve`] since the factorization.
    solves: usize,
    /// A⁻¹ by rows, once enough solves have been made to justify computing it. Empty otherwise.
    inverse: Vec<f64>,
}

impl Lu {
    /// Storage for an n×n matrix, by rows, to be filled before [`Self::factor`].
    pub fn matrix(&mut self, n: usize) -> Result<&mut [f64], TooLarge> {
        grow(&mut self.values, n.saturating_mul(n))?;
        self.n = n;
        Ok(&mut self.values[..n * n])
    }

    /// False if a pivot is zero or not finite, or if `keep_going` returned false.
    pub fn factor(&mut self, keep_going: InterruptCheck) -> bool {
        let n = self.n;
        self.solves = 0;
        self.inverse.clear();
        self.permutation.clear();
        self.permutation.extend(0..n);
        self.scratch.resize(n, 0.0);
        let values = &mut self.values[..n * n];
        if n <= MAX_UNBLOCKED_ORDER {
            factor_unblocked(values, &mut self.permutation);
        } else if !factor_by_strips(values, &mut self.permutation, keep_going) {
            self.inverse_pivots.resize(n, f64::NAN);
            return false;
        }
        self.inverse_pivots.clear();
        self.inverse_pivots.extend(values.iter().step_by(n + 1).map(|pivot| 1.0 / pivot));
        self.inverse_pivots.iter().all(|inverse| inverse.is_normal())
    }

    /// x = A⁻¹ x
    pub fn solve(&mut self, x: &mut [f64]) {
        self.solves += 1;
        if self.solves == SOLVES_TO_INVERT + SOLVES_PER_ROW_TO_INVERT * self.n
            && self.n <= MAX_UNBLOCKED_ORDER
        {
            self.invert();
        }
        if self.inverse.is_empty() {
            return self.substitute(x);
        }
        self.scratch.copy_from_slice(&x[..self.n]);
        products::<STORE>(&self.inverse, self.n, &self.scratch, &mut x[..self.n]);
    }

    /// Forms A⁻¹. For a small matrix, a product with it is several times faster than substitution, and about as
    /// accurate if A is well conditioned.
    fn invert(&mut self) {
        let n = self.n;
        let mut inverse = std::mem::take(&mut self.inverse);
        inverse.resize(n * n, 0.0);
        for (i, row) in inverse.chunks_exact_mut(n.max(1)).enumerate() {
            row[i] = 1.0;
            self.solve_transposed(row);
        }
        if max_abs(&inverse) * max_abs(&self.values[..n * n]) < MAX_CONDITION_TO_INVERT {
            self.inverse = inverse;
        }
    }

    /// Solves with A = Uᵀ Lᵀ P. The unknowns that are already known enter each block of rows by one panel product.
    fn substitute(&mut self, x: &mut [f64]) {
        let Self { n, values, permutation, inverse_pivots, scratch, .. } = self;
        let n = *n;
        scratch.copy_from_slice(&x[..n]);
        // Forward substitution with Uᵀ.
        for first in (0..n).step_by(SOLVE_BLOCK) {
            let (known, block) = scratch[..n.min(first + SOLVE_BLOCK)].split_at_mut(first);
            if first > 0 {
                products::<SUBTRACT>(&values[first * n..], n, known, block);
            }
            for j in 0..block.len() {
                let row = &values[(first + j) * n + first..][..j];
                let inside: f64 = row.iter().zip(&*block).map(|(a, b)| a * b).sum();
                block[j] = (block[j] - inside) * inverse_pivots[first + j];
            }
        }
        // Back substitution with Lᵀ.
        for end in (1..=n).rev().step_by(SOLVE_BLOCK) {
            let first = end.saturating_sub(SOLVE_BLOCK);
            let (block, known) = scratch[first..].split_at_mut(end - first);
            if end < n {
                products::<SUBTRACT>(&values[first * n + end..], n, known, block);
            }
            for j in (0..block.len()).rev() {
                let row = &values[(first + j) * n + first..][..block.len()];
                block[j] -= row[j + 1..].iter().zip(&block[j + 1..]).rev().map(|(a, b)| a * b).sum::<f64>();
            }
        }
        for (&i, value) in permutation.iter().zip(scratch) {
            x[i] = *value;
        }
    }

    /// x = A⁻ᵀ x
    pub fn solve_transposed(&mut self, x: &mut [f64]) {
        let Self { n, values, permutation, inverse_pivots, scratch, .. } = self;
        let n = *n;
        for (&i, value) in permutation.iter().zip(&mut *scratch) {
            *value = x[i];
        }
        for j in 0..n {
            axpy(-scratch[j], &values[j * n + j + 1..(j + 1) * n], &mut scratch[j + 1..]);
        }
        for j in (0..n).rev() {
            x[j] = scratch[j] * inverse_pivots[j];
            axpy(-x[j], &values[j * n..j * n + j], scratch);
        }
    }
}

/// out += alpha · left · right, a strip of columns at a time. False if it was interrupted.
pub(crate) fn add_product(
    out: MatMut<f64>,
    left: MatRef<f64>,
    right: MatRef<f64>,
    alpha: f64,
    keep_going: InterruptCheck,
) -> bool {
    let cols = out.ncols();
    let threads = threads_for(left.nrows() * left.ncols() * cols).min(cols.div_ceil(STRIP_WIDTH).max(1));
    let add = |(first, out): (usize, MatMut<f64>), _: &mut (), keep_going: InterruptCheck| {
        let right = right.subcols(first, out.ncols());
        matmul(out, Accum::Add, left, right, alpha, Par::Seq);
        keep_going(left.nrows() * left.ncols() * right.ncols())
    };
    run_tasks(strips(out), &mut vec![(); threads], add, keep_going)
}

/// Splits a matrix into strips of columns, each with the index of its first column.
fn strips(whole: MatMut<f64>) -> impl Iterator<Item = (usize, MatMut<f64>)> + Send {
    let firsts = (0..whole.ncols()).step_by(STRIP_WIDTH);
    firsts.scan(Some(whole), |rest, first| {
        let all = rest.take()?;
        let width = STRIP_WIDTH.min(all.ncols());
        let (strip, after) = all.split_at_col_mut(width);
        *rest = Some(after);
        Some((first, strip))
    })
}

/// The blocked algorithm of this file's header. False if it was interrupted.
fn factor_by_strips(values: &mut [f64], permutation: &mut [usize], keep_going: InterruptCheck) -> bool {
    let n = permutation.len();
    let width = if n <= MAX_SINGLE_STRIP_ORDER { n } else { STRIP_WIDTH };
    let mut scratch =
        MemBuffer::new(lu_in_place_scratch::<usize, f64>(n, width, Par::Seq, Default::default()));
    for first in (0..n).step_by(width) {
        let end = n.min(first + width);
        // Factor the strip. Counting from `first`, its new row i is its old row `rows[i]`.
        let mut rows = vec![0; n - first];
        let mut buffer = vec![0; n - first];
        let strip = MatMut::from_column_major_slice_mut(values, n, n).get_mut(first.., first..end);
        let stack = MemStack::new(&mut scratch);
        lu_in_place(strip, &mut rows, &mut buffer, Par::Seq, stack, Default::default());

        // faer's inverse permutation isn't needed, so its buffer serves to compose the permutations.
        for (out, &i) in buffer.iter_mut().zip(&rows) {
            *out = permutation[first + i];
        }
        permutation[first..].copy_from_slice(&buffer);
        let moved: Vec<usize> = (0..n - first).filter(|&i| rows[i] != i).collect();
        let permute_rows = |columns: &mut [f64], saved: &mut Vec<f64>| {
            for column in columns.chunks_exact_mut(n) {
                saved.extend(moved.iter().map(|&i| column[first + rows[i]]));
                for (&i, value) in moved.iter().zip(saved.drain(..)) {
                    column[first + i] = value;
                }
            }
        };
        let (done, later) = values.split_at_mut(end * n);
        let (earlier, factored) = done.split_at_mut(first * n);
        permute_rows(earlier, &mut Vec::new());

        // Update the later strips, each as a task of its own.
        let factored = MatRef::from_column_major_slice(factored, n, end - first);
        let (corner, lower) = factored.get(first.., ..).split_at_row(end - first);
        let update = |columns: &mut [f64], saved: &mut Vec<f64>, keep_going: InterruptCheck| {
            permute_rows(columns, saved);
            let count = columns.len() / n;
            let strip = MatMut::from_column_major_slice_mut(columns, n, count).get_mut(first.., ..);
            let (mut upper, trailing) = strip.split_at_row_mut(end - first);
            solve_unit_lower_triangular_in_place(corner, upper.rb_mut(), Par::Seq);
            add_product(trailing, lower, upper.rb(), -1.0, keep_going)
        };
        let mut scratches = vec![Vec::new(); threads_for((n - end).pow(2) * width)];
        if !run_tasks(later.chunks_mut(STRIP_WIDTH * n), &mut scratches, update, keep_going) {
            return false;
        }
    }
    true
}

/// Gaussian elimination with partial pivoting, one column at a time.
fn factor_unblocked(values: &mut [f64], permutation: &mut [usize]) {
    let n = permutation.len();
    simd(
        #[inline(always)]
        || {
            for k in 0..n {
                let mut pivot = k;
                let mut largest = 0.0;
                for (i, value) in values[k * n..(k + 1) * n].iter().enumerate().skip(k) {
                    if value.abs() > largest {
                        pivot = i;
                        largest = value.abs();
                    }
                }
                if pivot != k {
                    permutation.swap(k, pivot);
                    values.chunks_exact_mut(n).for_each(|column| column.swap(k, pivot));
                }
                let (done, rest) = values.split_at_mut((k + 1) * n);
                let inverse = 1.0 / done[k * n + k];
                let below = &mut done[k * n + k + 1..];
                below.iter_mut().for_each(|value| *value *= inverse);
                for column in rest.chunks_exact_mut(n) {
                    subtract_short(column[k], below, &mut column[k + 1..]);
                }
            }
        },
    );
}

/// y −= alpha x in blocks of four: the compiler's own loop is unrolled too far for short rows.
#[inline(always)]
pub(crate) fn subtract_short(alpha: f64, x: &[f64], y: &mut [f64]) {
    let (x_blocks, x_rest) = x.as_chunks::<4>();
    let (y_blocks, y_rest) = y[..x.len()].as_chunks_mut::<4>();
    for (y, x) in y_blocks.iter_mut().zip(x_blocks) {
        *y = std::array::from_fn(|lane| y[lane] - alpha * x[lane]);
        // Keeps the loop from being vectorized a second time, across the blocks.
        std::hint::black_box(());
    }
    for (y, x) in y_rest.iter_mut().zip(x_rest) {
        *y -= alpha * x;
    }
}
