//! Saad and Schultz's GMRES, without restarts, for a sequence of systems with similar matrices.
//!
//! The Krylov basis of each solve is recycled as a deflation preconditioner for the later ones. With the right
//! preconditioner M, which starts as the identity, a solve is:
//!
//! ```text
//! A M Vₖ = Vₖ₊₁ H̄                          Arnoldi's process, by modified Gram-Schmidt
//! x = M Vₖ y,  y = argmin ‖ ‖b‖ e₁ − H̄ y ‖     by Givens rotations
//! M ← M (I + Vₖ (H⁻¹ − I) Vₖᵀ)             H is H̄ without its last row
//! ```

use crate::Lu;
use crate::vector::{axpy, dot, max_abs, norm, scale, simd};

/// The most basis vectors in the preconditioner. Each adds a dot product and an `axpy` to every later iteration.
const MAX_RECYCLED_VECTORS: usize = 120;
/// H counts as nearly singular, and its basis is not recycled, if H⁻¹ (1, …, 1) has a larger entry than this.
const MAX_INVERSE_GROWTH: f64 = 1e6;

/// One factor I + V (H⁻¹ − I) Vᵀ of the preconditioner. It inverts the projected matrix H on the span of V, and is the
/// identity on the orthogonal complement.
struct Deflation {
    basis: Vec<Vec<f64>>,
    hessenberg: Lu,
}

struct GivensRotation {
    cos: f64,
    sin: f64,
}

#[derive(Default)]
pub struct Gmres {
    /// The factors of M, from left to right.
    deflations: Vec<Deflation>,
}

impl Deflation {
    /// `columns` are those of H̄, without their trailing zeros. `None` if H is nearly singular.
    fn new(basis: Vec<Vec<f64>>, columns: &[Vec<f64>]) -> Option<Self> {
        let k = basis.len();
        let mut hessenberg = Lu::default();
        for (at, entry) in hessenberg.matrix(k).ok()?.iter_mut().enumerate() {
            *entry = columns[at % k].get(at / k).copied().unwrap_or(0.0);
        }
        if !hessenberg.factor(&|_| true) {
            return None;
        }
        let mut probe = vec![1.0; k];
        hessenberg.solve(&mut probe);
        (max_abs(&probe) <= MAX_INVERSE_GROWTH).then_some(Self { basis, hessenberg })
    }

    fn apply(&mut self, x: &mut [f64]) {
        simd(
            #[inline(always)]
            || {
                let mut coefficients = vec![0.0; self.basis.len()];
                for (coefficient, vector) in coefficients.iter_mut().zip(&self.basis) {
                    *coefficient = dot(vector, x);
                }
                let mut images = coefficients.clone();
                self.hessenberg.solve(&mut images);
                for ((vector, image), coefficient) in self.basis.iter().zip(images).zip(coefficients) {
                    axpy(image - coefficient, vector, x);
                }
            },
        );
    }
}

impl Gmres {
    /// Whether nothing has been recycled yet, so that the preconditioner is the identity.
    pub fn is_fresh(&self) -> bool {
        self.deflations.is_empty()
    }

    fn precondition(&mut self, x: &mut [f64]) {
        for deflation in self.deflations.iter_mut().rev() {
            deflation.apply(x);
        }
    }

    /// Replaces x by an approximation of A⁻¹ x. Stops once the relative residual is at most `accuracy`, or after
    /// `max_products` products. Returns the relative residual that it reached.
    pub fn solve<E>(
        &mut self,
        mut multiply: impl FnMut(&[f64], &mut [f64]) -> Result<(), E>,
        accuracy: f64,
        max_products: usize,
        x: &mut [f64],
    ) -> Result<f64, E> {
        let rhs_norm = norm(x);
        let mut basis = Vec::<Vec<f64>>::new();
        let mut hessenberg = Vec::new();
        // The QR factorization of H̄: the columns of R, the rotations that make up Q, and Qᵀ ‖b‖ e₁. The last entry of
        // that is kept apart in `residual`, since its magnitude is the norm of the residual.
        let mut triangle = Vec::<Vec<f64>>::new();
        let mut rotations = Vec::<GivensRotation>::new();
        let mut rotated_rhs = Vec::new();
        let mut next = x.to_vec();
        let mut next_norm = rhs_norm;
        let mut residual = rhs_norm;
        while basis.len() < max_products && residual.abs() > accuracy * rhs_norm {
            // An Arnoldi step, with x as scratch space.
            scale(1.0 / next_norm, &mut next);
            basis.push(next.clone());
            x.copy_from_slice(&next);
            self.precondition(x);
            multiply(x, &mut next)?;
            let mut column = vec![0.0; basis.len()];
            simd(
                #[inline(always)]
                || {
                    for (coefficient, vector) in column.iter_mut().zip(&basis) {
                        *coefficient = dot(vector, &next);
                        axpy(-*coefficient, vector, &mut next);
                    }
                },
            );
            next_norm = norm(&next);
            hessenberg.push([&column[..], &[next_norm]].concat());
            // Apply the earlier rotations to the new column, and eliminate its subdiagonal entry by one more.
            for (k, GivensRotation { cos, sin }) in rotations.iter().enumerate() {
                [column[k], column[k + 1]] =
                    [cos * column[k] + sin * column[k + 1], cos * column[k + 1] - sin * column[k]];
            }
            let last = &mut column[rotations.len()];
            let pivot = last.hypot(next_norm);
            if !pivot.is_normal() {
                break;
            }
            let cos = *last / pivot;
            let sin = next_norm / pivot;
            *last = pivot;
            rotations.push(GivensRotation { cos, sin });
            triangle.push(column);
            rotated_rhs.push(cos * residual);
            residual *= -sin;
        }
        // Back substitution with R gives y, and x = M V y.
        x.fill(0.0);
        for (k, column) in triangle.iter().enumerate().rev() {
            let y = rotated_rhs[k] / column[k];
            axpy(-y, &column[..k], &mut rotated_rhs[..k]);
            axpy(y, &basis[k], x);
        }
        self.precondition(x);
        let recycled: usize = self.deflations.iter().map(|deflation| deflation.basis.len()).sum();
        if !basis.is_empty() && recycled + basis.len() <= MAX_RECYCLED_VECTORS {
            self.deflations.extend(Deflation::new(basis, &hessenberg));
        }
        Ok(residual.abs() / rhs_norm.max(f64::MIN_POSITIVE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vector::uniform_hash;

    #[test]
    fn recycling_halves_the_products_of_a_second_solve() {
        let n = 500;
        let diagonal: Vec<f64> = (0..n)
            .map(|i| if i < 10 { 0.01 * (1.0 + i as f64) } else { 0.8 + 0.4 * uniform_hash(i) })
            .collect();
        let mut gmres = Gmres::default();
        let [first, second] = [0, n].map(|seed| {
            let mut x: Vec<f64> = (0..n).map(|i| uniform_hash(seed + i)).collect();
            let mut products = 0;
            let multiply = |v: &[f64], out: &mut [f64]| {
                products += 1;
                for i in 0..n {
                    out[i] = diagonal[i] * v[i];
                }
                Ok::<(), ()>(())
            };
            gmres.solve(multiply, 1e-8, 100, &mut x).unwrap();
            assert!((0..n).all(|i| (diagonal[i] * x[i] - uniform_hash(seed + i)).abs() < 1e-6));
            products
        });
        assert!(2 * second < first, "{first} and then {second}");
    }
}
