//! Gives a run its Jacobians: a model's in the form that it has chosen, the user's, or differences.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use equipoise_linalg::vector::{max_abs, uniform_hash};
use equipoise_linalg::{Matrix, Sparse};

use super::differences::Differences;
use crate::error::defined;
use crate::linear::{Form, Jacobian, JacobianChoice, JacobianProducts, MatrixFree};
use crate::{Context, Problem, Result};

/// Above this size a dense Jacobian by differences costs more than the paper's steps.
const LARGEST_DIFFERENCED: usize = 3000;
/// An estimate of the diagonal serves until some variable has moved by this fraction of itself.
const DIAGONAL_REUSE_DISTANCE: f64 = 0.2;

impl Problem {
    /// Whether the Jacobian is known without differences.
    pub fn has_jacobian(&self) -> bool {
        (self.f.matrix().is_some() || self.f.kernel.has_jacobian()) && !self.f.has_black_box_terms()
    }

    pub fn can_linearize(&self) -> bool {
        self.has_cheap_jacobian() || self.dim() <= LARGEST_DIFFERENCED
    }

    /// Whether it costs less than an evaluation per variable.
    pub fn has_cheap_jacobian(&self) -> bool {
        self.has_jacobian() || self.f.kernel.sparsity().is_some()
    }

    /// The form in which Newton steps take the Jacobian.
    pub fn jacobian_form(&self) -> JacobianChoice {
        self.f.kernel.structure().map_or(JacobianChoice::Explicit, |structure| structure.jacobian_form())
    }

    /// The Jacobian as an explicit matrix, if it is known and defined at x.
    pub fn known_jacobian(&self, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
        match self.operator_matrix() {
            Some(matrix) => Ok(Some(matrix.clone())),
            None if self.has_jacobian() => Ok(defined(self.f.jacobian(x, cx))?.flatten()),
            None => Ok(None),
        }
    }
}

#[derive(Default)]
pub struct Linearizer {
    differences: Differences,
    /// The last estimate of the diagonal, and the point at which it was made.
    diagonal: Option<(Arc<[f64]>, Vec<f64>)>,
    has_gmres_failed: Arc<AtomicBool>,
}

impl Linearizer {
    /// A new run begins.
    pub fn begin(&mut self) {
        self.differences.forget();
    }

    pub fn forget_diagonal(&mut self) {
        self.diagonal = None;
    }

    /// Drops the diagonal, and gives GMRES another chance.
    pub fn forget(&mut self) {
        self.forget_diagonal();
        self.has_gmres_failed.store(false, Relaxed);
    }

    /// The Jacobian at x, where the operator is `force`.
    pub fn jacobian(&mut self, problem: &Problem, x: &[f64], force: &[f64], cx: Context) -> Result<Jacobian> {
        match self.known(problem, x, force, cx)? {
            Some(known) => Ok(known),
            None => self.differences.jacobian(problem, x, force, cx).map(Jacobian::from),
        }
    }

    /// The same, unless it would take differences.
    pub fn known(
        &mut self,
        problem: &Problem,
        x: &[f64],
        force: &[f64],
        cx: Context,
    ) -> Result<Option<Jacobian>> {
        let (structure, budget) = match (problem.f.kernel.structure(), problem.jacobian_form()) {
            (None, _) | (_, JacobianChoice::Explicit) => {
                return Ok(problem.known_jacobian(x, cx)?.map(Jacobian::from));
            }
            // GMRES does not serve cones.
            (Some(structure), JacobianChoice::Iterative { budget })
                if !self.has_gmres_failed.load(Relaxed) && problem.lifted_region().cones.is_empty() =>
            {
                (structure, budget)
            }
            (Some(structure), _) => return structure.formed_jacobian(x, cx.watch).map(Some),
        };
        let products = structure.products(x)?;
        let is_near = |old: &[f64]| {
            old.iter().zip(x).all(|(old, new)| (new - old).abs() <= DIAGONAL_REUSE_DISTANCE * old.abs())
        };
        let diagonal = match &self.diagonal {
            Some((diagonal, point)) if is_near(point) => diagonal.clone(),
            _ => {
                let diagonal = estimate_diagonal(&*products, x, force, cx)?;
                self.diagonal.insert((diagonal.into(), x.to_vec())).0.clone()
            }
        };
        let matrix = Matrix::Sparse(Sparse::diagonal(diagonal.to_vec()));
        let weight = vec![1.0; x.len()];
        let has_failed = self.has_gmres_failed.clone();
        let free = MatrixFree { products, diagonal, scale: weight.clone(), weight, budget, has_failed };
        Ok(Some(Jacobian { matrix, form: Form::Products(Box::new(free)) }))
    }
}

/// A diagonal without zeros, for preconditioning. Where ∂Fᵢ/∂xᵢ is zero, its size is taken from a JVP in a
/// pseudo-random direction.
fn estimate_diagonal(
    products: &dyn JacobianProducts,
    x: &[f64],
    force: &[f64],
    cx: Context,
) -> Result<Vec<f64>> {
    let mut diagonal = products.diagonal(cx.watch)?;
    if diagonal.iter().all(|entry| entry.is_normal()) {
        return Ok(diagonal);
    }
    let size = max_abs(x).max(cx.length);
    let length = |i: usize| if x[i] == 0.0 { size } else { x[i].abs() };
    let direction: Vec<f64> = (0..x.len()).map(|i| length(i) * (2.0 * uniform_hash(i) - 1.0)).collect();
    let mut product = vec![0.0; x.len()];
    products.multiply(&direction, &mut product, false);
    for (i, entry) in diagonal.iter_mut().enumerate().filter(|(_, entry)| !entry.is_normal()) {
        let estimate = (product[i].abs() + force[i].abs()) / length(i);
        *entry = if estimate.is_normal() { estimate } else { 1.0 };
    }
    Ok(diagonal)
}
