//! The price of Newton-type stages on cones and epigraphs, counted in the paper's steps.
//!
//! Those stages factor a lifted matrix many times, with no GMRES to fall back on. The paper's steps pay nothing for a
//! curved set or a term that has a closed form.

use equipoise_linalg::Matrix;
use equipoise_problem::Result;
use equipoise_problem::error::defined;
use equipoise_problem::linear::{Costs, Form};

use crate::run::Run;

/// The factorizations of a typical interior run.
const FACTORIZATIONS: usize = 20;
pub(super) const PRODUCTS_PER_STEP: usize = 2;
/// The estimate is far too high for a matrix whose graph is a star or a tree, so it counts only up to this.
const HIGHEST_PRICE: usize = 1000;
/// However sparse the operator is, each cone adds a dense block to the matrix.
const LOWEST_PRICE_OF_CONES: usize = 400;

/// From the operator's Jacobian alone, since even analysing the lifted matrix can take longer than the steps. Zero for a
/// polyhedron without terms.
pub(crate) fn lifted_price(run: &mut Run) -> Result<usize> {
    let problem = run.problem;
    if problem.has_multipliers() || !problem.region.is_large() {
        return Ok(0);
    }
    let of_matrix = |matrix: &Matrix| match matrix {
        Matrix::Dense(dense) => Costs::of_dense(dense.rows).products_per_factorization(),
        Matrix::Sparse(sparse) => Costs::of_matrix(sparse).products_per_factorization(),
    };
    let products = match problem.operator_matrix() {
        Some(matrix) => of_matrix(matrix),
        None if defined(run.find_force())?.is_none() => 0,
        None => match defined(run.known_jacobian())?.flatten() {
            None => 0,
            Some(jacobian) => match &jacobian.form {
                Form::Products(matrix_free) => matrix_free.budget,
                _ => of_matrix(&jacobian.matrix),
            },
        },
    };
    let lowest = if problem.lifted_region().cones.is_empty() { 0 } else { LOWEST_PRICE_OF_CONES };
    Ok((products.saturating_mul(FACTORIZATIONS) / PRODUCTS_PER_STEP).clamp(lowest, HIGHEST_PRICE))
}
