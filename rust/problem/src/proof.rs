//! Checks Farkas certificates (Farkas, 1902) against the problem's own data.
//!
//! With z = (x, multipliers), the KKT conditions are a complementarity problem in w = T z + q. A certificate that it
//! has no solution is a recession direction d of z's bounds with ⟨d, T z + q⟩ < 0 for every z within them. If d has
//! only multipliers, it shows that K is empty.
//!
//! In floating point, entries of Tᵀd that should be zero are not. Those below a backward error count as zero, and the
//! inequality must then hold by a margin that is large beside what was ignored.

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{abs_dot, dot, larger, max_abs};

use crate::precision::ROUNDING;
use crate::set::Region;

/// An accepted certificate is exact for data whose entries have at most this relative error.
const BACKWARD_ERROR: f64 = 1e-12;
/// dᵀM d counts as positive above this multiple of |d|ᵀ|M| |d|.
const CURVATURE_ROUNDING: f64 = 8.0 * f64::EPSILON;
/// [`BACKWARD_ERROR`] for cones, whose boundaries Newton's method finds less exactly.
const CONIC_BACKWARD_ERROR: f64 = 1e-9;
/// With ε the relative error that was ignored, a certificate needs a margin of this factor times ε. Where M is
/// involved, which squares the condition number, it needs this factor times √ε.
const MARGIN_FACTOR: f64 = 100.0;

/// The size that each unknown can be expected to have.
type Magnitude<'a> = &'a dyn Fn(usize) -> f64;

/// Whether these multipliers combine the rows and bounds into a contradiction.
pub fn shows_emptiness(region: &Region, multipliers: &[f64], magnitude: Magnitude) -> bool {
    shows_no_solution(None, &[], region, &[&vec![0.0; region.width()], multipliers].concat(), magnitude)
}

/// Whether `direction` certifies that F(x) = operator · x + linear has no solution on the region.
pub fn shows_no_solution(
    operator: Option<&Matrix>,
    linear: &[f64],
    region: &Region,
    direction: &[f64],
    magnitude: Magnitude,
) -> bool {
    let width = region.width();
    let mut direction = direction.to_vec();
    let first_cone = direction.len() - region.conic.rhs.len();
    let cones = || region.cone_rows(first_cone);
    for (span, cone) in cones() {
        cone.project_dual(&mut direction[span], 0.0);
    }
    let bounds = |i: usize| region.kkt_bounds(i);
    for (i, entry) in direction.iter_mut().enumerate() {
        let (lower, upper) = bounds(i);
        let bound_ahead = if *entry > 0.0 { upper } else { lower };
        if bound_ahead.is_finite() {
            *entry = 0.0;
        }
    }

    // coefficients = Tᵀd and sizes = |T|ᵀ|d|.
    let (ray, multipliers) = direction.split_at(width);
    let mut coefficients = vec![0.0; direction.len()];
    let mut sizes = vec![0.0; direction.len()];
    if let Some(operator) = operator {
        operator.add_transposed(1.0, ray, &mut coefficients);
        operator.add_abs_transposed(ray, &mut sizes);
    }
    // A certificate needs dᵀM d ≤ 0. Errors in d enter this to second order, so cones need no wider tolerance.
    if dot(ray, &coefficients[..width]) > CURVATURE_ROUNDING * abs_dot(ray, &sizes[..width]) {
        return false;
    }
    let involves_operator: Vec<bool> = sizes.iter().map(|size| *size > 0.0).collect();
    let mut value = dot(linear, ray);
    let mut size = abs_dot(linear, ray);
    for (row, rhs) in region.row_blocks().iter().flat_map(|rows| &rows.rhs).enumerate() {
        if multipliers[row] != 0.0 {
            value += multipliers[row] * rhs;
            size += (multipliers[row] * rhs).abs();
        }
        region.for_row(row, |i, entry| {
            coefficients[i] -= multipliers[row] * entry;
            sizes[i] += (multipliers[row] * entry).abs();
            coefficients[width + row] += ray[i] * entry;
            sizes[width + row] += (ray[i] * entry).abs();
        });
    }
    for (span, cone) in cones() {
        cone.project_dual(&mut coefficients[span.clone()], 0.0);
        let largest = max_abs(&sizes[span.clone()]);
        sizes[span].fill(largest);
    }

    // `value` becomes the largest ⟨d, T z + q⟩ within the bounds, and `size` the sum of its terms' magnitudes.
    let tol = if region.cones.is_empty() { BACKWARD_ERROR } else { CONIC_BACKWARD_ERROR };
    let mut relative_error = tol / MARGIN_FACTOR;
    let mut absolute_error = 0.0;
    for i in (0..coefficients.len()).filter(|&i| sizes[i] > 0.0) {
        let (lower, upper) = bounds(i);
        let relative = coefficients[i].abs() / sizes[i];
        let bound = if coefficients[i] > 0.0 { upper } else { lower };
        // A conflict that is within the rounding of the rows' terms proves nothing.
        absolute_error += ROUNDING * sizes[i] * magnitude(i);
        if relative <= tol && larger(lower.abs(), upper.abs()) * sizes[i] > size {
            let ignored = if involves_operator[i] { larger(relative, f64::EPSILON).sqrt() } else { relative };
            relative_error = larger(relative_error, ignored);
            // On a set without interior some rows cancel exactly. Beside their terms, the coefficient of another row
            // with a tiny multiplier would pass for zero, so what is ignored counts against the margin.
            absolute_error += relative * sizes[i] * magnitude(i);
        } else if coefficients[i] != 0.0 {
            value += coefficients[i] * bound;
            size += sizes[i] * bound.abs();
        }
    }
    value < -MARGIN_FACTOR * (relative_error * size + absolute_error) && size > f64::MIN_POSITIVE
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::Dense;

    use super::*;
    use crate::set::{polyhedron, uniform_bounds};

    fn matrix(cols: usize, values: &[f64]) -> Matrix {
        Matrix::Dense(Dense { rows: values.len() / cols, cols, values: values.to_vec() })
    }

    #[test]
    fn a_conflict_by_rounding_is_no_proof() {
        for (b, is_empty) in [(0.3, false), (0.299_999, true)] {
            let rows = (Some(matrix(1, &[3.0, -1.0])), Some(vec![b, -0.1]));
            let region = polyhedron(rows, (None, None), [None, None]).unwrap();
            assert_eq!(shows_emptiness(&region, &[1.0, 3.0], &|_| 1.0), is_empty);
        }
    }

    #[test]
    fn a_trace_of_a_row_beside_rows_that_cancel_is_no_proof() {
        let rows = (Some(matrix(1, &[1.0, -1.0, -1.0])), Some(vec![0.0, 0.0, -1.0]));
        let region = polyhedron(rows, (None, None), [None, None]).unwrap();
        assert!(shows_emptiness(&region, &[1.0, 0.0, 1.0], &|_| 1.0));
        assert!(!shows_emptiness(&region, &[1.0, 1.0, 1e-13], &|_| 1.0));
    }

    #[test]
    fn an_error_in_the_ray_is_no_proof() {
        let operator = matrix(2, &[1.0, -1.0, -1.0, 1.0]);
        let orthant = uniform_bounds(2, 0.0, f64::INFINITY).unwrap();
        assert!(shows_no_solution(Some(&operator), &[-1.0, 0.5], &orthant, &[1.0, 1.0], &|_| 1.0));
        assert!(!shows_no_solution(Some(&operator), &[-1.0, 1.0], &orthant, &[1.0 + 1e-12, 1.0], &|_| 1.0));
    }
}
