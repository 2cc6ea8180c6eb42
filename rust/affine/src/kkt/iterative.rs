//! Solves by GMRES (Saad and Schultz), for a KKT matrix whose factors would cost more than many products with it.
//!
//! The preconditioner is the same matrix with only the diagonal of the operator's block: the constraint preconditioner
//! of Keller, Gould and Wathen. It holds the rows and the shift exactly, and is cheap to factor. Cones are left to
//! factors: their blocks have eigenvalues from 0 to 1e8, among which a small residual says little.
//!
//! With that preconditioner P on the right, and with weights W = diag(1 / (1 + |shift|)), GMRES solves
//!
//! ```text
//! W (T + diag(shift)) P⁻¹ W⁻¹ u = W b,    and then    x = P⁻¹ W⁻¹ u.
//! ```

use equipoise_linalg::{Factor, Gmres, Matrix, Sparse};
use equipoise_problem::linear::{Costs, Form, JacobianChoice};
use equipoise_problem::{Result, Watch};

use crate::system::System;

/// The most products in one run of GMRES. Each stores a basis vector, which all later ones are orthogonalized against.
const MAX_PRODUCTS: usize = 300;
/// A solve has failed if its relative residual is above this, or above the square root of its tolerance.
const MAX_RESIDUAL: f64 = 0.5;

#[derive(Default)]
pub(super) struct Iterative {
    /// The Krylov subspaces of earlier solves, which are recycled to precondition later ones.
    recycled: Gmres,
    recycled_transposed: Gmres,
    /// The unknowns that were pinned in those solves.
    is_pinned: Vec<bool>,
    /// The count of products that costs as much as a factorization, and the count spent since [`Self::prepare`].
    budget: usize,
    spent: usize,
}

impl Iterative {
    pub fn with_budget(budget: usize) -> Self {
        Self { budget, ..Self::default() }
    }

    /// `None` if factors are cheaper. For an explicit matrix it also returns the preconditioner.
    pub fn if_cheaper(system: &System) -> Option<(Self, Option<Matrix>)> {
        match (&system.form, &system.matrix) {
            (Form::Products(matrix_free), _) => Some((Self::with_budget(matrix_free.budget), None)),
            (Form::Explicit, Matrix::Sparse(matrix))
                if system.cones.is_empty() && (0..system.primal).all(|i| system.diagonal(i) > 0.0) =>
            {
                let JacobianChoice::Iterative { budget } = Costs::of_matrix(matrix).cheapest() else {
                    return None;
                };
                let preconditioner = constraint_preconditioner(matrix, system.primal);
                // If the fill-in comes from the constraint rows, the preconditioner has it too, and nothing is gained.
                (Costs::of_matrix(&preconditioner).cheapest() == JacobianChoice::Explicit)
                    .then(|| (Self::with_budget(budget), Some(Matrix::Sparse(preconditioner))))
            }
            _ => None,
        }
    }

    /// Takes over the Krylov subspaces of a matrix that differs little, and that has the same preconditioner.
    pub fn recycle_from(&mut self, earlier: Self) {
        self.recycled = earlier.recycled;
        self.recycled_transposed = earlier.recycled_transposed;
        self.is_pinned = earlier.is_pinned;
    }

    /// Renews the budget for a new shift. The subspaces are kept if the same unknowns are pinned.
    pub fn prepare(&mut self, shift: &[f64]) {
        if !shift.iter().map(|shift| shift.is_infinite()).eq(self.is_pinned.iter().copied()) {
            self.is_pinned = shift.iter().map(|shift| shift.is_infinite()).collect();
            self.recycled = Gmres::default();
            self.recycled_transposed = Gmres::default();
        }
        self.spent = 0;
    }

    /// Solves with T + diag(shift) in place, given the factors of the preconditioner. Returns the relative
    /// residual, or `None` if GMRES has failed. x is then as it was.
    pub fn solve(
        &mut self,
        request: GmresRequest,
        preconditioner: &mut Factor,
        x: &mut [f64],
    ) -> Result<Option<f64>> {
        let GmresRequest { system, shift, accuracy, transposed, watch } = request;
        // Without weights, equations with a large shift would dominate the residual. An infinite shift drops its equation.
        let weights: Vec<f64> = shift.iter().map(|shift| 1.0 / (1.0 + shift.abs())).collect();
        let mut precondition = |v: &mut [f64]| {
            for (v, weight) in v.iter_mut().zip(&weights) {
                *v = if *weight > 0.0 { *v / weight } else { 0.0 };
            }
            preconditioner.solve(v, transposed);
        };
        let Self { recycled, recycled_transposed, budget, spent, .. } = self;
        let gmres = if transposed { recycled_transposed } else { recycled };
        let mut step = vec![0.0; x.len()];
        loop {
            let max_products = budget.saturating_sub(*spent).min(MAX_PRODUCTS);
            let multiply = |v: &[f64], out: &mut [f64]| {
                *spent += 1;
                step.copy_from_slice(v);
                precondition(&mut step);
                system.multiply(&step, out, transposed);
                for (i, out) in out.iter_mut().enumerate() {
                    *out = if weights[i] > 0.0 { weights[i] * (*out + shift[i] * step[i]) } else { 0.0 };
                }
                watch.poll(system.work())
            };
            let was_fresh = gmres.is_fresh();
            let mut solution: Vec<f64> = x.iter().zip(&weights).map(|(x, weight)| x * weight).collect();
            let residual = gmres.solve(multiply, accuracy, max_products, &mut solution)?;
            if residual <= MAX_RESIDUAL.min(accuracy.sqrt()) {
                precondition(&mut solution);
                x.copy_from_slice(&solution);
                return Ok(Some(residual));
            }
            if was_fresh {
                return Ok(None);
            }
            // Subspaces from other matrices may have caused the failure, so the solve is repeated without them.
            *gmres = Gmres::default();
        }
    }
}

/// One solve by GMRES.
#[derive(Clone, Copy)]
pub(super) struct GmresRequest<'a> {
    pub system: &'a System,
    pub shift: &'a [f64],
    /// The relative tolerance for the residual.
    pub accuracy: f64,
    pub transposed: bool,
    pub watch: &'a Watch,
}

/// The KKT matrix without the off-diagonal entries of its leading block, which has the order `primal`.
pub(super) fn constraint_preconditioner(matrix: &Sparse, primal: usize) -> Sparse {
    let mut kept = Sparse::with_cols(matrix.cols);
    let mut row = Vec::new();
    for i in 0..matrix.rows {
        row.extend(matrix.row(i).filter(|&(j, _)| i == j || i.max(j) >= primal));
        kept.push_row(&mut row);
    }
    kept
}
