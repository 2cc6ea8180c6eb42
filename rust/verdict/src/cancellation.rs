//! Conditions whose terms dwarf the data, and so would excuse any error.
//!
//! Far along a ray the terms grow without end. And where multipliers are huge, tiny violations of rows move
//! the optimum. So errors beyond rounding also count against the constants, and against the duality gap.

use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::larger;
use equipoise_problem::Problem;
use equipoise_problem::precision::{ROUNDING, RUNAWAY};

use crate::groups::{Groups, Terms, constants, for_entries, for_row_entries};
use crate::verdict::{Candidate, Place, Verdict, share};

/// Terms may exceed the constants of their block by this factor before errors count for more.
pub(crate) const ORDINARY_CANCELLATION: f64 = 16.0;
/// A term above this share of the largest in its condition ties its unknown to it. Terms from other blocks act as constants.
pub(crate) const SIGNIFICANT: f64 = 1e-2;
/// Constants below this share of the terms are lost in their rounding, so that nothing can be verified.
pub(crate) const SWAMPED: f64 = 4.0 * ROUNDING;

/// `radial` is the derivative of a function along x.
pub(crate) fn weigh_against_constants(
    problem: &Problem,
    (at, radial): (Candidate, Option<&[f64]>),
    Terms { z, values, sizes }: Terms,
    violations: &[f64],
    verdict: &mut Verdict,
) {
    let region = problem.lifted_region();
    let len = z.len();
    let is_affine = problem.operator_matrix().is_some();
    let intercept = |i: usize| radial.map_or(sizes[i], |radial| at.force[i] - radial[i]);
    // A function's forces form one block, which one ordinary constant clears.
    let is_ordinary = |i: usize| {
        let is_free = at.x[i] != region.lower[i] && at.x[i] != region.upper[i];
        is_free && ORDINARY_CANCELLATION * intercept(i).abs() >= sizes[i] && sizes[i] > 0.0
    };
    if !is_affine && region.width() == region.dim && (0..region.dim).any(is_ordinary) {
        return;
    }
    let mut fixed = constants(problem, &(0..region.dim).map(intercept).collect::<Vec<_>>());
    fixed.iter_mut().for_each(|constant| *constant = constant.abs());
    let is_on_bound = |i: usize| region.is_on_bound(i, z[i]);
    let is_slack = |i: usize| i >= region.width() && values[i] > SIGNIFICANT * sizes[i];
    // A force within the point's own error may turn once that error is taken out.
    let doubt = SIGNIFICANT.min(ORDINARY_CANCELLATION * verdict.residual.max(ROUNDING));
    let is_pressed = |i: usize| violations[i] == 0.0 && values[i].abs() > doubt * sizes[i];
    let is_held = |i: usize| (is_on_bound(i) && is_pressed(i)) || is_slack(i);
    let is_constant =
        |i: usize| is_on_bound(i) && (is_held(i) || region.kkt_bounds(i).0 == region.kkt_bounds(i).1);
    let mut largest = vec![0.0; len];
    problem.operator_matrix().iter().for_each(|matrix| matrix.largest_terms(z, &mut largest));
    for_row_entries(problem, len, |i, j, entry| largest[i] = larger(largest[i], (entry * z[j]).abs()));

    // The conditions come first, and then the unknowns.
    let mut blocks = Partition::new(2 * len);
    let floors: Vec<f64> =
        (0..len).map(|i| if is_held(i) { f64::INFINITY } else { SIGNIFICANT * largest[i] }).collect();
    let moving: Vec<f64> = (0..len).map(|j| if is_constant(j) { 0.0 } else { z[j] }).collect();
    for_entries(problem, len, |i, j, entry| {
        if (entry * moving[j]).abs() > floors[i] {
            blocks.join(i, len + j);
        }
    });
    for i in (0..region.dim).filter(|_| !is_affine) {
        blocks.join(0, i);
        blocks.join(0, len + i);
        fixed[i] = if is_constant(i) && z[i] != 0.0 { sizes[i] } else { fixed[i] };
    }
    let (labels, count) = blocks.labels();
    for_entries(problem, len, |i, j, entry| {
        fixed[i] += if labels[i] == labels[len + j] { 0.0 } else { (entry * z[j]).abs() }
    });
    let mut parts = vec![0.0; count];
    (0..len)
        .filter(|&i| !is_held(i))
        .for_each(|i| parts[labels[i]] = larger(parts[labels[i]], share(fixed[i], sizes[i])));
    for i in (0..region.width()).filter(|&i| parts[labels[i]] > 0.0) {
        let error = magnified(share(violations[i], sizes[i]), parts[labels[i]], is_affine);
        verdict.note(error, Place::Force(i));
    }
}

/// A relative error, measured against the constants, which make up this positive `part` of the terms.
fn magnified(error: f64, part: f64, is_affine: bool) -> f64 {
    let error = match is_affine {
        true if part < SWAMPED => 1.0,
        true if error > RUNAWAY * part => error,
        _ => error - ROUNDING,
    };
    share(error, ORDINARY_CANCELLATION * part)
}

/// For matrix data: in each group, the work of the unbalanced forces along z, beside that of the constants.
///
/// This shows a ray whatever the spread of its entries, since the largest decide. `violations` runs over the
/// variables. An unknown that `is_constant` is held where it is, so that its terms count among the constants.
pub(crate) fn weigh_work(
    problem: &Problem,
    (z, groups): (&[f64], &Groups),
    (violations, sizes): (&[f64], &[f64]),
    is_constant: impl Fn(usize) -> bool,
    verdict: &mut Verdict,
) {
    #[derive(Clone, Copy, Default)]
    struct Work {
        of_constants: f64,
        of_violations: f64,
        of_terms: f64,
        /// The largest contribution to that of the violations, and its variable.
        worst: (f64, usize),
    }
    let held: Vec<f64> = (0..z.len()).map(|j| if is_constant(j) { z[j] } else { 0.0 }).collect();
    let mut fixed = vec![0.0; z.len()];
    problem
        .operator_matrix()
        .iter()
        .for_each(|matrix| matrix.abs_mul(&held[..matrix.cols()], &mut fixed[..matrix.rows()]));
    fixed.iter_mut().zip(constants(problem, &[])).for_each(|(fixed, constant)| *fixed += constant.abs());
    for_row_entries(problem, z.len(), |i, j, entry| fixed[i] += (entry * held[j]).abs());
    let mut works = vec![Work::default(); groups.count];
    for i in (0..z.len()).filter(|&i| z[i] != held[i]) {
        let work = &mut works[groups.labels[i]];
        let length = z[i].abs();
        work.of_constants += length * fixed[i];
        if let Some(violation) = violations.get(i) {
            work.of_violations += length * violation;
            work.of_terms += length * sizes[i];
            if length * violation >= work.worst.0 {
                work.worst = (length * violation, i);
            }
        }
    }
    for work in works.into_iter().filter(|work| work.of_constants > 0.0) {
        let [error, part] = [work.of_violations, work.of_constants].map(|own| share(own, work.of_terms));
        verdict.note(magnified(error, part, true), Place::Force(work.worst.1));
    }
}

/// In each group, what the rows' violations are worth at their prices, beside the work of the forces along x.
pub(crate) fn weigh_gap(
    problem: &Problem,
    (at, groups): (Candidate, &Groups),
    Terms { z, sizes, .. }: Terms,
    violations: &[f64],
    verdict: &mut Verdict,
) {
    let region = problem.lifted_region();
    let constants = constants(problem, at.force);
    let mut gaps = vec![(0.0, 0); groups.count];
    let mut work = vec![0.0; groups.count];
    for (i, &group) in groups.labels[..region.width()].iter().enumerate() {
        work[group] += z[i].abs()
            * (constants[i].abs() + at.force.get(i).map_or(0.0, |force| (force - constants[i]).abs()));
    }
    for (row, k) in (region.width()..z.len() - region.conic.rhs.len()).enumerate() {
        if z[k] != 0.0 && violations[k] > ROUNDING * sizes[k] {
            let gap = &mut gaps[groups.labels[k]];
            *gap = (gap.0 + z[k].abs() * (violations[k] - ROUNDING * sizes[k]), row);
        }
    }
    for ((gap, row), work) in gaps.into_iter().zip(work).filter(|(_, work)| *work > 0.0) {
        verdict.note(share(gap, work), Place::Row(row));
    }
}
