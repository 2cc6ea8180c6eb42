//! Ruiz equilibration: a diagonal D for which the rows and columns of D T D have largest entries of about one. Each pass is
//!
//! ```text
//! dᵢ ← dᵢ / √(the largest magnitude in row i and column i of D T D).
//! ```
//!
//! Scaling both sides alike keeps T monotone or symmetric. The freedom that remains is used to give like sizes to the
//! *positions*, which are the bounds and the right sides, and to the forces, which are the operator's constants. A
//! *component* is a set of unknowns that no entry of T and no cone links to the others. Each is scaled by itself.

use equipoise_linalg::Matrix;
use equipoise_linalg::panel::{MAXIMUM, products};
use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{clip, larger, max_abs, power_of_two, typical_magnitude};
use equipoise_problem::Result;
use equipoise_problem::precision::LARGEST_SQUARABLE;
use equipoise_problem::set::Region;

use super::System;
use super::curtis_reid::{ScalingData, correct_scaling};

const MAX_RUIZ_PASSES: usize = 12;
/// Positions below this fraction of ‖force‖ / ‖M‖ are taken for rounding errors, which must not set the scale.
const NEGLIGIBLE_POSITIONS: f64 = 1e-11;
/// An entry this far above the median of the diagonal does not set the scale of the operator.
const OUTLIER: f64 = 1e8;
/// A limit stands for none if it is at least this large, and this many times the other data.
const FAR_LIMIT: f64 = 1e8;
const FAR_RATIO: f64 = 1e4;
/// The range of a scale factor, within which its products with the data stay finite.
const MIN_FACTOR: f64 = 1e-100;
const MAX_FACTOR: f64 = 1e100;

impl System {
    /// The equilibrated system of an explicit operator. `operator` and `linear` may leave out the last variables, whose
    /// entries are then zero.
    pub fn new(operator: &Matrix, linear: &[f64], region: &Region) -> Result<Self> {
        Self::equilibrated(operator, linear, region, false)
    }

    /// With `is_surrogate`, `operator` only stands in for the true one, which may couple any of its variables.
    pub(super) fn equilibrated(
        operator: &Matrix,
        linear: &[f64],
        region: &Region,
        is_surrogate: bool,
    ) -> Result<Self> {
        let mut system = Self::assembled(operator, linear, region)?;
        system.hide_far_limits();
        choose_scaling(&mut system, if is_surrogate { operator.rows() } else { 0 });
        system.matrix.scale_rows_and_columns(&system.weight, &system.scale);
        let scaled_bounds = (0..system.primal)
            .flat_map(|i| [system.lower[i], system.upper[i]].map(|bound| bound / system.scale[i]));
        let scaled_constants =
            system.linear.iter().zip(&system.weight).map(|(constant, weight)| constant * weight);
        system.typical_datum = typical_magnitude(scaled_constants.chain(scaled_bounds)).unwrap_or(1.0);
        system.load(linear, region);
        Ok(system)
    }

    /// Users write 10¹² for no limit. Such a bound or right side says nothing of the solution's size, so the scaling is
    /// chosen without it. It is a limit that zero satisfies, far beyond all data that push the solution away from zero.
    fn hide_far_limits(&mut self) {
        let is_limit =
            |system: &Self, i: usize| i >= system.primal && system.lower[i] == 0.0 && system.linear[i] > 0.0;
        let pushing = (0..self.len()).filter(|&i| !is_limit(self, i)).map(|i| self.linear[i].abs());
        let largest = pushing.fold(self.origin_norm, larger);
        if largest == 0.0 {
            return;
        }
        let far = (FAR_RATIO * largest).max(FAR_LIMIT);
        for i in 0..self.len() {
            if self.upper[i] >= far {
                self.upper[i] = f64::INFINITY;
            }
            if self.lower[i] <= -far {
                self.lower[i] = f64::NEG_INFINITY;
            }
            if is_limit(self, i) && self.linear[i] >= far {
                self.linear[i] = 0.0;
            }
        }
    }
}

/// Sets the system's `scale` and `weight`. The first `coupled` variables are in one component, whatever the matrix shows.
fn choose_scaling(system: &mut System, coupled: usize) {
    let mut partition = Partition::new(system.len());
    partition.join_entries(&system.matrix);
    for i in 1..coupled {
        partition.join(0, i);
    }
    for (start, cone) in &system.cones {
        for i in *start..start + cone.len() {
            partition.join(*start, i);
        }
    }
    let (component_of, count) = partition.labels();
    if needs_unsymmetric_scaling(system) {
        scale_rows_then_columns(system);
    } else {
        system.scale = symmetric_scaling(system, &component_of, count);
        system.weight.clone_from(&system.scale);
    }
    if count > 1 {
        balance_components(system, &component_of, count);
    }
}

/// The diagonal of D. `component_of` gives each unknown's component, of which there are `count`.
fn symmetric_scaling(system: &System, component_of: &[usize], count: usize) -> Vec<f64> {
    let mut d = first_scaling(system, component_of, count);
    let mut scratch = vec![0.0; system.len()];
    // Ruiz's iteration bounds the entries, but its limit depends on its start. Curtis and Reid's fit gives a better one.
    equilibrate(system, &mut d, &mut scratch);
    let data = ScalingData {
        primal: system.primal,
        linear: &system.linear,
        lower: &system.lower,
        upper: &system.upper,
    };
    if correct_scaling(&system.matrix, data, &mut d) {
        equalize_in_cones(system, &mut d, f64::min);
        equilibrate(system, &mut d, &mut scratch);
    }
    let factors = primal_dual_factors(system, &d, component_of, count);
    for (i, (d, &component)) in d.iter_mut().zip(component_of).enumerate() {
        let factor = if i < system.primal { factors[component] } else { 1.0 / factors[component] };
        *d = nearest_power_of_two(*d * factor);
    }
    equalize_in_cones(system, &mut d, f64::min);
    d
}

/// The scaling under which the operator and each row have a largest entry of one. Starting from it makes the result
/// independent of their units.
fn first_scaling(system: &System, component_of: &[usize], count: usize) -> Vec<f64> {
    let mut d = vec![1.0; system.len()];
    let mut sizes = operator_sizes(system, &d, component_of, count);
    // A variable next to a pole has a huge diagonal entry, beside which the rest of the operator would vanish.
    let typical = medians(count, (0..system.primal).map(|i| (component_of[i], system.matrix.get(i, i))));
    for (size, typical) in sizes.iter_mut().zip(typical) {
        if let Some(typical) = typical.filter(|typical| *size > OUTLIER * typical) {
            *size = typical;
        }
    }
    let variable_scales: Vec<f64> = sizes.into_iter().map(|size| inverse_or_one(size).sqrt()).collect();
    let row_size = |i: usize| max_abs(system.matrix.row_values(i));
    for (i, (d, &component)) in d.iter_mut().zip(component_of).enumerate() {
        let variable_scale = variable_scales[component];
        *d = if i < system.primal { variable_scale } else { inverse_or_one(variable_scale * row_size(i)) };
    }
    for (start, cone) in &system.cones {
        let rows = *start..start + cone.len();
        let largest = rows.clone().map(row_size).fold(0.0, f64::max);
        d[rows].fill(inverse_or_one(variable_scales[component_of[*start]] * largest));
    }
    d
}

/// Ruiz's iteration, until every largest entry is within a factor of four of one. `sizes` is scratch space.
fn equilibrate(system: &System, d: &mut [f64], sizes: &mut [f64]) {
    for _ in 0..MAX_RUIZ_PASSES {
        system.matrix.scaled_maxima(d, sizes);
        equalize_in_cones(system, sizes, f64::max);
        for (d, size) in d.iter_mut().zip(&*sizes) {
            *d *= inverse_or_one(*size).sqrt();
        }
        if sizes.iter().all(|size| *size == 0.0 || (0.25..=4.0).contains(size)) {
            break;
        }
    }
}

/// Gives all entries of each cone the one value that `pick` prefers. Unequal factors would change the cone's shape.
fn equalize_in_cones(system: &System, values: &mut [f64], pick: fn(f64, f64) -> f64) {
    for (start, cone) in &system.cones {
        let block = &mut values[*start..start + cone.len()];
        let common = block.iter().copied().reduce(pick).unwrap_or(1.0);
        block.fill(common);
    }
}

/// For each component, a factor s by which to multiply the scales of the variables and divide those of the multipliers.
///
/// That leaves the rows as they are, divides the positions by s, and multiplies the forces by s and M by s². The factor
/// makes the median position equal to the median force, unless the entries of M would then exceed one.
fn primal_dual_factors(system: &System, d: &[f64], component_of: &[usize], count: usize) -> Vec<f64> {
    let primal = system.primal;
    let scaled_bounds =
        |i: usize| [system.lower[i], system.upper[i]].map(|bound| (component_of[i], bound / d[i]));
    let scaled_constant = |i: usize| (component_of[i], system.linear[i] * d[i]);
    let right_sides = (primal..system.len()).map(scaled_constant);
    let positions = medians(count, (0..primal).flat_map(scaled_bounds).chain(right_sides));
    let forces = medians(count, (0..primal).map(scaled_constant));
    let sizes = operator_sizes(system, d, component_of, count);
    let mut factors = Vec::with_capacity(count);
    for ((position, force), size) in positions.into_iter().zip(forces).zip(sizes) {
        let max_square = 1.0 / size;
        let ratio = position.zip(force).map(|(position, force)| position / force);
        let square = match ratio {
            Some(ratio) if max_square.is_infinite() || ratio > NEGLIGIBLE_POSITIONS * max_square => ratio,
            _ => f64::INFINITY,
        };
        let factor = square.min(max_square).sqrt();
        factors.push(if factor.is_normal() { factor } else { 1.0 });
    }
    factors
}

/// The median finite nonzero magnitude in each of `count` components. Each value comes with its component.
fn medians(count: usize, values: impl Iterator<Item = (usize, f64)>) -> Vec<Option<f64>> {
    if count == 1 {
        return vec![typical_magnitude(values.map(|(_, value)| value))];
    }
    // The bits of positive numbers sort as the numbers do.
    let mut sizes: Vec<_> = values
        .filter(|(_, value)| value.is_normal())
        .map(|(component, value)| (component, value.abs().to_bits()))
        .collect();
    sizes.sort_unstable();
    let mut medians = vec![None; count];
    for of_component in sizes.chunk_by(|(a, _), (b, _)| a == b) {
        let (component, bits) = of_component[of_component.len() / 2];
        medians[component] = Some(f64::from_bits(bits));
    }
    medians
}

/// For each component, the largest magnitude in the operator's block of D T D.
fn operator_sizes(system: &System, d: &[f64], component_of: &[usize], count: usize) -> Vec<f64> {
    let primal = system.primal;
    let mut row_maxima = vec![0.0; primal];
    let mut sizes = vec![0.0f64; count];
    match &system.matrix {
        Matrix::Dense(a) => products::<MAXIMUM>(&a.values, a.cols, &d[..primal], &mut row_maxima),
        Matrix::Sparse(a) => {
            for (i, maximum) in row_maxima.iter_mut().enumerate() {
                let in_block = a.row(i).filter(|(j, _)| *j < primal);
                *maximum = in_block.map(|(j, value)| (value * d[j]).abs()).fold(0.0, f64::max);
            }
        }
    }
    for i in 0..primal {
        let size = &mut sizes[component_of[i]];
        *size = size.max(row_maxima[i] * d[i]);
    }
    sizes
}

fn inverse_or_one(size: f64) -> f64 {
    if size.is_normal() { 1.0 / size } else { 1.0 }
}

/// The nearest on a logarithmic scale, within the range of a scale factor.
fn nearest_power_of_two(factor: f64) -> f64 {
    power_of_two(clip(factor * std::f64::consts::SQRT_2, MIN_FACTOR, MAX_FACTOR))
}

/// Gives the components like sizes, so that one relative tolerance suits them all. Multiplying a component's `scale` and
/// dividing its `weight` by the same factor leaves the matrix as it is.
///
/// A component's size is that of Π(−q), a projected step from zero, or that of q if the step is zero. Unlike a median of
/// the data, this is not misled by inactive bounds or by tiny constants.
fn balance_components(system: &mut System, component_of: &[usize], count: usize) {
    let mut steps = vec![0.0f64; count];
    let mut constants = vec![0.0f64; count];
    for (i, &component) in component_of.iter().enumerate() {
        let lower = system.lower[i] / system.scale[i];
        let upper = system.upper[i] / system.scale[i];
        let constant = system.linear[i] * system.weight[i];
        steps[component] = steps[component].max(clip(-constant, lower, upper).abs());
        constants[component] = constants[component].max(constant.abs());
    }
    let size_of =
        |component: usize| [steps[component], constants[component]].into_iter().find(|size| size.is_normal());
    let median = typical_magnitude(component_of.iter().filter_map(|&component| size_of(component)));
    for (i, &component) in component_of.iter().enumerate() {
        let factor = match (size_of(component), median) {
            (Some(size), Some(median)) => nearest_power_of_two(size / median),
            _ => 1.0,
        };
        system.scale[i] *= factor;
        system.weight[i] /= factor;
    }
}

/// On a box, each condition may have been multiplied by a positive factor of its own, which no symmetric scaling undoes.
/// The sign of that is a pair of entries far beyond |Tᵢⱼ + Tⱼᵢ| ≤ 2 √(Tᵢᵢ Tⱼⱼ), which holds in every monotone matrix.
fn needs_unsymmetric_scaling(system: &System) -> bool {
    /// The multiple of √|Tᵢᵢ Tⱼⱼ| that counts as far beyond.
    const MAX_RATIO: f64 = 16.0;
    let matrix = &system.matrix;
    if system.primal < matrix.rows() || system.is_symmetric {
        return false;
    }
    let diagonal_roots: Vec<f64> = (0..system.primal).map(|i| matrix.get(i, i).abs().sqrt()).collect();
    (0..system.primal).any(|i| {
        let mut is_found = false;
        matrix.for_row(i, |j, value| {
            let limit = MAX_RATIO * diagonal_roots[i] * diagonal_roots[j];
            // A pair that is nearly skew-symmetric doesn't count, however large it is.
            is_found |=
                value.abs() > limit && (value + matrix.get(j, i)).abs() > limit.max(0.5 * value.abs());
        });
        is_found
    })
}

/// Gives each row, and then each column, a largest entry of about one.
fn scale_rows_then_columns(system: &mut System) {
    let System { matrix, scale, weight, .. } = system;
    let inverse = |size: f64| {
        if size.is_normal() {
            power_of_two(clip(1.0 / size, 1.0 / LARGEST_SQUARABLE, LARGEST_SQUARABLE))
        } else {
            1.0
        }
    };
    let mut column_maxima = vec![0.0; scale.len()];
    for (i, weight) in weight.iter_mut().enumerate() {
        *weight = inverse(max_abs(matrix.row_values(i)));
        let raise = |maximum: &mut f64, value: f64| *maximum = larger(*maximum, (*weight * value).abs());
        match matrix {
            Matrix::Dense(a) => {
                for (maximum, value) in column_maxima.iter_mut().zip(a.row(i)) {
                    raise(maximum, *value);
                }
            }
            Matrix::Sparse(a) => {
                for (j, value) in a.row(i) {
                    raise(&mut column_maxima[j], value);
                }
            }
        }
    }
    for (scale, maximum) in scale.iter_mut().zip(column_maxima) {
        *scale = inverse(maximum);
    }
}
