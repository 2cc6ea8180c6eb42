//! Convex sets. Each kind is one function that builds a [`Region`], the only form the solvers know.

mod aggregates;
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
mod relaxation;
mod relaxed_sets;
mod rounding;
mod second_order;
mod simplex;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

pub use ball::ball;
pub use builder::{AffineExpression, Builder};
pub use combine::{intersection, product};
pub use cone::{Cone, smooth_plus};
pub use conic::conic;
pub use ellipsoid::ellipsoid;
use equipoise_linalg::Matrix;
use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::clip_all;
pub use opaque::opaque;
pub use polyhedron::{Limit, bounds, polyhedron, uniform_bounds};
pub use relaxation::RelaxedSet;
pub use relaxed_sets::{Expected, FEWEST_TO_PRESOLVE, REACH, RelaxedSets};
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

/// A set with its own projection: a closed form, or a user's function.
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
    pub span: Range<usize>,
    pub shape: Arc<dyn Shape>,
    /// The index of the shape's equation among the region's, if it has one.
    pub eq_row: Option<usize>,
}

impl Piece {
    fn moved(&self, variables: usize, eq_rows: usize) -> Self {
        Self {
            span: self.span.start + variables..self.span.end + variables,
            shape: self.shape.clone(),
            eq_row: self.eq_row.map(|row| row + eq_rows),
        }
    }

    fn contains(&self, x: &[f64]) -> Result<bool> {
        let own = &x[self.span.clone()];
        let mut projected = own.to_vec();
        self.shape.project(&mut projected, &mut Vec::new())?;
        Ok(projected == own)
    }
}

/// A curved shape that a set is intersected with, and the conic rows that state it.
#[derive(Clone)]
pub struct CurvedPart {
    piece: Piece,
    rows: Range<usize>,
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
    /// If present, the set is the product of these pieces and of the bounds on the other variables, so it has a
    /// closed-form projection.
    pub pieces: Option<Vec<Piece>>,
    /// Sets that are known only by a user's projection.
    pub opaque: Vec<Piece>,
    /// The curved shapes among the cones, whether or not the whole set has a closed form.
    pub curved: Vec<CurvedPart>,
    /// The equations that define the first auxiliary variables, one each, if those are *aggregates*: sums that many rows
    /// share. Each equation has the entry one for its own, and otherwise involves only x and earlier ones.
    pub aggregates: Range<usize>,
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

    /// Each cone with the indices of its rows, where the first conic row has the index `first`.
    pub(crate) fn cone_rows(&self, mut first: usize) -> impl Iterator<Item = (Range<usize>, &Cone)> {
        self.cones.iter().map(move |cone| {
            let rows = first..first + cone.len();
            first = rows.end;
            (rows, cone)
        })
    }

    /// The connected components of the variables and then the rows. A row is joined to its variables, and to the
    /// other rows of its cone.
    pub fn partition(&self) -> Partition {
        let mut partition = Partition::new(self.width() + self.row_count());
        for row in 0..self.row_count() {
            self.for_row(row, |i, _| partition.join(i, self.width() + row));
        }
        for (rows, _) in self.cone_rows(self.width() + self.row_count() - self.conic.rhs.len()) {
            for row in rows.clone() {
                partition.join(rows.start, row);
            }
        }
        partition
    }

    /// Whether bounds and linear rows on x alone describe the set.
    pub fn is_polyhedral(&self) -> bool {
        self.width() == self.dim && self.is_polyhedral_with_aggregates()
    }

    /// The same, where the rows may be written with aggregates.
    pub fn is_polyhedral_with_aggregates(&self) -> bool {
        self.width() == self.dim + self.aggregates.len() && self.cones.is_empty() && self.opaque.is_empty()
    }

    /// Whether a projection by a solver would cost about as much as a whole solve.
    pub fn is_large(&self) -> bool {
        self.width() + self.row_count() > 500
    }

    /// Whether both share their matrices, so that only their bounds and right sides may differ.
    pub fn has_rows_of(&self, other: &Self) -> bool {
        self.row_blocks()
            .iter()
            .zip(other.row_blocks())
            .all(|(own, other)| Arc::ptr_eq(&own.matrix, &other.matrix))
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

    /// Whether the set is a polyhedron and x is in it, up to rounding in its rows.
    pub fn contains(&self, x: &[f64]) -> bool {
        self.is_polyhedral_with_aggregates() && self.meets_linear_part(x)
    }

    /// The same for an intersection with curved shapes too. False where only a solver could tell.
    pub fn is_known_to_contain(&self, x: &[f64]) -> Result<bool> {
        let curved_rows: usize = self.curved.iter().map(|part| part.rows.len()).sum();
        let mut is_inside =
            curved_rows == self.conic.rhs.len() && self.opaque.is_empty() && self.meets_linear_part(x);
        for part in &self.curved {
            is_inside = is_inside && part.piece.contains(x)?;
        }
        Ok(is_inside)
    }

    /// A row with an auxiliary variable other than an aggregate counts as violated.
    fn meets_linear_part(&self, x: &[f64]) -> bool {
        let (mut z, mut sizes) = (Cow::Borrowed(x), Cow::Borrowed(x));
        if !self.aggregates.is_empty() {
            z.to_mut().resize(self.dim + self.aggregates.len(), 0.0);
            sizes = self.complete_aggregates(z.to_mut()).into();
        }
        let meets = |(row, rhs): (usize, &f64)| {
            let mut slack = *rhs;
            let mut size = rhs.abs();
            self.for_row(row, |i, entry| {
                slack -= entry * z.get(i).unwrap_or(&f64::NAN);
                size += (entry * sizes.get(i).unwrap_or(&0.0)).abs();
            });
            let violation = if row < self.ineq.rhs.len() { -slack } else { slack.abs() };
            violation <= crate::precision::ROUNDING * size
        };
        (0..self.dim).all(|i| self.lower[i] <= x[i] && x[i] <= self.upper[i])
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

    /// Removes small violations from x: projects on the shapes that have no equation, and clips to the bounds.
    pub fn remove_small_violations(&self, x: &mut [f64]) -> Result<()> {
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
        let piece = Piece { span: 0..self.dim, shape: Arc::new(shape), eq_row };
        if !self.cones.is_empty() {
            self.curved.push(CurvedPart { piece: piece.clone(), rows: 0..self.conic.rhs.len() });
        }
        self.pieces = Some(vec![piece]);
        self
    }
}
