//! The rule against multipliers that are huge and cancel each other, where the operator is a function.
//!
//! If constraints are redundant or leave no interior, as x₀ + x₁ ≤ 2 and x₀ + x₁ ≥ 2 do, the Mangasarian-Fromovitz
//! constraint qualification fails and the multipliers are unbounded. Their terms can then make sᵢ as large as one likes,
//! and any feasible point would pass. So an error also counts against oᵢ, the size of the force's *other* terms.
//!
//! Significant terms join multipliers and forces into blocks, and the term of a multiplier from another block is added
//! to oᵢ. Forces that a bound multiplier balances are left out. With eᵢ = max(vᵢ, ε sᵢ), for each block B with p > 0:
//!
//! ```text
//! p = max over i in B of rel(oᵢ, sᵢ)
//! residual ≥ rel(rel(eᵢ, sᵢ) − min(ROUNDING, 1e-6 p), 16 p)    for each i in B with eᵢ > 16 max(tol, ROUNDING) ‖o‖∞
//! ```
//!
//! The multipliers are those of a polyhedron's rows, and those that a model has among its variables.

use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{clip, larger, max_abs, smaller, uniform_hash};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};

use crate::cancellation::{ORDINARY_CANCELLATION, SIGNIFICANT};
use crate::groups::KktPoint;
use crate::verdict::{Place, Verdict, relative};

/// Rounding errors are forgiven only up to this fraction of the other terms.
const MAX_ROUNDING_ALLOWANCE: f64 = 1e-6;
/// The relative perturbation of the variables by which the other terms are measured.
const PROBE_STEP: f64 = 1e-6;

/// The term that a multiplier adds to a force.
#[derive(Clone, Copy)]
struct MultiplierTerm {
    force: usize,
    /// Its position in z.
    multiplier: usize,
    magnitude: f64,
}

/// Visits each term Aₖᵢ λₖ with λₖ ≠ 0, if K is a polyhedron and f has no convex terms.
fn for_row_terms(problem: &Problem, z: &[f64], mut visit: impl FnMut(MultiplierTerm)) {
    let region = problem.lifted_region();
    for k in (region.width()..z.len()).filter(|&k| z[k] != 0.0 && problem.has_multipliers()) {
        region.for_row(k - region.width(), |i, entry| {
            visit(MultiplierTerm { force: i, multiplier: k, magnitude: (entry * z[k]).abs() })
        });
    }
}

/// o: the size of each force's terms without those of the multipliers. `None` if F is undefined without them.
fn sizes_of_other_terms(
    problem: &Problem,
    force: &[f64],
    point: KktPoint,
    cx: Context,
) -> Result<Option<Vec<f64>>> {
    let KktPoint { z, sizes, .. } = point;
    let n = problem.dim();
    let model_multipliers = problem.f.kernel.multipliers();
    if model_multipliers.is_empty() {
        // The rows' terms are known, and are subtracted. What is left may be the rounding error of that subtraction.
        let mut other = sizes[..n].to_vec();
        for_row_terms(problem, z, |term| {
            if let Some(size) = other.get_mut(term.force) {
                *size -= term.magnitude;
            }
        });
        for i in 0..n {
            other[i] = larger(other[i] - ROUNDING * sizes[i], force[i].abs());
        }
        return Ok(Some(other));
    }
    // A model's multipliers are inside F. So F is evaluated with those at zero, at x and at a perturbed point.
    let mut section = Section::new(n);
    let mut forces_at = |step: f64| -> Result<Option<Vec<f64>>> {
        let perturbed =
            |i: usize| clip(z[i] * (1.0 + step * (2.0 * uniform_hash(i) - 1.0)), cx.lower[i], cx.upper[i]);
        let mut x: Vec<f64> = (0..n).map(perturbed).collect();
        x[model_multipliers.clone()].fill(0.0);
        let mut forces = vec![0.0; n];
        let is_defined = defined(problem.f.operator_at(&x, &mut section, &mut forces, cx))?.is_some();
        Ok(is_defined.then_some(forces))
    };
    let Some(here) = forces_at(0.0)? else { return Ok(None) };
    let nearby = forces_at(PROBE_STEP)?.unwrap_or_else(|| here.clone());
    let mut other: Vec<f64> = here
        .iter()
        .zip(nearby)
        .map(|(here, nearby)| here.abs() + (here - nearby).abs() / PROBE_STEP)
        .collect();
    other[model_multipliers].fill(0.0);
    Ok(Some(other))
}

/// Applies the rule. Without `tol`, the residual so far takes its place.
pub(crate) fn check_against_other_terms(
    problem: &Problem,
    force: &[f64],
    point: KktPoint,
    violations: &[f64],
    tol: Option<f64>,
    verdict: &mut Verdict,
    cx: Context,
) -> Result<()> {
    let KktPoint { z, values, sizes } = point;
    let region = problem.lifted_region();
    let model_multipliers = problem.f.kernel.multipliers();
    if max_abs(&z[model_multipliers.clone()]) == 0.0 && max_abs(&z[region.width()..]) == 0.0 {
        return Ok(());
    }
    let Some(mut other) = sizes_of_other_terms(problem, force, point, cx)? else { return Ok(()) };
    let has_bound_multiplier = |i: usize| {
        region.is_on_bound(i, z[i]) && violations[i] == 0.0 && values[i].abs() > ROUNDING * sizes[i]
    };
    let is_checked =
        |i: usize| i < problem.dim() && !model_multipliers.contains(&i) && !has_bound_multiplier(i);
    let checked = || (0..problem.dim()).filter(|&i| is_checked(i));
    let absolute_error = |i: usize| larger(violations[i], f64::EPSILON * sizes[i]);

    // Usually all errors are negligible beside the other terms, and then the Jacobian isn't needed.
    let largest_other = checked().map(|i| other[i]).fold(0.0, larger);
    let negligible =
        ORDINARY_CANCELLATION * larger(tol.unwrap_or(verdict.residual), ROUNDING) * largest_other;
    if checked().all(|i| absolute_error(i) <= negligible) {
        return Ok(());
    }

    let mut terms = Vec::new();
    let mut collect = |term: MultiplierTerm| {
        if is_checked(term.force) {
            terms.push(term);
        }
    };
    for_row_terms(problem, z, &mut collect);
    if !model_multipliers.is_empty()
        && let Some(jacobian) = problem.known_jacobian(&z[..problem.dim()], cx)?
    {
        jacobian.for_each(|i, j, entry| {
            if model_multipliers.contains(&j) {
                collect(MultiplierTerm { force: i, multiplier: j, magnitude: (entry * z[j]).abs() })
            }
        });
    }

    let mut largest_terms = other.clone();
    for term in &terms {
        largest_terms[term.force] = larger(largest_terms[term.force], term.magnitude);
    }
    let mut blocks = Partition::new(z.len());
    for term in &terms {
        if term.magnitude > SIGNIFICANT * largest_terms[term.force] {
            blocks.join(term.force, term.multiplier);
        }
    }
    let (labels, count) = blocks.labels();
    for term in &terms {
        if labels[term.force] != labels[term.multiplier] {
            other[term.force] += term.magnitude;
        }
    }

    let mut other_fractions = vec![0.0; count];
    for i in checked() {
        other_fractions[labels[i]] = larger(other_fractions[labels[i]], relative(other[i], sizes[i]));
    }
    for i in checked() {
        let fraction = other_fractions[labels[i]];
        if fraction > 0.0 && absolute_error(i) > negligible {
            let allowance = smaller(ROUNDING, MAX_ROUNDING_ALLOWANCE * fraction);
            let error = relative(absolute_error(i), sizes[i]) - allowance;
            verdict.record_error(relative(error, ORDINARY_CANCELLATION * fraction), Place::Force(i));
        }
    }
    Ok(())
}
