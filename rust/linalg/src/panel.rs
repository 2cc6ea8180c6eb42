//! Matrix-vector products with a panel: consecutive rows of a dense matrix, whose starts are `stride` apart.
//!
//! Long rows are taken four at a time, so that the vector is read once for all four.

use pulp::{Simd, WithSimd};

use crate::vector::{axpy, simd};

// The modes of `products`. They are integers because an enum can't be a const generic parameter.

/// outᵢ = Σⱼ aᵢⱼ xⱼ
pub const STORE: u8 = 0;
/// outᵢ −= Σⱼ aᵢⱼ xⱼ
pub const SUBTRACT: u8 = 1;
/// outᵢ = Σⱼ |aᵢⱼ xⱼ|
pub const MAGNITUDE: u8 = 2;
/// outᵢ = maxⱼ |aᵢⱼ xⱼ|
pub const MAXIMUM: u8 = 3;

/// The arguments of [`products`], in the form that pulp dispatches to an instruction set.
struct PanelProducts<'a, const MODE: u8> {
    values: &'a [f64],
    stride: usize,
    x: &'a [f64],
    out: &'a mut [f64],
}

impl<const MODE: u8> PanelProducts<'_, MODE> {
    /// Computes COUNT entries of `out`, from `first` on. Each row is split into whole SIMD vectors and a scalar tail.
    #[inline(always)]
    fn rows<S: Simd, const COUNT: usize>(&mut self, simd: S, first: usize) {
        let (x, x_rest) = S::as_simd_f64s(self.x);
        let mut rows = [(x, x_rest); COUNT];
        for (k, row) in rows.iter_mut().enumerate() {
            *row = S::as_simd_f64s(&self.values[(first + k) * self.stride..][..self.x.len()]);
        }
        let mut sums = [simd.splat_f64s(0.0); COUNT];
        for (j, &x) in x.iter().enumerate() {
            for k in 0..COUNT {
                let entry = rows[k].0[j];
                sums[k] = match MODE {
                    MAGNITUDE => simd.add_f64s(simd.abs_f64s(simd.mul_f64s(entry, x)), sums[k]),
                    MAXIMUM => simd.max_f64s(simd.abs_f64s(simd.mul_f64s(entry, x)), sums[k]),
                    _ => simd.mul_add_e_f64s(entry, x, sums[k]),
                };
            }
        }
        let mut totals = [0.0; COUNT];
        for k in 0..COUNT {
            totals[k] =
                if MODE == MAXIMUM { simd.reduce_max_f64s(sums[k]) } else { simd.reduce_sum_f64s(sums[k]) };
        }
        for (j, x) in x_rest.iter().enumerate() {
            for k in 0..COUNT {
                let term = rows[k].1[j] * x;
                totals[k] = match MODE {
                    MAGNITUDE => totals[k] + term.abs(),
                    MAXIMUM => totals[k].max(term.abs()),
                    _ => totals[k] + term,
                };
            }
        }
        for (out, total) in self.out[first..first + COUNT].iter_mut().zip(totals) {
            *out = if MODE == SUBTRACT { *out - total } else { total };
        }
    }
}

impl<const MODE: u8> WithSimd for PanelProducts<'_, MODE> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let count = self.out.len();
        let mut first = 0;
        while first + 4 <= count {
            self.rows::<S, 4>(simd, first);
            first += 4;
        }
        while first < count {
            self.rows::<S, 1>(simd, first);
            first += 1;
        }
    }
}

/// Calls `$short::<WIDTH>` for rows so short that choosing vector instructions would cost more than the work.
macro_rules! by_width {
    ($width:expr, $short:ident $arguments:tt, $long:expr) => {
        match $width {
            1 => $short::<1> $arguments,
            2 => $short::<2> $arguments,
            3 => $short::<3> $arguments,
            4 => $short::<4> $arguments,
            5 => $short::<5> $arguments,
            6 => $short::<6> $arguments,
            7 => $short::<7> $arguments,
            8 => $short::<8> $arguments,
            _ => $long,
        }
    };
}

#[inline(always)]
fn short_products<const WIDTH: usize>(mode: u8, values: &[f64], stride: usize, x: &[f64], out: &mut [f64]) {
    let x = &x[..WIDTH];
    for (i, out) in out.iter_mut().enumerate() {
        let terms = values[i * stride..][..WIDTH].iter().zip(x).map(|(a, b)| a * b);
        *out = match mode {
            STORE => terms.sum(),
            SUBTRACT => *out - terms.sum::<f64>(),
            MAGNITUDE => terms.map(f64::abs).sum(),
            _ => terms.map(f64::abs).fold(0.0, f64::max),
        };
    }
}

/// The product A x, or the variant of it that MODE selects. A has `out.len()` rows and `x.len()` columns.
#[inline(never)]
pub fn products<const MODE: u8>(values: &[f64], stride: usize, x: &[f64], out: &mut [f64]) {
    by_width!(x.len(), short_products(MODE, values, stride, x, out), {
        pulp::Arch::new().dispatch(PanelProducts::<MODE> { values, stride, x, out })
    });
}

#[inline(always)]
fn short_combine<const WIDTH: usize>(
    values: &[f64],
    stride: usize,
    alpha: f64,
    weights: &[f64],
    out: &mut [f64],
) {
    let mut sums = [0.0; WIDTH];
    for (i, weight) in weights.iter().enumerate() {
        sums.iter_mut().zip(&values[i * stride..][..WIDTH]).for_each(|(sum, value)| *sum += weight * value);
    }
    out[..WIDTH].iter_mut().zip(sums).for_each(|(out, sum)| *out += alpha * sum);
}

/// out += alpha Aᵀ weights, a linear combination of the rows. A has `weights.len()` rows and `out.len()` columns.
#[inline(never)]
pub fn combine(values: &[f64], stride: usize, alpha: f64, weights: &[f64], out: &mut [f64]) {
    by_width!(
        out.len(),
        short_combine(values, stride, alpha, weights, out),
        long_combine(values, stride, alpha, weights, out)
    );
}

#[inline(never)]
fn long_combine(values: &[f64], stride: usize, alpha: f64, weights: &[f64], out: &mut [f64]) {
    let len = out.len();
    simd(
        #[inline(always)]
        || {
            // Rows with a nonzero weight are collected, and added four in one pass over `out`.
            let mut pending = [(0.0, &values[..0]); 4];
            let mut count = 0;
            for (i, weight) in weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0) {
                pending[count] = (alpha * weight, &values[i * stride..][..len]);
                count = (count + 1) % 4;
                if count == 0 {
                    let [(a, first), (b, second), (c, third), (d, fourth)] = pending;
                    for ((((out, p), q), r), s) in
                        out.iter_mut().zip(first).zip(second).zip(third).zip(fourth)
                    {
                        *out += (a * p + b * q) + (c * r + d * s);
                    }
                }
            }
            for (weight, row) in &pending[..count] {
                axpy(*weight, row, out);
            }
        },
    );
}
