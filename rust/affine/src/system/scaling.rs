//! Equilibration: a diagonal D for which D T D has rows and columns of like size.

use equipoise_linalg::Matrix;
use equipoise_linalg::panel::{MAXIMUM, products};
use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{clip, larger, max_abs, power_of_two, typical_magnitude};
use equipoise_problem::Result;
use equipoise_problem::precision::LARGEST_SQUARABLE;
use equipoise_problem::set::Region;

use super::System;
use super::leveling::level_magnitudes;

const PASSES: usize = 12;
/// Positions below this share of what the operator allows are all rounding errors, and must not set the scale.
const NOISY_POSITIONS: f64 = 1e-11;
/// The range of a scale, within which its products with the data stay finite.
const LEAST_FACTOR: f64 = 1e-100;
const MOST_FACTOR: f64 = 1e100;

impl System {
    /// `operator` and `linear` may leave out the last variables, whose entries are then zero.
    pub fn new(operator: &Matrix, linear: &[f64], region: &Region) -> Result<Self> {
        Self::equilibrated(operator, linear, region, false)
    }

    /// With `is_partial`, the operator has further entries, which may couple any of its variables.
    pub(super) fn equilibrated(
        operator: &Matrix,
        linear: &[f64],
        region: &Region,
        is_partial: bool,
    ) -> Result<Self> {
        let mut system = Self::assembled(operator, linear, region)?;
        equilibrate(&mut system, if is_partial { operator.rows() } else { 0 });
        system.matrix.scale_rows_and_columns(&system.weight, &system.scale);
        system.load(linear, region);
        system.typical = typical_magnitude(system.data()).unwrap_or(1.0);
        Ok(system)
    }
}

/// The median magnitude in each of `count` groups.
fn medians(count: usize, values: impl Iterator<Item = (usize, f64)>) -> Vec<Option<f64>> {
    if count == 1 {
        return vec![typical_magnitude(values.map(|(_, value)| value))];
    }
    let mut sizes: Vec<_> = values
        .filter(|(_, value)| value.is_normal())
        .map(|(group, value)| (group, value.abs().to_bits()))
        .collect();
    sizes.sort_unstable();
    let mut medians = vec![None; count];
    sizes
        .chunk_by(|a, b| a.0 == b.0)
        .for_each(|run| medians[run[0].0] = Some(f64::from_bits(run[run.len() / 2].1)));
    medians
}

/// The largest magnitude in the operator's block of D T D, for each group.
fn operator_sizes(system: &System, d: &[f64], (labels, count): (&[usize], usize)) -> Vec<f64> {
    let primal = system.primal;
    let mut rows = vec![0.0; system.primal];
    let mut sizes = vec![0.0f64; count];
    match &system.matrix {
        Matrix::Dense(a) => products::<MAXIMUM>(&a.values, a.cols, &d[..primal], &mut rows),
        Matrix::Sparse(a) => {
            for (i, out) in rows.iter_mut().enumerate() {
                *out =
                    a.row(i).filter(|(j, _)| *j < primal).map(|(j, v)| (v * d[j]).abs()).fold(0.0, f64::max);
            }
        }
    }
    (0..primal).for_each(|i| sizes[labels[i]] = sizes[labels[i]].max(rows[i] * d[i]));
    sizes
}

/// Sets the system's scale and weight. Groups of indices that are not coupled don't affect each other's. The first
/// `coupled` variables are in one group, whatever the matrix shows.
fn equilibrate(system: &mut System, coupled: usize) {
    let n = system.len();
    let mut partition = Partition::new(n);
    partition.join_entries(&system.matrix);
    (1..coupled).for_each(|i| partition.join(0, i));
    system
        .cones
        .iter()
        .for_each(|(start, cone)| (*start..start + cone.len()).for_each(|i| partition.join(*start, i)));
    let (labels, count) = partition.labels();
    if is_lopsided(system) {
        scale_apart(system);
    } else {
        system.scale = common_scale(system, (&labels, count));
        system.weight.clone_from(&system.scale);
    }
    if count > 1 {
        level_groups(system, &labels, count);
    }
}

/// One factor for each unknown and its condition.
fn common_scale(system: &System, (labels, count): (&[usize], usize)) -> Vec<f64> {
    let n = system.len();
    let primal = system.primal;
    let inverse = |size: f64| if size.is_normal() { 1.0 / size } else { 1.0 };
    // Starting from unit rows and a unit operator makes the result independent of their units.
    let mut d = vec![1.0; n];
    let units: Vec<f64> =
        operator_sizes(system, &d, (labels, count)).into_iter().map(|size| inverse(size).sqrt()).collect();
    for (i, (d, &group)) in d.iter_mut().zip(labels).enumerate() {
        *d = if i < primal {
            units[group]
        } else {
            inverse(units[group] * max_abs(system.matrix.row_values(i)))
        };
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
        d[rows].fill(inverse(units[labels[*start]] * widest));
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
    if level_magnitudes(&system.matrix, (primal, [&system.linear, &system.lower, &system.upper]), &mut d) {
        level_cones(&mut d, f64::min);
        bound_entries(&mut d);
    }
    // Stretching x and shrinking the multipliers alike leaves the rows as they are. That freedom brings
    // positions and forces to the same size, as far as the operator allows.
    let bounds =
        (0..primal).flat_map(|i| [system.lower[i], system.upper[i]].map(|bound| (labels[i], bound / d[i])));
    let constant = |i: usize| (labels[i], system.linear[i] * d[i]);
    let positions = medians(count, bounds.chain((primal..n).map(constant)));
    let forces = medians(count, (0..primal).map(constant));
    let mut stretches = Vec::with_capacity(count);
    for ((position, force), size) in
        positions.into_iter().zip(forces).zip(operator_sizes(system, &d, (labels, count)))
    {
        let ceiling = 1.0 / size;
        let ratio = position.zip(force).map(|(position, force)| position / force);
        let balance = ratio
            .filter(|ratio| ceiling.is_infinite() || *ratio > NOISY_POSITIONS * ceiling)
            .unwrap_or(f64::INFINITY);
        let stretch = Some(balance.min(ceiling).sqrt()).filter(|stretch| stretch.is_normal()).unwrap_or(1.0);
        stretches.push(stretch);
    }
    for (i, (d, &group)) in d.iter_mut().zip(labels).enumerate() {
        *d = exact(*d * if i < primal { stretches[group] } else { 1.0 / stretches[group] });
    }
    level_cones(&mut d, f64::min);
    d
}

fn exact(factor: f64) -> f64 {
    power_of_two(clip(factor * std::f64::consts::SQRT_2, LEAST_FACTOR, MOST_FACTOR))
}

/// Stretching a group's unknowns and shrinking its conditions alike leaves the matrix as it is. That freedom brings
/// the groups to the same size: that of their first step from zero, which no idle bound or stray tiny constant sets.
fn level_groups(system: &mut System, labels: &[usize], count: usize) {
    let mut steps = vec![0.0f64; count];
    let mut constants = vec![0.0f64; count];
    for (i, &group) in labels.iter().enumerate() {
        let [lower, upper] = [system.lower[i], system.upper[i]].map(|bound| bound / system.scale[i]);
        let push = system.linear[i] * system.weight[i];
        steps[group] = steps[group].max(clip(-push, lower, upper).abs());
        constants[group] = constants[group].max(push.abs());
    }
    let level = |group: usize| [steps[group], constants[group]].into_iter().find(|level| level.is_normal());
    let common = typical_magnitude(labels.iter().filter_map(|&group| level(group)));
    for (i, &group) in labels.iter().enumerate() {
        let factor = level(group).zip(common).map_or(1.0, |(level, common)| exact(level / common));
        system.scale[i] *= factor;
        system.weight[i] /= factor;
    }
}

/// On a box each equation may have units of its own, which no symmetric scaling undoes. They show as pairs
/// of entries that no monotone matrix could have.
fn is_lopsided(System { matrix, primal, is_symmetric, .. }: &System) -> bool {
    /// How far beyond what monotonicity allows a pair of entries must be.
    const LOPSIDED: f64 = 16.0;
    if *primal < matrix.rows() || *is_symmetric {
        return false;
    }
    let roots: Vec<f64> = (0..*primal).map(|i| matrix.get(i, i).abs().sqrt()).collect();
    (0..*primal).any(|i| {
        let mut is_found = false;
        matrix.for_row(i, |j, value| {
            let most = LOPSIDED * roots[i] * roots[j];
            is_found |= value.abs() > most && (value + matrix.get(j, i)).abs() > most.max(0.5 * value.abs());
        });
        is_found
    })
}

/// Gives each row, and then each column, a largest entry of about one.
fn scale_apart(System { matrix, scale, weight, .. }: &mut System) {
    let inverse = |size: f64| {
        if size.is_normal() {
            power_of_two(clip(1.0 / size, 1.0 / LARGEST_SQUARABLE, LARGEST_SQUARABLE))
        } else {
            1.0
        }
    };
    let mut sizes = vec![0.0; scale.len()];
    for (i, weight) in weight.iter_mut().enumerate() {
        *weight = inverse(max_abs(matrix.row_values(i)));
        let raise = |size: &mut f64, value: f64| *size = larger(*size, (*weight * value).abs());
        match matrix {
            Matrix::Dense(a) => sizes.iter_mut().zip(a.row(i)).for_each(|(size, value)| raise(size, *value)),
            Matrix::Sparse(a) => a.row(i).for_each(|(j, value)| raise(&mut sizes[j], value)),
        }
    }
    scale.iter_mut().zip(sizes).for_each(|(scale, size)| *scale = inverse(size));
}
