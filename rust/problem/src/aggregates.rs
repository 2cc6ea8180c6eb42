//! A linearization in which the values that link most variables to most forces are further unknowns, after x.

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::all_finite;

use crate::jacobian::tangent_constants;
use crate::set::{self, Region};
use crate::{Context, Problem, Result};

pub struct AggregatedTangent {
    pub jacobian: Matrix,
    /// Those of the auxiliary variables too.
    pub constants: Vec<f64>,
    /// x and the aggregates' values there.
    pub point: Vec<f64>,
}

impl Problem {
    /// `None` if the operator has no aggregates, or no finite slopes at x.
    pub fn aggregated_tangent(
        &self,
        (x, force): (&[f64], &[f64]),
        cx: Context,
    ) -> Result<Option<AggregatedTangent>> {
        let kernel = &self.f.kernel;
        if !(kernel.may_have_aggregates() && self.is_explicit() && !self.f.has_black_box_terms()) {
            return Ok(None);
        }
        let Some((jacobian, aggregates)) = kernel.with_aggregates(x, cx)? else { return Ok(None) };
        let jacobian = Matrix::Sparse(jacobian);
        let point = [x, &aggregates].concat();
        let mut constants =
            tangent_constants(&jacobian, &point, &[force, &vec![0.0; aggregates.len()]].concat());
        constants.extend_from_slice(self.auxiliary_cost());
        Ok(all_finite(&constants).then_some(AggregatedTangent { jacobian, constants, point }))
    }

    /// The lifted set for such a tangent, in which the aggregates are free.
    pub fn aggregated_region(&self, tangent: &AggregatedTangent) -> Result<Region> {
        let free = set::uniform_bounds(tangent.point.len() - self.dim(), f64::NEG_INFINITY, f64::INFINITY)?;
        set::product(&[self.lifted_region(), &free])
    }
}
