//! Convex minimization: f(x, y) = fun(y) − fun(x).

use equipoise_linalg::Matrix;

use super::{Bifunction, BlackBox, Kernel, Section, call_matrix, call_scalar, call_vector};
use crate::difference::Quotient;
use crate::function::{MatrixFn, ScalarFn, VectorFn};
use crate::{Context, Result, difference};

struct Minimization {
    fun: ScalarFn,
    grad: Option<VectorFn>,
    hessian: Option<MatrixFn>,
}

pub fn minimization(fun: ScalarFn, grad: Option<VectorFn>, hessian: Option<MatrixFn>) -> Bifunction {
    Bifunction::new(Minimization { fun, grad, hessian }, None, Vec::new())
}

impl Minimization {
    fn differentiate(
        &self,
        y: &[f64],
        out: &mut [f64],
        quotients: &mut Vec<Quotient>,
        cx: Context,
    ) -> Result<()> {
        match &self.grad {
            Some(grad) => call_vector("grad", grad, y, out, cx),
            None => difference::gradient(
                |probe| call_scalar("fun", &self.fun, probe, cx),
                y,
                0,
                out,
                quotients,
                cx,
            ),
        }
    }
}

impl Kernel for Minimization {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        self.differentiate(&section.point, &mut section.slope, &mut section.quotients, cx)
    }

    fn black_box(&self) -> Option<&dyn BlackBox> {
        Some(self)
    }

    fn has_jacobian(&self) -> bool {
        self.hessian.is_some()
    }

    fn jacobian(&self, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
        call_matrix(&self.hessian, x, cx)
    }
}

impl BlackBox for Minimization {
    fn value(&self, section: &Section, y: &[f64], cx: Context) -> Result<f64> {
        let fun = |x| call_scalar("fun", &self.fun, x, cx);
        Ok(fun(y)? - section.loss_or(0, || fun(&section.point))?)
    }

    fn gradient(&self, _: &Section, y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        self.differentiate(y, out, &mut Vec::new(), cx)
    }

    fn require_loss(&self, section: &Section, _: usize, cx: Context) -> Result<()> {
        section.loss_or(0, || call_scalar("fun", &self.fun, &section.point, cx)).map(drop)
    }

    fn is_differenced(&self) -> bool {
        self.grad.is_none()
    }
}
