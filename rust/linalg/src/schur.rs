//! Dense factors of a shifted matrix: a diagonal block is eliminated first, and the rest gets an LU.
//!
//! The multipliers of inequality rows form such a block, as does one player of a matrix game.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};

use crate::memory::{TooLarge, grow};
use crate::vector::{axpy, dot, simd};
use crate::{Block, Dense, Lu};

/// Smaller diagonal entries are left to the pivoting LU. The matrix is assumed equilibrated.
const SAFE_PIVOT: f64 = 1e-7;

#[derive(Default)]
pub(crate) struct Schur {
    /// Indices that are coupled to no other index with this mark.
    independent: Vec<bool>,
    kept: Vec<usize>,
    eliminated: Vec<usize>,
    inverse_pivots: Vec<f64>,
    /// Per eliminated index: its row over the pivot, and its column, both on the kept indices.
    rows: Vec<f64>,
    columns: Vec<f64>,
    lu: Lu,
    work: Vec<f64>,
}

impl Schur {
    pub fn new(a: &Dense, blocks: &[Block]) -> Self {
        let n = a.rows;
        let mut allowed = vec![true; n];
        blocks.iter().for_each(|block| allowed[block.start..block.start + block.values.rows].fill(false));
        let greedy = |order: &mut dyn Iterator<Item = usize>| {
            let mut chosen: Vec<usize> = Vec::new();
            for i in order.filter(|&i| allowed[i]) {
                if chosen.iter().all(|&j| a[(i, j)] == 0.0 && a[(j, i)] == 0.0) {
                    chosen.push(i);
                }
            }
            chosen
        };
        let candidates =
            [greedy(&mut (0..n)), greedy(&mut (0..n).rev()), greedy(&mut (n / 2..n).chain(0..n / 2))];
        let mut independent = vec![false; n];
        if let Some(best) = candidates.iter().max_by_key(|set| set.len()).filter(|set| set.len() >= 8) {
            best.iter().for_each(|&i| independent[i] = true);
        }
        Self { independent, ..Self::default() }
    }

    pub fn factor(&mut self, a: &Dense, shift: &[f64], blocks: &[Block]) -> Result<bool, TooLarge> {
        let Self { independent, kept, eliminated, inverse_pivots, rows, columns, lu, work } = self;
        kept.clear();
        eliminated.clear();
        inverse_pivots.clear();
        for (i, shift) in shift.iter().enumerate().filter(|(_, shift)| shift.is_finite()) {
            let pivot = a[(i, i)] + shift;
            if independent[i] && pivot >= SAFE_PIVOT {
                eliminated.push(i);
                inverse_pivots.push(1.0 / pivot);
            } else {
                kept.push(i);
            }
        }
        let (k, e) = (kept.len(), eliminated.len());
        work.resize(k, 0.0);
        grow(rows, k * e)?;
        grow(columns, k * e)?;
        let rest = lu.matrix(k)?;
        for (at, &i) in kept.iter().enumerate() {
            let row = a.row(i);
            rest[at * k..(at + 1) * k].iter_mut().zip(&*kept).for_each(|(out, &j)| *out = row[j]);
            rest[at * k + at] += shift[i];
            columns[at * e..(at + 1) * e].iter_mut().zip(&*eliminated).for_each(|(out, &j)| *out = row[j]);
        }
        for block in blocks {
            let first = kept.partition_point(|&i| i < block.start);
            for i in 0..block.values.rows {
                axpy(1.0, block.values.row(i), &mut rest[(first + i) * k + first..]);
            }
        }
        for (at, (&i, inverse)) in eliminated.iter().zip(&*inverse_pivots).enumerate() {
            let row = a.row(i);
            rows[at * k..(at + 1) * k].iter_mut().zip(&*kept).for_each(|(out, &j)| *out = row[j] * inverse);
        }
        if k * e > 0 {
            // By columns, which faer prefers, the slices hold the transposes.
            let left = MatRef::from_column_major_slice(&rows[..k * e], k, e);
            let right = MatRef::from_column_major_slice(&columns[..k * e], e, k);
            matmul(MatMut::from_column_major_slice_mut(rest, k, k), Accum::Add, left, right, -1.0, Par::Seq);
        }
        Ok(lu.factor())
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { kept, eliminated, inverse_pivots, rows, columns, lu, work, .. } = self;
        let (k, e) = (kept.len(), eliminated.len());
        work.iter_mut().zip(&*kept).for_each(|(out, &i)| *out = x[i]);
        let mut head: Vec<f64> = eliminated.iter().map(|&i| x[i]).collect();
        if transposed {
            (0..e).for_each(|j| axpy(-head[j], &rows[j * k..(j + 1) * k], work));
            lu.solve_transposed(work);
            (0..k).for_each(|i| axpy(-work[i], &columns[i * e..(i + 1) * e], &mut head));
            head.iter_mut().zip(&*inverse_pivots).for_each(|(value, inverse)| *value *= inverse);
        } else if e == 0 {
            lu.solve(work);
        } else {
            head.iter_mut().zip(&*inverse_pivots).for_each(|(value, inverse)| *value *= inverse);
            simd(
                #[inline(always)]
                || {
                    for i in 0..k {
                        work[i] -= dot(&columns[i * e..(i + 1) * e], &head);
                    }
                    lu.solve(work);
                    for j in 0..e {
                        head[j] -= dot(&rows[j * k..(j + 1) * k], work);
                    }
                },
            );
        }
        x.fill(0.0);
        kept.iter().zip(&*work).chain(eliminated.iter().zip(&head)).for_each(|(&i, &value)| x[i] = value);
    }
}
