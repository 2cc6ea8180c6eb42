//! The scaling of Curtis and Reid, which brings the magnitudes of all entries as near to one as a least-squares fit of
//! their logarithms can. Unlike a scaling by maxima, it undoes any choice of units for single variables.
//!
//! Here it corrects a symmetric scaling D by the factors 2^cᵢ. With aᵢⱼ the entries of D T D, the c and a common level ℓ
//! of the data minimize
//!
//! ```text
//! Σ (log₂|aᵢⱼ| + cᵢ + cⱼ)²  +  DATA_WEIGHT Σ (log₂|datumᵢ| ± cᵢ − ℓ)²  +  a small ridge term,
//! ```
//!
//! where the sign is plus for a constant qᵢ, and minus for a bound. Conjugate gradients solve the normal equations.

use equipoise_linalg::krylov::conjugate_gradients;
use equipoise_linalg::vector::{simd, typical_magnitude};
use equipoise_linalg::{Matrix, memory};

/// Once the largest entries are one, those below this are left out of the fit, as rounding errors or decayed tails.
const NEGLIGIBLE: f64 = 1e-13;
/// The weight of a constant or a bound, where an entry of the matrix has one. The data decide what the matrix leaves open.
const DATA_WEIGHT: f64 = 0.1;
/// Magnitudes that agree to about this many bits need no correction.
const TOLERATED_BITS: f64 = 4.0;
/// A datum that is this many bits from the median of its kind is an outlier.
const OUTLIER_BITS: f64 = 26.0;
/// No correction is larger than this many bits.
const MAX_CORRECTION_BITS: f64 = 60.0;
/// The weight of the ridge term, which makes the normal equations positive definite.
const RIDGE: f64 = 1e-3;

/// The unscaled constants and bounds of a system.
#[derive(Clone, Copy)]
pub(super) struct ScalingData<'a> {
    /// The number of variables before the multipliers.
    pub primal: usize,
    pub linear: &'a [f64],
    pub lower: &'a [f64],
    pub upper: &'a [f64],
}

/// One constant or bound in the fit.
struct LogDatum {
    unknown: usize,
    /// The power of dᵢ that scaling multiplies it by: 1 for a constant, and −1 for a bound.
    sign: f64,
    /// log₂ of its scaled magnitude.
    log: f64,
}

impl LogDatum {
    /// Whether it is a constant of the operator. The other data, bounds and right sides, are in the units of x.
    fn is_force(&self, primal: usize) -> bool {
        self.unknown < primal && self.sign > 0.0
    }
}

/// log₂|value| to within a tenth, from the leading bits of its representation.
#[inline(always)]
fn rough_log(value: f64) -> f64 {
    f64::from((value.abs().to_bits() >> 32) as i32) / f64::from(1 << 20) - 1023.0
}

/// Whether the entries of row i of D T D that are not negligible have a mean log₂ of at least `min_mean`.
fn has_mean_log_above(matrix: &Matrix, d: &[f64], i: usize, min_mean: f64) -> bool {
    // The top 16 bits of a magnitude are about 16 (log₂ + 1023). Summing those as integers lets the loop vectorize.
    let count_and_bits = |entry: f64| {
        if entry.abs() > NEGLIGIBLE { (1, (entry.abs().to_bits() >> 48) as i64) } else { (0, 0) }
    };
    let add = |total: (i64, i64), part: (i64, i64)| (total.0 + part.0, total.1 + part.1);
    let (count, bits) = match matrix {
        Matrix::Dense(a) => simd(
            #[inline(always)]
            || a.row(i).iter().zip(d).map(|(value, dj)| count_and_bits(value * dj * d[i])).fold((0, 0), add),
        ),
        Matrix::Sparse(a) => a.row(i).map(|(j, value)| count_and_bits(value * d[j] * d[i])).fold((0, 0), add),
    };
    let log_sum = (bits - count * 1023 * 16) as f64 / 16.0;
    log_sum >= min_mean * count as f64
}

/// The constant and the larger bound of each unknown under the scaling d, without zeros, infinities and outliers.
fn data_logs(given: ScalingData, d: &[f64]) -> Vec<LogDatum> {
    let mut data = Vec::with_capacity(2 * d.len());
    for (i, d) in d.iter().enumerate() {
        let lower = given.lower[i].abs();
        let upper = given.upper[i].abs();
        let bound = if lower.is_normal() && !(upper.is_normal() && upper > lower) { lower } else { upper };
        for (sign, value) in [(1.0, given.linear[i] * d), (-1.0, bound / d)] {
            if value.is_normal() {
                data.push(LogDatum { unknown: i, sign, log: rough_log(value) });
            }
        }
    }
    let median = |of_forces: bool| {
        let of_kind = data.iter().filter(|datum| datum.is_force(given.primal) == of_forces);
        typical_magnitude(of_kind.map(|datum| datum.log.exp2())).map_or(0.0, rough_log)
    };
    let position_median = median(false);
    let force_median = median(true);
    // Outliers are rounding errors or bounds that stand for infinity, and say nothing about units.
    data.retain(|datum| {
        let median = if datum.is_force(given.primal) { force_median } else { position_median };
        (datum.log - median).abs() < OUTLIER_BITS
    });
    data
}

/// Corrects a scaling d under which the largest entries are one. False if it leaves d as it is, because d is good enough
/// or because memory is short.
pub(super) fn correct_scaling(matrix: &Matrix, given: ScalingData, d: &mut [f64]) -> bool {
    // A diagonal entry of about one fixes the scale of its variable.
    let has_large_diagonal = |i: usize| (matrix.get(i, i) * d[i] * d[i]).abs() > 0.1;
    if (0..given.primal).all(has_large_diagonal) {
        return false;
    }
    let n = d.len();
    let mut data = data_logs(given, d);
    // Each kind is measured from its own mean. The caller removes a common factor between positions and forces.
    let squared_deviations = |of_forces: bool| {
        let logs =
            data.iter().filter(|datum| datum.is_force(given.primal) == of_forces).map(|datum| datum.log);
        let mean = logs.clone().sum::<f64>() / logs.clone().count() as f64;
        logs.map(|log| (log - mean).powi(2)).sum::<f64>()
    };
    let are_data_alike = squared_deviations(true) + squared_deviations(false)
        <= 0.4 * TOLERATED_BITS.powi(2) * data.len() as f64;
    if are_data_alike && (0..n).all(|i| has_mean_log_above(matrix, d, i, -1.5 * TOLERATED_BITS)) {
        return false;
    }
    if memory::require::<f64>(4 * matrix.values().len() + 32 * n).is_err() {
        return false;
    }

    // The normal equations have the unknowns c, and then ℓ. `pattern` gets a one for each entry that is in the fit.
    let mut pattern = matrix.to_sparse();
    let mut rhs = vec![0.0; n + 1];
    let mut diagonal = vec![RIDGE; n + 1];
    for i in 0..n {
        for at in pattern.starts[i]..pattern.starts[i + 1] {
            let j = pattern.indices[at];
            let entry = (pattern.values[at] * d[i] * d[j]).abs();
            pattern.values[at] = f64::from(entry > NEGLIGIBLE);
            if entry > NEGLIGIBLE {
                for k in [i, j] {
                    rhs[k] -= rough_log(entry);
                    diagonal[k] += 1.0;
                }
            }
        }
    }
    // Measuring the data from their mean makes the right side of ℓ zero.
    let mean = data.iter().map(|datum| datum.log).sum::<f64>() / data.len() as f64;
    for datum in &mut data {
        datum.log -= mean;
        rhs[datum.unknown] -= DATA_WEIGHT * datum.sign * datum.log;
        diagonal[datum.unknown] += DATA_WEIGHT;
        diagonal[n] += DATA_WEIGHT;
    }
    let pattern = Matrix::Sparse(pattern);
    let normal_equations = |v: &[f64], out: &mut [f64]| {
        pattern.mul(v, out);
        out[n] = 0.0;
        pattern.add_transposed(1.0, v, out);
        for i in 0..=n {
            out[i] += diagonal[i] * v[i];
        }
        for &LogDatum { unknown, sign, .. } in &data {
            out[unknown] -= DATA_WEIGHT * sign * v[n];
            out[n] -= DATA_WEIGHT * sign * v[unknown];
        }
    };
    let corrections = conjugate_gradients(normal_equations, &diagonal, rhs);
    for (d, correction) in d.iter_mut().zip(corrections) {
        *d *= correction.clamp(-MAX_CORRECTION_BITS, MAX_CORRECTION_BITS).exp2();
    }
    true
}
