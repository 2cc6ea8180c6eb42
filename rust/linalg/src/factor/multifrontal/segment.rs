//! Storage for the factors of consecutive fronts.

use std::ops::Range;

use super::analysis::Front;
use crate::TooLarge;

/// The Schur complement that the root of a subtree passes to its parent.
pub(crate) struct UpdateMatrix {
    pub indices: Vec<u32>,
    /// The length of each row. The update matrix is in the last `indices.len()` columns.
    pub stride: usize,
    pub rows: Vec<f64>,
}

/// The size of a front without its pinned indices.
pub(crate) struct FrontShape {
    pub pivots: usize,
    pub order: usize,
}

/// Consecutive fronts that one worker factors, with their factors.
pub(crate) struct Segment {
    pub span: Range<usize>,
    /// Whether it consists of whole subtrees, and so needs no other segment.
    pub is_independent: bool,
    pub shapes: Vec<FrontShape>,
    pub indices: Vec<u32>,
    /// For each front: the pivot rows and then, for an L U, the pivot columns below them.
    pub factors: Vec<f64>,
    /// How much of `factors` and of `indices` belongs to the finished fronts, which are those in `shapes`.
    pub factors_len: usize,
    pub indices_len: usize,
    pub updates: Vec<UpdateMatrix>,
    pub has_nan_pivot: bool,
    pub negative_pivots: usize,
}

impl Segment {
    pub fn new(
        fronts: &[Front],
        span: Range<usize>,
        is_independent: bool,
        is_symmetric: bool,
    ) -> Result<Self, TooLarge> {
        Ok(Self {
            factors: crate::zeros(fronts[span.clone()].iter().map(|front| front.stored(is_symmetric)).sum())?,
            span,
            is_independent,
            shapes: Vec::new(),
            indices: Vec::new(),
            factors_len: 0,
            indices_len: 0,
            updates: Vec::new(),
            has_nan_pivot: false,
            negative_pivots: 0,
        })
    }

    pub fn clear(&mut self) {
        self.shapes.clear();
        self.indices.clear();
        self.factors_len = 0;
        self.indices_len = 0;
        self.has_nan_pivot = false;
        self.negative_pivots = 0;
    }

    pub fn is_done(&self) -> bool {
        self.shapes.len() == self.span.len()
    }
}
