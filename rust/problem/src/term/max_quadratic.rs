//! The largest of the convex quadratics ½ xᵀC[k]x + d[k]ᵀx + e[k].

use std::sync::Arc;

use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{axpy, dot, max_abs, norm};
use equipoise_linalg::{Dense, Matrix};

use super::{Access, Term, largest};
use crate::error::require;
use crate::set::{AffineExpression, Builder};
use crate::{Context, Error, Result, check};

struct MaxQuadratic {
    /// For each piece, rows whose outer products sum to C[k].
    roots: Vec<Vec<Vec<f64>>>,
    d: Dense,
    e: Vec<f64>,
}

pub fn max_quadratic(c: &[Matrix], d: Dense, e: Vec<f64>) -> Result<Arc<dyn Term>> {
    require!(!c.is_empty(), "C must hold at least one matrix");
    let n = check::square("C", &c[0])?;
    require!(
        d.rows == c.len() && d.cols == n,
        "d must have shape ({}, {n}), not ({}, {})",
        c.len(),
        d.rows,
        d.cols
    );
    check::finite("d", &d.values)?;
    check::vector("e", &e, c.len())?;
    let root = |c: &Matrix| {
        let found = eigen(&check::semidefinite("C", c, n)?.to_dense()?);
        let (values, axes) = found.ok_or_else(|| Error::Input("C has no eigendecomposition".into()))?;
        let kept = (0..n).filter(|&i| values[i] > 4.0 * f64::EPSILON * max_abs(&values));
        Ok(kept.map(|i| axes.row(i).iter().map(|entry| entry * values[i].sqrt()).collect()).collect())
    };
    Ok(Arc::new(MaxQuadratic { roots: c.iter().map(root).collect::<Result<_>>()?, d, e }))
}

impl MaxQuadratic {
    /// The index and the value of the largest piece at x.
    fn active_piece(&self, x: &[f64]) -> (usize, f64) {
        largest(self.e.len(), |k| {
            self.roots[k].iter().map(|row| 0.5 * dot(row, x).powi(2)).sum::<f64>()
                + dot(self.d.row(k), x)
                + self.e[k]
        })
    }
}

impl Term for MaxQuadratic {
    fn access(&self) -> Access {
        Access::Epigraph
    }

    fn dim(&self) -> Option<usize> {
        Some(self.d.cols)
    }

    fn value(&self, x: &[f64], _: Context) -> Result<f64> {
        Ok(self.active_piece(x).1)
    }

    fn add_subgradient(&self, x: &[f64], out: &mut [f64], _: Context) -> Result<()> {
        let k = self.active_piece(x).0;
        axpy(1.0, self.d.row(k), out);
        for row in &self.roots[k] {
            axpy(dot(row, x), row, out);
        }
        Ok(())
    }

    fn add_epigraph(&self, builder: &mut Builder) {
        let count = self.e.len();
        let largest_constant = largest(self.e.len(), |k| self.e[k]).1;
        let median = |mut values: Vec<f64>| {
            values.retain(|value| value.is_normal());
            values.sort_by(f64::total_cmp);
            values.get(values.len() / 2).copied().unwrap_or(1.0)
        };
        // A typical distance and slope put every row of the cones in the units of x.
        let curvature = |k: usize| self.roots[k].last().map_or(0.0, |row| dot(row, row));
        let distance = |k: usize| {
            (norm(self.d.row(k)) / curvature(k)).max(((largest_constant - self.e[k]) / curvature(k)).sqrt())
        };
        let length = median((0..count).map(distance).collect());
        let slope = median((0..count).map(|k| norm(self.d.row(k)).max(curvature(k) * length)).collect());
        let height = builder.auxiliary(slope);
        for k in 0..count {
            let slack = |shift: f64| {
                let entries =
                    self.d.row(k).iter().map(|value| -value / slope).enumerate().chain([(height, 1.0)]);
                AffineExpression::new(entries, (largest_constant - self.e[k]) / slope + shift)
            };
            if self.roots[k].is_empty() {
                builder.nonnegative(slack(0.0));
                continue;
            }
            // ‖R x‖² ≤ 2 slope · slack is the cone ‖(√(length/slope) R x, slack − length/2)‖ ≤ slack + length/2.
            let stretch = (length / slope).sqrt();
            let rows = self.roots[k]
                .iter()
                .map(|row| AffineExpression::new(row.iter().map(|v| v * stretch).enumerate(), 0.0));
            builder.norm_at_most(rows.chain([slack(-0.5 * length)]).collect(), slack(0.5 * length));
        }
    }
}
