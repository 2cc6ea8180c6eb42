//! What a factorization with static pivoting does with a pivot that is near zero.

/// An equilibrated monotone matrix has positive pivots. One in this range is a rounding error.
const LOST_IN_ROUNDING: std::ops::Range<f64> = -1e-5..1e-15;
const MIN_REPLACEMENT: f64 = 1e-7;

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum PivotRule {
    /// Dynamic regularization: a pivot that was lost in rounding becomes a small positive one. The caller refines its
    /// solutions.
    #[default]
    Regularize,
    /// Every pivot is kept, so that their signs give the inertia. A zero makes the factorization fail.
    Keep,
}

impl PivotRule {
    #[inline(always)]
    pub fn apply(self, pivot: f64) -> f64 {
        match self {
            Self::Regularize if LOST_IN_ROUNDING.contains(&pivot) => MIN_REPLACEMENT.max(-pivot),
            Self::Keep if pivot == 0.0 => f64::NAN,
            _ => pivot,
        }
    }
}
