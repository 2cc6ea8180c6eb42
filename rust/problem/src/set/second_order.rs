//! The second-order cone ‖x[1..]‖ ≤ slope · x[0].

use equipoise_linalg::memory;
use equipoise_linalg::vector::{norm, scale};

use super::{AffineExpression, Builder, Region, Shape, uniform_bounds};
use crate::{Result, check};

struct SecondOrder {
    slope: f64,
}

pub fn second_order(n: usize, slope: f64) -> Result<Region> {
    check::nonnegative("slope", &[slope])?;
    let mut ray = uniform_bounds(n, 0.0, 0.0)?;
    if slope == 0.0 || n == 1 {
        ray.upper[0] = f64::INFINITY;
        return Ok(ray);
    }
    memory::require::<f64>(40 * n)?;
    let mut builder = Builder::new(n);
    let tail = (1..n).map(AffineExpression::variable).collect();
    builder.norm_at_most(tail, AffineExpression::new([(0, slope)], 0.0));
    Ok(builder.finish().with_shape(SecondOrder { slope }))
}

impl Shape for SecondOrder {
    fn radius(&self) -> Option<f64> {
        Some(0.0)
    }

    fn slope(&self) -> Option<f64> {
        Some(self.slope)
    }

    fn project(&self, x: &mut [f64], _: &mut Vec<f64>) -> Result<f64> {
        let length = norm(&x[1..]);
        let slope = self.slope;
        if length > slope * x[0] {
            x[0] = ((x[0] + slope * length) / (1.0 + slope * slope)).max(0.0);
            scale(if x[0] > 0.0 { slope * x[0] / length } else { 0.0 }, &mut x[1..]);
        }
        Ok(0.0)
    }
}
