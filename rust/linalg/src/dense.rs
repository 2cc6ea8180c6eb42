//! Dense matrices, stored by rows.

use crate::memory::{TooLarge, zeros};
use crate::panel::{MAGNITUDE, STORE, combine, products};
use crate::vector::{scale, simd};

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
        for entry in identity.values.iter_mut().step_by(n + 1) {
            *entry = 1.0;
        }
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
    #[inline]
    pub fn mul(&self, x: &[f64], out: &mut [f64]) {
        products::<STORE>(&self.values, self.cols, &x[..self.cols], &mut out[..self.rows]);
    }

    /// out = |A| |x|
    #[inline]
    pub fn abs_mul(&self, x: &[f64], out: &mut [f64]) {
        products::<MAGNITUDE>(&self.values, self.cols, &x[..self.cols], &mut out[..self.rows]);
    }

    /// A Jordan exchange, the pivot step of the simplex method. The matrix is a tableau y = T x, in which the basic
    /// variable of `row` and the nonbasic variable of `column` change places.
    ///
    /// `squares` receives the squared norms of the new columns, as steepest-edge pricing needs them.
    pub fn exchange(&mut self, row: usize, column: usize, squares: &mut [f64]) {
        // Solve the pivot row for the entering variable.
        let mut change = self.row(row).to_vec();
        let pivot = std::mem::replace(&mut change[column], -1.0);
        scale(-1.0 / pivot, &mut change);
        self.row_mut(row).copy_from_slice(&change);
        // Substitute it in the other rows. The −1 cancels their old entry in the pivot column.
        change[column] -= 1.0;
        squares.fill(0.0);
        simd(
            #[inline(always)]
            || {
                for (i, other) in self.values.chunks_exact_mut(self.cols).enumerate() {
                    add_and_square(if i == row { 0.0 } else { other[column] }, &change, other, squares);
                }
            },
        );
    }

    /// out += alpha Aᵀ y
    #[inline]
    pub fn add_transposed(&self, alpha: f64, y: &[f64], out: &mut [f64]) {
        combine(&self.values, self.cols, alpha, &y[..self.rows], &mut out[..self.cols]);
    }
}

/// row += factor · change, and then squares += row², in one pass.
#[inline(always)]
fn add_and_square(factor: f64, change: &[f64], row: &mut [f64], squares: &mut [f64]) {
    for ((value, change), square) in row.iter_mut().zip(change).zip(squares) {
        *value += factor * change;
        *square += *value * *value;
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
