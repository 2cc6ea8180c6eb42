//! Convex functions φ that add φ(y) − φ(x) to a bifunction.

mod callable;
mod max_affine;
mod max_quadratic;
mod norms;

use std::sync::Arc;

pub use callable::{ProxFn, callable};
pub use max_affine::max_affine;
pub use max_quadratic::max_quadratic;
pub use norms::{l1_norm, l2_norm};

use crate::set::{Builder, Region};
use crate::{Context, Result};

/// How a subproblem can deal with a term.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Access {
    /// Through [`Term::add_epigraph`].
    Epigraph,
    /// Through [`Term::add_epigraph`], or through [`Term::prox`] where there are no constraints.
    EpigraphOrProx,
    /// The same, and it acts on each variable alone, so its prox also serves on a box.
    Separable,
    /// Through [`Term::prox`].
    Prox,
    /// Through values and subgradients.
    BlackBox,
}

impl Access {
    pub fn has_epigraph(self) -> bool {
        !matches!(self, Self::Prox | Self::BlackBox)
    }
}

pub trait Term: Send + Sync {
    fn access(&self) -> Access;

    fn dim(&self) -> Option<usize> {
        None
    }

    fn value(&self, x: &[f64], cx: Context) -> Result<f64>;

    fn add_subgradient(&self, x: &[f64], out: &mut [f64], cx: Context) -> Result<()>;

    /// Adds auxiliary variables, in the units of x, whose least cost is φ(x).
    fn add_epigraph(&self, _builder: &mut Builder) {}

    /// Replaces x by the minimizer of ρ φ(y) + ½‖y − x‖².
    fn prox(&self, _x: &mut [f64], _rho: f64) -> Result<()> {
        Err(crate::Error::Input("this term has no prox".into()))
    }
}

/// The index and the value of the largest of `count` numbers.
pub fn largest(count: usize, mut value: impl FnMut(usize) -> f64) -> (usize, f64) {
    (0..count).map(|k| (k, value(k))).max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, f64::NAN))
}

/// Whether the terms' prox on a region has a closed form, with or without a diagonal curvature beside them.
pub fn has_closed_prox(terms: &[Arc<dyn Term>], region: &Region, has_curvature: bool) -> bool {
    match terms {
        [] => region.pieces.is_some(),
        [term] if region.row_count() == 0 => match term.access() {
            Access::Separable => true,
            Access::EpigraphOrProx => !has_curvature && !region.has_bounds(),
            _ => false,
        },
        _ => false,
    }
}
