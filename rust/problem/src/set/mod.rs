//! Convex sets. Each kind is one function that builds a [`Region`], the only form the solvers know.

mod balance;
mod ball;
mod builder;
mod combine;
mod cone;
mod conic;
mod ellipsoid;
mod hull;
mod opaque;
mod polyhedron;
mod rounding;
mod second_order;
mod simplex;

use std::sync::Arc;

pub use ball::ball;
pub use builder::Builder;
pub use combine::{intersection, product};
pub use cone::{Cone, smooth_plus};
pub use conic::conic;
pub use ellipsoid::ellipsoid;
use equipoise_linalg::Matrix;
use equipoise_linalg::partition::Partition;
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
pub trait Shape: Send + Sync {
    /// Projects in place. Returns the multiplier of the shape's equality row, or zero if it has none.
    fn project(&self, x: &mut [f64], scratch: &mut Vec<f64>) -> Result<f64>;

    /// For a shape whose variables share their units: its radius, or zero if it has none.
    fn radius(&self) -> Option<f64> {
        None
    }

    /// For a second-order cone: the most that the length of the other entries may be per unit of the first.
    fn slope(&self) -> Option<f64> {
        None
    }
}

/// A shape on a range of the variables.
#[derive(Clone)]
pub struct Piece {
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
    pub conic: Rows,
    pub cones: Vec<Cone>,
    /// If present: disjoint pieces that, with the bounds on the other variables, say the same as the rows.
    pub pieces: Option<Vec<Piece>>,
    pub opaque: Vec<Piece>,
}

impl Region {
    /// The number of variables, auxiliary ones included.
    pub fn width(&self) -> usize {
        self.lower.len()
    }

    pub fn row_blocks(&self) -> [&Rows; 3] {
        [&self.ineq, &self.eq, &self.conic]
    }

    pub fn row_count(&self) -> usize {
        self.ineq.rhs.len() + self.eq.rhs.len() + self.conic.rhs.len()
    }

    /// The block that holds this row, counted through all three, and its place there.
    fn locate(&self, mut row: usize) -> (&Matrix, usize) {
        for rows in [&self.ineq, &self.eq] {
            match row.checked_sub(rows.rhs.len()) {
                Some(rest) => row = rest,
                None => return (&rows.matrix, row),
            }
        }
        (&self.conic.matrix, row)
    }

    pub fn row_values(&self, row: usize) -> &[f64] {
        let (matrix, row) = self.locate(row);
        matrix.row_values(row)
    }

    /// Visits the nonzero entries of a row.
    #[inline]
    pub fn for_row(&self, row: usize, mut visit: impl FnMut(usize, f64)) {
        let (matrix, row) = self.locate(row);
        matrix.for_row(row, |i, entry| {
            if entry != 0.0 {
                visit(i, entry)
            }
        });
    }

    /// The variables and then the rows, joined where a row or a cone ties them.
    pub fn partition(&self) -> Partition {
        let mut partition = Partition::new(self.width() + self.row_count());
        (0..self.row_count()).for_each(|row| self.for_row(row, |i, _| partition.join(i, self.width() + row)));
        let mut first = self.width() + self.row_count() - self.conic.rhs.len();
        for cone in &self.cones {
            (first..first + cone.len()).for_each(|row| partition.join(first, row));
            first += cone.len();
        }
        partition
    }

    /// Whether bounds and linear rows on x alone describe the set.
    pub fn is_polyhedral(&self) -> bool {
        self.width() == self.dim && self.cones.is_empty() && self.opaque.is_empty()
    }

    /// Whether a projection by a solver would cost about as much as a whole solve.
    pub fn is_large(&self) -> bool {
        self.width() + self.row_count() > 500
    }

    pub fn projects_cheaply(&self) -> bool {
        self.pieces.is_some() || !self.is_large()
    }

    /// Whether projecting on it calls a user's function.
    pub fn has_callables(&self) -> bool {
        !self.opaque.is_empty()
    }

    pub fn has_bounds(&self) -> bool {
        self.lower.iter().chain(&self.upper).any(|bound| bound.is_finite())
    }

    pub fn has_crossed_bounds(&self) -> bool {
        self.lower.iter().zip(&self.upper).any(|(lower, upper)| lower > upper)
    }

    /// Whether x is plainly in a polyhedron, up to rounding in its rows. Any other set says no.
    pub fn contains(&self, x: &[f64]) -> bool {
        let meets = |(row, rhs): (usize, &f64)| {
            let mut slack = *rhs;
            let mut size = rhs.abs();
            self.for_row(row, |i, entry| {
                slack -= entry * x[i];
                size += (entry * x[i]).abs();
            });
            (if row < self.ineq.rhs.len() { -slack } else { slack.abs() })
                <= crate::precision::ROUNDING * size
        };
        self.is_polyhedral()
            && (0..self.dim).all(|i| self.lower[i] <= x[i] && x[i] <= self.upper[i])
            && self.ineq.rhs.iter().chain(&self.eq.rhs).enumerate().all(meets)
    }

    /// The bounds of an unknown of the KKT conditions: a variable, or after those a multiplier.
    #[inline]
    pub fn kkt_bounds(&self, i: usize) -> (f64, f64) {
        match i.checked_sub(self.width()).map(|row| self.ineq.rhs.get(row)) {
            None => (self.lower[i], self.upper[i]),
            // A row without a limit keeps its place, with its multiplier fixed at zero.
            Some(Some(rhs)) => (0.0, if rhs.is_finite() { f64::INFINITY } else { 0.0 }),
            Some(None) => (f64::NEG_INFINITY, f64::INFINITY),
        }
    }

    /// Whether an unknown of the KKT conditions is on one of its bounds at this value.
    #[inline]
    pub fn is_on_bound(&self, i: usize, value: f64) -> bool {
        let (lower, upper) = self.kkt_bounds(i);
        value == lower || value == upper
    }

    /// Moves a point that is in the set but for small errors into its curved shapes and its bounds.
    pub fn tidy(&self, x: &mut [f64]) -> Result<()> {
        for piece in self.pieces.iter().flatten().filter(|piece| piece.eq_row.is_none()) {
            piece.shape.project(&mut x[piece.span.clone()], &mut Vec::new())?;
        }
        self.clip(x);
        Ok(())
    }

    pub fn clip(&self, x: &mut [f64]) {
        clip_all(x, &self.lower, &self.upper);
    }

    /// Declares that `shape` projects on the whole region.
    fn with_shape(mut self, shape: impl Shape + 'static) -> Self {
        let eq_row = (!self.eq.rhs.is_empty()).then_some(0);
        self.pieces = Some(vec![Piece { span: 0..self.dim, shape: Arc::new(shape), eq_row }]);
        self
    }
}
