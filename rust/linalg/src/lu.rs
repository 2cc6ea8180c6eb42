//! Dense LU with partial pivoting, in storage that is reused.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::lu::partial_pivoting::factor::{lu_in_place, lu_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_unit_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use crate::Pause;
use crate::memory::{TooLarge, grow};
use crate::panel::{STORE, SUBTRACT, products};
use crate::pause::STRIP;
use crate::threads::{share, threads_for};
use crate::vector::{axpy, max_abs, simd};

/// Up to this order a plain loop beats faer's blocked code.
const SMALL: usize = 64;
/// Up to this order faer factors the whole at once.
const WHOLE: usize = 700;
/// Rows per step of a triangular solve.
const BLOCK: usize = 8;

/// The rows of A are read as the columns of Aᵀ, so the factors are those of P Aᵀ = L U.
#[derive(Default)]
pub struct Lu {
    n: usize,
    values: Vec<f64>,
    order: Vec<usize>,
    inverse_pivots: Vec<f64>,
    work: Vec<f64>,
    /// Solves since the factorization, and A⁻¹ by rows once they have been enough to pay for it.
    solves: usize,
    inverse: Vec<f64>,
}

impl Lu {
    /// Storage for an n×n matrix, by rows, to be filled before [`Self::factor`].
    pub fn matrix(&mut self, n: usize) -> Result<&mut [f64], TooLarge> {
        grow(&mut self.values, n.saturating_mul(n))?;
        self.n = n;
        Ok(&mut self.values[..n * n])
    }

    /// False if a pivot is zero or not finite, or if `pause` stopped the work.
    pub fn factor(&mut self, pause: Pause) -> bool {
        let n = self.n;
        self.solves = 0;
        self.inverse.clear();
        self.order.clear();
        self.order.extend(0..n);
        self.work.resize(n, 0.0);
        let values = &mut self.values[..n * n];
        if n <= SMALL {
            factor_small(values, &mut self.order);
        } else if !factor_by_strips(values, &mut self.order, pause) {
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
        if self.solves == 20 + 3 * self.n && self.n <= SMALL {
            self.invert();
        }
        if self.inverse.is_empty() {
            return self.substitute(x);
        }
        self.work.copy_from_slice(&x[..self.n]);
        products::<STORE>(&self.inverse, self.n, &self.work, &mut x[..self.n]);
    }

    /// A product with a small inverse is several times faster than substitution, and as good if the
    /// inverse is of moderate size.
    fn invert(&mut self) {
        let n = self.n;
        let mut inverse = std::mem::take(&mut self.inverse);
        inverse.resize(n * n, 0.0);
        for (i, row) in inverse.chunks_exact_mut(n.max(1)).enumerate() {
            row[i] = 1.0;
            self.solve_transposed(row);
        }
        if max_abs(&inverse) * max_abs(&self.values[..n * n]) < 1e4 {
            self.inverse = inverse;
        }
    }

    fn substitute(&mut self, x: &mut [f64]) {
        let Self { n, values, order, inverse_pivots, work, .. } = self;
        let n = *n;
        work.copy_from_slice(&x[..n]);
        for first in (0..n).step_by(BLOCK) {
            let (known, block) = work[..n.min(first + BLOCK)].split_at_mut(first);
            if first > 0 {
                products::<SUBTRACT>(&values[first * n..], n, known, block);
            }
            for j in 0..block.len() {
                let row = &values[(first + j) * n + first..][..j];
                let inside: f64 = row.iter().zip(&*block).map(|(a, b)| a * b).sum();
                block[j] = (block[j] - inside) * inverse_pivots[first + j];
            }
        }
        for end in (1..=n).rev().step_by(BLOCK) {
            let first = end.saturating_sub(BLOCK);
            let (block, known) = work[first..].split_at_mut(end - first);
            if end < n {
                products::<SUBTRACT>(&values[first * n + end..], n, known, block);
            }
            for j in (0..block.len()).rev() {
                let row = &values[(first + j) * n + first..][..block.len()];
                block[j] -= row[j + 1..].iter().zip(&block[j + 1..]).rev().map(|(a, b)| a * b).sum::<f64>();
            }
        }
        order.iter().zip(work).for_each(|(&i, value)| x[i] = *value);
    }

    /// x = A⁻ᵀ x
    pub fn solve_transposed(&mut self, x: &mut [f64]) {
        let Self { n, values, order, inverse_pivots, work, .. } = self;
        let n = *n;
        order.iter().zip(&mut *work).for_each(|(&i, value)| *value = x[i]);
        for j in 0..n {
            axpy(-work[j], &values[j * n + j + 1..(j + 1) * n], &mut work[j + 1..]);
        }
        for j in (0..n).rev() {
            x[j] = work[j] * inverse_pivots[j];
            axpy(-x[j], &values[j * n..j * n + j], work);
        }
    }
}

/// out += alpha · left · right, a strip at a time. False if `pause` stopped it.
pub(crate) fn add_product(
    out: MatMut<f64>,
    left: MatRef<f64>,
    right: MatRef<f64>,
    alpha: f64,
    pause: Pause,
) -> bool {
    let cols = out.ncols();
    let mut rooms =
        vec![(); threads_for(left.nrows() * left.ncols() * cols).min(cols.div_ceil(STRIP).max(1))];
    let add = |(first, out): (usize, MatMut<f64>), _: &mut (), pause: Pause| {
        let right = right.subcols(first, out.ncols());
        matmul(out, Accum::Add, left, right, alpha, Par::Seq);
        pause(left.nrows() * left.ncols() * right.ncols())
    };
    share(strips(out), &mut rooms, add, pause)
}

/// Each with its first column.
fn strips(whole: MatMut<f64>) -> impl Iterator<Item = (usize, MatMut<f64>)> + Send {
    let firsts = (0..whole.ncols()).step_by(STRIP);
    firsts.scan(Some(whole), |rest, first| {
        let all = rest.take()?;
        let width = STRIP.min(all.ncols());
        let (strip, after) = all.split_at_col_mut(width);
        *rest = Some(after);
        Some((first, strip))
    })
}

/// faer factors one strip of columns at a time, and the caller may stop the work in between.
fn factor_by_strips(values: &mut [f64], order: &mut [usize], pause: Pause) -> bool {
    let n = order.len();
    let width = if n <= WHOLE { n } else { STRIP };
    let mut scratch =
        MemBuffer::new(lu_in_place_scratch::<usize, f64>(n, width, Par::Seq, Default::default()));
    (0..n).step_by(width).all(|first| {
        let end = n.min(first + width);
        let mut rows = vec![0; n - first];
        let mut inverse = vec![0; n - first];
        let strip = MatMut::from_column_major_slice_mut(values, n, n).get_mut(first.., first..end);
        lu_in_place(
            strip,
            &mut rows,
            &mut inverse,
            Par::Seq,
            MemStack::new(&mut scratch),
            Default::default(),
        );
        let moved: Vec<usize> = (0..n - first).filter(|&i| rows[i] != i).collect();
        inverse.iter_mut().zip(&rows).for_each(|(out, &i)| *out = order[first + i]);
        order[first..].copy_from_slice(&inverse);
        let exchange = |columns: &mut [f64], saved: &mut Vec<f64>| {
            for column in columns.chunks_exact_mut(n) {
                saved.extend(moved.iter().map(|&i| column[first + rows[i]]));
                moved.iter().zip(saved.drain(..)).for_each(|(&i, value)| column[first + i] = value);
            }
        };
        let (done, rest) = values.split_at_mut(end * n);
        let (before, own) = done.split_at_mut(first * n);
        exchange(before, &mut Vec::new());
        let (corner, lower) =
            MatRef::from_column_major_slice(own, n, end - first).get(first.., ..).split_at_row(end - first);
        let update = |columns: &mut [f64], saved: &mut Vec<f64>, pause: Pause| {
            exchange(columns, saved);
            let count = columns.len() / n;
            let strip = MatMut::from_column_major_slice_mut(columns, n, count).get_mut(first.., ..);
            let (mut upper, trailing) = strip.split_at_row_mut(end - first);
            solve_unit_lower_triangular_in_place(corner, upper.rb_mut(), Par::Seq);
            add_product(trailing, lower, upper.rb(), -1.0, pause)
        };
        let mut rooms = vec![Vec::new(); threads_for((n - end).pow(2) * width)];
        share(rest.chunks_mut(STRIP * n), &mut rooms, update, pause)
    })
}

fn factor_small(values: &mut [f64], order: &mut [usize]) {
    let n = order.len();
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
                    order.swap(k, pivot);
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
