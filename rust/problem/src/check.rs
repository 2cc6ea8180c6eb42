//! Checks of input. Each error names the argument.

use equipoise_linalg::inertia::is_semidefinite;
use equipoise_linalg::vector::{max_abs, scale};
use equipoise_linalg::{Matrix, memory, zeros};

use crate::Result;
use crate::error::require;
use crate::precision::{LARGEST_SQUARABLE, is_rounded_single};

/// Bounds of this size or more mean infinity.
const INFINITE_BOUND: f64 = 1e20;
/// Rows of a semidefinite matrix that should be zero may hold this share of its largest entry.
const ZERO_ROW_NOISE: f64 = 1e-14;
const MAX_DIMENSION: usize = 100_000_000;
/// Entries (i, j) and (j, i) may differ by this fraction of the largest entry, from rounding in matrix products.
const ASYMMETRY_FLOOR: f64 = 1e-13;
/// Relative tolerances on symmetry and semidefiniteness, for matrices computed in double and in single precision.
const DOUBLE_NOISE: f64 = 1e-10;
const SINGLE_NOISE: f64 = 1e-6;

pub fn dimension(name: &str, n: usize) -> Result<()> {
    require!(
        (1..=MAX_DIMENSION).contains(&n),
        "{name} must give between 1 and {MAX_DIMENSION} variables, not {n}"
    );
    Ok(())
}

/// A vector whose length comes from a number that the user gave, and so may not fit in memory.
pub fn filled(n: usize, value: f64) -> Result<Vec<f64>> {
    dimension("n", n)?;
    let mut values = zeros(n)?;
    values.fill(value);
    Ok(values)
}

pub fn finite(name: &str, values: &[f64]) -> Result<()> {
    require!(
        max_abs(values) <= LARGEST_SQUARABLE,
        "{name} must be finite: it holds NaN, infinity or a number above 1e150"
    );
    Ok(())
}

pub fn length(name: &str, values: &[f64], n: usize) -> Result<()> {
    require!(values.len() == n, "{name} must have length {n}, not {}", values.len());
    Ok(())
}

pub fn vector(name: &str, values: &[f64], n: usize) -> Result<()> {
    length(name, values, n)?;
    finite(name, values)
}

pub fn nonnegative(name: &str, values: &[f64]) -> Result<()> {
    finite(name, values)?;
    require!(values.iter().all(|value| *value >= 0.0), "{name} must not be negative");
    Ok(())
}

/// Checks one-sided limits, and makes the huge ones infinite. `side` is +1 for upper limits, −1 for lower.
pub fn limits(name: &str, values: &mut [f64], side: f64) -> Result<()> {
    for value in values {
        require!(*value * side > -INFINITE_BOUND, "{name} must not hold {value:e}");
        if *value * side >= INFINITE_BOUND {
            *value = side * f64::INFINITY;
        }
    }
    Ok(())
}

pub fn ordered(lower: &[f64], upper: &[f64]) -> Result<()> {
    for (i, (low, high)) in lower.iter().zip(upper).enumerate() {
        require!(low <= high, "lower must not exceed upper, but lower[{i}] = {low} and upper[{i}] = {high}");
    }
    Ok(())
}

pub fn square(name: &str, matrix: &Matrix) -> Result<usize> {
    let rows = matrix.rows();
    let cols = matrix.cols();
    require!(
        rows == cols && rows > 0,
        "{name} must be square and not empty, but its shape is ({rows}, {cols})"
    );
    finite(name, matrix.values())?;
    Ok(rows)
}

/// The symmetric part of an n×n matrix that is symmetric up to rounding, single precision included.
pub fn symmetric(name: &str, matrix: &Matrix, n: usize) -> Result<Matrix> {
    require!(square(name, matrix)? == n, "{name} must have shape ({n}, {n}), not ({0}, {0})", matrix.rows());
    if matches!(matrix, Matrix::Dense(a) if (0..n).all(|i| (0..i).all(|j| a[(i, j)] == a[(j, i)]))) {
        return Ok(matrix.clone());
    }
    memory::require::<f64>(10 * matrix.values().len())?;
    let mut mean = matrix.plus(1.0, &matrix.transposed()?)?;
    scale(0.5, mean.values_mut());
    if mean != *matrix {
        let roots: Vec<f64> = (0..n).map(|i| matrix.get(i, i).abs().sqrt()).collect();
        let floor = ASYMMETRY_FLOOR * max_abs(matrix.values());
        let mut close = true;
        matrix.for_each(|i, j, value| {
            close &= (value - mean.get(i, j)).abs()
                <= SINGLE_NOISE * (roots[i] * roots[j]).max(value.abs()) + floor;
        });
        require!(close, "{name} must be symmetric");
    }
    Ok(mean)
}

/// The symmetric part of a matrix that is positive semidefinite up to rounding.
pub fn semidefinite(name: &str, matrix: &Matrix, n: usize) -> Result<Matrix> {
    let mean = symmetric(name, matrix, n)?;
    let values = || matrix.values().iter().copied();
    let was_single =
        || values().all(|value| f64::from(value as f32) == value) && values().any(is_rounded_single);
    // Gershgorin's discs settle many cases without a factorization.
    let is_dominant =
        (0..n).all(|i| 2.0 * mean.get(i, i) >= mean.row_values(i).iter().map(|value| value.abs()).sum());
    let convex = is_dominant
        || is_semidefinite(&mean, DOUBLE_NOISE, ZERO_ROW_NOISE)?
        || (was_single() && is_semidefinite(&mean, SINGLE_NOISE, ZERO_ROW_NOISE)?);
    require!(convex, "{name} must be positive semidefinite, or the problem is not convex");
    Ok(mean)
}

pub fn positive(name: &str, value: f64) -> Result<()> {
    require!(value > 0.0 && value.is_finite(), "{name} must be positive and finite, not {value}");
    Ok(())
}
