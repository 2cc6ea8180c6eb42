//! The largest entry of A x + b.

use std::sync::Arc;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::norm;

use super::{Access, Term, largest};
use crate::error::require;
use crate::set::{AffineExpression, Builder};
use crate::{Context, Result, check};

struct MaxAffine {
    a: Matrix,
    b: Vec<f64>,
}

pub fn max_affine(a: Matrix, b: Vec<f64>) -> Result<Arc<dyn Term>> {
    require!(a.rows() > 0 && a.cols() > 0, "A must not be empty");
    check::finite("A", a.values())?;
    check::vector("b", &b, a.rows())?;
    Ok(Arc::new(MaxAffine { a, b }))
}

impl MaxAffine {
    /// The index and the value of the largest piece at x.
    fn active_piece(&self, x: &[f64]) -> (usize, f64) {
        largest(self.b.len(), |i| self.a.row_dot(i, x) + self.b[i])
    }
}

impl Term for MaxAffine {
    fn access(&self) -> Access {
        Access::Epigraph
    }

    fn dim(&self) -> Option<usize> {
        Some(self.a.cols())
    }

    fn value(&self, x: &[f64], _: Context) -> Result<f64> {
        Ok(self.active_piece(x).1)
    }

    fn add_subgradient(&self, x: &[f64], out: &mut [f64], _: Context) -> Result<()> {
        self.a.add_row(1.0, self.active_piece(x).0, out);
        Ok(())
    }

    fn add_epigraph(&self, builder: &mut Builder) {
        let Self { a, b } = self;
        let steepest = largest(a.rows(), |i| norm(a.row_values(i))).1;
        if steepest > 0.0 {
            // height ≥ (A x + b − largest_constant) / steepest, which is in the units of x.
            let height = builder.auxiliary(steepest);
            let largest_constant = largest(b.len(), |i| b[i]).1;
            for (i, b) in b.iter().enumerate() {
                let mut entries = Vec::new();
                a.for_row(i, |j, value| entries.push((j, -value / steepest)));
                entries.push((height, 1.0));
                builder
                    .nonnegative(AffineExpression { entries, constant: (largest_constant - b) / steepest });
            }
        }
    }
}
