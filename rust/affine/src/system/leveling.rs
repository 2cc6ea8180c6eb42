//! The scaling of Curtis and Reid, which brings all magnitudes as near to one as least squares in their
//! logarithms can. Unlike a scaling by maxima, it undoes any choice of units for single variables.

use equipoise_linalg::krylov::conjugate_gradients;
use equipoise_linalg::vector::{simd, typical_magnitude};
use equipoise_linalg::{Matrix, memory};

/// The number of variables, and the constants and bounds of all indices.
type Data<'a> = (usize, [&'a [f64]; 3]);

/// Entries below this, once the largest are one, are taken for rounding errors or decayed tails.
const NEGLIGIBLE: f64 = 1e-13;
/// The weight of a constant or a bound beside an entry of the matrix. They settle what the matrix leaves open.
const DATA_WEIGHT: f64 = 0.1;
/// Magnitudes that agree to this many bits need no leveling.
const LEVEL_BITS: f64 = 4.0;
/// The pull of each correction toward none, which makes the least squares definite.
const RIDGE: f64 = 1e-3;

/// log₂|value| to within a tenth.
#[inline(always)]
fn rough_log(value: f64) -> f64 {
    f64::from((value.abs().to_bits() >> 32) as i32) / f64::from(1 << 20) - 1023.0
}

/// The number of significant entries in row i of D T D, and the sum of their logarithms.
fn row_logs(matrix: &Matrix, d: &[f64], i: usize) -> (f64, f64) {
    let part = |entry: f64| {
        if entry.abs() > NEGLIGIBLE { (1, (entry.abs().to_bits() >> 48) as i64) } else { (0, 0) }
    };
    let add = |total: (i64, i64), part: (i64, i64)| (total.0 + part.0, total.1 + part.1);
    let (count, sum) = match matrix {
        Matrix::Dense(a) => simd(
            #[inline(always)]
            || a.row(i).iter().zip(d).map(|(value, dj)| part(value * dj * d[i])).fold((0, 0), add),
        ),
        Matrix::Sparse(a) => a.row(i).map(|(j, value)| part(value * d[j] * d[i])).fold((0, 0), add),
    };
    (count as f64, (sum - count * 1023 * 16) as f64 / 16.0)
}

/// Each nonzero datum as its index, the sign with which it follows that index's scale, and its logarithm.
fn data_logs((primal, [linear, lower, upper]): Data, d: &[f64]) -> Vec<(usize, f64, f64)> {
    let mut data = Vec::with_capacity(2 * d.len());
    for (i, d) in d.iter().enumerate() {
        let lower = lower[i].abs();
        let upper = upper[i].abs();
        let bound = if lower.is_normal() && !(upper.is_normal() && upper > lower) { lower } else { upper };
        for (sign, value) in [(1.0, linear[i] * d), (-1.0, bound / d)] {
            data.extend(value.is_normal().then(|| (i, sign, rough_log(value))));
        }
    }
    let median = |group: bool| {
        let sizes = data.iter().filter(|datum| is_force(primal, datum) == group).map(|datum| datum.2.exp2());
        typical_magnitude(sizes).map_or(0.0, rough_log)
    };
    // Rounding errors and huge bounds say nothing about units.
    let medians = [median(false), median(true)];
    data.retain(|datum| (datum.2 - medians[usize::from(is_force(primal, datum))]).abs() < 26.0);
    data
}

fn is_force(primal: usize, datum: &(usize, f64, f64)) -> bool {
    datum.0 < primal && datum.1 > 0.0
}

/// Improves a scaling under which the largest entries are one. False if it was level already.
pub(crate) fn level_magnitudes(matrix: &Matrix, given @ (primal, _): Data, d: &mut [f64]) -> bool {
    let is_on_diagonal = |i: usize| (matrix.get(i, i) * d[i] * d[i]).abs() > 0.1;
    if (0..primal).all(is_on_diagonal) {
        return false;
    }
    let n = d.len();
    let mut data = data_logs(given, d);
    // Positions and forces may differ by a common factor, which the caller balances.
    let spread = |group: bool| {
        let logs = data.iter().filter(|datum| is_force(primal, datum) == group).map(|datum| datum.2);
        let mean = logs.clone().sum::<f64>() / logs.clone().count() as f64;
        logs.map(|log| (log - mean).powi(2)).sum::<f64>()
    };
    let is_row_level = |i: usize| {
        let (count, sum) = row_logs(matrix, d, i);
        sum >= -1.5 * LEVEL_BITS * count
    };
    if spread(true) + spread(false) <= 0.4 * LEVEL_BITS.powi(2) * data.len() as f64
        && (0..n).all(is_row_level)
    {
        return false;
    }

    if memory::require::<f64>(4 * matrix.values().len() + 32 * n).is_err() {
        return false;
    }
    // The unknowns are the logarithms of the corrections, and last the common level of the data.
    let mut links = matrix.to_sparse();
    let mut rhs = vec![0.0; n + 1];
    let mut diagonal = vec![RIDGE; n + 1];
    for i in 0..n {
        for at in links.starts[i]..links.starts[i + 1] {
            let j = links.indices[at];
            let entry = (links.values[at] * d[i] * d[j]).abs();
            links.values[at] = f64::from(entry > NEGLIGIBLE);
            for k in [i, j].into_iter().filter(|_| entry > NEGLIGIBLE) {
                rhs[k] -= rough_log(entry);
                diagonal[k] += 1.0;
            }
        }
    }
    let mean = data.iter().map(|datum| datum.2).sum::<f64>() / data.len() as f64;
    for (i, sign, log) in &mut data {
        *log -= mean;
        rhs[*i] -= DATA_WEIGHT * *sign * *log;
        diagonal[*i] += DATA_WEIGHT;
        diagonal[n] += DATA_WEIGHT;
    }
    let links = Matrix::Sparse(links);
    let normal_equations = |v: &[f64], out: &mut [f64]| {
        links.mul(v, out);
        out[n] = 0.0;
        links.add_transposed(1.0, v, out);
        (0..=n).for_each(|i| out[i] += diagonal[i] * v[i]);
        for &(i, sign, _) in &data {
            (out[i], out[n]) = (out[i] - DATA_WEIGHT * sign * v[n], out[n] - DATA_WEIGHT * sign * v[i]);
        }
    };
    let corrections = conjugate_gradients(normal_equations, &diagonal, rhs);
    d.iter_mut().zip(corrections).for_each(|(d, correction)| *d *= correction.clamp(-60.0, 60.0).exp2());
    true
}
