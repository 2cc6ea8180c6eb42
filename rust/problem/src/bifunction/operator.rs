//! A user's operator F: the variational inequality, and form (5.3), ⟨F(x) + Q y + q, y − x⟩.

use std::sync::Arc;

use equipoise_linalg::{Matrix, memory};

use super::quadratic::nonzero;
use super::{Bifunction, Kernel, Section, call_matrix, call_vector};
use crate::function::{MatrixFn, VectorFn};
use crate::sparsity::Sparsity;
use crate::{Context, Result, check};

struct UserOperator {
    name: &'static str,
    function: VectorFn,
    jacobian: Option<MatrixFn>,
    sparsity: Option<Sparsity>,
    curvature: Option<Arc<Matrix>>,
}

pub fn operator(
    function: VectorFn,
    jacobian: Option<MatrixFn>,
    sparsity: Option<&Matrix>,
) -> Result<Bifunction> {
    let dim = sparsity.map(|pattern| check::square("sparsity", pattern)).transpose()?;
    memory::require::<f64>(sparsity.map_or(0, |pattern| 8 * (pattern.values().len() + pattern.rows())))?;
    let sparsity = sparsity.map(Sparsity::new);
    Ok(Bifunction::new(
        UserOperator { name: "F", function, jacobian, sparsity, curvature: None },
        dim,
        Vec::new(),
    ))
}

pub fn quadratic_operator(
    function: VectorFn,
    jacobian: Option<MatrixFn>,
    curvature: &Matrix,
    q: Vec<f64>,
) -> Result<Bifunction> {
    let n = check::square("Q", curvature)?;
    check::vector("q", &q, n)?;
    let curvature = nonzero(check::semidefinite("Q", curvature, n)?).map(Arc::new);
    Ok(Bifunction::new(UserOperator { name: "P", function, jacobian, sparsity: None, curvature }, Some(n), q))
}

impl Kernel for UserOperator {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        call_vector(self.name, &self.function, &section.point, &mut section.slope, cx)?;
        if let Some(curvature) = &self.curvature {
            curvature.add_transposed(-1.0, &section.point, &mut section.slope);
        }
        Ok(())
    }

    fn curvature(&self) -> Option<&Arc<Matrix>> {
        self.curvature.as_ref()
    }

    fn sparsity(&self) -> Option<&Sparsity> {
        self.sparsity.as_ref()
    }

    fn has_jacobian(&self) -> bool {
        self.jacobian.is_some()
    }

    fn jacobian(&self, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
        call_matrix(&self.jacobian, x, cx)
    }
}
