//! Dense factors of a shifted matrix: a diagonal block is eliminated first, and the rest gets an LU.
//!
//! The multipliers of inequality rows form such a block, as does one player of a matrix game.

use std::ops::Range;

use faer::{MatMut, MatRef};

use crate::lu::add_product;
use crate::memory::{TooLarge, grow};
use crate::panel::{SUBTRACT, combine, products};
use crate::vector::{all_finite, axpy, max_abs, scale};
use crate::{Block, Dense, Lu, Pause};

/// Smaller diagonal entries are left to the pivoting LU. The matrix is assumed equilibrated.
const SAFE_PIVOT: f64 = 1e-7;
/// Eliminating fewer indices saves less than it costs.
const SMALLEST_BLOCK: usize = 8;

/// Indices, also as runs of consecutive ones.
#[derive(Default)]
struct Selection {
    indices: Vec<usize>,
    runs: Vec<Range<usize>>,
}

impl Selection {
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
        if 16 * self.runs.len() > self.indices.len() {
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
pub(crate) struct Schur {
    /// Indices that are coupled to no other of them, and whose columns are minus their rows.
    pub independent: Range<usize>,
    kept: Selection,
    eliminated: Vec<usize>,
    /// Per eliminated index: one over the root of its pivot, and its row on the kept indices times that.
    weights: Vec<f64>,
    rows: Vec<f64>,
    lu: Lu,
    work: Vec<f64>,
    head: Vec<f64>,
}

/// The longest run of indices from `start`, upward or downward, whose block of A is diagonal.
fn diagonal_run(a: &Dense, start: usize, upward: bool) -> Range<usize> {
    let is_apart = |i: usize, run: Range<usize>| max_abs(&a.row(i)[run]) == 0.0;
    if upward {
        start..(start..a.rows).find(|&i| !is_apart(i, start..i)).unwrap_or(a.rows)
    } else {
        (0..start).rev().find(|&i| !is_apart(i, i + 1..start)).map_or(0, |i| i + 1)..start
    }
}

impl Schur {
    pub fn new(a: &Dense, blocks: &[Block]) -> Self {
        let end = blocks.first().map_or(a.rows, |block| block.start);
        let first = diagonal_run(a, 0, true);
        let candidates = [diagonal_run(a, first.end, true), first, diagonal_run(a, end, false)];
        let is_skew = |run: &Range<usize>| {
            // Both sides are read along their rows, a few at a time.
            let mut mirror = vec![0.0; 16 * a.rows];
            run.clone().step_by(16).all(|first| {
                let rows = first..run.end.min(first + 16);
                for j in 0..a.rows {
                    mirror[j..]
                        .iter_mut()
                        .step_by(a.rows)
                        .zip(&a.row(j)[rows.clone()])
                        .for_each(|(out, value)| *out = -value);
                }
                rows.zip(mirror.chunks_exact_mut(a.rows)).all(|(i, column)| {
                    column[i] = a[(i, i)];
                    column.iter().zip(a.row(i)).fold(true, |same, (a, b)| same & (a == b))
                })
            })
        };
        let longest = candidates.into_iter().map(|run| run.start..run.end.min(end)).max_by_key(Range::len);
        let independent =
            longest.filter(|run| run.len() >= SMALLEST_BLOCK && is_skew(run)).unwrap_or_default();
        Self { independent, ..Self::default() }
    }

    pub fn factor(
        &mut self,
        a: &Dense,
        shift: &[f64],
        blocks: &[Block],
        keep_going: Pause,
    ) -> Result<bool, TooLarge> {
        if !blocks.iter().all(|block| all_finite(&shift[block.start..][..block.values.rows])) {
            return Ok(false);
        }
        let Self { independent, kept, eliminated, weights, rows, lu, work, head } = self;
        kept.clear();
        eliminated.clear();
        weights.clear();
        for (i, shift) in shift.iter().enumerate().filter(|(_, shift)| shift.is_finite()) {
            let pivot = a[(i, i)] + shift;
            if independent.contains(&i) && pivot >= SAFE_PIVOT {
                eliminated.push(i);
                weights.push(1.0 / pivot.sqrt());
            } else {
                kept.push(i);
            }
        }
        let k = kept.indices.len();
        let e = eliminated.len();
        work.resize(k, 0.0);
        head.resize(e, 0.0);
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
            if !add_product(
                MatMut::from_column_major_slice_mut(rest, k, k),
                columns,
                columns.transpose(),
                1.0,
                keep_going,
            ) {
                return Ok(false);
            }
        }
        Ok(lu.factor(keep_going))
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { kept, eliminated, weights, rows, lu, work, head, .. } = self;
        // Transposing only changes the sign of the coupling.
        let k = work.len();
        let sign = if transposed { -1.0 } else { 1.0 };
        kept.gather(x, work);
        if !head.is_empty() {
            head.iter_mut()
                .zip(&*eliminated)
                .zip(&*weights)
                .for_each(|((head, &i), weight)| *head = sign * weight * x[i]);
            combine(rows, k, 1.0, head, work);
        }
        if transposed {
            lu.solve_transposed(work)
        } else {
            lu.solve(work)
        }
        x.fill(0.0);
        kept.indices.iter().zip(&*work).for_each(|(&i, &value)| x[i] = value);
        if !head.is_empty() {
            products::<SUBTRACT>(rows, k, work, head);
            eliminated
                .iter()
                .zip(&*head)
                .zip(&*weights)
                .for_each(|((&i, head), weight)| x[i] = sign * weight * head);
        }
    }
}
