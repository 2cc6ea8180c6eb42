//! Any bifunction, given by a user's functions.

use std::sync::Arc;

use super::{Bifunction, BlackBox, Kernel, OwnProx, Section};
use crate::context::ensure_defined;
use crate::difference::Quotient;
use crate::{Context, Result, difference};

/// Writes a function of x and y: one number for a value, or a subgradient.
pub type PairFn = Arc<dyn Fn(&[f64], &[f64], &mut [f64]) -> Result<()> + Send + Sync>;
/// Writes the minimizer over K of ρ f(a, y) + ½‖y − c‖², given a, c and ρ.
pub type SubproblemFn = Arc<dyn Fn(&[f64], &[f64], f64, &mut [f64]) -> Result<()> + Send + Sync>;

struct General {
    value: PairFn,
    subgradient: Option<PairFn>,
    prox: Option<SubproblemFn>,
}

pub fn general(value: PairFn, subgradient: Option<PairFn>, prox: Option<SubproblemFn>) -> Bifunction {
    Bifunction::new(General { value, subgradient, prox }, None, Vec::new())
}

impl General {
    fn at(&self, x: &[f64], y: &[f64], cx: Context) -> Result<f64> {
        cx.before_call()?;
        let mut value = [0.0];
        (self.value)(x, y, &mut value)?;
        ensure_defined("value", &value, y)?;
        Ok(value[0])
    }

    fn differentiate(
        &self,
        x: &[f64],
        y: &[f64],
        out: &mut [f64],
        quotients: &mut Vec<Quotient>,
        cx: Context,
    ) -> Result<()> {
        let Some(subgradient) = &self.subgradient else {
            return difference::gradient(|probe| self.at(x, probe, cx), y, 0, out, quotients, cx);
        };
        cx.before_call()?;
        subgradient(x, y, out)?;
        ensure_defined("subgradient", out, y)
    }
}

impl Kernel for General {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        self.differentiate(&section.point, &section.point, &mut section.slope, &mut section.quotients, cx)
    }

    fn black_box(&self) -> Option<&dyn BlackBox> {
        Some(self)
    }

    fn has_subproblem(&self) -> bool {
        self.prox.is_some()
    }

    fn own_prox(&self) -> Option<OwnProx> {
        let prox = self.prox.clone()?;
        Some(Box::new(move |data, out, cx| {
            cx.before_call().and_then(|()| prox(data.anchor, data.center, data.rho, out)).map(|()| true)
        }))
    }
}

impl BlackBox for General {
    fn value(&self, section: &Section, y: &[f64], cx: Context) -> Result<f64> {
        self.at(&section.point, y, cx)
    }

    fn gradient(&self, section: &Section, y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        self.differentiate(&section.point, y, out, &mut Vec::new(), cx)
    }

    fn is_differenced(&self) -> bool {
        self.subgradient.is_none()
    }
}
