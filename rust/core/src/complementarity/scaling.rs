//! Equilibration: a diagonal D for which D T D has rows and columns of like size.

use equipoise_linalg::Matrix;
use equipoise_linalg::panel::{MAXIMUM, products};
use equipoise_linalg::vector::{clip, max_abs, power_of_two};

use super::System;
use super::leveling::level_magnitudes;

const PASSES: usize = 12;

/// The median of the finite nonzero magnitudes. Unlike a mean, it ignores rounding errors and huge bounds.
pub(super) fn typical_magnitude(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut sizes: Vec<u64> =
        values.filter(|value| value.is_normal()).map(|value| value.abs().to_bits()).collect();
    let middle = sizes.len() / 2;
    (!sizes.is_empty()).then(|| f64::from_bits(*sizes.select_nth_unstable(middle).1))
}

/// The largest magnitude in the operator's block of D T D.
fn operator_size(system: &System, d: &[f64]) -> f64 {
    let (primal, mut rows) = (system.primal, vec![0.0; system.primal]);
    match &system.matrix {
        Matrix::Dense(a) => products::<MAXIMUM>(&a.values, a.cols, &d[..primal], &mut rows),
        Matrix::Sparse(a) => {
            for (i, out) in rows.iter_mut().enumerate() {
                *out =
                    a.row(i).filter(|(j, _)| *j < primal).map(|(j, v)| (v * d[j]).abs()).fold(0.0, f64::max);
            }
        }
    }
    rows.iter().zip(d).map(|(row, d)| row * d).fold(0.0, f64::max)
}

pub(super) fn equilibrate(system: &System) -> Vec<f64> {
    let (n, primal) = (system.len(), system.primal);
    let inverse = |size: f64| if size.is_normal() { 1.0 / size } else { 1.0 };
    // Starting from unit rows and a unit operator makes the result independent of their units.
    let mut d = vec![1.0; n];
    let unit = inverse(operator_size(system, &d)).sqrt();
    for (i, d) in d.iter_mut().enumerate() {
        *d = if i < primal { unit } else { inverse(unit * max_abs(system.matrix.row_values(i))) };
    }
    let level_cones = |values: &mut [f64], pick: fn(f64, f64) -> f64| {
        for (start, cone) in &system.cones {
            let block = &mut values[*start..start + cone.len()];
            block.fill(block.iter().copied().reduce(pick).unwrap_or(1.0));
        }
    };
    for (start, cone) in &system.cones {
        let rows = *start..start + cone.len();
        let widest = rows.clone().map(|i| max_abs(system.matrix.row_values(i))).fold(0.0, f64::max);
        d[rows].fill(inverse(unit * widest));
    }
    let mut sizes = vec![0.0; n];
    // Ruiz's iteration bounds the entries, but where it ends depends on where it starts.
    let mut bound_entries = |d: &mut [f64]| {
        for _ in 0..PASSES {
            system.matrix.scaled_maxima(d, &mut sizes);
            level_cones(&mut sizes, f64::max);
            d.iter_mut().zip(&sizes).for_each(|(d, size)| *d *= inverse(*size).sqrt());
            if sizes.iter().all(|size| *size == 0.0 || (0.25..=4.0).contains(size)) {
                break;
            }
        }
    };
    bound_entries(&mut d);
    if level_magnitudes(system, &mut d) {
        level_cones(&mut d, f64::min);
        bound_entries(&mut d);
    }
    // Stretching x and shrinking the multipliers alike leaves the rows as they are. That freedom brings
    // positions and forces to the same size, as far as the operator allows.
    let linked = |range: std::ops::Range<usize>| range.filter(|&i| sizes[i] > 0.0 || n == primal);
    let bounds = linked(0..primal).flat_map(|i| [system.lower[i] / d[i], system.upper[i] / d[i]]);
    let position = typical_magnitude(bounds.chain(linked(primal..n).map(|i| system.linear[i] * d[i])));
    let force = typical_magnitude(linked(0..primal).map(|i| system.linear[i] * d[i]));
    let (ceiling, ratio) =
        (1.0 / operator_size(system, &d), position.zip(force).map(|(position, force)| position / force));
    // Positions that are all rounding errors must not set the scale.
    let balance =
        ratio.filter(|ratio| ceiling.is_infinite() || *ratio > 1e-11 * ceiling).unwrap_or(f64::INFINITY);
    let stretch = Some(balance.min(ceiling).sqrt()).filter(|stretch| stretch.is_normal()).unwrap_or(1.0);
    let level =
        force.map(|force| force * stretch).or(position.map(|position| position / stretch)).unwrap_or(1.0);
    for (i, d) in d.iter_mut().enumerate() {
        *d *= if i < primal { stretch } else { 1.0 / stretch };
        // Only its constant can give a scale to an index that the matrix doesn't touch.
        if sizes[i] == 0.0 && system.linear[i] != 0.0 {
            *d = level / system.linear[i].abs();
        }
        *d = power_of_two(clip(*d * std::f64::consts::SQRT_2, 1e-150, 1e150));
    }
    level_cones(&mut d, f64::min);
    d
}

/// On a box each equation may have units of its own, which no symmetric scaling undoes. They show as pairs
/// of entries that no monotone matrix could have, and then the rows and columns are scaled apart.
pub(super) fn weigh_equations(system: &mut System) {
    /// How far beyond what monotonicity allows a pair of entries must be.
    const LOPSIDED: f64 = 16.0;
    let System { matrix, scale, weight, primal, .. } = system;
    if *primal < matrix.rows() {
        return;
    }
    let (roots, mut is_lopsided): (Vec<f64>, _) =
        ((0..*primal).map(|i| matrix.get(i, i).abs().sqrt()).collect(), false);
    matrix.for_each(|i, j, value| {
        let most = LOPSIDED * roots[i] * roots[j];
        is_lopsided |= value.abs() > most && (value + matrix.get(j, i)).abs() > most.max(0.5 * value.abs());
    });
    if !is_lopsided {
        return;
    }
    let inverse =
        |size: f64| if size.is_normal() { power_of_two(clip(1.0 / size, 1e-150, 1e150)) } else { 1.0 };
    let mut sizes = vec![0.0; *primal];
    matrix.for_each(|i, _, value| sizes[i] = value.abs().max(sizes[i]));
    weight.iter_mut().zip(&mut sizes).for_each(|(weight, size)| *weight = inverse(std::mem::take(size)));
    matrix.for_each(|i, j, value| sizes[j] = (weight[i] * value).abs().max(sizes[j]));
    scale.iter_mut().zip(sizes).for_each(|(scale, size)| *scale = inverse(size));
}
