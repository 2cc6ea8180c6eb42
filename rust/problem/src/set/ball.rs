//! The Euclidean ball.

use equipoise_linalg::memory;
use equipoise_linalg::vector::distance;

use super::{AffineExpression, Builder, Region, Shape, bounds};
use crate::{Result, check};

struct Ball {
    center: Vec<f64>,
    radius: f64,
}

pub fn ball(center: Vec<f64>, radius: f64) -> Result<Region> {
    check::dimension("center", center.len())?;
    check::finite("center", &center)?;
    check::nonnegative("radius", &[radius])?;
    if radius == 0.0 {
        return bounds(center.clone(), center);
    }
    memory::require::<f64>(40 * center.len())?;
    let mut builder = Builder::new(center.len());
    let offsets = center.iter().enumerate().map(|(j, center)| AffineExpression::new([(j, 1.0)], -center));
    builder.norm_at_most(offsets.collect(), AffineExpression::constant(radius));
    Ok(builder.finish().with_shape(Ball { center, radius }))
}

impl Shape for Ball {
    fn radius(&self) -> Option<f64> {
        Some(self.radius)
    }

    fn project(&self, x: &mut [f64], _: &mut Vec<f64>) -> Result<f64> {
        let shrink = self.radius / distance(x, &self.center);
        if shrink < 1.0 {
            for (x, center) in x.iter_mut().zip(&self.center) {
                *x = center + shrink * (*x - center);
            }
        }
        Ok(0.0)
    }
}
