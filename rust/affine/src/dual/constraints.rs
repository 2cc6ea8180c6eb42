//! The bounds and rows of the dual active-set method, and the search for the most violated one.

use equipoise_linalg::Dense;
use equipoise_linalg::vector::{distance, larger, max_abs, norm, smaller};
use equipoise_problem::Result;
use equipoise_problem::set::Region;

/// A violation or a negative multiplier of this relative size is a rounding error.
pub(super) const NOISE: f64 = 4e-15;
/// The relative tolerance to which a solution must satisfy its KKT conditions.
pub(super) const KKT_TOLERANCE: f64 = 1e-11;
/// With fewer entries in the rows, their product with y costs no more than the screening test that could save it.
const MIN_ENTRIES_FOR_SCREENING: usize = 1000;

/// The constraint sign · aᵀy ≤ sign · b. An `id` below n stands for a bound of that variable, and any other for row
/// id − n. The sign tells an upper bound from a lower one, or the side from which an equation was reached.
#[derive(Clone, Copy)]
pub(super) struct SignedConstraint {
    pub id: usize,
    pub sign: f64,
}

#[derive(Clone, Copy)]
pub(super) struct ViolatedConstraint {
    pub constraint: SignedConstraint,
    pub violation: f64,
}

/// A region's rows, scaled to unit length so that each violation is a distance.
pub(super) struct ScaledConstraints {
    n: usize,
    /// The inequalities, and then the equations.
    pub rows: Dense,
    /// What each row was multiplied by.
    pub row_scale: Vec<f64>,
    inequality_count: usize,
    /// For the present solve: the scaled right sides, and whether any variable has a bound.
    row_limits: Vec<f64>,
    has_bounds: bool,
    /// The rows' values when they were last computed. For screening, also the point at which that was.
    row_values: Vec<f64>,
    evaluated_at: Vec<f64>,
}

impl ScaledConstraints {
    pub fn new(region: &Region) -> Result<Self> {
        let n = region.width();
        let count = region.row_count();
        let mut rows = Dense::zeros(count, n)?;
        let mut row_scale = Vec::with_capacity(count);
        for block in [&region.ineq.matrix, &region.eq.matrix] {
            for i in 0..block.rows() {
                let inverse_length = 1.0 / norm(block.row_values(i));
                let factor = if inverse_length.is_normal() { inverse_length } else { 1.0 };
                block.add_row(factor, i, rows.row_mut(row_scale.len()));
                row_scale.push(factor);
            }
        }
        Ok(Self {
            n,
            rows,
            row_scale,
            inequality_count: region.ineq.rhs.len(),
            row_limits: vec![0.0; count],
            has_bounds: true,
            row_values: vec![0.0; count],
            evaluated_at: vec![0.0; n],
        })
    }

    /// Takes the region's present right sides.
    #[inline(always)]
    pub fn load_limits(&mut self, region: &Region) {
        let right_sides = region.ineq.rhs.iter().chain(&region.eq.rhs);
        for (limit, (rhs, scale)) in self.row_limits.iter_mut().zip(right_sides.zip(&self.row_scale)) {
            *limit = rhs * scale;
        }
        self.has_bounds = region.has_bounds();
    }

    /// The constraint's right side, sign · b.
    #[inline(always)]
    pub fn limit(&self, region: &Region, constraint: SignedConstraint) -> f64 {
        let SignedConstraint { id, sign } = constraint;
        sign * match id.checked_sub(self.n) {
            None if sign > 0.0 => region.upper[id],
            None => region.lower[id],
            Some(row) => self.row_limits[row],
        }
    }

    /// Whether it is a bound or an inequality row. Only those can be dropped from the active set.
    #[inline(always)]
    pub fn is_inequality(&self, constraint: SignedConstraint) -> bool {
        constraint.id < self.n + self.inequality_count
    }

    /// The constraint that y violates most, beyond rounding, among those whose ids are not skipped.
    #[inline(always)]
    pub fn most_violated(
        &mut self,
        region: &Region,
        y: &[f64],
        is_skipped: &[bool],
    ) -> Option<ViolatedConstraint> {
        let n = self.n;
        let size = max_abs(y);
        let mut found = None;
        let mut largest = NOISE * size;
        let bounded = if self.has_bounds { y } else { &[] };
        for (id, ((y, lower), upper)) in bounded.iter().zip(&region.lower).zip(&region.upper).enumerate() {
            let violation = larger(y - upper, lower - y);
            if violation > largest && !is_skipped[id] {
                found = Some(SignedConstraint { id, sign: if y > upper { 1.0 } else { -1.0 } });
                largest = violation;
            }
        }
        if self.rows.values.len() >= MIN_ENTRIES_FOR_SCREENING {
            if self.rows_surely_hold(y, size, &is_skipped[n..]) {
                return found.map(|constraint| ViolatedConstraint { constraint, violation: largest });
            }
            self.evaluated_at.copy_from_slice(y);
        }

        self.rows.mul(y, &mut self.row_values);
        // A row's tolerance is also relative to its own limit, or a large variable elsewhere would hide its violation.
        let tolerance = |own: f64| if own == 0.0 { NOISE * size } else { smaller(NOISE * size, own.abs()) };
        largest = if found.is_some() { largest } else { 0.0 };
        for (row, (value, &limit)) in self.row_values.iter().zip(&self.row_limits).enumerate() {
            let violation = if row < self.inequality_count { value - limit } else { (value - limit).abs() };
            if violation > largest && violation > tolerance(KKT_TOLERANCE * limit) && !is_skipped[n + row] {
                found = Some(SignedConstraint { id: n + row, sign: (value - limit).signum() });
                largest = violation;
            }
        }
        found.map(|constraint| ViolatedConstraint { constraint, violation: largest })
    }

    /// The screening test: whether each row that is not skipped had more slack at `evaluated_at` than y is away from
    /// there. Since the rows have unit length, none of them can then be violated.
    fn rows_surely_hold(&self, y: &[f64], size: f64, is_row_skipped: &[bool]) -> bool {
        let max_change = (1.0 + KKT_TOLERANCE) * distance(y, &self.evaluated_at) + KKT_TOLERANCE * size;
        let mut rows = self.row_values.iter().zip(&self.row_limits).zip(is_row_skipped).enumerate();
        rows.all(|(row, ((value, limit), is_skipped))| {
            *is_skipped || (row < self.inequality_count && value + max_change < *limit)
        })
    }
}
