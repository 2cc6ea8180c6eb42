//! Recursive partial L D Lᵀ factorization of a symmetric frontal matrix F of order `f`. Only its upper triangle is
//! kept, by rows. The pivot rows end up as U = D Lᵀ, and the other rows as the Schur complement:
//!
//! ```text
//! F₂₂ ← F₂₂ − U₁₂ᵀ D⁻¹ U₁₂
//! ```

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, MatMut, MatRef, Par};

use crate::InterruptCheck;
use crate::factor::pivot::PivotRule;
use crate::interrupt::STRIP_WIDTH;
use crate::lu::{add_product, subtract_short};
use crate::threads::{run_tasks, threads_for};
use crate::vector::simd;

/// Runs of pivots up to this length are eliminated by plain loops, and longer ones are halved.
const MAX_UNBLOCKED_PIVOTS: usize = 8;
/// Updates with fewer multiplications than this are done by plain loops too.
const MIN_BLOCKED_UPDATE: usize = 3000;

/// Eliminates the first `weights.len()` unknowns. `rule` is applied to each pivot divided by its row's weight. False if
/// it was interrupted.
pub(crate) fn eliminate(
    front: &mut [f64],
    f: usize,
    weights: &[f64],
    rule: PivotRule,
    scratch: &mut Vec<f64>,
    keep_going: InterruptCheck,
) -> bool {
    factor_rows(front, f, 0..weights.len(), weights, rule, scratch, keep_going)
        && update(front, f, 0..weights.len(), f, scratch, keep_going)
}

/// Computes the rows of U for these pivots. The rows must already have been updated with all earlier pivots.
fn factor_rows(
    front: &mut [f64],
    f: usize,
    pivots: std::ops::Range<usize>,
    weights: &[f64],
    rule: PivotRule,
    scratch: &mut Vec<f64>,
    keep_going: InterruptCheck,
) -> bool {
    if pivots.len() > MAX_UNBLOCKED_PIVOTS {
        let middle = pivots.start + pivots.len() / 2;
        return factor_rows(front, f, pivots.start..middle, weights, rule, scratch, keep_going)
            && update(front, f, pivots.start..middle, pivots.end, scratch, keep_going)
            && factor_rows(front, f, middle..pivots.end, weights, rule, scratch, keep_going);
    }
    for p in pivots.clone() {
        front[p * f + p] = weights[p] * rule.apply(front[p * f + p] / weights[p]);
        update_unblocked(front, f, p..p + 1, pivots.end);
    }
    true
}

fn update_unblocked(front: &mut [f64], f: usize, pivots: std::ops::Range<usize>, end: usize) {
    let (done, rest) = front.split_at_mut(pivots.end * f);
    simd(
        #[inline(always)]
        || {
            for p in pivots.clone() {
                let pivot_row = &done[p * f..(p + 1) * f];
                let inverse = 1.0 / done[p * f + p];
                for (i, row) in (pivots.end..end).zip(rest.chunks_exact_mut(f)) {
                    subtract_short(pivot_row[i] * inverse, &pivot_row[i..], &mut row[i..]);
                }
            }
        },
    );
}

/// Updates the rows `pivots.end..end` with the finished rows `pivots`.
fn update(
    front: &mut [f64],
    f: usize,
    pivots: std::ops::Range<usize>,
    end: usize,
    scratch: &mut Vec<f64>,
    keep_going: InterruptCheck,
) -> bool {
    let k = pivots.len();
    let first = pivots.end;
    if k * (end - first) * (f - first) < MIN_BLOCKED_UPDATE {
        update_unblocked(front, f, pivots, end);
        return true;
    }
    let (done, rest) = front.split_at_mut(first * f);
    let done = &done[pivots.start * f..];
    let rest = &mut rest[..(end - first) * f];
    let count = end - first;
    // Read by columns, the pivots' rows are columns, and the upper triangle is the lower one.
    let columns = MatRef::from_column_major_slice(done, f, k);
    let update_strip =
        |(start, rows): (usize, &mut [f64]), scratch: &mut Vec<f64>, keep_going: InterruptCheck| {
            let width = rows.len() / f;
            let stop = start + width;
            scratch.clear();
            for (p, row) in done.chunks_exact(f).enumerate() {
                let inverse = 1.0 / row[pivots.start + p];
                scratch.extend(row[start..stop].iter().map(|value| value * inverse));
            }
            let scaled = MatRef::from_column_major_slice(scratch, width, k).transpose();
            let strip = MatMut::from_column_major_slice_mut(rows, f, width);
            let (corner, beneath) = strip.get_mut(start.., ..).split_at_row_mut(width);
            let whole = BlockStructure::Rectangular;
            matmul(
                corner,
                BlockStructure::TriangularLower,
                Accum::Add,
                columns.get(start..stop, ..),
                whole,
                scaled,
                whole,
                -1.0,
                Par::Seq,
            );
            add_product(beneath, columns.get(stop.., ..), scaled, -1.0, keep_going)
        };
    let strips = (first..).step_by(STRIP_WIDTH).zip(rest.chunks_mut(STRIP_WIDTH * f));
    match threads_for(k * count * (f - first) / 2).min(count.div_ceil(STRIP_WIDTH)) {
        0 | 1 => run_tasks(strips, std::slice::from_mut(scratch), update_strip, keep_going),
        threads => run_tasks(strips, &mut vec![Vec::new(); threads], update_strip, keep_going),
    }
}
