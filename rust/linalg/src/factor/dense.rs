//! Dense factors of a shifted matrix. A positive diagonal block D is eliminated first, and its Schur complement gets an
//! LU with partial pivoting. The multipliers of inequality rows form such a block, as does one player of a matrix game.
//!
//! ```text
//! [  D   B ] [x]   [p]        (C + Bᵀ D⁻¹ B) y = q + Bᵀ D⁻¹ p
//! [ −Bᵀ  C ] [y] = [q]        x = D⁻¹ (p − B y)
//! ```

use std::ops::Range;

use faer::{MatMut, MatRef};

use crate::lu::add_product;
use crate::memory::{TooLarge, grow};
use crate::panel::{SUBTRACT, combine, products};
use crate::vector::{all_finite, axpy, max_abs, scale};
use crate::{Block, Dense, InterruptCheck, Lu};

/// Smaller diagonal entries are left to the pivoting LU. The matrix is assumed equilibrated.
const MIN_PIVOT: f64 = 1e-7;
/// Eliminating fewer indices saves less than it costs.
const MIN_BLOCK: usize = 8;

/// Runs of consecutive indices are copied as slices if they are at least this long on average.
const MIN_MEAN_RUN: usize = 16;
/// The test for skew symmetry transposes this many columns at a time, so that it reads A along its rows.
const TRANSPOSE_WIDTH: usize = 16;

/// A list of indices, which is also kept as runs of consecutive ones for faster copying.
#[derive(Default)]
struct IndexRuns {
    indices: Vec<usize>,
    runs: Vec<Range<usize>>,
}

impl IndexRuns {
    fn clear(&mut self) {
        self.indices.clear();
        self.runs.clear();
    }

    fn push(&mut self, i: usize) {
        self.indices.push(i);
        match self.runs.last_mut() {
            Some(run) if run.end == i => run.end += 1,
            _ => self.runs.push(i..i + 1),
        }
    }

    #[inline]
    fn gather(&self, from: &[f64], mut to: &mut [f64]) {
        if MIN_MEAN_RUN * self.runs.len() > self.indices.len() {
            return to.iter_mut().zip(&self.indices).for_each(|(to, &j)| *to = from[j]);
        }
        for run in &self.runs {
            let (head, rest) = to.split_at_mut(run.len());
            head.copy_from_slice(&from[run.clone()]);
            to = rest;
        }
    }
}

#[derive(Default)]
pub(crate) struct DenseSchur {
    /// The indices of D: their block is diagonal, and off the diagonal their columns are minus their rows.
    pub diagonal_block: Range<usize>,
    kept: IndexRuns,
    eliminated: Vec<usize>,
    /// The diagonal of D^(−1/2).
    weights: Vec<f64>,
    /// D^(−1/2) B, by rows.
    rows: Vec<f64>,
    lu: Lu,
    /// The parts of a right-hand side at the kept and at the eliminated indices.
    kept_part: Vec<f64>,
    eliminated_part: Vec<f64>,
}

/// The longest run of indices from `start`, upward or downward, whose block of A is diagonal.
fn diagonal_run(a: &Dense, start: usize, upward: bool) -> Range<usize> {
    let is_uncoupled = |i: usize, run: Range<usize>| max_abs(&a.row(i)[run]) == 0.0;
    if upward {
        start..(start..a.rows).find(|&i| !is_uncoupled(i, start..i)).unwrap_or(a.rows)
    } else {
        (0..start).rev().find(|&i| !is_uncoupled(i, i + 1..start)).map_or(0, |i| i + 1)..start
    }
}

/// Whether aᵢⱼ = −aⱼᵢ for each i in `run` and each j ≠ i.
fn is_skew(a: &Dense, run: &Range<usize>) -> bool {
    let mut negated_columns = vec![0.0; TRANSPOSE_WIDTH * a.rows];
    run.clone().step_by(TRANSPOSE_WIDTH).all(|first| {
        let rows = first..run.end.min(first + TRANSPOSE_WIDTH);
        for j in 0..a.rows {
            for (out, value) in negated_columns[j..].iter_mut().step_by(a.rows).zip(&a.row(j)[rows.clone()]) {
                *out = -value;
            }
        }
        rows.zip(negated_columns.chunks_exact_mut(a.rows)).all(|(i, column)| {
            column[i] = a[(i, i)];
            column.iter().zip(a.row(i)).fold(true, |same, (a, b)| same & (a == b))
        })
    })
}

impl DenseSchur {
    pub fn new(a: &Dense, blocks: &[Block]) -> Self {
        let end = blocks.first().map_or(a.rows, |block| block.start);
        let first = diagonal_run(a, 0, true);
        let candidates = [diagonal_run(a, first.end, true), first, diagonal_run(a, end, false)];
        let longest = candidates.into_iter().map(|run| run.start..run.end.min(end)).max_by_key(Range::len);
        let diagonal_block =
            longest.filter(|run| run.len() >= MIN_BLOCK && is_skew(a, run)).unwrap_or_default();
        Self { diagonal_block, ..Self::default() }
    }

    pub fn factor(
        &mut self,
        a: &Dense,
        shift: &[f64],
        blocks: &[Block],
        keep_going: InterruptCheck,
    ) -> Result<bool, TooLarge> {
        if !blocks.iter().all(|block| all_finite(&shift[block.start..][..block.values.rows])) {
            return Ok(false);
        }
        let Self { diagonal_block, kept, eliminated, weights, rows, lu, kept_part, eliminated_part } = self;
        kept.clear();
        eliminated.clear();
        weights.clear();
        for (i, shift) in shift.iter().enumerate().filter(|(_, shift)| shift.is_finite()) {
            let pivot = a[(i, i)] + shift;
            if diagonal_block.contains(&i) && pivot >= MIN_PIVOT {
                eliminated.push(i);
                weights.push(1.0 / pivot.sqrt());
            } else {
                kept.push(i);
            }
        }
        let k = kept.indices.len();
        let e = eliminated.len();
        kept_part.resize(k, 0.0);
        eliminated_part.resize(e, 0.0);
        grow(rows, k * e)?;
        let rest = lu.matrix(k)?;
        for (at, &i) in kept.indices.iter().enumerate() {
            kept.gather(a.row(i), &mut rest[at * k..(at + 1) * k]);
            rest[at * k + at] += shift[i];
        }
        for block in blocks {
            let first = kept.indices.partition_point(|&i| i < block.start);
            for i in 0..block.values.rows {
                axpy(1.0, block.values.row(i), &mut rest[(first + i) * k + first..]);
            }
        }
        for (at, (&i, &weight)) in eliminated.iter().zip(&*weights).enumerate() {
            kept.gather(a.row(i), &mut rows[at * k..(at + 1) * k]);
            scale(weight, &mut rows[at * k..(at + 1) * k]);
        }
        if k * e > 0 {
            let columns = MatRef::from_column_major_slice(&rows[..k * e], k, e);
            let complement = MatMut::from_column_major_slice_mut(rest, k, k);
            if !add_product(complement, columns, columns.transpose(), 1.0, keep_going) {
                return Ok(false);
            }
        }
        Ok(lu.factor(keep_going))
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { kept, eliminated, weights, rows, lu, kept_part, eliminated_part, .. } = self;
        let k = kept_part.len();
        // In the transposed matrix, B has the opposite sign.
        let sign = if transposed { -1.0 } else { 1.0 };
        kept.gather(x, kept_part);
        if !eliminated_part.is_empty() {
            for ((value, &i), weight) in eliminated_part.iter_mut().zip(&*eliminated).zip(&*weights) {
                *value = sign * weight * x[i];
            }
            combine(rows, k, 1.0, eliminated_part, kept_part);
        }
        if transposed {
            lu.solve_transposed(kept_part)
        } else {
            lu.solve(kept_part)
        }
        x.fill(0.0);
        kept.indices.iter().zip(&*kept_part).for_each(|(&i, &value)| x[i] = value);
        if !eliminated_part.is_empty() {
            products::<SUBTRACT>(rows, k, kept_part, eliminated_part);
            for ((&i, value), weight) in eliminated.iter().zip(&*eliminated_part).zip(&*weights) {
                x[i] = sign * weight * value;
            }
        }
    }
}
