//! The factors of a run of fronts.

use std::ops::Range;

use super::analysis::Front;
use crate::TooLarge;

/// What is left of a subtree's last front, for its parent: its indices, the length of its rows, and those.
pub(crate) type Remainder = (Vec<u32>, usize, Vec<f64>);

/// A run of fronts, with their factors.
pub(crate) struct Piece {
    pub span: Range<usize>,
    /// Whether it consists of whole subtrees.
    pub is_apart: bool,
    /// Per front, without the pinned indices: the number of pivots and of indices.
    pub shapes: Vec<(usize, usize)>,
    pub indices: Vec<u32>,
    /// Per front: the pivot rows, then the pivot columns below them, each stored in one piece.
    pub factors: Vec<f64>,
    /// The numbers and the indices that belong to those shapes.
    pub used: [usize; 2],
    pub remainders: Vec<Remainder>,
    pub has_nan_pivot: bool,
    pub negative_pivots: usize,
}

impl Piece {
    pub fn new(
        fronts: &[Front],
        span: Range<usize>,
        is_apart: bool,
        is_symmetric: bool,
    ) -> Result<Self, TooLarge> {
        Ok(Self {
            factors: crate::zeros(fronts[span.clone()].iter().map(|front| front.stored(is_symmetric)).sum())?,
            span,
            is_apart,
            shapes: Vec::new(),
            indices: Vec::new(),
            used: [0; 2],
            remainders: Vec::new(),
            has_nan_pivot: false,
            negative_pivots: 0,
        })
    }

    pub fn clear(&mut self) {
        self.shapes.clear();
        self.indices.clear();
        self.used = [0; 2];
        self.has_nan_pivot = false;
        self.negative_pivots = 0;
    }

    pub fn is_done(&self) -> bool {
        self.shapes.len() == self.span.len()
    }
}
