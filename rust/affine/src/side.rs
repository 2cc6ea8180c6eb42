//! The state of one unknown in an active set.

/// Pinned at the lower bound, free, or pinned at the upper bound.
///
/// The methods look their values up in tables, so that loops over sides have no unpredictable branches.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Lower,
    Free,
    Upper,
}

impl Side {
    /// One if the unknown is free, and zero if it is pinned.
    #[inline(always)]
    pub fn free_mask(self) -> f64 {
        [0.0, 1.0, 0.0][self as usize]
    }

    /// The sign of the active bound's outward normal, and zero for a free unknown.
    #[inline(always)]
    pub fn outward_sign(self) -> f64 {
        [-1.0, 0.0, 1.0][self as usize]
    }

    /// The side on which the projection of `value` on [lower, upper] lies.
    pub fn of(value: f64, lower: f64, upper: f64) -> Self {
        match value {
            _ if value <= lower => Self::Lower,
            _ if value >= upper => Self::Upper,
            _ => Self::Free,
        }
    }
}
