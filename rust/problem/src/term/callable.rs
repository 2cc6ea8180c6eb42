//! A convex term given by a user's functions.

use std::sync::Arc;

use equipoise_linalg::vector::axpy;

use super::{Access, Term};
use crate::context::ensure_defined;
use crate::function::{ScalarFn, VectorFn};
use crate::{Context, Result};

/// Writes the minimizer of ρ φ(y) + ½‖y − x‖², given x and ρ.
pub type ProxFn = Arc<dyn Fn(&[f64], f64, &mut [f64]) -> Result<()> + Send + Sync>;

struct Callable {
    value: ScalarFn,
    subgradient: VectorFn,
    prox: Option<ProxFn>,
}

pub fn callable(value: ScalarFn, subgradient: VectorFn, prox: Option<ProxFn>) -> Arc<dyn Term> {
    Arc::new(Callable { value, subgradient, prox })
}

impl Term for Callable {
    fn access(&self) -> Access {
        if self.prox.is_some() { Access::Prox } else { Access::BlackBox }
    }

    fn value(&self, x: &[f64], cx: Context) -> Result<f64> {
        cx.before_call()?;
        let value = (self.value)(x)?;
        ensure_defined("the term's value", &[value], x)?;
        Ok(value)
    }

    fn add_subgradient(&self, x: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        cx.before_call()?;
        let mut own = vec![0.0; x.len()];
        (self.subgradient)(x, &mut own)?;
        axpy(1.0, &own, out);
        ensure_defined("the term's subgradient", &own, x)
    }

    fn prox(&self, x: &mut [f64], rho: f64) -> Result<()> {
        let given = x.to_vec();
        self.prox.iter().try_for_each(|prox| prox(&given, rho, x))?;
        ensure_defined("the term's prox", x, &given)
    }
}
