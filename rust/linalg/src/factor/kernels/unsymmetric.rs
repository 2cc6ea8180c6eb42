//! Blocked right-looking partial L U factorization of a frontal matrix F, stored by rows, with static pivoting.
//!
//! ```text
//! F₁₁ = L₁₁ U₁₁,   U₁₂ = L₁₁⁻¹ F₁₂,   L₂₁ = F₂₁ U₁₁⁻¹,   F₂₂ ← F₂₂ − L₂₁ U₁₂
//! ```

use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_unit_lower_triangular_in_place};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, Par};

use crate::InterruptCheck;
use crate::factor::pivot::PivotRule;
use crate::lu::{add_product, subtract_short};
use crate::vector::simd;

/// Plain loops are faster for up to this many pivots, or for fewer than [`MIN_BLOCKED_WORK`] multiplications.
const MAX_UNBLOCKED_PIVOTS: usize = 8;
const MIN_BLOCKED_WORK: usize = 30_000;
/// The pivots per block, in a front of order up to [`MAX_SMALL_FRONT`] and in a larger one.
const SMALL_FRONT_PANEL: usize = 32;
const LARGE_FRONT_PANEL: usize = 64;
const MAX_SMALL_FRONT: usize = 512;

/// Eliminates the first `k` of the `f` unknowns of a front. False if it was interrupted.
pub(crate) fn eliminate(
    front: &mut [f64],
    f: usize,
    k: usize,
    rule: PivotRule,
    keep_going: InterruptCheck,
) -> bool {
    if k <= MAX_UNBLOCKED_PIVOTS || k * f * f < MIN_BLOCKED_WORK {
        eliminate_unblocked(front, f, 0, k, f, rule);
        return true;
    }
    let panel = if f > MAX_SMALL_FRONT { LARGE_FRONT_PANEL } else { SMALL_FRONT_PANEL };
    for first in (0..k).step_by(panel) {
        let end = k.min(first + panel);
        eliminate_unblocked(front, f, first, end, end, rule);
        // Read by columns the front is transposed, so its corner holds Uᵀ below and Lᵀ above.
        let rest = MatMut::from_column_major_slice_mut(front, f, f).get_mut(first.., first..);
        let (corner, mut lower, mut upper, trailing) = rest.split_at_mut(end - first, end - first);
        solve_lower_triangular_in_place(corner.rb(), lower.rb_mut(), Par::Seq);
        solve_unit_lower_triangular_in_place(
            corner.rb().transpose(),
            upper.rb_mut().transpose_mut(),
            Par::Seq,
        );
        if !add_product(trailing, upper.rb(), lower.rb(), -1.0, keep_going) {
            return false;
        }
    }
    true
}

/// Eliminates the unknowns `first..end` from the rows and columns before `limit`.
fn eliminate_unblocked(front: &mut [f64], f: usize, first: usize, end: usize, limit: usize, rule: PivotRule) {
    simd(
        #[inline(always)]
        || {
            let mut p = first;
            while p < end {
                let count = (end - p).min(4);
                let (pivots, rest) = front[p * f..limit * f].split_at_mut(count * f);
                match count {
                    1 => eliminate_group::<1>(pivots, rest, f, p..limit, rule),
                    2 => eliminate_group::<2>(pivots, rest, f, p..limit, rule),
                    3 => eliminate_group::<3>(pivots, rest, f, p..limit, rule),
                    _ => eliminate_group::<4>(pivots, rest, f, p..limit, rule),
                }
                p += count;
            }
        },
    );
}

/// Eliminates the first COUNT unknowns of `span`, with one pass over each of the other rows.
#[inline(always)]
fn eliminate_group<const COUNT: usize>(
    pivots: &mut [f64],
    rest: &mut [f64],
    f: usize,
    span: std::ops::Range<usize>,
    rule: PivotRule,
) {
    let mut inverses = [0.0; COUNT];
    for (p, inverse) in inverses.iter_mut().enumerate() {
        let (done, below) = pivots.split_at_mut((p + 1) * f);
        let at = span.start + p;
        let pivot_row = &mut done[p * f..p * f + span.end];
        pivot_row[at] = rule.apply(pivot_row[at]);
        *inverse = 1.0 / pivot_row[at];
        for row in below.chunks_exact_mut(f) {
            row[at] *= *inverse;
            subtract_short(row[at], &pivot_row[at + 1..], &mut row[at + 1..]);
        }
    }
    let corner: [[f64; COUNT]; COUNT] =
        std::array::from_fn(|p| std::array::from_fn(|j| pivots[p * f + span.start + j]));
    let tails: [_; COUNT] =
        std::array::from_fn(|p| pivots[p * f + span.start + COUNT..p * f + span.end].as_chunks::<4>());
    for row in rest.chunks_exact_mut(f) {
        let (head, tail) = row[span.clone()].split_at_mut(COUNT);
        let mut l_entries = [0.0; COUNT];
        for j in 0..COUNT {
            l_entries[j] = (0..j).fold(head[j], |value, p| value - l_entries[p] * corner[p][j]) * inverses[j];
        }
        head.copy_from_slice(&l_entries);
        let (blocks, ends) = tail.as_chunks_mut::<4>();
        for (at, block) in blocks.iter_mut().enumerate() {
            let mut sums = *block;
            for p in 0..COUNT {
                let other = tails[p].0[at];
                (0..4).for_each(|lane| sums[lane] -= l_entries[p] * other[lane]);
            }
            *block = sums;
            // Keeps the loop from being vectorized a second time, across the blocks.
            std::hint::black_box(());
        }
        for (at, value) in ends.iter_mut().enumerate() {
            *value = (0..COUNT).fold(*value, |value, p| value - l_entries[p] * tails[p].1[at]);
        }
    }
}
