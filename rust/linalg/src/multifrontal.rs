//! Sparse LU with diagonal pivots, front by front, on faer's symbolic analysis and dense kernels.
//!
//! A regularized monotone matrix has a positive definite symmetric part, so it needs no row exchanges
//! and can keep a symmetric ordering. faer's own sparse LU orders for AᵀA, which one dense row fills in.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_unit_lower_triangular_in_place};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, Par};

use crate::analysis::Analysis;
use crate::lu::subtract_short;
use crate::memory::{TooLarge, grow};
use crate::vector::{axpy, dot, simd};

/// A pivot of smaller magnitude is raised to this one; callers refine their solutions.
const TINY_PIVOT: f64 = 1e-14;
const PANEL: usize = 32;
const PINNED: u32 = u32::MAX;

pub(crate) struct Multifrontal {
    analysis: Analysis,
    /// Per front, without the pinned indices: the number of pivots and of indices.
    shapes: Vec<(usize, usize)>,
    indices: Vec<u32>,
    /// Per front: the pivot rows, then the pivot columns below them.
    factors: Vec<f64>,
    used: usize,
    front: Vec<f64>,
    stack: Vec<f64>,
    local: Vec<u32>,
    pub smallest_pivot: f64,
}

impl Multifrontal {
    pub fn new(analysis: Analysis, n: usize) -> Result<Self, TooLarge> {
        let widest = analysis.fronts.iter().map(|front| front.span.len()).max().unwrap_or(0);
        Ok(Self {
            factors: crate::zeros(analysis.factor_len)?,
            front: crate::zeros(widest * widest)?,
            analysis,
            shapes: Vec::new(),
            indices: Vec::new(),
            used: 0,
            stack: Vec::new(),
            local: vec![0; n],
            smallest_pivot: 0.0,
        })
    }

    pub fn factor(&mut self, values: &[f64], shift: &[f64]) -> Result<bool, TooLarge> {
        let Self { analysis, shapes, indices, factors, front, stack, local, .. } = self;
        shapes.clear();
        indices.clear();
        local.iter_mut().zip(shift).for_each(|(at, shift)| *at = if shift.is_finite() { 0 } else { PINNED });
        let mut waiting: Vec<std::ops::Range<usize>> = Vec::new();
        let (mut used, mut top, mut smallest, mut targets) = (0, 0, f64::INFINITY, Vec::new());
        for node in &analysis.fronts {
            let first = indices.len();
            let (own, below) = analysis.indices[node.span.clone()].split_at(node.pivots);
            indices.extend(own.iter().filter(|&&i| local[i as usize] != PINNED));
            let k = indices.len() - first;
            indices.extend(below.iter().filter(|&&i| local[i as usize] != PINNED));
            let members = &indices[first..];
            let (f, rest) = (members.len(), members.len() - k);
            members.iter().enumerate().for_each(|(at, &i)| local[i as usize] = at as u32);

            let front = &mut front[..f * f];
            front.fill(0.0);
            (0..k).for_each(|p| front[p * f + p] = shift[members[p] as usize]);
            for &[i, j, at] in &analysis.entries[node.entries.clone()] {
                let (i, j) = (local[i as usize], local[j as usize]);
                if i != PINNED && j != PINNED {
                    front[i as usize * f + j as usize] += values[at as usize];
                }
            }
            for child in waiting.drain(waiting.len() - node.children..).rev() {
                targets.clear();
                targets.extend(indices[child].iter().map(|&i| local[i as usize] as usize));
                let width = targets.len();
                top -= width * width;
                for (from, &i) in targets.iter().enumerate() {
                    let row = &mut front[i * f..(i + 1) * f];
                    targets.iter().zip(&stack[top + from * width..]).for_each(|(&j, value)| row[j] += value);
                }
            }

            eliminate(front, f, k);
            smallest =
                (0..k).fold(smallest, |smallest, p| -crate::vector::worst(-smallest, -front[p * f + p]));
            factors[used..used + k * f].copy_from_slice(&front[..k * f]);
            used += k * f;
            if stack.len() < top + rest * rest {
                grow(stack, (top + rest * rest) * 5 / 4)?;
            }
            for i in 0..rest {
                let row = &front[(k + i) * f..(k + i + 1) * f];
                factors[used + i * k..used + (i + 1) * k].copy_from_slice(&row[..k]);
                stack[top + i * rest..top + (i + 1) * rest].copy_from_slice(&row[k..]);
            }
            used += k * rest;
            top += rest * rest;
            waiting.push(first + k..first + f);
            shapes.push((k, f));
        }
        (self.used, self.smallest_pivot) = (used, smallest);
        Ok(!smallest.is_nan())
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { shapes, indices, factors, front: work, local, used, .. } = self;
        simd(
            #[inline(always)]
            || {
                let (mut at, mut first) = (0, 0);
                for &(k, f) in shapes.iter() {
                    let (members, t) = (&indices[first..first + f], &mut work[..f]);
                    t.iter_mut().zip(members).for_each(|(t, &i)| *t = x[i as usize]);
                    forward(&factors[at..], k, t, transposed);
                    t.iter().zip(members).for_each(|(t, &i)| x[i as usize] = *t);
                    (at, first) = (at + k * (2 * f - k), first + f);
                }
                debug_assert_eq!(at, *used);
                for &(k, f) in shapes.iter().rev() {
                    (at, first) = (at - k * (2 * f - k), first - f);
                    let (members, t) = (&indices[first..first + f], &mut work[..f]);
                    t.iter_mut().zip(members).for_each(|(t, &i)| *t = x[i as usize]);
                    backward(&factors[at..], k, t, transposed);
                    t[..k].iter().zip(members).for_each(|(t, &i)| x[i as usize] = *t);
                }
            },
        );
        x.iter_mut().zip(local).filter(|(_, at)| **at == PINNED).for_each(|(x, _)| *x = 0.0);
    }
}

/// Applies one front of L⁻¹, or of U⁻ᵀ.
#[inline(always)]
fn forward(factors: &[f64], k: usize, t: &mut [f64], transposed: bool) {
    let f = t.len();
    if transposed {
        for p in 0..k {
            t[p] /= factors[p * f + p];
            axpy(-t[p], &factors[p * f + p + 1..(p + 1) * f], &mut t[p + 1..]);
        }
    } else {
        for p in 1..k {
            t[p] -= dot(&factors[p * f..p * f + p], t);
        }
        for i in 0..f - k {
            t[k + i] -= dot(&factors[k * (f + i)..k * (f + i + 1)], t);
        }
    }
}

/// Applies one front of U⁻¹, or of L⁻ᵀ.
#[inline(always)]
fn backward(factors: &[f64], k: usize, t: &mut [f64], transposed: bool) {
    let f = t.len();
    if transposed {
        for i in 0..f - k {
            axpy(-t[k + i], &factors[k * (f + i)..k * (f + i + 1)], t);
        }
        for p in (1..k).rev() {
            axpy(-t[p], &factors[p * f..p * f + p], t);
        }
    } else {
        for p in (0..k).rev() {
            t[p] = (t[p] - dot(&factors[p * f + p + 1..(p + 1) * f], &t[p + 1..])) / factors[p * f + p];
        }
    }
}

/// Eliminates the first `k` of the `f` unknowns of a front stored by rows.
fn eliminate(front: &mut [f64], f: usize, k: usize) {
    if k * f * f < 4000 {
        return eliminate_plainly(front, f, 0, k, f);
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
        matmul(trailing, Accum::Add, upper.rb(), lower.rb(), -1.0, Par::Seq);
    }
}

/// Takes the pivots `first..end` out of the rows and columns before `limit`.
fn eliminate_plainly(front: &mut [f64], f: usize, first: usize, end: usize, limit: usize) {
    simd(
        #[inline(always)]
        || {
            for p in first..end {
                let (done, rest) = front[..limit * f].split_at_mut((p + 1) * f);
                let pivot_row = &mut done[p * f..p * f + limit];
                if pivot_row[p].abs() < TINY_PIVOT {
                    pivot_row[p] = TINY_PIVOT.copysign(pivot_row[p]);
                }
                let inverse = 1.0 / pivot_row[p];
                for row in rest.chunks_exact_mut(f) {
                    row[p] *= inverse;
                    subtract_short(row[p], &pivot_row[p + 1..], &mut row[p + 1..]);
                }
            }
        },
    );
}
