//! Lets one piece of code serve both lower and upper bounds.

use std::ops::{Index, IndexMut};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BoundSide {
    Lower,
    Upper,
}

impl BoundSide {
    pub const BOTH: [Self; 2] = [Self::Lower, Self::Upper];

    /// The direction that leads from the bound into the interior.
    #[inline]
    pub fn sign(self) -> f64 {
        match self {
            Self::Lower => 1.0,
            Self::Upper => -1.0,
        }
    }

    #[inline]
    pub fn opposite(self) -> Self {
        match self {
            Self::Lower => Self::Upper,
            Self::Upper => Self::Lower,
        }
    }
}

/// A bound that has a barrier term: a finite bound of the entry `i` of w, which is not fixed.
#[derive(Clone, Copy)]
pub(crate) struct BarrierBound {
    pub side: BoundSide,
    pub i: usize,
}

/// One vector for the lower bounds and one for the upper bounds.
#[derive(Clone)]
pub(crate) struct PerSide([Vec<f64>; 2]);

impl PerSide {
    pub fn new(lower: Vec<f64>, upper: Vec<f64>) -> Self {
        Self([lower, upper])
    }
}

impl Index<BoundSide> for PerSide {
    type Output = [f64];

    #[inline]
    fn index(&self, side: BoundSide) -> &[f64] {
        &self.0[side as usize]
    }
}

impl IndexMut<BoundSide> for PerSide {
    #[inline]
    fn index_mut(&mut self, side: BoundSide) -> &mut [f64] {
        &mut self.0[side as usize]
    }
}
