//! Pivots that were lost in rounding.

/// An equilibrated monotone matrix has positive pivots. One between minus the first and the second of these is a
/// rounding error, and the third takes its place; callers refine their solutions.
const LOST_PIVOT: [f64; 3] = [1e-5, 1e-15, 1e-7];

#[inline(always)]
pub(crate) fn safe_pivot(pivot: f64) -> f64 {
    if pivot > -LOST_PIVOT[0] && pivot < LOST_PIVOT[1] { LOST_PIVOT[2].max(-pivot) } else { pivot }
}
