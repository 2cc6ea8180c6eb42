//! Sparse LU or L D Lᵀ with diagonal pivots, front by front, on faer's symbolic analysis and dense kernels.
//!
//! A regularized monotone matrix has a positive definite symmetric part, so it needs no row exchanges
//! and can keep a symmetric ordering. faer's own sparse LU orders for AᵀA, which one dense row fills in.

use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_unit_lower_triangular_in_place};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, Par};

use crate::analysis::Analysis;
use crate::assembly::Assembly;
use crate::lu::{add_product, subtract_short};
use crate::memory::{TooLarge, grow};
use crate::pivot::safe_pivot;
use crate::vector::{axpy, dot, simd};
use crate::{Pause, symmetric_front};

const PANEL: usize = 32;
const PINNED: u32 = u32::MAX;

pub(crate) struct Multifrontal {
    analysis: Analysis,
    /// If the matrix is symmetric once the rows from this index on are negated.
    split: Option<usize>,
    /// Per front, without the pinned indices: the number of pivots and of indices.
    shapes: Vec<(usize, usize)>,
    indices: Vec<u32>,
    /// Per front: the pivot rows, then the pivot columns below them, each stored in one piece.
    factors: Vec<f64>,
    used: usize,
    front: Vec<f64>,
    stack: Vec<f64>,
    local: Vec<u32>,
    pub smallest_pivot: f64,
    pub negative_pivots: usize,
}

impl Multifrontal {
    pub fn new(analysis: Analysis, n: usize, split: Option<usize>) -> Result<Self, TooLarge> {
        let widest = analysis.fronts.iter().map(|front| front.span.len()).max().unwrap_or(0);
        Ok(Self {
            factors: crate::zeros(if split.is_some() {
                analysis.fronts.iter().map(|front| front.pivots * front.span.len()).sum()
            } else {
                analysis.factor_len
            })?,
            split,
            front: crate::zeros(widest * widest)?,
            analysis,
            shapes: Vec::new(),
            indices: Vec::new(),
            used: 0,
            stack: Vec::new(),
            local: vec![0; n],
            smallest_pivot: 0.0,
            negative_pivots: 0,
        })
    }

    pub fn factor(&mut self, values: &[f64], shift: &[f64], pause: Pause) -> Result<bool, TooLarge> {
        let Self { analysis, shapes, indices, factors, front, stack, local, .. } = self;
        let split = self.split;
        let mut signs = Vec::new();
        let mut room = Vec::new();
        let sign = |i: u32| if split.is_some_and(|split| i as usize >= split) { -1.0 } else { 1.0 };
        let mut assembly = Assembly::new(split.is_some());
        shapes.clear();
        indices.clear();
        local.iter_mut().zip(shift).for_each(|(at, shift)| *at = if shift.is_finite() { 0 } else { PINNED });
        // Each finished front's remaining indices, and the length of its rows on the stack.
        let mut waiting: Vec<(std::ops::Range<usize>, usize)> = Vec::new();
        let mut used = 0;
        let mut top = 0;
        let mut smallest = f64::INFINITY;
        let mut negative = 0;
        let mut targets = Vec::new();
        for node in &analysis.fronts {
            let first = indices.len();
            let (own, below) = analysis.indices[node.span.clone()].split_at(node.pivots);
            indices.extend(own.iter().filter(|&&i| local[i as usize] != PINNED));
            let k = indices.len() - first;
            indices.extend(below.iter().filter(|&&i| local[i as usize] != PINNED));
            let members = &indices[first..];
            let f = members.len();
            let rest = members.len() - k;
            members.iter().enumerate().for_each(|(at, &i)| local[i as usize] = at as u32);

            let front = &mut front[..f * f];
            match split {
                Some(_) => (0..f).for_each(|i| front[i * f + i..(i + 1) * f].fill(0.0)),
                None => front.fill(0.0),
            }
            signs.clear();
            signs.extend(members[..k].iter().map(|&i| sign(i)));
            (0..k).for_each(|p| front[p * f + p] = signs[p] * shift[members[p] as usize]);
            for &[i, j, at] in &analysis.entries[node.entries.clone()] {
                let value = sign(i) * values[at as usize];
                let i = local[i as usize];
                let j = local[j as usize];
                if i != PINNED && j != PINNED {
                    front[i as usize * f + j as usize] += value;
                }
            }
            for (child, stride) in waiting.drain(waiting.len() - node.children..).rev() {
                targets.clear();
                targets.extend(indices[child].iter().map(|&i| local[i as usize] as usize));
                top -= targets.len() * stride;
                let rows = &stack[top..top + targets.len() * stride];
                assembly.add_child(rows, stride, &targets, front, f);
            }

            let is_done = match split {
                Some(_) => symmetric_front::eliminate(front, f, &signs, &mut room, pause),
                None => eliminate(front, f, k, pause),
            };
            if !(is_done && pause(f * f)) {
                self.shapes.clear();
                self.used = 0;
                return Ok(false);
            }
            smallest = (0..k)
                .fold(smallest, |smallest, p| -crate::vector::worst(-smallest, -signs[p] * front[p * f + p]));
            negative += (0..k).filter(|p| front[p * f + p] < 0.0).count();
            factors[used..used + k * f].copy_from_slice(&front[..k * f]);
            used += k * f;
            if stack.len() < top + rest * f {
                grow(stack, (top + rest * f) * 5 / 4)?;
            }
            let below = &front[k * f..];
            if split.is_some() {
                (0..rest).for_each(|i| {
                    stack[top + i * f + k + i..top + (i + 1) * f]
                        .copy_from_slice(&below[i * f + k + i..(i + 1) * f])
                });
            } else {
                for (p, column) in factors[used..used + k * rest].chunks_exact_mut(rest.max(1)).enumerate() {
                    column.iter_mut().zip(below.chunks_exact(f)).for_each(|(out, row)| *out = row[p]);
                }
                stack[top..top + rest * f].copy_from_slice(below);
                used += k * rest;
            }
            top += rest * f;
            waiting.push((first + k..first + f, f));
            shapes.push((k, f));
        }
        self.used = used;
        self.smallest_pivot = smallest;
        self.negative_pivots = negative;
        Ok(!smallest.is_nan())
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { shapes, indices, factors, front: work, local, used, split, .. } = self;
        let negate = |x: &mut [f64]| x.iter_mut().skip(split.unwrap_or(usize::MAX)).for_each(|x| *x = -*x);
        let stored = |k: usize, f: usize| if split.is_some() { k * f } else { k * (2 * f - k) };
        if !transposed {
            negate(x);
        }
        simd(
            #[inline(always)]
            || {
                let mut at = 0;
                let mut first = 0;
                for &(k, f) in shapes.iter() {
                    let members = &indices[first..first + f];
                    let t = &mut work[..f];
                    t.iter_mut().zip(members).for_each(|(t, &i)| *t = x[i as usize]);
                    forward(&factors[at..], k, t, transposed || split.is_some());
                    // With U = D Lᵀ, a solve with Uᵀ, a product with D and a solve with U make the whole.
                    (0..k).filter(|_| split.is_some()).for_each(|p| t[p] *= factors[at + p * f + p]);
                    t.iter().zip(members).for_each(|(t, &i)| x[i as usize] = *t);
                    at += stored(k, f);
                    first += f;
                }
                debug_assert_eq!(at, *used);
                for &(k, f) in shapes.iter().rev() {
                    at -= stored(k, f);
                    first -= f;
                    let members = &indices[first..first + f];
                    let t = &mut work[..f];
                    t.iter_mut().zip(members).for_each(|(t, &i)| *t = x[i as usize]);
                    backward(&factors[at..], k, t, transposed && split.is_none());
                    t[..k].iter().zip(members).for_each(|(t, &i)| x[i as usize] = *t);
                }
            },
        );
        if transposed {
            negate(x);
        }
        x.iter_mut().zip(local).filter(|(_, at)| **at == PINNED).for_each(|(x, _)| *x = 0.0);
    }
}

/// A dot product for the short rows of most fronts.
#[inline(always)]
fn short_dot(a: &[f64], b: &[f64]) -> f64 {
    if a.len() >= 40 {
        return dot(a, b);
    }
    let (a_blocks, a_rest) = a.as_chunks::<4>();
    let (b_blocks, b_rest) = b[..a.len()].as_chunks::<4>();
    let blocks =
        a_blocks.iter().zip(b_blocks).map(|(a, b)| (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3]));
    blocks.sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// Applies one front of L⁻¹, or of U⁻ᵀ.
#[inline(always)]
fn forward(factors: &[f64], k: usize, t: &mut [f64], transposed: bool) {
    let f = t.len();
    for p in 0..k {
        if transposed {
            t[p] /= factors[p * f + p];
            subtract_short(t[p], &factors[p * f + p + 1..(p + 1) * f], &mut t[p + 1..]);
        } else {
            t[p] -= short_dot(&factors[p * f..p * f + p], t);
            subtract_short(t[p], &factors[k * f + p * (f - k)..][..f - k], &mut t[k..]);
        }
    }
}

/// Applies one front of U⁻¹, or of L⁻ᵀ.
#[inline(always)]
fn backward(factors: &[f64], k: usize, t: &mut [f64], transposed: bool) {
    let f = t.len();
    for p in (0..k).rev() {
        if transposed {
            t[p] -= dot(&factors[k * f + p * (f - k)..][..f - k], &t[k..]);
            axpy(-t[p], &factors[p * f..p * f + p], t);
        } else {
            // The newest unknown comes last, so that the rest of the sum need not wait for it.
            let row = &factors[p * f + p..(p + 1) * f];
            let near = row.len().min(2);
            let sum =
                short_dot(&row[near..], &t[p + near..]) + if near == 2 { row[1] * t[p + 1] } else { 0.0 };
            t[p] = (t[p] - sum) * row[0].recip();
        }
    }
}

/// Eliminates the first `k` of the `f` unknowns of a front stored by rows.
fn eliminate(front: &mut [f64], f: usize, k: usize, pause: Pause) -> bool {
    if k <= 8 || k * f * f < 30_000 {
        eliminate_plainly(front, f, 0, k, f);
        return true;
    }
    for first in (0..k).step_by(PANEL) {
        let end = k.min(first + PANEL);
        eliminate_plainly(front, f, first, end, end);
        // Read by columns the front is transposed, so its corner holds Uᵀ below and Lᵀ above.
        let rest = MatMut::from_column_major_slice_mut(front, f, f).get_mut(first.., first..);
        let (corner, mut lower, mut upper, trailing) = rest.split_at_mut(end - first, end - first);
        solve_lower_triangular_in_place(corner.rb(), lower.rb_mut(), Par::Seq);
        solve_unit_lower_triangular_in_place(
            corner.rb().transpose(),
            upper.rb_mut().transpose_mut(),
            Par::Seq,
        );
        if !add_product(trailing, upper.rb(), lower.rb(), -1.0, pause) {
            return false;
        }
    }
    true
}

/// Takes the pivots `first..end` out of the rows and columns before `limit`.
fn eliminate_plainly(front: &mut [f64], f: usize, first: usize, end: usize, limit: usize) {
    simd(
        #[inline(always)]
        || {
            let mut p = first;
            while p < end {
                let count = (end - p).min(4);
                let (pivots, rest) = front[p * f..limit * f].split_at_mut(count * f);
                match count {
                    1 => eliminate_group::<1>(pivots, rest, f, p..limit),
                    2 => eliminate_group::<2>(pivots, rest, f, p..limit),
                    3 => eliminate_group::<3>(pivots, rest, f, p..limit),
                    _ => eliminate_group::<4>(pivots, rest, f, p..limit),
                }
                p += count;
            }
        },
    );
}

/// Takes COUNT pivots, the first columns of `span`, out of the other rows with one pass over each.
#[inline(always)]
fn eliminate_group<const COUNT: usize>(
    pivots: &mut [f64],
    rest: &mut [f64],
    f: usize,
    span: std::ops::Range<usize>,
) {
    let mut inverses = [0.0; COUNT];
    for (p, inverse) in inverses.iter_mut().enumerate() {
        let (done, below) = pivots.split_at_mut((p + 1) * f);
        let at = span.start + p;
        let pivot_row = &mut done[p * f..p * f + span.end];
        pivot_row[at] = safe_pivot(pivot_row[at]);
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
        let mut weights = [0.0; COUNT];
        for j in 0..COUNT {
            weights[j] = (0..j).fold(head[j], |value, p| value - weights[p] * corner[p][j]) * inverses[j];
        }
        head.copy_from_slice(&weights);
        let (blocks, ends) = tail.as_chunks_mut::<4>();
        for (at, block) in blocks.iter_mut().enumerate() {
            let mut sums = *block;
            for p in 0..COUNT {
                let other = tails[p].0[at];
                (0..4).for_each(|lane| sums[lane] -= weights[p] * other[lane]);
            }
            *block = sums;
            // Keeps the loop from being vectorized a second time, across the blocks.
            std::hint::black_box(());
        }
        for (at, value) in ends.iter_mut().enumerate() {
            *value = (0..COUNT).fold(*value, |value, p| value - weights[p] * tails[p].1[at]);
        }
    }
}
