//! Bifunctions. Each kind is a [`Kernel`]; a [`Bifunction`] adds the constant q and the convex terms.

mod force_set;
mod general;
mod kernel;
mod minimization;
mod nash;
mod operator;
mod quadratic;
mod quadratic_game;
mod saddle;
mod set_valued;

use std::sync::Arc;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{axpy, dot_step};
pub use force_set::{ForceSet, Image};
pub use general::{PairFn, SubproblemFn, general};
pub use kernel::{
    BlackBox, FiniteGame, Kernel, Linear, Objection, OwnProx, ProxData, Section, StationaryPoint, Structure,
};
pub use minimization::minimization;
pub use nash::nash_game;
pub use operator::{operator, quadratic_operator};
pub use quadratic::{affine, quadratic, with_operator};
pub use quadratic_game::{bimatrix_game, matrix_game, quadratic_game};
pub use saddle::saddle_point;
pub use set_valued::{ImageFn, fixed_point, set_valued};

use crate::error::require;
use crate::function::{MatrixFn, ScalarFn, VectorFn};
use crate::term::{Access, Term};
use crate::{Context, Result, check};

#[derive(Clone)]
pub struct Bifunction {
    pub kernel: Arc<dyn Kernel>,
    dim: Option<usize>,
    /// Added to the operator. It is empty for the kinds that have no q.
    pub q: Vec<f64>,
    pub terms: Vec<Arc<dyn Term>>,
}

impl Bifunction {
    pub fn new(kernel: impl Kernel + 'static, dim: Option<usize>, q: Vec<f64>) -> Self {
        Self { kernel: Arc::new(kernel), dim, q, terms: Vec::new() }
    }

    /// The number of variables, if the bifunction fixes it.
    pub fn dim(&self) -> Option<usize> {
        self.dim
    }

    pub fn plus(&self, term: Arc<dyn Term>) -> Result<Self> {
        if let (Some(own), Some(other)) = (self.dim, term.dim()) {
            require!(own == other, "term has {other} variables, but f has {own}");
        }
        let mut sum = Self { dim: self.dim.or(term.dim()), ..self.clone() };
        sum.terms.push(term);
        Ok(sum)
    }

    /// The M of an affine operator M x + q, terms aside.
    pub fn matrix(&self) -> Option<&Matrix> {
        self.kernel.linear().map(|linear| &linear.operator)
    }

    /// P − Q in (5.6), terms aside.
    pub fn coupling(&self) -> Option<&Matrix> {
        self.kernel.linear().map(Linear::coupling)
    }

    fn curvature(&self) -> Option<&Matrix> {
        self.kernel.curvature().map(|curvature| &**curvature)
    }

    /// Whether evaluating it calls a user's function.
    pub fn has_callables(&self) -> bool {
        !self.kernel.is_native() || self.terms.iter().any(|term| !term.access().has_epigraph())
    }

    /// Whether its gradients come from finite differences.
    pub fn is_differenced(&self) -> bool {
        self.kernel.black_box().is_some_and(BlackBox::is_differenced)
    }

    /// Whether a user's subgradient is involved, which need not be a gradient.
    pub fn may_have_kinks(&self) -> bool {
        self.kernel.black_box().is_some_and(|black_box| !black_box.is_smooth()) || self.has_black_box_terms()
    }

    /// f(x, y)
    pub fn evaluate(&self, x: &[f64], y: &[f64], cx: Context) -> Result<f64> {
        // A black box's value needs no gradient, which may be costly or undefined at x.
        let section = self.checked_section(x, y, self.kernel.black_box().is_none(), cx)?;
        self.value(&section, y, cx)
    }

    /// A subgradient of f(x, ·) at y.
    pub fn subgradient(&self, x: &[f64], y: &[f64], cx: Context) -> Result<Vec<f64>> {
        let section = self.checked_section(x, y, self.kernel.black_box().is_none(), cx)?;
        let mut out = vec![0.0; y.len()];
        self.kernel_gradient(&section, y, &mut out, cx)?;
        self.add_term_subgradients(y, &mut out, cx)?;
        Ok(out)
    }

    fn checked_section(&self, x: &[f64], y: &[f64], anchored: bool, cx: Context) -> Result<Section> {
        check::dimension("x", x.len())?;
        check::vector("x", x, self.dim.unwrap_or(x.len()))?;
        check::vector("y", y, x.len())?;
        let mut section = Section::at(x);
        if anchored {
            self.anchor(&mut section, cx)?;
        }
        Ok(section)
    }

    /// Evaluates the kernel at the anchor a = `section.point`, so that `section` stands for f(a, ·).
    #[inline]
    pub fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        section.losses.get_mut().clear();
        section.quotients.clear();
        self.kernel.anchor(section, cx)?;
        axpy(1.0, &self.q, &mut section.slope);
        Ok(())
    }

    /// The operator F(a), a subgradient of the kernel's section at its anchor.
    pub fn force(&self, section: &Section, out: &mut [f64]) {
        self.quadratic_gradient(section, &section.point, out);
    }

    /// The operator that Newton steps act on: F(a) and the subgradients of the black-box terms.
    pub fn operator(&self, section: &Section, out: &mut [f64], cx: Context) -> Result<()> {
        self.force(section, out);
        self.add_black_box_subgradients(&section.point, out, cx)
    }

    /// The same at x, with `section` as scratch space.
    pub fn operator_at(&self, x: &[f64], section: &mut Section, out: &mut [f64], cx: Context) -> Result<()> {
        section.point.copy_from_slice(x);
        self.anchor(section, cx)?;
        self.operator(section, out, cx)
    }

    pub fn has_black_box_terms(&self) -> bool {
        self.terms.iter().any(|term| term.access() == Access::BlackBox)
    }

    pub fn add_black_box_subgradients(&self, y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        let mut terms = self.terms.iter().filter(|term| term.access() == Access::BlackBox);
        terms.try_for_each(|term| term.add_subgradient(y, out, cx))
    }

    fn quadratic_gradient(&self, section: &Section, y: &[f64], out: &mut [f64]) {
        match self.curvature() {
            Some(curvature) => {
                curvature.mul(y, out);
                for (out, linear) in out.iter_mut().zip(&section.slope) {
                    *out = 2.0 * *out + linear;
                }
            }
            None => out.copy_from_slice(&section.slope),
        }
    }

    pub fn is_quadratic(&self, section: &Section) -> bool {
        section.values.is_none() && self.kernel.black_box().is_none()
    }

    /// Whether f(a, ·) is linear but for the terms.
    pub(crate) fn has_linear_kernel(&self) -> bool {
        self.curvature().is_none() && self.kernel.black_box().is_none()
    }

    /// f(a, y) without the terms.
    pub fn kernel_value(&self, section: &Section, y: &[f64], cx: Context) -> Result<f64> {
        let a = &section.point;
        if let Some(values) = &section.values {
            return Ok(dot_step(&values.support_point(a, y, cx.watch)?, a, y));
        }
        if let Some(black_box) = self.kernel.black_box() {
            return black_box.value(section, y, cx);
        }
        let quadratic_part = |i: usize| self.curvature().map_or(0.0, |q| q.row_dot(i, y) + q.row_dot(i, a));
        Ok((0..a.len()).map(|i| (section.slope[i] + quadratic_part(i)) * (y[i] - a[i])).sum())
    }

    pub fn kernel_gradient(&self, section: &Section, y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        match (&section.values, self.kernel.black_box()) {
            (Some(values), _) => out.copy_from_slice(&values.support_point(&section.point, y, cx.watch)?),
            (None, Some(black_box)) => black_box.gradient(section, y, out, cx)?,
            (None, None) => self.quadratic_gradient(section, y, out),
        }
        Ok(())
    }

    pub fn value(&self, section: &Section, y: &[f64], cx: Context) -> Result<f64> {
        Ok(self.kernel_value(section, y, cx)? + self.terms_value(&section.point, y, cx)?)
    }

    /// Σ φ(y) − φ(x)
    pub fn terms_value(&self, x: &[f64], y: &[f64], cx: Context) -> Result<f64> {
        self.terms.iter().map(|term| Ok(term.value(y, cx)? - term.value(x, cx)?)).sum()
    }

    pub fn add_term_subgradients(&self, y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        self.terms.iter().try_for_each(|term| term.add_subgradient(y, out, cx))
    }

    /// The Jacobian of F from the user's function, if there is one.
    pub fn jacobian(&self, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
        let Some(matrix) = self.kernel.jacobian(x, cx)? else { return Ok(None) };
        let n = x.len();
        let shape = (matrix.rows(), matrix.cols());
        require!(
            shape == (n, n),
            "jacobian or hessian must return a matrix of shape ({n}, {n}), not {shape:?}"
        );
        crate::context::ensure_defined("jacobian", matrix.values(), x)?;
        Ok(Some(match self.curvature() {
            Some(curvature) => matrix.plus(1.0, curvature)?,
            None => matrix,
        }))
    }
}

fn call_matrix(function: &Option<MatrixFn>, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
    cx.watch.check_now()?;
    function.as_ref().map(|function| function(x)).transpose()
}

/// Calls a user's scalar function, which must be finite at x.
fn call_scalar(name: &'static str, function: &ScalarFn, x: &[f64], cx: Context) -> Result<f64> {
    cx.before_call()?;
    let value = function(x)?;
    crate::context::ensure_defined(name, &[value], x)?;
    Ok(value)
}

/// Calls a user's vector function, which must be finite at x.
fn call_vector(
    name: &'static str,
    function: &VectorFn,
    x: &[f64],
    out: &mut [f64],
    cx: Context,
) -> Result<()> {
    cx.before_call()?;
    function(x, out)?;
    crate::context::ensure_defined(name, out, x)
}
