//! The simplex: x ≥ 0 with a given sum.
//!
//! The projection is max(x − τ, 0), where sorting finds the τ that gives the sum (Held, Wolfe and Crowder, 1974).

use equipoise_linalg::memory;

use super::{AffineExpression, Builder, Region, Shape, uniform_bounds};
use crate::{Result, check};

struct Simplex {
    total: f64,
}

pub fn simplex(n: usize, total: f64) -> Result<Region> {
    check::nonnegative("total", &[total])?;
    check::dimension("n", n)?;
    memory::require::<f64>(16 * n)?;
    let orthant = uniform_bounds(n, 0.0, f64::INFINITY)?;
    let mut builder = Builder::new(n);
    builder.include(&orthant, 0);
    builder.zero(AffineExpression::new((0..n).map(|j| (j, -1.0)), total));
    Ok(builder.finish().with_shape(Simplex { total }))
}

impl Shape for Simplex {
    fn project(&self, x: &mut [f64], sorted: &mut Vec<f64>) -> Result<f64> {
        // τ = top + level. Subtracting the largest entry first avoids cancellation when x is far from the simplex.
        let top = x.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        sorted.clear();
        sorted.reserve(x.len());
        sorted.extend(x.iter().map(|value| value - top).filter(|value| *value >= -self.total));
        sorted.sort_unstable_by(|a, b| b.total_cmp(a));
        let mut sum = -self.total;
        let mut level = f64::NEG_INFINITY;
        for (count, &value) in sorted.iter().enumerate() {
            if value <= level {
                break;
            }
            sum += value;
            level = sum / (count + 1) as f64;
        }
        for value in x {
            *value = (*value - top - level).max(0.0);
        }
        Ok(top + level)
    }
}
