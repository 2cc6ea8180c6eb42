//! Form (5.6), ⟨P x + Q y + q, y − x⟩, and the affine variational inequality.

use std::sync::Arc;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::max_abs;

use super::{Bifunction, FiniteGame, Kernel, Linear, Section};
use crate::{Context, Result, check};

struct QuadraticKernel {
    linear: Linear,
    curvature: Option<Arc<Matrix>>,
}

/// ⟨M x + q, y − x⟩
pub fn affine(m: Matrix, q: Vec<f64>) -> Result<Bifunction> {
    check::vector("q", &q, check::square("M", &m)?)?;
    with_operator(m, None, q)
}

pub fn quadratic(p: Matrix, curvature: &Matrix, q: Vec<f64>) -> Result<Bifunction> {
    let n = check::square("P", &p)?;
    check::vector("q", &q, n)?;
    match nonzero(check::semidefinite("Q", curvature, n)?) {
        Some(curvature) => with_operator(p.plus(1.0, &curvature)?, Some(curvature), q),
        None => with_operator(p, None, q),
    }
}

pub(super) fn nonzero(matrix: Matrix) -> Option<Matrix> {
    (max_abs(matrix.values()) > 0.0).then_some(matrix)
}

/// ⟨F(x), y − x⟩ + (y − x)ᵀQ(y − x) for F(x) = operator · x + q.
pub fn with_operator(operator: Matrix, curvature: Option<Matrix>, q: Vec<f64>) -> Result<Bifunction> {
    let n = operator.rows();
    let coupling = curvature.as_ref().map(|q| operator.plus(-2.0, q)).transpose()?;
    let kernel = QuadraticKernel {
        linear: Linear { operator, coupling, game: None },
        curvature: curvature.map(Arc::new),
    };
    Ok(Bifunction::new(kernel, Some(n), q))
}

pub(super) fn finite_game(operator: Matrix, game: FiniteGame) -> Bifunction {
    let n = operator.rows();
    let linear = Linear { operator, coupling: None, game: Some(game) };
    Bifunction::new(QuadraticKernel { linear, curvature: None }, Some(n), vec![0.0; n])
}

impl Kernel for QuadraticKernel {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        cx.count();
        let coupling = self.linear.coupling();
        coupling.mul(&section.point, &mut section.slope);
        cx.watch.poll(coupling.values().len())
    }

    fn curvature(&self) -> Option<&Arc<Matrix>> {
        self.curvature.as_ref()
    }

    fn is_plain_operator(&self) -> bool {
        self.curvature.is_none() && self.linear.game.is_none()
    }

    fn linear(&self) -> Option<&Linear> {
        Some(&self.linear)
    }
}
