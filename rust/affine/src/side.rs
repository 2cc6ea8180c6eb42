//! Where an index rests.

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Lower,
    Free,
    Upper,
}

impl Side {
    /// One if free and zero if pinned. Tables keep the loops over sides free of unpredictable branches.
    #[inline(always)]
    pub fn freedom(self) -> f64 {
        [0.0, 1.0, 0.0][self as usize]
    }

    #[inline(always)]
    pub fn outward(self) -> f64 {
        [-1.0, 0.0, 1.0][self as usize]
    }

    /// The bound that `target` is projected on.
    pub fn of(target: f64, lower: f64, upper: f64) -> Self {
        match target {
            _ if target <= lower => Self::Lower,
            _ if target >= upper => Self::Upper,
            _ => Self::Free,
        }
    }
}
