//! The leader's loss and constraints as functions of its controls alone, and what their samples say of curvature and
//! kinks. Vectors and matrices here are in the controls' own units.

use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{add_scaled, axpy, dot, max_abs};
use equipoise_linalg::{Dense, TooLarge};

use super::followers::{Answer, Slopes};

/// Between two samples of a quadratic, the mean of the slopes gives the change of the value exactly. An error above this
/// fraction of the slopes' difference is put down to a kink. Next to a kink it is ½, and for u⁴ at zero it is ¼.
const KINKED: f64 = 0.3;
/// Powell's damping keeps at least this fraction of the curvature along a step.
const DAMPING: f64 = 0.2;

/// An answer, with the slopes there.
pub(super) struct Sample {
    pub controls: Vec<f64>,
    pub answer: Answer,
    pub slopes: Slopes,
}

pub(super) fn difference(a: &[f64], b: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; a.len()];
    add_scaled(a, -1.0, b, &mut out);
    out
}

pub(super) fn product(matrix: &Dense, vector: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; matrix.rows];
    matrix.mul(vector, &mut out);
    out
}

/// The change of the Lagrangian from one sample to another.
pub(super) struct Secant {
    pub step: Vec<f64>,
    pub gradient_change: Vec<f64>,
    pub has_kink: bool,
}

impl Sample {
    /// `weights` holds a one for the loss, and then the constraints' multipliers.
    pub fn lagrangian(&self, weights: &[f64]) -> f64 {
        weights
            .iter()
            .zip(&self.answer.stakes)
            .filter(|(weight, _)| **weight != 0.0)
            .map(|(weight, stake)| weight * stake)
            .sum()
    }

    pub fn noise(&self, weights: &[f64]) -> f64 {
        let weighted = weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0);
        weighted.map(|(stake, weight)| weight.abs() * self.answer.noise(stake)).sum()
    }

    pub fn gradient(&self, weights: &[f64]) -> Vec<f64> {
        let mut gradient = vec![0.0; self.controls.len()];
        self.slopes.jacobian.add_transposed(1.0, weights, &mut gradient);
        gradient
    }

    pub fn secant_to(&self, other: &Self, weights: &[f64]) -> Secant {
        let step = difference(&other.controls, &self.controls);
        let [old, new] = [self, other].map(|sample| sample.gradient(weights));
        let [before, after] = [&old, &new].map(|gradient| dot(gradient, &step));
        let error = other.lagrangian(weights) - self.lagrangian(weights) - 0.5 * (before + after);
        let has_kink =
            error.abs() > KINKED * (after - before).abs() + self.noise(weights) + other.noise(weights);
        Secant { step, gradient_change: difference(&new, &old), has_kink }
    }
}

/// The Hessian by differences, from secants along the axes. Where an axis has two, the flatter one is the less likely
/// to have crossed a kink.
pub(super) fn hessian(k: usize, secants: &[Secant]) -> Result<Dense, TooLarge> {
    let mut columns = Dense::zeros(k, k)?;
    for j in 0..k {
        let steepness = |secant: &&Secant| (secant.gradient_change[j] / secant.step[j]).abs();
        let along = secants.iter().filter(|secant| secant.step[j] != 0.0 && !secant.has_kink);
        if let Some(flattest) = along.min_by(|a, b| steepness(a).total_cmp(&steepness(b))) {
            axpy(1.0 / flattest.step[j], &flattest.gradient_change, columns.row_mut(j));
        }
    }
    let values = (0..k * k).map(|at| 0.5 * (columns.values[at] + columns.row(at % k)[at / k])).collect();
    Ok(Dense { rows: k, cols: k, values })
}

/// D A D for a diagonal matrix D.
pub(super) fn scaled(matrix: &Dense, by: &[f64]) -> Dense {
    let k = matrix.rows;
    Dense {
        rows: k,
        cols: k,
        values: (0..k * k).map(|at| by[at / k] * matrix.values[at] * by[at % k]).collect(),
    }
}

/// The matrix whose eigenvalues, in units of these lengths, are the magnitudes of the given one's.
pub(super) fn made_positive(matrix: &Dense, lengths: &[f64]) -> Result<Dense, TooLarge> {
    let mut positive = Dense::zeros(matrix.rows, matrix.rows)?;
    if let Some((values, vectors)) = eigen(&scaled(matrix, lengths)) {
        values
            .iter()
            .enumerate()
            .for_each(|(i, value)| add_outer(&mut positive, value.abs(), vectors.row(i)));
    }
    Ok(scaled(&positive, &lengths.iter().map(|length| 1.0 / length).collect::<Vec<_>>()))
}

pub(super) fn add_outer(matrix: &mut Dense, weight: f64, vector: &[f64]) {
    vector.iter().enumerate().for_each(|(i, entry)| axpy(weight * entry, vector, matrix.row_mut(i)));
}

/// The BFGS update, with Powell's damping.
pub(super) fn update_curvature(curvature: &mut Dense, Secant { step, gradient_change, .. }: &Secant) {
    let bent = product(curvature, step);
    let expected = dot(step, &bent);
    let seen = dot(step, gradient_change);
    let share = if seen < DAMPING * expected { (1.0 - DAMPING) * expected / (expected - seen) } else { 1.0 };
    let blend: Vec<f64> =
        gradient_change.iter().zip(&bent).map(|(new, old)| share * new + (1.0 - share) * old).collect();
    for (vector, weight) in [(&bent, -1.0 / expected), (&blend, 1.0 / dot(step, &blend))] {
        if (weight * max_abs(vector)).is_finite() {
            add_outer(curvature, weight, vector);
        }
    }
}
