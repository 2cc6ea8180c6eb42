//! Krylov subspace methods, which need only products with the matrix: GMRES, Lanczos, generalized conjugate residuals
//! and conjugate gradients.

mod gmres;

pub use self::gmres::Gmres;
use crate::Dense;
use crate::symmetric::eigen;
use crate::vector::{axpy, dot, max_abs, norm, scale, uniform_hash};

/// The Krylov subspace counts as invariant once less than this fraction of a product's norm lies outside it.
const LANCZOS_BREAKDOWN: f64 = 1e-3;
const MAX_GCR_STEPS: usize = 10;
const MAX_CG_STEPS: usize = 60;
/// Conjugate gradients stop once every entry of the preconditioned residual is below this.
const CG_TOLERANCE: f64 = 0.01;

/// Estimates the eigenvector of a symmetric matrix's least eigenvalue, by at most `steps` steps of the Lanczos method
/// with full orthogonalization.
///
/// ```text
/// vₖ₊₁ ∝ A vₖ − V Vᵀ A vₖ        the columns of V are v₁, …, vₖ
/// Vᵀ A V y = θ y                 for the least θ; the Ritz vector is V y
/// ```
///
/// Returns the Ritz vector, and θ divided by the largest magnitude of a Ritz value. `None` if Vᵀ A V is zero or not
/// finite, or if its eigenvalues can't be computed.
pub fn least_eigenvector<E>(
    n: usize,
    steps: usize,
    mut multiply: impl FnMut(&[f64], &mut [f64]) -> Result<(), E>,
) -> Result<Option<(Vec<f64>, f64)>, E> {
    let mut basis = Vec::<Vec<f64>>::new();
    // The rows of the lower triangle of Vᵀ A V.
    let mut triangle = Vec::<Vec<f64>>::new();
    let mut next: Vec<f64> = (0..n).map(|i| uniform_hash(i) - 0.4).collect();
    let mut product_norm = norm(&next);
    while basis.len() < steps && norm(&next) > LANCZOS_BREAKDOWN * product_norm {
        scale(1.0 / norm(&next), &mut next);
        basis.push(next.clone());
        multiply(&basis[basis.len() - 1], &mut next)?;
        product_norm = norm(&next);
        let row: Vec<f64> = basis.iter().map(|vector| dot(vector, &next)).collect();
        for (vector, coefficient) in basis.iter().zip(&row) {
            axpy(-coefficient, vector, &mut next);
        }
        triangle.push(row);
    }
    let count = basis.len();
    let entry = |at: usize| {
        let (i, j) = (at / count, at % count);
        triangle[i.max(j)][i.min(j)]
    };
    let projected = Dense { rows: count, cols: count, values: (0..count * count).map(entry).collect() };
    if !max_abs(&projected.values).is_normal() {
        return Ok(None);
    }
    let Some((ritz_values, eigenvectors)) = eigen(&projected) else { return Ok(None) };
    let mut ritz_vector = vec![0.0; n];
    for (vector, &coefficient) in basis.iter().zip(eigenvectors.row(0)) {
        axpy(coefficient, vector, &mut ritz_vector);
    }
    Ok(Some((ritz_vector, ritz_values[0] / max_abs(&ritz_values))))
}

/// A search direction p of [`conjugate_residuals`], scaled so that A p has unit norm.
struct GcrDirection {
    step: Vec<f64>,
    product: Vec<f64>,
}

/// Replaces x by an approximation of A⁻¹ x, by the generalized conjugate residual method (GCR) of Eisenstat, Elman and
/// Schultz. It takes only a few steps, so the preconditioner M must be close to A.
///
/// ```text
/// p = M⁻¹ r − Σ βᵢ pᵢ        such that A p is orthogonal to each earlier A pᵢ; then scaled to ‖A p‖ = 1
/// x ← x + α p,   r ← r − α A p,   α = ⟨A p, r⟩
/// ```
///
/// Stops once the relative residual is at most `accuracy`, and returns the relative residual that it reached.
pub fn conjugate_residuals(
    multiply: impl Fn(&[f64], &mut [f64]),
    mut precondition: impl FnMut(&mut [f64]),
    accuracy: f64,
    x: &mut [f64],
) -> f64 {
    let mut residual = x.to_vec();
    let rhs_norm = norm(x).max(f64::MIN_POSITIVE);
    let mut earlier = Vec::<GcrDirection>::new();
    x.fill(0.0);
    while earlier.len() < MAX_GCR_STEPS && norm(&residual) > accuracy * rhs_norm {
        let mut step = residual.clone();
        let mut product = vec![0.0; x.len()];
        precondition(&mut step);
        multiply(&step, &mut product);
        for other in &earlier {
            let beta = dot(&product, &other.product);
            axpy(-beta, &other.step, &mut step);
            axpy(-beta, &other.product, &mut product);
        }
        let length = norm(&product);
        if !length.is_normal() {
            break;
        }
        scale(1.0 / length, &mut step);
        scale(1.0 / length, &mut product);
        let alpha = dot(&product, &residual);
        axpy(alpha, &step, x);
        axpy(-alpha, &product, &mut residual);
        earlier.push(GcrDirection { step, product });
    }
    norm(&residual) / rhs_norm
}

/// Roughly solves A x = b for a positive definite A, by Hestenes and Stiefel's conjugate gradients with the Jacobi
/// preconditioner D = `diagonal`. It starts from x = 0, so `residual` is b. The tolerance is absolute, in units of x.
///
/// ```text
/// z = D⁻¹ r,   ρ = ⟨z, r⟩,   p ← z + (ρ / previous ρ) p
/// x ← x + α p,   r ← r − α A p,   α = ρ / ⟨p, A p⟩
/// ```
pub fn conjugate_gradients(
    multiply: impl Fn(&[f64], &mut [f64]),
    diagonal: &[f64],
    mut residual: Vec<f64>,
) -> Vec<f64> {
    let n = residual.len();
    let mut solution = vec![0.0; n];
    let mut direction = vec![0.0; n];
    let mut product = vec![0.0; n];
    let mut previous_rho = 1.0;
    for _ in 0..MAX_CG_STEPS {
        let preconditioned: Vec<f64> =
            residual.iter().zip(diagonal).map(|(residual, diagonal)| residual / diagonal).collect();
        if max_abs(&preconditioned) < CG_TOLERANCE {
            break;
        }
        let rho = dot(&preconditioned, &residual);
        for (p, z) in direction.iter_mut().zip(preconditioned) {
            *p = z + rho / previous_rho * *p;
        }
        multiply(&direction, &mut product);
        let alpha = rho / dot(&direction, &product);
        axpy(alpha, &direction, &mut solution);
        axpy(-alpha, &product, &mut residual);
        previous_rho = rho;
    }
    solution
}
