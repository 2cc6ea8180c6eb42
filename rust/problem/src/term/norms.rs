//! Weighted norms.

use std::sync::Arc;

use equipoise_linalg::vector::{axpy, clip, norm, scale};

use super::{Access, Term};
use crate::set::{AffineExpression, Builder};
use crate::{Context, Result, check};

struct L1Norm {
    weights: Vec<f64>,
}

/// Σ wᵢ |xᵢ|. A single weight serves every variable.
pub fn l1_norm(weights: Vec<f64>) -> Result<Arc<dyn Term>> {
    check::dimension("weights", weights.len())?;
    check::nonnegative("weights", &weights)?;
    Ok(Arc::new(L1Norm { weights }))
}

impl L1Norm {
    fn weights(&self) -> impl Iterator<Item = f64> {
        self.weights.iter().copied().cycle()
    }
}

impl Term for L1Norm {
    fn access(&self) -> Access {
        Access::Separable
    }

    fn dim(&self) -> Option<usize> {
        Some(self.weights.len()).filter(|len| *len > 1)
    }

    fn value(&self, x: &[f64], _: Context) -> Result<f64> {
        Ok(x.iter().zip(self.weights()).map(|(x, weight)| weight * x.abs()).sum())
    }

    fn add_subgradient(&self, x: &[f64], out: &mut [f64], _: Context) -> Result<()> {
        for ((out, x), weight) in out.iter_mut().zip(x).zip(self.weights()) {
            *out += if *x == 0.0 { 0.0 } else { weight.copysign(*x) };
        }
        Ok(())
    }

    fn add_epigraph(&self, builder: &mut Builder) {
        for (j, weight) in (0..builder.dim()).zip(self.weights()).filter(|(_, weight)| *weight > 0.0) {
            let size = builder.auxiliary(weight);
            builder.nonnegative(AffineExpression::new([(j, 1.0), (size, 1.0)], 0.0));
            builder.nonnegative(AffineExpression::new([(j, -1.0), (size, 1.0)], 0.0));
        }
    }

    fn prox(&self, x: &mut [f64], rho: f64) -> Result<()> {
        // Soft thresholding.
        for (x, weight) in x.iter_mut().zip(self.weights()) {
            *x -= clip(*x, -rho * weight, rho * weight);
        }
        Ok(())
    }
}

struct L2Norm {
    weight: f64,
}

/// w ‖x‖
pub fn l2_norm(weight: f64) -> Result<Arc<dyn Term>> {
    check::nonnegative("weight", &[weight])?;
    Ok(Arc::new(L2Norm { weight }))
}

impl Term for L2Norm {
    fn access(&self) -> Access {
        Access::EpigraphOrProx
    }

    fn value(&self, x: &[f64], _: Context) -> Result<f64> {
        Ok(self.weight * norm(x))
    }

    fn add_subgradient(&self, x: &[f64], out: &mut [f64], _: Context) -> Result<()> {
        if norm(x) > 0.0 {
            axpy(self.weight / norm(x), x, out);
        }
        Ok(())
    }

    fn add_epigraph(&self, builder: &mut Builder) {
        if self.weight > 0.0 {
            let size = builder.auxiliary(self.weight);
            let tail = (0..builder.dim()).map(AffineExpression::variable).collect();
            builder.norm_at_most(tail, AffineExpression::variable(size));
        }
    }

    fn prox(&self, x: &mut [f64], rho: f64) -> Result<()> {
        scale((1.0 - rho * self.weight / norm(x)).max(0.0), x);
        Ok(())
    }
}
