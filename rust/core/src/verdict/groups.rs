//! Conditions whose terms all vanish, which can't be judged on those terms. They are forgiven the rounding errors
//! of the group of variables that they are coupled to.

use equipoise_linalg::vector::{larger, max_abs, smaller};

use super::{Candidate, ROUNDING};
use crate::problem::Problem;

/// The lifted variables and multipliers, and for each its condition's value and the size of its terms.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    pub z: &'a [f64],
    pub values: &'a [f64],
    pub sizes: &'a [f64],
}

/// The group of each lifted variable and row.
pub(super) struct Groups {
    pub labels: Vec<usize>,
    pub count: usize,
}

impl Groups {
    /// A function may couple any variables, so they all form one group.
    pub fn new(problem: &Problem) -> Self {
        let region = problem.lifted_region();
        let mut partition = region.partition();
        match problem.operator_matrix() {
            Some(matrix) => partition.join_entries(matrix),
            None => (0..region.dim).for_each(|i| partition.join(0, i)),
        }
        let (labels, count) = partition.labels();
        Self { labels, count }
    }

    /// For each group, the largest variable that its data account for: by a bound that it is on, or by the constant of a
    /// condition that it matters in. A variable that has drifted far away says nothing about the rounding of the data.
    fn explained_positions(
        &self,
        problem: &Problem,
        Terms { z, sizes, .. }: Terms,
        constants: &[f64],
    ) -> Vec<f64> {
        /// Terms, constants and variables are comparable within this factor.
        const COMPARABLE: f64 = 1e3;
        let (region, mut positions) = (problem.lifted_region(), vec![0.0; self.count]);
        let mut note =
            |j: usize| positions[self.labels[j]] = larger(positions[self.labels[j]], COMPARABLE * z[j].abs());
        (0..region.width())
            .filter(|&j| z[j] == region.lower[j] || z[j] == region.upper[j])
            .for_each(&mut note);
        // A function shows no constants, so its median variable stands for them.
        if problem.operator_matrix().is_none() {
            let mut order: Vec<usize> = (0..region.dim).filter(|&j| z[j] != 0.0).collect();
            order.sort_by(|a, b| z[*a].abs().total_cmp(&z[*b].abs()));
            order.get(order.len().saturating_sub(1) / 2).into_iter().for_each(|&j| note(j));
        }
        for_entries(problem, |i, j, entry| {
            if j < region.width() && COMPARABLE * smaller((entry * z[j]).abs(), constants[i].abs()) > sizes[i]
            {
                note(j);
            }
        });
        positions
    }

    /// Takes from each violation what the rounding errors of its variables explain.
    ///
    /// A variable's rounding error is that of the largest in its group, but never more than a condition
    /// with a constant would notice. So this only helps conditions whose terms all vanish.
    pub fn forgive_noise(&self, problem: &Problem, at: Candidate, terms: Terms, violations: &mut [f64]) {
        let (region, Terms { z, sizes, .. }) = (problem.lifted_region(), terms);
        let width = region.width();
        let (mut positions, mut forces) = (vec![0.0; self.count], vec![0.0; self.count]);
        for (i, &group) in self.labels[..width].iter().enumerate() {
            (positions[group], forces[group]) =
                (larger(positions[group], z[i].abs()), larger(forces[group], sizes[i]));
        }
        let length = |(i, &group): (usize, &usize)| match i.checked_sub(width) {
            None if z[i] == region.lower[i] && z[i] == region.upper[i] => 0.0,
            None => positions[group],
            Some(row) => forces[group] / max_abs(region.row_values(row)).max(f64::MIN_POSITIVE),
        };
        let mut lengths: Vec<f64> = self.labels.iter().enumerate().map(length).collect();
        let mut constants = constants(problem, at.force);
        // A limit that was meant to be zero often arrives as the rounding error of a sum.
        let is_noise = |row: usize, limit: f64, position: f64| {
            limit != 0.0 && limit.abs() <= ROUNDING * max_abs(region.row_values(row)) * position
        };
        let mut explained = None;
        for (row, k) in (width..z.len()).enumerate() {
            let group = self.labels[k];
            if is_noise(row, constants[k], positions[group]) {
                let explained =
                    explained.get_or_insert_with(|| self.explained_positions(problem, terms, &constants));
                constants[k] = if is_noise(row, constants[k], explained[group]) { 0.0 } else { constants[k] };
            }
        }
        if !constants.contains(&0.0) {
            return;
        }
        for_entries(problem, |i, j, entry| {
            if constants[i] != 0.0 {
                lengths[j] = smaller(lengths[j], sizes[i] / entry.abs());
            }
        });
        for_entries(problem, |i, j, entry| {
            if constants[i] == 0.0 && entry != 0.0 {
                violations[i] = larger(0.0, violations[i] - ROUNDING * entry.abs() * lengths[j]);
            }
        });
    }
}

/// Visits each entry of the KKT matrix that is known: its condition, its unknown and its value up to the sign.
pub(super) fn for_entries(problem: &Problem, mut visit: impl FnMut(usize, usize, f64)) {
    let region = problem.lifted_region();
    problem.operator_matrix().iter().for_each(|matrix| matrix.for_each(&mut visit));
    for (row, k) in (region.width()..).take(region.row_count()).enumerate() {
        region.for_row(row, |i, entry| {
            visit(k, i, entry);
            visit(i, k, entry);
        });
    }
}

/// The constant of each condition. For a function, `forces` stand in for q.
pub(super) fn constants(problem: &Problem, forces: &[f64]) -> Vec<f64> {
    let own = if problem.operator_matrix().is_some() { &problem.f.q } else { forces };
    let limits = problem.lifted_region().row_blocks().map(|rows| &rows.rhs[..]);
    [own, problem.auxiliary_cost(), limits[0], limits[1], limits[2]].concat()
}
