//! The factors of the dual active-set method, and their updates when a constraint is added or dropped.
//!
//! With the k active normals as the columns of N, they are a square J and an upper triangular R with
//!
//! ```text
//! JᵀH J = I,    JᵀN = [R; 0].
//! ```
//!
//! J₁ is the first k columns of J. The others, J₂, span the null space of the active constraints.

use equipoise_linalg::Dense;
use equipoise_linalg::vector::{axpy, scale, simd};

/// Both matrices are stored transposed, so that their columns are contiguous.
pub(super) struct ActiveSetFactors {
    /// Jᵀ
    pub basis: Dense,
    /// Rᵀ, in the leading k rows and columns.
    pub triangle: Dense,
}

impl ActiveSetFactors {
    /// Appends a normal a to the k active ones. A Householder reflection of J₂ makes all its columns but the first
    /// orthogonal to a.
    ///
    /// `coordinates` is d = Jᵀa, `primal_step` is J₂ d₂, and `null_norm` is ‖d₂‖. Both vectors are overwritten.
    #[inline(always)]
    pub fn append_column(
        &mut self,
        k: usize,
        coordinates: &mut [f64],
        primal_step: &mut [f64],
        null_norm: f64,
    ) {
        // The Householder vector is v = d₂ − pivot e₁, and the reflection adds (J₂ v) vᵀ / (pivot v₁) to J₂.
        let pivot = -null_norm.copysign(coordinates[k]);
        coordinates[k] -= pivot;
        axpy(-pivot, self.basis.row(k), primal_step);
        scale(1.0 / (pivot * coordinates[k]), primal_step);
        for (j, &entry) in (k..).zip(&coordinates[k..]) {
            axpy(entry, primal_step, self.basis.row_mut(j));
        }
        coordinates[k] = pivot;
        self.triangle.row_mut(k)[..=k].copy_from_slice(&coordinates[..=k]);
    }

    /// Removes column `at` of R, after which k columns remain. Givens rotations make R triangular again.
    #[inline]
    pub fn remove_column(&mut self, at: usize, k: usize) {
        let n = self.triangle.cols;
        self.triangle.values.copy_within((at + 1) * n..(k + 1) * n, at * n);
        for j in at..k {
            let diagonal = self.triangle[(j, j)];
            let subdiagonal = self.triangle[(j, j + 1)];
            let length = (diagonal * diagonal + subdiagonal * subdiagonal).sqrt();
            let cos = diagonal / length;
            let sin = subdiagonal / length;
            let rotate = |u: f64, v: f64| (cos * u + sin * v, cos * v - sin * u);
            // The rotation acts on rows j and j + 1 of R, and on those columns of J.
            for column in j..k {
                let start = column * n + j;
                let pair = &mut self.triangle.values[start..start + 2];
                (pair[0], pair[1]) = rotate(pair[0], pair[1]);
            }
            let (first, second) = self.basis.adjacent_rows(j);
            for (u, v) in first.iter_mut().zip(second) {
                (*u, *v) = rotate(*u, *v);
            }
        }
    }

    /// x ← R⁻¹ x
    #[inline(always)]
    pub fn back_substitute(&self, x: &mut [f64]) {
        if x.is_empty() {
            return;
        }
        let triangle = &self.triangle;
        simd(
            #[inline(always)]
            || {
                for j in (0..x.len()).rev() {
                    x[j] /= triangle[(j, j)];
                    axpy(-x[j], &triangle.row(j)[..j], x);
                }
            },
        );
    }
}
