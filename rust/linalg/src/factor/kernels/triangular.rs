//! Forward and back substitution with the factors of one front, which has `k` pivots and order f.
//!
//! `factors` holds the k pivot rows, of length f. An L U has the k columns of L below them next, of length f − k.
//! `t` is the right-hand side at the front's f indices.

use crate::lu::subtract_short;
use crate::vector::{axpy, dot};

/// From this length on, the general dot product is faster.
const MIN_LONG_DOT: usize = 40;

/// A dot product for the short rows of most fronts.
#[inline(always)]
fn short_dot(a: &[f64], b: &[f64]) -> f64 {
    if a.len() >= MIN_LONG_DOT {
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
pub(crate) fn forward(factors: &[f64], k: usize, t: &mut [f64], transposed: bool) {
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
pub(crate) fn backward(factors: &[f64], k: usize, t: &mut [f64], transposed: bool) {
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
