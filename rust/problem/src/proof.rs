//! Checks of the proofs of failure, on the problem's own data.
//!
//! With z = (x, multipliers), the KKT conditions read w = T z + q. A proof is a direction d in which z is
//! unbounded, with ⟨d, T z + q⟩ < 0 for every z. If d moves multipliers alone, K is empty.

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{abs_dot, dot, larger, max_abs};

use crate::precision::ROUNDING;
use crate::set::Region;

/// A proof is exact for data that differ from the given data by this share, entry by entry.
const BACKWARD_ERROR: f64 = 1e-12;
/// An operator that rises along a ray by more than this share of its terms does so beyond its own rounding.
const FLAT: f64 = 8.0 * f64::EPSILON;
/// [`BACKWARD_ERROR`] for cones, whose boundaries Newton's method finds less exactly.
const CONIC_BACKWARD_ERROR: f64 = 1e-9;
/// The margin of a proof must exceed the share that it forgave by this factor, or a mere error in d could
/// explain it. An operator squares the conditioning, so there the root of that share counts.
const SAFETY: f64 = 100.0;

/// The size that each unknown can be expected to have.
type Magnitude<'a> = &'a dyn Fn(usize) -> f64;

/// Whether these multipliers combine the rows and bounds into a contradiction.
pub fn shows_emptiness(region: &Region, multipliers: &[f64], magnitude: Magnitude) -> bool {
    refutes(None, &[], region, &[&vec![0.0; region.width()], multipliers].concat(), magnitude)
}

/// Whether `direction` is a proof for the operator, with the constant `linear`, on the region.
pub fn refutes(
    operator: Option<&Matrix>,
    linear: &[f64],
    region: &Region,
    direction: &[f64],
    magnitude: Magnitude,
) -> bool {
    let width = region.width();
    let mut direction = direction.to_vec();
    let first_cone = direction.len() - region.conic.rhs.len();
    let cones = || {
        region
            .cones
            .iter()
            .scan(first_cone, |end, cone| Some((std::mem::replace(end, *end + cone.len()), cone)))
    };
    cones().for_each(|(start, cone)| cone.project_dual(&mut direction[start..start + cone.len()], 0.0));
    let bounds = |i: usize| region.kkt_bounds(i);
    for (i, entry) in direction.iter_mut().enumerate() {
        let (lower, upper) = bounds(i);
        *entry = if (if *entry > 0.0 { upper } else { lower }).is_finite() { 0.0 } else { *entry };
    }

    // slope = Tᵀd, and the size of its terms.
    let (ray, multipliers) = direction.split_at(width);
    let mut slope = vec![0.0; direction.len()];
    let mut terms = vec![0.0; direction.len()];
    if let Some(operator) = operator {
        operator.add_transposed(1.0, ray, &mut slope);
        operator.add_abs_transposed(ray, &mut terms);
    }
    // An operator that rises along the ray ends it. Errors in the ray hardly show here, so cones need no more room.
    if dot(ray, &slope[..width]) > FLAT * abs_dot(ray, &terms[..width]) {
        return false;
    }
    let is_curved: Vec<bool> = terms.iter().map(|terms| *terms > 0.0).collect();
    let mut value = dot(linear, ray);
    let mut size = abs_dot(linear, ray);
    for (row, rhs) in region.row_blocks().iter().flat_map(|rows| &rows.rhs).enumerate() {
        if multipliers[row] != 0.0 {
            value += multipliers[row] * rhs;
            size += (multipliers[row] * rhs).abs();
        }
        region.for_row(row, |i, entry| {
            slope[i] -= multipliers[row] * entry;
            terms[i] += (multipliers[row] * entry).abs();
            slope[width + row] += ray[i] * entry;
            terms[width + row] += (ray[i] * entry).abs();
        });
    }
    for (start, cone) in cones() {
        let span = start..start + cone.len();
        cone.project_dual(&mut slope[span.clone()], 0.0);
        let largest = max_abs(&terms[span.clone()]);
        terms[span].fill(largest);
    }

    let tol = if region.cones.is_empty() { BACKWARD_ERROR } else { CONIC_BACKWARD_ERROR };
    let mut doubt = tol / SAFETY;
    let mut hidden = 0.0;
    for i in (0..slope.len()).filter(|&i| terms[i] > 0.0) {
        let (lower, upper) = bounds(i);
        let share = slope[i].abs() / terms[i];
        let bound = if slope[i] > 0.0 { upper } else { lower };
        // Limits that are mere rounding errors beside the rows' terms prove nothing.
        hidden += ROUNDING * terms[i] * magnitude(i);
        if share <= tol && larger(lower.abs(), upper.abs()) * terms[i] > size {
            doubt = larger(doubt, if is_curved[i] { larger(share, f64::EPSILON).sqrt() } else { share });
            // Rows that cancel exactly, as on a set without interior, must not lend their weight to a trace of another row.
            hidden += share * terms[i] * magnitude(i);
        } else if slope[i] != 0.0 {
            value += slope[i] * bound;
            size += terms[i] * bound.abs();
        }
    }
    value < -SAFETY * (doubt * size + hidden) && size > f64::MIN_POSITIVE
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
        assert!(refutes(Some(&operator), &[-1.0, 0.5], &orthant, &[1.0, 1.0], &|_| 1.0));
        assert!(!refutes(Some(&operator), &[-1.0, 1.0], &orthant, &[1.0 + 1e-12, 1.0], &|_| 1.0));
    }
}
