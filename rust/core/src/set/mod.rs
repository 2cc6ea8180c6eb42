//! Convex sets. Each kind is one function that builds a [`Region`], the only form the solvers know.

mod ball;
mod builder;
mod combine;
mod cone;
mod conic;
mod ellipsoid;
mod opaque;
mod polyhedron;
mod second_order;
mod simplex;

use std::sync::Arc;

pub use ball::ball;
pub use builder::Builder;
pub use combine::{intersection, product};
pub use cone::Cone;
pub(crate) use cone::smooth_plus;
pub use conic::conic;
pub use ellipsoid::ellipsoid;
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::clip_all;
pub use opaque::opaque;
pub use polyhedron::{Limit, bounds, polyhedron, uniform_bounds};
pub use second_order::second_order;
pub use simplex::simplex;

use crate::Result;

/// Constraint rows: `rhs − matrix · x` is nonnegative, zero or in a cone.
#[derive(Clone)]
pub struct Rows {
    pub matrix: Arc<Matrix>,
    pub rhs: Vec<f64>,
}

impl Rows {
    fn none(cols: usize) -> Self {
        Self { matrix: Arc::new(Matrix::without_rows(cols)), rhs: Vec::new() }
    }
}

/// A projection that needs no solver.
pub(crate) trait Shape: Send + Sync {
    /// Projects in place. Returns the multiplier of the shape's equality row, or zero if it has none.
    fn project(&self, x: &mut [f64], scratch: &mut Vec<f64>) -> Result<f64>;
}

/// A shape on a range of the variables.
#[derive(Clone)]
pub(crate) struct Piece {
    pub span: std::ops::Range<usize>,
    pub shape: Arc<dyn Shape>,
    pub eq_row: Option<usize>,
}

/// The points x for which some auxiliary variables, stored after x, satisfy the bounds and the rows,
/// and which lie in every opaque piece.
#[derive(Clone)]
pub struct Region {
    pub dim: usize,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub ineq: Rows,
    pub eq: Rows,
    pub(crate) conic: Rows,
    pub(crate) cones: Vec<Cone>,
    /// If present: disjoint pieces that, with the bounds on the other variables, say the same as the rows.
    pub(crate) pieces: Option<Vec<Piece>>,
    pub(crate) opaque: Vec<Piece>,
}

impl Region {
    /// The number of variables, auxiliary ones included.
    pub(crate) fn width(&self) -> usize {
        self.lower.len()
    }

    pub(crate) fn row_blocks(&self) -> [&Rows; 3] {
        [&self.ineq, &self.eq, &self.conic]
    }

    pub fn row_count(&self) -> usize {
        self.ineq.rhs.len() + self.eq.rhs.len() + self.conic.rhs.len()
    }

    /// Whether bounds and linear rows on x alone describe the set.
    pub fn is_polyhedral(&self) -> bool {
        self.width() == self.dim && self.cones.is_empty() && self.opaque.is_empty()
    }

    /// Whether projecting on it calls a user's function.
    pub fn has_callables(&self) -> bool {
        !self.opaque.is_empty()
    }

    pub(crate) fn has_bounds(&self) -> bool {
        self.lower.iter().chain(&self.upper).any(|bound| bound.is_finite())
    }

    pub(crate) fn has_crossed_bounds(&self) -> bool {
        self.lower.iter().zip(&self.upper).any(|(lower, upper)| lower > upper)
    }

    pub(crate) fn clip(&self, x: &mut [f64]) {
        clip_all(x, &self.lower, &self.upper);
    }

    /// Declares that `shape` projects on the whole region.
    fn with_shape(mut self, shape: impl Shape + 'static) -> Self {
        let eq_row = (!self.eq.rhs.is_empty()).then_some(0);
        self.pieces = Some(vec![Piece { span: 0..self.dim, shape: Arc::new(shape), eq_row }]);
        self
    }
}
