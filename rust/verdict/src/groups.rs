//! The rounding allowance for conditions that have no constant term.
//!
//! All terms of such a condition can be zero at the solution, and a relative error then means nothing: x₁ = 10⁻¹⁷
//! violates x₁ = 0 by 100%. So the condition may be off by the rounding errors of its unknowns:
//!
//! ```text
//! vᵢ ← max(0, vᵢ − ROUNDING Σⱼ |Tᵢⱼ| ℓⱼ)    for each condition with cᵢ = 0
//! ```
//!
//! ℓⱼ is the *length* of unknown j: the magnitude of the numbers from which a solver would have computed it. If that were
//! simply ‖z‖∞, one variable that has run away, or that has large units, would excuse every error. So ℓⱼ is
//!
//! 1. at most the largest variable in its *group*, the connected component of T that it belongs to. For a multiplier it
//!    is the largest sᵢ of the group's forces, over its row's largest entry. For a fixed variable it is zero;
//! 2. at most sᵢ / |Tᵢⱼ| for each condition i that has a constant, since that condition would show a larger error;
//! 3. for matrix data, at most what the data explain. It is kept if j occurs in an active condition that has a constant,
//!    and is at most |zⱼ| if j is on a bound. The others get theirs from these, by [`crate::propagation`].

use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{larger, max_abs, smaller};
use equipoise_problem::Problem;
use equipoise_problem::precision::{FEASIBILITY_TOL, ROUNDING};
use equipoise_problem::set::Region;

use crate::propagation::{EntryVisitor, propagate_lengths};
use crate::verdict::Candidate;

/// The unknowns, with the value and the size of each one's condition.
#[derive(Clone, Copy)]
pub(crate) struct KktPoint<'a> {
    pub z: &'a [f64],
    pub values: &'a [f64],
    pub sizes: &'a [f64],
}

/// The connected components of the KKT matrix.
pub(crate) struct CoupledGroups {
    /// The group of each lifted variable, and then of each row.
    pub labels: Vec<usize>,
    pub count: usize,
    /// For a function: the components by K's rows alone. Only those couplings are certain, so only they pass rounding
    /// errors from one variable to another. Empty for matrix data.
    labels_by_rows: Vec<usize>,
}

impl CoupledGroups {
    /// A function may couple any variables, so they all form one group.
    pub fn new(problem: &Problem) -> Self {
        let region = problem.lifted_region();
        let mut partition = region.partition();
        let mut labels_by_rows = Vec::new();
        match problem.operator_matrix() {
            Some(matrix) => partition.join_entries(matrix),
            None => {
                (labels_by_rows, _) = region.partition().labels();
                for i in 0..region.dim {
                    partition.join(0, i);
                }
            }
        }
        let (labels, count) = partition.labels();
        Self { labels, count, labels_by_rows }
    }

    /// Subtracts the rounding allowance from the violation of each condition that has no constant.
    pub fn forgive_rounding(
        &self,
        problem: &Problem,
        at: Candidate,
        point: KktPoint,
        violations: &mut [f64],
    ) {
        let region = problem.lifted_region();
        let KktPoint { z, sizes, .. } = point;
        let mut constants = constant_terms(problem, at.force);
        zero_negligible_right_sides(region, point, &mut constants[region.width()..]);
        if !constants
            .iter()
            .zip(&*violations)
            .any(|(constant, violation)| *constant == 0.0 && *violation > 0.0)
        {
            return;
        }
        let mut lengths = self.lengths_by_group(region, point);
        for_kkt_entries(problem, z.len(), |i, j, entry| {
            if constants[i] != 0.0 {
                lengths[j] = smaller(lengths[j], sizes[i] / entry.abs());
            }
        });
        if problem.operator_matrix().is_some() {
            limit_lengths_to_data(problem, point, &constants, violations, &mut lengths);
        }
        for_kkt_entries(problem, z.len(), |i, j, entry| {
            if constants[i] == 0.0 && entry != 0.0 {
                violations[i] = larger(0.0, violations[i] - ROUNDING * entry.abs() * lengths[j]);
            }
        });
    }

    /// The lengths by the first limit in the module's header.
    fn lengths_by_group(&self, region: &Region, point: KktPoint) -> Vec<f64> {
        let KktPoint { z, sizes, .. } = point;
        let width = region.width();
        let certain = if self.labels_by_rows.is_empty() { &self.labels } else { &self.labels_by_rows };
        let mut largest_variables = vec![0.0; z.len()];
        let mut largest_sizes = vec![0.0; self.count];
        for (i, &group) in self.labels[..width].iter().enumerate() {
            largest_variables[certain[i]] = larger(largest_variables[certain[i]], z[i].abs());
            largest_sizes[group] = larger(largest_sizes[group], sizes[i]);
        }
        let length = |i: usize| match i.checked_sub(width) {
            None if z[i] == region.lower[i] && z[i] == region.upper[i] => 0.0,
            None => largest_variables[certain[i]],
            Some(row) => {
                largest_sizes[self.labels[i]] / max_abs(region.row_values(row)).max(f64::MIN_POSITIVE)
            }
        };
        (0..self.labels.len()).map(length).collect()
    }
}

/// Applies the third limit in the module's header, unless no violation depends on the allowance.
fn limit_lengths_to_data(
    problem: &Problem,
    point: KktPoint,
    constants: &[f64],
    violations: &[f64],
    lengths: &mut Vec<f64>,
) {
    let region = problem.lifted_region();
    let KktPoint { z, values, sizes } = point;
    let needs_allowance = |i: usize| constants[i] == 0.0 && violations[i] > ROUNDING * sizes[i];
    if !(0..z.len()).any(needs_allowance) {
        return;
    }
    let is_active = |i: usize| violations[i] > 0.0 || values[i].abs() <= FEASIBILITY_TOL * sizes[i];
    let is_on_bound = |j: usize| j < region.width() && region.is_on_bound(j, z[j]);
    let mut explained: Vec<f64> =
        (0..z.len()).map(|j| if is_on_bound(j) { smaller(z[j].abs(), lengths[j]) } else { 0.0 }).collect();
    for_kkt_entries(problem, z.len(), |i, j, entry| {
        if entry != 0.0 && constants[i] != 0.0 && is_active(i) {
            explained[j] = lengths[j];
        }
    });
    // These lengths usually cover every violation already, which saves the propagation.
    let mut allowances = vec![0.0; z.len()];
    for_kkt_entries(problem, z.len(), |i, j, entry| allowances[i] += ROUNDING * entry.abs() * explained[j]);
    if (0..z.len()).any(|i| needs_allowance(i) && violations[i] > allowances[i]) {
        let for_homogeneous_entries = |visit: EntryVisitor| {
            for_kkt_entries(problem, z.len(), |i, j, entry| {
                if entry != 0.0 && constants[i] == 0.0 {
                    visit(i, j, entry.abs());
                }
            })
        };
        propagate_lengths(for_homogeneous_entries, &mut explained, lengths);
    }
    *lengths = explained;
}

/// Sets to zero each right side that was meant to be zero, but has arrived as the rounding error of a sum such as
/// 0.1 + 0.2 − 0.3. Its row would otherwise get no allowance. With dₖ = |bₖ| / ‖Aₖ‖∞, the row's distance from zero:
///
/// ```text
/// bₖ counts as zero  if  dₖ ≤ ROUNDING min(D, Xₖ)
///
/// D  = the largest finite distance of a row, or magnitude of an active bound
/// Xₖ = the largest variable that row k contains, or that active rows connect with those
/// ```
///
/// Both are needed. By D alone an inactive row with a huge right side would excuse a violation, and by Xₖ alone a
/// variable that has run away would.
fn zero_negligible_right_sides(region: &Region, point: KktPoint, right_sides: &mut [f64]) {
    let KktPoint { z, values, sizes } = point;
    let width = region.width();
    let distances: Vec<f64> = right_sides
        .iter()
        .enumerate()
        .map(|(row, rhs)| rhs.abs() / max_abs(region.row_values(row)))
        .collect();
    let active_bounds =
        (0..width).filter(|&i| z[i] == region.lower[i] || z[i] == region.upper[i]).map(|i| z[i].abs());
    let finite_distances = distances.iter().copied().filter(|distance| distance.is_finite());
    let farthest = finite_distances.chain(active_bounds).fold(0.0, larger);
    if !distances.iter().any(|&distance| distance > 0.0 && distance <= ROUNDING * farthest) {
        return;
    }
    let mut connected = Partition::new(z.len());
    for k in (width..z.len()).filter(|&k| values[k] <= FEASIBILITY_TOL * sizes[k]) {
        region.for_row(k - width, |i, _| connected.join(i, k));
    }
    let (labels, count) = connected.labels();
    let mut largest_variables = vec![0.0; count];
    for i in 0..width {
        largest_variables[labels[i]] = larger(largest_variables[labels[i]], z[i].abs());
    }
    for (row, rhs) in right_sides.iter_mut().enumerate() {
        let mut largest = 0.0;
        region.for_row(row, |i, _| largest = larger(largest, largest_variables[labels[i]]));
        if distances[row] <= ROUNDING * smaller(largest, farthest) {
            *rhs = 0.0;
        }
    }
}

/// Calls `visit(i, j, ±Tᵢⱼ)` for each known entry of the KKT matrix. Rows that are not among the first `len` conditions
/// are left out.
pub(crate) fn for_kkt_entries(problem: &Problem, len: usize, mut visit: impl FnMut(usize, usize, f64)) {
    if let Some(matrix) = problem.operator_matrix() {
        matrix.for_each(&mut visit);
    }
    for_row_entries(problem, len, visit);
}

/// The same for the entries of A and Aᵀ alone.
pub(crate) fn for_row_entries(problem: &Problem, len: usize, mut visit: impl FnMut(usize, usize, f64)) {
    let region = problem.lifted_region();
    for (row, k) in (region.width()..len).enumerate() {
        region.for_row(row, |i, entry| {
            visit(k, i, entry);
            visit(i, k, entry);
        });
    }
}

/// c: the constant term of each condition. For a function, `substitute` takes the place of q.
pub(crate) fn constant_terms(problem: &Problem, substitute: &[f64]) -> Vec<f64> {
    let of_forces = if problem.operator_matrix().is_some() { &problem.f.q } else { substitute };
    let [ineq, eq, conic] = problem.lifted_region().row_blocks().map(|rows| &rows.rhs[..]);
    [of_forces, problem.auxiliary_cost(), ineq, eq, conic].concat()
}
