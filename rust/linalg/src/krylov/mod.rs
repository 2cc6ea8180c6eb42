//! Krylov methods, for matrices known by their products.

mod gmres;

pub use self::gmres::Gmres;
use crate::Dense;
use crate::symmetric::eigen;
use crate::vector::{axpy, dot, max_abs, norm, scale, uniform_hash};

/// Estimates, from this many products, the eigenvector of a symmetric matrix's least eigenvalue, and that value's
/// share of the largest magnitude.
pub fn least_eigenvector<E>(
    n: usize,
    steps: usize,
    mut multiply: impl FnMut(&[f64], &mut [f64]) -> Result<(), E>,
) -> Result<Option<(Vec<f64>, f64)>, E> {
    /// The basis is complete once a product leaves less than this share of itself outside it.
    const EXHAUSTED: f64 = 1e-3;
    let mut basis = Vec::<Vec<f64>>::new();
    let mut overlaps = Vec::<Vec<f64>>::new();
    let mut next: Vec<f64> = (0..n).map(|i| uniform_hash(i) - 0.4).collect();
    let mut size = norm(&next);
    while basis.len() < steps && norm(&next) > EXHAUSTED * size {
        scale(1.0 / norm(&next), &mut next);
        basis.push(next.clone());
        multiply(&basis[basis.len() - 1], &mut next)?;
        size = norm(&next);
        let row: Vec<f64> = basis.iter().map(|axis| dot(axis, &next)).collect();
        basis.iter().zip(&row).for_each(|(axis, overlap)| axpy(-overlap, axis, &mut next));
        overlaps.push(row);
    }
    let count = basis.len();
    let entry = |at: usize| overlaps[(at / count).max(at % count)][(at / count).min(at % count)];
    let projected = Dense { rows: count, cols: count, values: (0..count * count).map(entry).collect() };
    let found = max_abs(&projected.values).is_normal().then(|| eigen(&projected)).flatten();
    Ok(found.map(|(values, axes)| {
        let mut vector = vec![0.0; n];
        basis.iter().zip(axes.row(0)).for_each(|(axis, weight)| axpy(*weight, axis, &mut vector));
        (vector, values[0] / max_abs(&values))
    }))
}

/// Replaces x by A⁻¹ x to this `accuracy`, if a few steps with a good preconditioner can. Returns the accuracy reached.
pub fn conjugate_residuals(
    multiply: impl Fn(&[f64], &mut [f64]),
    mut precondition: impl FnMut(&mut [f64]),
    accuracy: f64,
    x: &mut [f64],
) -> f64 {
    let mut residual = x.to_vec();
    let size = norm(x).max(f64::MIN_POSITIVE);
    let mut earlier = Vec::<[Vec<f64>; 2]>::new();
    x.fill(0.0);
    while earlier.len() < 10 && norm(&residual) > accuracy * size {
        let mut step = residual.clone();
        let mut effect = vec![0.0; x.len()];
        precondition(&mut step);
        multiply(&step, &mut effect);
        for [other_step, other_effect] in &earlier {
            let overlap = dot(&effect, other_effect);
            axpy(-overlap, other_step, &mut step);
            axpy(-overlap, other_effect, &mut effect);
        }
        let length = norm(&effect);
        if !length.is_normal() {
            break;
        }
        scale(1.0 / length, &mut step);
        scale(1.0 / length, &mut effect);
        let gain = dot(&effect, &residual);
        axpy(gain, &step, x);
        axpy(-gain, &effect, &mut residual);
        earlier.push([step, effect]);
    }
    norm(&residual) / size
}

/// Solves a positive definite system roughly: until no unknown would move by 0.01 on its own.
pub fn conjugate_gradients(
    multiply: impl Fn(&[f64], &mut [f64]),
    diagonal: &[f64],
    mut residual: Vec<f64>,
) -> Vec<f64> {
    let n = residual.len();
    let mut solution = vec![0.0; n];
    let mut direction = vec![0.0; n];
    let mut product = vec![0.0; n];
    let mut previous = 1.0;
    for _ in 0..60 {
        let step: Vec<f64> =
            residual.iter().zip(diagonal).map(|(residual, diagonal)| residual / diagonal).collect();
        if max_abs(&step) < 0.01 {
            break;
        }
        let energy = dot(&step, &residual);
        direction
            .iter_mut()
            .zip(step)
            .for_each(|(direction, step)| *direction = step + energy / previous * *direction);
        multiply(&direction, &mut product);
        let length = energy / dot(&direction, &product);
        axpy(length, &direction, &mut solution);
        axpy(-length, &product, &mut residual);
        previous = energy;
    }
    solution
}
