//! Dense matrices, stored by rows.

use crate::memory::{TooLarge, zeros};
use crate::vector::{abs_dot, axpy, dot, simd};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Dense {
    pub rows: usize,
    pub cols: usize,
    pub values: Vec<f64>,
}

impl Dense {
    pub fn zeros(rows: usize, cols: usize) -> Result<Self, TooLarge> {
        Ok(Self { rows, cols, values: zeros(rows.saturating_mul(cols))? })
    }

    pub fn identity(n: usize) -> Result<Self, TooLarge> {
        let mut identity = Self::zeros(n, n)?;
        identity.values.iter_mut().step_by(n + 1).for_each(|entry| *entry = 1.0);
        Ok(identity)
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> &[f64] {
        &self.values[i * self.cols..(i + 1) * self.cols]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.values[i * self.cols..(i + 1) * self.cols]
    }

    /// Rows `i` and `i + 1`.
    #[inline(always)]
    pub fn adjacent_rows(&mut self, i: usize) -> (&mut [f64], &mut [f64]) {
        self.values[i * self.cols..(i + 2) * self.cols].split_at_mut(self.cols)
    }

    /// out = A x
    pub fn mul(&self, x: &[f64], out: &mut [f64]) {
        simd(
            #[inline(always)]
            || {
                for (i, out) in out[..self.rows].iter_mut().enumerate() {
                    *out = dot(self.row(i), x);
                }
            },
        );
    }

    /// out = |A| |x|
    pub fn abs_mul(&self, x: &[f64], out: &mut [f64]) {
        simd(
            #[inline(always)]
            || {
                for (i, out) in out[..self.rows].iter_mut().enumerate() {
                    *out = abs_dot(self.row(i), x);
                }
            },
        );
    }

    /// out += alpha Aᵀ y
    pub fn add_transposed(&self, alpha: f64, y: &[f64], out: &mut [f64]) {
        simd(
            #[inline(always)]
            || {
                for (i, &y) in y[..self.rows].iter().enumerate() {
                    if y != 0.0 {
                        axpy(alpha * y, self.row(i), out);
                    }
                }
            },
        );
    }
}

impl std::ops::Index<(usize, usize)> for Dense {
    type Output = f64;

    #[inline(always)]
    fn index(&self, (i, j): (usize, usize)) -> &f64 {
        &self.values[i * self.cols + j]
    }
}

impl std::ops::IndexMut<(usize, usize)> for Dense {
    #[inline(always)]
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut f64 {
        &mut self.values[i * self.cols + j]
    }
}
