//! The rules against terms that are far larger than the data, cancel each other, and so would excuse any error.
//!
//! F = (x₀ − x₁ − 1, x₁ − x₀ − 1) has no zero, but its backward error at (10¹², 10¹²) is below 10⁻¹². So an error that
//! exceeds rounding also counts against the constants. If e is a relative error, and the constants make up the fraction
//! p of the terms, the residual is at least
//!
//! ```text
//! magnified(e, p) = rel(e − ROUNDING, 16 p)
//! ```
//!
//! Matrix data show their constants exactly, so two cases are stricter for them:
//!
//! ```text
//! magnified(e, p) = 1               if p < 4 ROUNDING:  the constants are lost in rounding, and nothing can be verified
//!                   rel(e, 16 p)    if e > RUNAWAY p:   not even rounding excuses this fraction of the constants
//! ```
//!
//! [`check_against_constants`] applies this to each force, and [`check_weighted_sums`] to a sum over each group.
//! [`check_row_prices`] applies the strict form to a model's forces, where the rows' multipliers dwarf them.
//! [`check_duality_gap`] guards against a related failure: under huge multipliers, tiny violations move the solution.

use equipoise_linalg::TermSizes;
use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::larger;
use equipoise_problem::Problem;
use equipoise_problem::precision::{ROUNDING, RUNAWAY};

use crate::groups::{CoupledGroups, KktPoint, constant_terms, for_kkt_entries, for_row_entries};
use crate::verdict::{Candidate, Place, Reason, Verdict, relative};

/// The terms may exceed the constants by this factor before errors are magnified.
pub(crate) const ORDINARY_CANCELLATION: f64 = 16.0;
/// A term is significant if it exceeds this fraction of the largest term of its condition.
pub(crate) const SIGNIFICANT: f64 = 1e-2;
/// Constants below this fraction of the terms are lost in the rounding errors of those.
const LOST_IN_CANCELLATION: f64 = 4.0 * ROUNDING;

/// Measures the error of each force against the constants of its block.
///
/// A single condition may well have no constant, as a conservation law has none. So significant terms join conditions
/// and unknowns into *blocks*, and one constant sets the scale for its whole block. A term whose unknown is in another
/// block counts as a constant. Conditions that hold as strict inequalities are left out. For each block B with p > 0:
///
/// ```text
/// p = max over i in B of rel(|cᵢ| + Σ over j not in B of |Tᵢⱼ zⱼ|, sᵢ)
/// residual ≥ magnified(rel(vᵢ, sᵢ), p)    for each force i in B
/// ```
///
/// A function's constant is taken to be the intercept F(x) − J(x) x, where J(x) x is the `radial_derivative`. Without
/// that, all its terms count as constants.
pub(crate) fn check_against_constants(
    problem: &Problem,
    at: Candidate,
    radial_derivative: Option<&[f64]>,
    point: KktPoint,
    violations: &[f64],
    verdict: &mut Verdict,
) {
    let KktPoint { z, values, sizes } = point;
    let region = problem.lifted_region();
    let len = z.len();
    let is_affine = problem.operator_matrix().is_some();
    let intercept = |i: usize| radial_derivative.map_or(sizes[i], |derivative| at.force[i] - derivative[i]);
    // A function's forces all form one block. So if one free variable has p ≥ 1/16, no error can be magnified.
    let has_ordinary_constant = |i: usize| {
        let is_free = at.x[i] != region.lower[i] && at.x[i] != region.upper[i];
        is_free && ORDINARY_CANCELLATION * intercept(i).abs() >= sizes[i] && sizes[i] > 0.0
    };
    if !is_affine && region.width() == region.dim && (0..region.dim).any(has_ordinary_constant) {
        return;
    }
    let intercepts: Vec<f64> = (0..region.dim).map(intercept).collect();
    let mut constants = constant_terms(problem, &intercepts);
    for constant in &mut constants {
        *constant = constant.abs();
    }

    // A condition is strict if its unknown is on a bound with a clearly nonzero bound multiplier, or if it is a row with
    // a significant slack. A value within the point's own error is not clear: it may change its sign at the solution.
    let margin = SIGNIFICANT.min(ORDINARY_CANCELLATION * verdict.residual.max(ROUNDING));
    let is_on_bound = |i: usize| region.is_on_bound(i, z[i]);
    let has_clear_sign = |i: usize| violations[i] == 0.0 && values[i].abs() > margin * sizes[i];
    let is_inactive_row = |i: usize| i >= region.width() && values[i] > SIGNIFICANT * sizes[i];
    let is_strict = |i: usize| (is_on_bound(i) && has_clear_sign(i)) || is_inactive_row(i);
    let has_equal_bounds = |i: usize| {
        let (lower, upper) = region.kkt_bounds(i);
        lower == upper
    };
    // A pinned unknown takes its value from a bound, so its terms are data.
    let is_pinned = |i: usize| is_on_bound(i) && (is_strict(i) || has_equal_bounds(i));

    let mut largest_terms = vec![0.0; len];
    if let Some(matrix) = problem.operator_matrix() {
        matrix.largest_terms(z, &mut largest_terms);
    }
    for_row_entries(problem, len, |i, j, entry| {
        largest_terms[i] = larger(largest_terms[i], (entry * z[j]).abs())
    });

    // In the partition, condition i is element i, and unknown j is element len + j.
    let mut blocks = Partition::new(2 * len);
    let thresholds: Vec<f64> =
        (0..len).map(|i| if is_strict(i) { f64::INFINITY } else { SIGNIFICANT * largest_terms[i] }).collect();
    let unpinned: Vec<f64> = (0..len).map(|j| if is_pinned(j) { 0.0 } else { z[j] }).collect();
    for_kkt_entries(problem, len, |i, j, entry| {
        if (entry * unpinned[j]).abs() > thresholds[i] {
            blocks.join(i, len + j);
        }
    });
    if !is_affine {
        // A function may couple any of its forces with any variable.
        for i in 0..region.dim {
            blocks.join(0, i);
            blocks.join(0, len + i);
            if is_pinned(i) && z[i] != 0.0 {
                constants[i] = sizes[i];
            }
        }
    }
    let (labels, count) = blocks.labels();
    for_kkt_entries(problem, len, |i, j, entry| {
        constants[i] += if labels[i] == labels[len + j] { 0.0 } else { (entry * z[j]).abs() }
    });

    let mut constant_fractions = vec![0.0; count];
    for i in (0..len).filter(|&i| !is_strict(i)) {
        let fraction = &mut constant_fractions[labels[i]];
        *fraction = larger(*fraction, relative(constants[i], sizes[i]));
    }
    for i in 0..region.width() {
        let fraction = constant_fractions[labels[i]];
        if fraction > 0.0 {
            let error = magnified(relative(violations[i], sizes[i]), fraction, is_affine);
            verdict.record(Reason::Runaway, error, Place::Force(i));
        }
    }
}

/// For a model's tape: measures the error of each force against the operator's own terms in its block.
///
/// The multipliers of opposite rows can grow together without end, and then hide those terms. Here significant terms of
/// the rows alone join the variables into blocks. A block without a constant has no scale, and is left out.
pub(crate) fn check_row_prices(
    problem: &Problem,
    point: KktPoint,
    terms: &[TermSizes],
    violations: &[f64],
    verdict: &mut Verdict,
) {
    let KktPoint { z, values, sizes } = point;
    let region = problem.lifted_region();
    let own_size = |i: usize| terms[i].constant + terms[i].varying;
    if !(0..terms.len()).any(|i| terms[i].constant > 0.0 && own_size(i) < RUNAWAY * sizes[i]) {
        return;
    }
    let is_free = |i: usize| !(region.is_on_bound(i, z[i]) && values[i].abs() > SIGNIFICANT * sizes[i]);
    let mut blocks = Partition::new(z.len());
    for (row, k) in (region.width()..z.len()).enumerate() {
        region.for_row(row, |i, entry| {
            if is_free(i) && (entry * z[k]).abs() > SIGNIFICANT * sizes[i] {
                blocks.join(i, k);
            }
        });
    }
    let (labels, count) = blocks.labels();
    let (mut fractions, mut has_constant) = (vec![0.0; count], vec![false; count]);
    for (i, &block) in labels[..terms.len()].iter().enumerate() {
        fractions[block] = larger(fractions[block], relative(own_size(i), sizes[i]));
        has_constant[block] |= terms[i].constant > 0.0;
    }
    for i in
        (0..terms.len()).filter(|&i| is_free(i) && has_constant[labels[i]] && fractions[labels[i]] < RUNAWAY)
    {
        let error = magnified(relative(violations[i], sizes[i]), fractions[labels[i]], true);
        verdict.record(Reason::Runaway, error, Place::Force(i));
    }
}

/// magnified(e, p) of the module's header, for p > 0.
fn magnified(error: f64, constant_fraction: f64, is_affine: bool) -> f64 {
    let unexcused = match is_affine {
        true if constant_fraction < LOST_IN_CANCELLATION => 1.0,
        true if error > RUNAWAY * constant_fraction => error,
        _ => error - ROUNDING,
    };
    relative(unexcused, ORDINARY_CANCELLATION * constant_fraction)
}

/// For matrix data: measures each group's violations against its constants, in sums that are weighted by |z|.
///
/// The entries of a ray may differ by many orders of magnitude. A small entry whose condition has a visible constant then
/// clears its whole block in [`check_against_constants`]. Here the largest entries decide:
///
/// ```text
/// V = Σ |zᵢ| vᵢ     S = Σ |zᵢ| sᵢ     C = Σ |zᵢ| (|cᵢ| + Σ over pinned j of |Tᵢⱼ zⱼ|)
/// residual ≥ magnified(rel(V, S), rel(C, S))    if C > 0
/// ```
///
/// The sums leave out the unknowns for which `is_pinned` holds. V and S run over the variables, as `violations` does, and
/// C over the multipliers too.
pub(crate) fn check_weighted_sums(
    problem: &Problem,
    z: &[f64],
    groups: &CoupledGroups,
    violations: &[f64],
    sizes: &[f64],
    is_pinned: impl Fn(usize) -> bool,
    verdict: &mut Verdict,
) {
    #[derive(Clone, Copy, Default)]
    struct WeightedSums {
        constants: f64,
        violations: f64,
        sizes: f64,
        /// The largest contribution to `violations`, and the variable that makes it.
        worst_violation: f64,
        worst_variable: usize,
    }
    let pinned: Vec<f64> = (0..z.len()).map(|j| if is_pinned(j) { z[j] } else { 0.0 }).collect();
    let mut constants = vec![0.0; z.len()];
    if let Some(matrix) = problem.operator_matrix() {
        matrix.abs_mul(&pinned[..matrix.cols()], &mut constants[..matrix.rows()]);
    }
    for (constant, stated) in constants.iter_mut().zip(constant_terms(problem, &[])) {
        *constant += stated.abs();
    }
    for_row_entries(problem, z.len(), |i, j, entry| constants[i] += (entry * pinned[j]).abs());

    let mut group_sums = vec![WeightedSums::default(); groups.count];
    for i in (0..z.len()).filter(|&i| z[i] != pinned[i]) {
        let sums = &mut group_sums[groups.labels[i]];
        let weight = z[i].abs();
        sums.constants += weight * constants[i];
        if let Some(violation) = violations.get(i) {
            sums.violations += weight * violation;
            sums.sizes += weight * sizes[i];
            if weight * violation >= sums.worst_violation {
                sums.worst_violation = weight * violation;
                sums.worst_variable = i;
            }
        }
    }
    for sums in group_sums.into_iter().filter(|sums| sums.constants > 0.0) {
        let error = relative(sums.violations, sums.sizes);
        let constant_fraction = relative(sums.constants, sums.sizes);
        verdict.record(
            Reason::Runaway,
            magnified(error, constant_fraction, true),
            Place::Force(sums.worst_variable),
        );
    }
}

/// Measures what the violations of linear rows add to each group's duality gap, against the scale of its objective.
///
/// To first order, a violation vₖ changes the optimal value by λₖ vₖ. So under a huge multiplier, a point can meet the
/// row to its tolerance and still be far from the solution.
///
/// ```text
/// gap = Σ |λₖ| max(0, vₖ − ROUNDING sₖ)        scale = Σ |xᵢ| (|cᵢ| + |Fᵢ − cᵢ|)
/// residual ≥ rel(gap, scale)    if scale > 0
/// ```
pub(crate) fn check_duality_gap(
    problem: &Problem,
    at: Candidate,
    groups: &CoupledGroups,
    point: KktPoint,
    violations: &[f64],
    verdict: &mut Verdict,
) {
    #[derive(Clone, Copy, Default)]
    struct GroupGap {
        gap: f64,
        /// The last row that has contributed, which the verdict names.
        row: usize,
    }
    let KktPoint { z, sizes, .. } = point;
    let region = problem.lifted_region();
    let constants = constant_terms(problem, at.force);
    let mut gaps = vec![GroupGap::default(); groups.count];
    let mut scales = vec![0.0; groups.count];
    for (i, &group) in groups.labels[..region.width()].iter().enumerate() {
        // An auxiliary variable's force is its constant cost.
        let varying_part = at.force.get(i).map_or(0.0, |force| (force - constants[i]).abs());
        scales[group] += z[i].abs() * (constants[i].abs() + varying_part);
    }
    for (row, k) in (region.width()..z.len() - region.conic.rhs.len()).enumerate() {
        if z[k] != 0.0 && violations[k] > ROUNDING * sizes[k] {
            let group = &mut gaps[groups.labels[k]];
            group.gap += z[k].abs() * (violations[k] - ROUNDING * sizes[k]);
            group.row = row;
        }
    }
    for (GroupGap { gap, row }, scale) in gaps.into_iter().zip(scales) {
        if scale > 0.0 {
            verdict.record(Reason::DualityGap, relative(gap, scale), Place::Row(row));
        }
    }
}
