//! One interface to dense and sparse matrices: access, products, scaling and tests of structure.

use crate::panel::{MAXIMUM, products};
use crate::vector::{axpy, dot, larger, norm, scale, simd, uniform_hash};
use crate::{Dense, Sparse, TooLarge};

/// The relative difference between aᵢⱼ and aⱼᵢ that is put down to rounding.
const SYMMETRY_TOLERANCE: f64 = 8.0 * f64::EPSILON;
/// The steps of the power method in [`Matrix::spectral_norm`].
const POWER_ITERATIONS: usize = 60;

#[derive(Debug, Clone, PartialEq)]
pub enum Matrix {
    Dense(Dense),
    Sparse(Sparse),
}

impl Matrix {
    pub fn without_rows(cols: usize) -> Self {
        Self::Dense(Dense { rows: 0, cols, values: Vec::new() })
    }

    /// `value` times the identity, stored sparsely.
    pub fn scalar(n: usize, value: f64) -> Self {
        Self::Sparse(Sparse::diagonal(vec![value; n]))
    }

    #[inline]
    pub fn rows(&self) -> usize {
        match self {
            Self::Dense(a) => a.rows,
            Self::Sparse(a) => a.rows,
        }
    }

    #[inline]
    pub fn cols(&self) -> usize {
        match self {
            Self::Dense(a) => a.cols,
            Self::Sparse(a) => a.cols,
        }
    }

    /// The stored entries.
    pub fn values(&self) -> &[f64] {
        match self {
            Self::Dense(a) => &a.values,
            Self::Sparse(a) => &a.values,
        }
    }

    pub fn values_mut(&mut self) -> &mut [f64] {
        match self {
            Self::Dense(a) => &mut a.values,
            Self::Sparse(a) => &mut a.values,
        }
    }

    pub fn is_sparse(&self) -> bool {
        matches!(self, Self::Sparse(_))
    }

    pub fn get(&self, i: usize, j: usize) -> f64 {
        match self {
            Self::Dense(a) => a[(i, j)],
            Self::Sparse(a) => a.position(i, j).map_or(0.0, |at| a.values[at]),
        }
    }

    /// Visits the stored entries of row `i` by increasing column, leaving out a dense row's zeros.
    #[inline(always)]
    pub fn for_row(&self, i: usize, mut visit: impl FnMut(usize, f64)) {
        match self {
            Self::Dense(a) => {
                a.row(i).iter().enumerate().filter(|(_, v)| **v != 0.0).for_each(|(j, &v)| visit(j, v));
            }
            Self::Sparse(a) => a.row(i).for_each(|(j, v)| visit(j, v)),
        }
    }

    /// Calls `visit(i, j, value)` for the entries of [`Self::for_row`], row by row.
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        for i in 0..self.rows() {
            self.for_row(i, |j, value| visit(i, j, value));
        }
    }

    /// The stored entries of row `i`.
    #[inline]
    pub fn row_values(&self, i: usize) -> &[f64] {
        match self {
            Self::Dense(a) => a.row(i),
            Self::Sparse(a) => &a.values[a.starts[i]..a.starts[i + 1]],
        }
    }

    #[inline]
    pub fn row_dot(&self, i: usize, x: &[f64]) -> f64 {
        match self {
            Self::Dense(a) => dot(a.row(i), x),
            Self::Sparse(a) => a.row(i).map(|(j, v)| v * x[j]).sum(),
        }
    }

    /// out += alpha (row i)
    #[inline]
    pub fn add_row(&self, alpha: f64, i: usize, out: &mut [f64]) {
        match self {
            Self::Dense(a) => axpy(alpha, a.row(i), out),
            Self::Sparse(a) => a.row(i).for_each(|(j, v)| out[j] += alpha * v),
        }
    }

    /// out = A x
    pub fn mul(&self, x: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(a) => a.mul(x, out),
            Self::Sparse(a) => {
                for (i, out) in out[..a.rows].iter_mut().enumerate() {
                    *out = a.row(i).map(|(j, v)| v * x[j]).sum();
                }
            }
        }
    }

    /// out = |A| |x|
    pub fn abs_mul(&self, x: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(a) => a.abs_mul(x, out),
            Self::Sparse(a) => {
                for (i, out) in out[..a.rows].iter_mut().enumerate() {
                    *out = a.row(i).map(|(j, v)| (v * x[j]).abs()).sum();
                }
            }
        }
    }

    /// out += alpha Aᵀ y
    pub fn add_transposed(&self, alpha: f64, y: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(a) => a.add_transposed(alpha, y, out),
            Self::Sparse(a) => {
                for (i, y) in y[..a.rows].iter().enumerate() {
                    self.add_row(alpha * y, i, out);
                }
            }
        }
    }

    /// out += |A|ᵀ |y|
    pub fn add_abs_transposed(&self, y: &[f64], out: &mut [f64]) {
        for (i, y) in y[..self.rows()].iter().enumerate().filter(|(_, y)| **y != 0.0) {
            match self {
                Self::Dense(a) => out.iter_mut().zip(a.row(i)).for_each(|(out, v)| *out += (v * y).abs()),
                Self::Sparse(a) => a.row(i).for_each(|(j, v)| out[j] += (v * y).abs()),
            }
        }
    }

    /// outᵢ = maxⱼ |aᵢⱼ xⱼ|
    pub fn largest_terms(&self, x: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(a) => products::<MAXIMUM>(&a.values, a.cols, &x[..a.cols], &mut out[..a.rows]),
            Self::Sparse(a) => {
                for (i, out) in out[..a.rows].iter_mut().enumerate() {
                    *out = a.row(i).fold(0.0, |largest, (j, v)| larger(largest, (v * x[j]).abs()));
                }
            }
        }
    }

    /// The sum of the magnitudes in each row.
    pub fn row_sums(&self) -> Vec<f64> {
        let mut sums = vec![0.0; self.rows()];
        if !sums.is_empty() {
            self.abs_mul(&vec![1.0; self.cols()], &mut sums);
        }
        sums
    }

    /// For a square A, outᵢ is the largest magnitude in row and column i of diag(d) A diag(d). A step of Ruiz
    /// equilibration needs these.
    pub fn scaled_maxima(&self, d: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        match self {
            Self::Dense(a) => simd(
                #[inline(always)]
                || {
                    products::<MAXIMUM>(&a.values, a.cols, d, out);
                    for (i, di) in d.iter().enumerate() {
                        for (out, v) in out.iter_mut().zip(a.row(i)) {
                            *out = if (v * di).abs() > *out { (v * di).abs() } else { *out };
                        }
                    }
                    out.iter_mut().zip(d).for_each(|(out, d)| *out *= d);
                },
            ),
            Self::Sparse(_) => self.for_each(|i, j, v| {
                let entry = (v * d[i] * d[j]).abs();
                out[i] = out[i].max(entry);
                out[j] = out[j].max(entry);
            }),
        }
    }

    /// A = diag(d) A diag(d)
    pub fn scale_both_sides(&mut self, d: &[f64]) {
        self.scale_rows_and_columns(d, d);
    }

    /// A = diag(e) A diag(d)
    pub fn scale_rows_and_columns(&mut self, e: &[f64], d: &[f64]) {
        for (i, weight) in e.iter().enumerate() {
            match self {
                Self::Dense(a) => a.row_mut(i).iter_mut().zip(d).for_each(|(v, dj)| *v = *v * weight * dj),
                Self::Sparse(a) => {
                    for at in a.starts[i]..a.starts[i + 1] {
                        a.values[at] *= weight * d[a.indices[at]];
                    }
                }
            }
        }
    }

    pub fn to_dense(&self) -> Result<Dense, TooLarge> {
        let mut dense = Dense::zeros(self.rows(), self.cols())?;
        for i in 0..self.rows() {
            self.add_row(1.0, i, dense.row_mut(i));
        }
        Ok(dense)
    }

    pub fn to_sparse(&self) -> Sparse {
        let mut sparse = Sparse::with_cols(self.cols());
        let mut row = Vec::new();
        for i in 0..self.rows() {
            self.for_row(i, |j, v| row.push((j, v)));
            sparse.push_row(&mut row);
        }
        sparse
    }

    pub fn transposed(&self) -> Result<Self, TooLarge> {
        Ok(match self {
            Self::Dense(a) => {
                let mut transpose = Dense::zeros(a.cols, a.rows)?;
                self.for_each(|i, j, v| transpose[(j, i)] = v);
                Self::Dense(transpose)
            }
            Self::Sparse(a) => Self::Sparse(a.transposed()),
        })
    }

    /// A + alpha B, sparse if both are.
    pub fn plus(&self, alpha: f64, other: &Self) -> Result<Self, TooLarge> {
        if let (Self::Sparse(a), Self::Sparse(b)) = (self, other) {
            let mut sum = Sparse::with_cols(a.cols);
            let mut row = Vec::new();
            for i in 0..a.rows {
                row.extend(a.row(i).chain(b.row(i).map(|(j, v)| (j, alpha * v))));
                sum.push_row(&mut row);
            }
            return Ok(Self::Sparse(sum));
        }
        let mut sum = self.to_dense()?;
        for i in 0..sum.rows {
            other.add_row(alpha, i, sum.row_mut(i));
        }
        Ok(Self::Dense(sum))
    }

    /// Whether it is square and symmetric up to rounding.
    pub fn is_symmetric(&self) -> bool {
        let is_mirrored =
            |value: f64, mirror: f64| (value - mirror).abs() <= SYMMETRY_TOLERANCE * value.abs();
        self.rows() == self.cols()
            && match self {
                Self::Dense(a) => (0..a.rows).all(|i| (0..i).all(|j| is_mirrored(a[(i, j)], a[(j, i)]))),
                Self::Sparse(a) => {
                    // `mirror` looks up aⱼᵢ. Since i only increases, a cursor in each row j replaces a binary search.
                    let mut next = a.starts.clone();
                    let mut mirror = |i: usize, j: usize| {
                        let rest = &a.indices[next[j]..a.starts[j + 1]];
                        let skipped = rest.iter().take_while(|&&column| column < i).count();
                        next[j] += skipped;
                        if rest.get(skipped) == Some(&i) { a.values[next[j]] } else { 0.0 }
                    };
                    (0..a.rows).all(|i| a.row(i).all(|(j, value)| i == j || is_mirrored(value, mirror(i, j))))
                }
            }
    }

    /// The diagonal, if all other entries are zero.
    pub fn as_diagonal(&self) -> Option<Vec<f64>> {
        let is_diagonal_row = |i| {
            self.row_values(i).iter().filter(|v| **v != 0.0).count() == usize::from(self.get(i, i) != 0.0)
        };
        (0..self.rows()).all(is_diagonal_row).then(|| (0..self.rows()).map(|i| self.get(i, i)).collect())
    }

    /// Estimates ‖A‖₂ by the power method on AᵀA. The estimate is a lower bound, usually within a few percent.
    pub fn spectral_norm(&self) -> f64 {
        let mut x: Vec<f64> = (0..self.cols()).map(|j| uniform_hash(j) - 0.4).collect();
        let mut y = vec![0.0; self.rows()];
        let mut estimate = 0.0;
        for _ in 0..POWER_ITERATIONS {
            scale(1.0 / norm(&x), &mut x);
            self.mul(&x, &mut y);
            estimate = norm(&y);
            if !estimate.is_normal() {
                break;
            }
            x.fill(0.0);
            self.add_transposed(1.0 / estimate, &y, &mut x);
        }
        estimate
    }
}
