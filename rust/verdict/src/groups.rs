//! Conditions whose terms all vanish, which can't be judged on those terms. They are forgiven the rounding errors
//! of the group of variables that they are coupled to.

use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{larger, max_abs, smaller};
use equipoise_problem::Problem;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::set::Region;

use crate::reach::{Visitor, spread};
use crate::verdict::{Candidate, FEASIBLE};

/// The lifted variables and multipliers, and for each its condition's value and the size of its terms.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub z: &'a [f64],
    pub values: &'a [f64],
    pub sizes: &'a [f64],
}

/// The group of each lifted variable and row.
pub(crate) struct Groups {
    pub labels: Vec<usize>,
    pub count: usize,
    /// For a function: the same by K's rows alone. A variable lends its rounding errors only through those.
    known: Vec<usize>,
}

impl Groups {
    /// A function may couple any variables, so they all form one group.
    pub fn new(problem: &Problem) -> Self {
        let region = problem.lifted_region();
        let mut partition = region.partition();
        let mut known = Vec::new();
        match problem.operator_matrix() {
            Some(matrix) => partition.join_entries(matrix),
            None => {
                known = region.partition().labels().0;
                (0..region.dim).for_each(|i| partition.join(0, i));
            }
        }
        let (labels, count) = partition.labels();
        Self { labels, count, known }
    }

    /// Takes from each violation what the rounding errors of its variables explain.
    ///
    /// A variable's rounding error is that of the largest in its group, but never more than a condition with a constant
    /// would notice, nor more than the data's size as it reaches the variable. So this only helps conditions whose
    /// terms all vanish.
    pub fn forgive_noise(&self, problem: &Problem, at: Candidate, terms: Terms, violations: &mut [f64]) {
        let region = problem.lifted_region();
        let Terms { z, values, sizes } = terms;
        let width = region.width();
        let ties = if self.known.is_empty() { &self.labels } else { &self.known };
        let mut positions = vec![0.0; z.len()];
        let mut forces = vec![0.0; self.count];
        for (i, &group) in self.labels[..width].iter().enumerate() {
            positions[ties[i]] = larger(positions[ties[i]], z[i].abs());
            forces[group] = larger(forces[group], sizes[i]);
        }
        let length = |(i, &group): (usize, &usize)| match i.checked_sub(width) {
            None if z[i] == region.lower[i] && z[i] == region.upper[i] => 0.0,
            None => positions[ties[i]],
            Some(row) => forces[group] / max_abs(region.row_values(row)).max(f64::MIN_POSITIVE),
        };
        let mut lengths: Vec<f64> = self.labels.iter().enumerate().map(length).collect();
        let mut constants = constants(problem, at.force);
        drop_noisy_limits(region, terms, &mut constants[width..]);
        if !constants.contains(&0.0) {
            return;
        }
        for_entries(problem, z.len(), |i, j, entry| {
            if constants[i] != 0.0 {
                lengths[j] = smaller(lengths[j], sizes[i] / entry.abs());
            }
        });
        let is_needy = |i: usize| constants[i] == 0.0 && violations[i] > ROUNDING * sizes[i];
        if problem.operator_matrix().is_some() && (0..z.len()).any(is_needy) {
            let is_tight = |i: usize| violations[i] > 0.0 || values[i].abs() <= FEASIBLE * sizes[i];
            let is_on_bound = |j: usize| j < width && region.is_on_bound(j, z[j]);
            let mut reached: Vec<f64> = (0..z.len())
                .map(|j| if is_on_bound(j) { smaller(z[j].abs(), lengths[j]) } else { 0.0 })
                .collect();
            for_entries(problem, z.len(), |i, j, entry| {
                if entry != 0.0 && constants[i] != 0.0 && is_tight(i) {
                    reached[j] = lengths[j];
                }
            });
            // Mostly the conditions with constants reach far enough by themselves.
            let mut allowed = vec![0.0; z.len()];
            for_entries(problem, z.len(), |i, j, entry| allowed[i] += ROUNDING * entry.abs() * reached[j]);
            if (0..z.len()).any(|i| is_needy(i) && violations[i] > allowed[i]) {
                let for_links = |visit: Visitor| {
                    for_entries(problem, z.len(), |i, j, entry| {
                        if entry != 0.0 && constants[i] == 0.0 {
                            visit(i, j, entry.abs());
                        }
                    })
                };
                spread(for_links, &mut reached, &lengths);
            }
            lengths = reached;
        }
        for_entries(problem, z.len(), |i, j, entry| {
            if constants[i] == 0.0 && entry != 0.0 {
                violations[i] = larger(0.0, violations[i] - ROUNDING * entry.abs() * lengths[j]);
            }
        });
    }
}

/// Sets to zero each limit that was meant to be zero, and has arrived as the rounding error of a sum.
///
/// It must be lost both beside K's other limits and beside a variable that tight rows tie it to. So neither the
/// operator, nor an idle row, nor a variable that has drifted far away can excuse a violation.
fn drop_noisy_limits(region: &Region, Terms { z, values, sizes }: Terms, limits: &mut [f64]) {
    let width = region.width();
    let distances: Vec<f64> =
        limits.iter().enumerate().map(|(row, limit)| limit.abs() / max_abs(region.row_values(row))).collect();
    let touched =
        (0..width).filter(|&i| z[i] == region.lower[i] || z[i] == region.upper[i]).map(|i| z[i].abs());
    let farthest =
        distances.iter().copied().filter(|distance| distance.is_finite()).chain(touched).fold(0.0, larger);
    if !distances.iter().any(|&distance| distance > 0.0 && distance <= ROUNDING * farthest) {
        return;
    }
    let mut ties = Partition::new(z.len());
    for k in (width..z.len()).filter(|&k| values[k] <= FEASIBLE * sizes[k]) {
        region.for_row(k - width, |i, _| ties.join(i, k));
    }
    let (labels, count) = ties.labels();
    let mut positions = vec![0.0; count];
    (0..width).for_each(|i| positions[labels[i]] = larger(positions[labels[i]], z[i].abs()));
    for (row, limit) in limits.iter_mut().enumerate() {
        let mut position = 0.0;
        region.for_row(row, |i, _| position = larger(position, positions[labels[i]]));
        if distances[row] <= ROUNDING * smaller(position, farthest) {
            *limit = 0.0;
        }
    }
}

/// Visits each entry of the KKT matrix that is known: its condition, its unknown and its value up to the sign. Rows
/// that are not among the first `len` conditions are left out.
pub(crate) fn for_entries(problem: &Problem, len: usize, mut visit: impl FnMut(usize, usize, f64)) {
    problem.operator_matrix().iter().for_each(|matrix| matrix.for_each(&mut visit));
    for_row_entries(problem, len, visit);
}

/// The same without the operator's.
pub(crate) fn for_row_entries(problem: &Problem, len: usize, mut visit: impl FnMut(usize, usize, f64)) {
    let region = problem.lifted_region();
    for (row, k) in (region.width()..len).enumerate() {
        region.for_row(row, |i, entry| {
            visit(k, i, entry);
            visit(i, k, entry);
        });
    }
}

/// The constant of each condition. For a function, `forces` stand in for q.
pub(crate) fn constants(problem: &Problem, forces: &[f64]) -> Vec<f64> {
    let own = if problem.operator_matrix().is_some() { &problem.f.q } else { forces };
    let limits = problem.lifted_region().row_blocks().map(|rows| &rows.rhs[..]);
    [own, problem.auxiliary_cost(), limits[0], limits[1], limits[2]].concat()
}
