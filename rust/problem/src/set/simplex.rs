//! The simplex: x ≥ 0 with a given sum.
//!
//! The projection is max(x − τ, 0), with the τ that gives the sum. Michelot's method (1986) finds it in a few passes: each
//! solves for τ as if all entries that are left stayed positive, and drops those that don't.

use equipoise_linalg::memory;

use super::{AffineExpression, Builder, Region, Shape, uniform_bounds};
use crate::{Result, check};

pub(super) struct Simplex {
    pub total: f64,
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
    fn project(&self, x: &mut [f64], kept: &mut Vec<f64>) -> Result<f64> {
        // τ = top + level. Subtracting the largest entry first avoids cancellation when x is far from the simplex.
        let top = x.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        kept.clear();
        kept.extend(x.iter().map(|value| value - top));
        let mut level = -self.total;
        let mut count = usize::MAX;
        loop {
            kept.retain(|value| *value >= level);
            if kept.len() == std::mem::replace(&mut count, kept.len()) || kept.is_empty() {
                break;
            }
            level = (kept.iter().sum::<f64>() - self.total) / count as f64;
        }
        for value in x {
            *value = (*value - top - level).max(0.0);
        }
        Ok(top + level)
    }
}
