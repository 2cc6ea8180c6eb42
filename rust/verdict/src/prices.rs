//! Where constraints repeat each other or leave no interior, their prices may grow without end and cancel. A function's
//! forces are then measured against terms that mean nothing, and any feasible point would pass.

use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{clip, larger, max_abs, smaller, uniform_hash};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};

use crate::cancellation::{ORDINARY_CANCELLATION, SIGNIFICANT};
use crate::groups::Terms;
use crate::verdict::{Place, Verdict, share};

/// Rounding errors are forgiven up to this share of the terms that are not prices.
const HIDDEN: f64 = 1e-6;
/// The share of itself by which each variable moves to show those terms.
const MOVE: f64 = 1e-6;

/// Visits each term that a row of a polyhedron adds to a force: the force, the price's position in z, and its size.
fn for_row_terms(problem: &Problem, z: &[f64], mut visit: impl FnMut(usize, usize, f64)) {
    let region = problem.lifted_region();
    for k in (region.width()..z.len()).filter(|&k| z[k] != 0.0 && problem.has_multipliers()) {
        region.for_row(k - region.width(), |i, entry| visit(i, k, (entry * z[k]).abs()));
    }
}

/// The size of each force's terms without the prices. `None` if that is undefined.
fn own_sizes(
    problem: &Problem,
    (force, Terms { z, sizes, .. }): (&[f64], Terms),
    cx: Context,
) -> Result<Option<Vec<f64>>> {
    let n = problem.dim();
    let prices = problem.f.kernel.multipliers();
    if prices.is_empty() {
        let mut own = sizes[..n].to_vec();
        for_row_terms(problem, z, |i, _, term| own.get_mut(i).into_iter().for_each(|own| *own -= term));
        (0..n).for_each(|i| own[i] = larger(own[i] - ROUNDING * sizes[i], force[i].abs()));
        return Ok(Some(own));
    }
    let mut section = Section::new(n);
    let mut forces_at = |reach: f64| {
        let moved =
            |i: usize| clip(z[i] * (1.0 + reach * (2.0 * uniform_hash(i) - 1.0)), cx.lower[i], cx.upper[i]);
        let mut point: Vec<f64> = (0..n).map(moved).collect();
        point[prices.clone()].fill(0.0);
        let mut forces = vec![0.0; n];
        defined(problem.f.operator_at(&point, &mut section, &mut forces, cx))
            .map(|done| done.map(|()| forces))
    };
    let Some(here) = forces_at(0.0)? else { return Ok(None) };
    let beside = forces_at(MOVE)?.unwrap_or_else(|| here.clone());
    let mut own: Vec<f64> = here.iter().zip(beside).map(|(a, b)| a.abs() + (a - b).abs() / MOVE).collect();
    own[prices].fill(0.0);
    Ok(Some(own))
}

/// Prices that balance each other form a block with their forces. An error counts against the largest share that other
/// terms have in any force of its block.
pub(crate) fn weigh_against_own_terms(
    problem: &Problem,
    (force, terms, violations): (&[f64], Terms, &[f64]),
    tol: Option<f64>,
    verdict: &mut Verdict,
    cx: Context,
) -> Result<()> {
    let Terms { z, values, sizes } = terms;
    let region = problem.lifted_region();
    let prices = problem.f.kernel.multipliers();
    if max_abs(&z[prices.clone()]) == 0.0 && max_abs(&z[region.width()..]) == 0.0 {
        return Ok(());
    }
    let Some(mut own) = own_sizes(problem, (force, terms), cx)? else { return Ok(()) };
    let is_held = |i: usize| {
        region.is_on_bound(i, z[i]) && violations[i] == 0.0 && values[i].abs() > ROUNDING * sizes[i]
    };
    let is_open = |i: usize| i < problem.dim() && !prices.contains(&i) && !is_held(i);
    let open = || (0..problem.dim()).filter(|&i| is_open(i));
    let doubt = |i: usize| larger(violations[i], f64::EPSILON * sizes[i]);
    // Mostly no error could matter, and the Jacobian isn't needed.
    let largest = open().map(|i| own[i]).fold(0.0, larger);
    let harmless = ORDINARY_CANCELLATION * larger(tol.unwrap_or(verdict.residual), ROUNDING) * largest;
    if open().all(|i| doubt(i) <= harmless) {
        return Ok(());
    }
    let mut links = Vec::new();
    let mut link = |i: usize, price: usize, term: f64| links.extend(is_open(i).then_some((i, price, term)));
    for_row_terms(problem, z, &mut link);
    if !prices.is_empty()
        && let Some(jacobian) = problem.known_jacobian(&z[..problem.dim()], cx)?
    {
        jacobian.for_each(|i, j, entry| {
            if prices.contains(&j) {
                link(i, j, (entry * z[j]).abs())
            }
        });
    }
    let mut greatest = own.clone();
    links.iter().for_each(|&(i, _, term)| greatest[i] = larger(greatest[i], term));
    let mut blocks = Partition::new(z.len());
    for &(i, price, _) in links.iter().filter(|&&(i, _, term)| term > SIGNIFICANT * greatest[i]) {
        blocks.join(i, price);
    }
    let (labels, count) = blocks.labels();
    links.iter().filter(|link| labels[link.0] != labels[link.1]).for_each(|&(i, _, term)| own[i] += term);
    let mut parts = vec![0.0; count];
    open().for_each(|i| parts[labels[i]] = larger(parts[labels[i]], share(own[i], sizes[i])));
    for i in open().filter(|&i| parts[labels[i]] > 0.0 && doubt(i) > harmless) {
        let part = parts[labels[i]];
        let error = share(doubt(i), sizes[i]) - smaller(ROUNDING, HIDDEN * part);
        verdict.note(share(error, ORDINARY_CANCELLATION * part), Place::Force(i));
    }
    Ok(())
}
