//! A square linear map J, as a stored matrix and the way to read it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use equipoise_linalg::{Matrix, Sparse};

use crate::{Result, Watch};

/// A Jacobian at one point that is never formed. Automatic differentiation gives its products.
pub trait JacobianProducts: Send + Sync {
    /// out = J v, a JVP; or if `transposed`, out = Jᵀ v, a VJP.
    fn multiply(&self, v: &[f64], out: &mut [f64], transposed: bool);

    /// The arithmetic in one product.
    fn work(&self) -> usize;

    /// The diagonal, or a cheap estimate of it. It is zero where there is none.
    fn diagonal(&self, watch: &Watch) -> Result<Vec<f64>>;

    /// The same Jacobian in a form that can be factored.
    fn form(&self, watch: &Watch) -> Result<Jacobian>;
}

/// What a stored matrix stands for.
#[derive(Clone, Default)]
pub enum Form {
    /// It is J.
    #[default]
    Explicit,
    /// J is dense, but only through a few *aggregates*: values such as total output, which gather many variables and
    /// enter many conditions. They are the last unknowns of the sparse matrix
    ///
    /// ```text
    /// [  A     B  ]
    /// [ −G   I − H ],    whose Schur complement is    J = A + B (I − H)⁻¹ G.
    /// ```
    ///
    /// An aggregate depends only on earlier ones, so H is strictly lower triangular.
    Augmented { aggregates: usize },
    /// The stored matrix has only an estimate of the Jacobian's diagonal, and serves as a preconditioner.
    Products(Box<MatrixFree>),
}

/// J = stored + diag(weight) (Jacobian − diag(diagonal)) diag(scale), where the second term is in the leading block.
#[derive(Clone)]
pub struct MatrixFree {
    pub products: Arc<dyn JacobianProducts>,
    pub diagonal: Arc<[f64]>,
    pub weight: Vec<f64>,
    pub scale: Vec<f64>,
    /// The number of products that cost as much as a factorization.
    pub budget: usize,
    /// Is set once GMRES has failed, so that later Jacobians are formed at once.
    pub(crate) has_failed: Arc<AtomicBool>,
}

impl MatrixFree {
    /// The Jacobian in a form that can be factored, for use after GMRES has failed.
    pub fn give_up(&self, watch: &Watch) -> Result<Jacobian> {
        self.has_failed.store(true, Relaxed);
        self.products.form(watch)
    }

    /// Adds (J − stored) v, or its transpose times v.
    fn add_unstored_part(&self, v: &[f64], out: &mut [f64], transposed: bool) {
        let (before, after) =
            if transposed { (&self.weight, &self.scale) } else { (&self.scale, &self.weight) };
        let unscaled: Vec<f64> = v.iter().zip(before).map(|(v, factor)| v * factor).collect();
        if unscaled.iter().all(|entry| *entry == 0.0) {
            return;
        }
        let mut image = vec![0.0; unscaled.len()];
        self.products.multiply(&unscaled, &mut image, transposed);
        for (i, image) in image.iter().enumerate() {
            out[i] += after[i] * (image - self.diagonal[i] * unscaled[i]);
        }
    }
}

impl Form {
    #[inline]
    pub fn is_explicit(&self) -> bool {
        matches!(self, Self::Explicit)
    }

    /// The unknowns that the stored matrix has beyond those of J.
    #[inline]
    pub fn aggregates(&self) -> usize {
        if let Self::Augmented { aggregates } = self { *aggregates } else { 0 }
    }

    /// out = J v
    #[inline]
    pub fn mul(&self, stored: &Matrix, v: &[f64], out: &mut [f64]) {
        match self {
            Self::Explicit => stored.mul(v, out),
            Self::Augmented { aggregates } => {
                let mut all = [v, &vec![0.0; *aggregates]].concat();
                for k in v.len()..all.len() {
                    all[k] = -stored.row_dot(k, &all);
                }
                for (i, out) in out[..v.len()].iter_mut().enumerate() {
                    *out = stored.row_dot(i, &all);
                }
            }
            Self::Products(free) => {
                stored.mul(v, out);
                free.add_unstored_part(v, out, false);
            }
        }
    }

    /// out = Jᵀ v
    pub fn mul_transposed(&self, stored: &Matrix, v: &[f64], out: &mut [f64]) {
        let mut all = vec![0.0; stored.rows()];
        stored.add_transposed(1.0, &[v, &vec![0.0; self.aggregates()]].concat(), &mut all);
        for k in (v.len()..all.len()).rev() {
            stored.add_row(-all[k], k, &mut all);
        }
        out.copy_from_slice(&all[..v.len()]);
        if let Self::Products(free) = self {
            free.add_unstored_part(v, out, true);
        }
    }

    /// The size of the terms in J v, which is |J| |v| for an explicit matrix. With products only the stored terms count.
    #[inline]
    pub fn abs_mul(&self, stored: &Matrix, v: &[f64], out: &mut [f64]) {
        let Self::Augmented { aggregates } = self else { return stored.abs_mul(v, out) };
        let mut all = [v, &vec![0.0; *aggregates]].concat();
        let size = |i: usize, all: &[f64]| {
            let mut sum = 0.0;
            stored.for_row(i, |j, entry| sum += (entry * all[j]).abs());
            sum
        };
        for k in v.len()..all.len() {
            all[k] = size(k, &all);
        }
        for (i, out) in out[..v.len()].iter_mut().enumerate() {
            *out = size(i, &all);
        }
    }

    /// Entry (i, i) of J. Of the paths through aggregates, only those through a single one count.
    #[inline]
    pub fn diagonal(&self, stored: &Matrix, i: usize) -> f64 {
        let mut entry = stored.get(i, i);
        if let Self::Augmented { aggregates } = self {
            let first = stored.rows() - aggregates;
            stored.for_row(i, |k, weight| entry -= if k >= first { weight * stored.get(k, i) } else { 0.0 });
        }
        entry
    }
}

/// The operator's Jacobian at one point.
pub struct Jacobian {
    pub matrix: Matrix,
    pub form: Form,
}

impl From<Matrix> for Jacobian {
    fn from(matrix: Matrix) -> Self {
        Self { matrix, form: Form::Explicit }
    }
}

impl Jacobian {
    pub fn mul(&self, v: &[f64], out: &mut [f64]) {
        self.form.mul(&self.matrix, v, out);
    }

    pub fn abs_mul(&self, v: &[f64], out: &mut [f64]) {
        self.form.abs_mul(&self.matrix, v, out);
    }

    pub fn diagonal(&self, i: usize) -> f64 {
        self.form.diagonal(&self.matrix, i)
    }

    /// The constants F(x) − J x of the linearization at x.
    pub fn intercept(&self, x: &[f64], force: &[f64]) -> Vec<f64> {
        if self.form.is_explicit() {
            return force.iter().enumerate().map(|(i, force)| force - self.matrix.row_dot(i, x)).collect();
        }
        let mut image = vec![0.0; x.len()];
        self.mul(x, &mut image);
        force.iter().zip(image).map(|(force, image)| force - image).collect()
    }

    /// The stored matrix of J + factor · diag(entries), which has the same form.
    pub fn plus_diagonal(&self, factor: f64, mut entries: Vec<f64>) -> Result<Matrix> {
        entries.resize(self.matrix.rows(), 0.0);
        Ok(self.matrix.plus(factor, &Matrix::Sparse(Sparse::diagonal(entries)))?)
    }
}
