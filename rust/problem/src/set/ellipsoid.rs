//! The ellipsoid (x − center)ᵀ S (x − center) ≤ 1.
//!
//! In the principal axes, with eigenvalues sᵢ, the projection of v is vᵢ / (1 + λ sᵢ). The multiplier λ solves the
//! secular equation 1 / √size(λ) = 1, where size(λ) = Σ sᵢ vᵢ² / (1 + λ sᵢ)², as for a trust region (Moré and
//! Sorensen, 1983).

use equipoise_linalg::symmetric::{cholesky, eigen};
use equipoise_linalg::vector::power_of_two;
use equipoise_linalg::{Dense, Matrix, memory};

use super::{AffineExpression, Builder, Region, Shape};
use crate::{Error, Result, check};

/// Eigenvalues are only known relative to the largest, so one below this share of it spoils the closed form.
const LEAST_CURVATURE: f64 = 1e-6;

struct Ellipsoid {
    center: Vec<f64>,
    curvatures: Vec<f64>,
    /// The principal axes as rows; the coordinate axes if absent.
    axes: Option<Dense>,
}

pub fn ellipsoid(shape: &Matrix, center: Vec<f64>) -> Result<Region> {
    let n = check::square("S", shape)?;
    check::vector("center", &center, n)?;
    let shape = check::symmetric("S", shape, n)?;
    memory::require::<f64>(40 * n)?;
    let indefinite = || Error::Input("S must be positive definite".into());
    let mut builder = Builder::new(n);
    // The cone is stated in the units of x, as that of a ball is, so that its auxiliary variables have those too.
    let largest = (0..n).map(|j| shape.get(j, j)).fold(f64::MIN_POSITIVE, f64::max);
    let unit = power_of_two(largest.sqrt().recip());
    let radius = AffineExpression::constant(unit);
    let offset = |mut entries: Vec<(usize, f64)>| {
        entries.iter_mut().for_each(|(_, value)| *value *= unit);
        let constant = -entries.iter().map(|&(j, value)| value * center[j]).sum::<f64>();
        AffineExpression { entries, constant }
    };
    if let Some(curvatures) = shape.as_diagonal() {
        if curvatures.iter().any(|value| *value <= 0.0) {
            return Err(indefinite());
        }
        builder.norm_at_most((0..n).map(|j| offset(vec![(j, curvatures[j].sqrt())])).collect(), radius);
        return Ok(builder.finish().with_shape(Ellipsoid { center, curvatures, axes: None }));
    }
    memory::require::<f64>(8 * n * n)?;
    let root = cholesky(shape.to_dense()?).ok_or_else(indefinite)?;
    builder
        .norm_at_most((0..n).map(|k| offset((k..n).map(|j| (j, root[(j, k)])).collect())).collect(), radius);
    Ok(match eigen(&shape.to_dense()?) {
        Some((curvatures, axes)) if curvatures[0] > LEAST_CURVATURE * curvatures[n - 1] => {
            builder.finish().with_shape(Ellipsoid { center, curvatures, axes: Some(axes) })
        }
        _ => builder.finish(),
    })
}

impl Shape for Ellipsoid {
    fn project(&self, x: &mut [f64], scratch: &mut Vec<f64>) -> Result<f64> {
        scratch.clear();
        scratch.extend(x.iter().zip(&self.center).map(|(x, center)| x - center));
        scratch.extend_from_within(..);
        let (offset, coordinates) = scratch.split_at_mut(x.len());
        if let Some(axes) = &self.axes {
            axes.mul(offset, coordinates);
        }
        // The equation is concave in λ, so Newton's method rises monotonically to the root. `decline` is −size′ / 2.
        let mut multiplier = 0.0;
        for _ in 0..100 {
            let mut size = 0.0;
            let mut decline = 0.0;
            for (value, curvature) in coordinates.iter().zip(&self.curvatures) {
                let shrink = 1.0 / (1.0 + multiplier * curvature);
                let part = curvature * (value * shrink).powi(2);
                size += part;
                decline += part * curvature * shrink;
            }
            if size <= 1.0 + 4.0 * f64::EPSILON {
                break;
            }
            multiplier += (f64::sqrt(size) - 1.0) * size / decline;
        }
        if multiplier != 0.0 {
            for (value, curvature) in coordinates.iter_mut().zip(&self.curvatures) {
                *value /= 1.0 + multiplier * curvature;
            }
            x.copy_from_slice(&self.center);
            match &self.axes {
                Some(axes) => axes.add_transposed(1.0, coordinates, x),
                None => equipoise_linalg::vector::axpy(1.0, coordinates, x),
            }
        }
        Ok(0.0)
    }
}
