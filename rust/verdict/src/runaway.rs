//! The rule against runaways of a nonlinear operator: an error must be small beside the constant part of its condition.
//!
//! If a problem has no solution, the iterates may run off in a direction along which large terms cancel. The sizes sᵢ
//! then grow while the violations vᵢ stay, so the backward error passes any tolerance in the end. Multipliers do the same
//! if constraints are redundant. With eᵢ = max(vᵢ, ε sᵢ), and cᵢ an estimate of what does not run off, a point is
//!
//! ```text
//! refused  if  eᵢ > r cᵢ > 0        r = 100 tol, between 1e-6 and 1e-2;  at least 1e-5 if rounding explains eᵢ
//! ```
//!
//! [`check_unknowns`] estimates cᵢ from a model's tape and K's rows. [`check_growth`] and [`check_drift`] estimate it for a
//! function, from the start of the run.

use equipoise_linalg::TermSizes;
use equipoise_linalg::vector::{GOLDEN_FRACTION, larger};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::{ROUNDING, RUNAWAY};
use equipoise_problem::{Context, Problem, Result};

use crate::cancellation::SIGNIFICANT;
use crate::groups::for_row_entries;
use crate::verdict::{Candidate, Origin, Place, Reason, Verdict, relative};

/// The factor by which x may grow in a run without suspicion, and the same once a direct attempt has failed.
pub const MAX_GROWTH: f64 = 1e4;
const MAX_FALLBACK_GROWTH: f64 = 16.0;
/// Constants are visible if they make up this fraction of their condition's terms.
const VISIBLE: f64 = 1e-3;
/// Each round clears some suspects. A chain, as in a discretized differential equation, would need one for each link.
const MAX_ROUNDS: usize = 4;

/// The absolute error in a condition that no active bound balances.
#[derive(Clone, Copy)]
pub(crate) struct ConditionError {
    /// Its position in z.
    pub index: usize,
    /// eᵢ. A force that evaluates to zero is still known only to the last digit of its terms.
    error: f64,
    size: f64,
}

impl ConditionError {
    pub(crate) fn new(index: usize, violation: f64, size: f64) -> Self {
        Self { index, error: larger(violation, f64::EPSILON * size), size }
    }

    fn is_rounding(&self) -> bool {
        self.error <= ROUNDING * self.size
    }

    /// The one comparison.
    fn is_large_beside(&self, constant: f64, tol: f64) -> bool {
        let least = if self.is_rounding() { RUNAWAY } else { 0.1 * RUNAWAY };
        constant > 0.0 && self.error > (100.0 * tol).clamp(least, SIGNIFICANT) * constant
    }

    fn refuse(&self, constant: f64, tol: f64, verdict: &mut Verdict) {
        let error = larger(relative(self.error, constant), 2.0 * tol);
        verdict.record(Reason::Runaway, error, Place::Force(self.index));
    }
}

/// A point that has passed by its backward error.
#[derive(Clone, Copy)]
pub(crate) struct PassedPoint<'a> {
    pub problem: &'a Problem,
    pub at: Candidate<'a>,
    /// x, and then its auxiliary variables and multipliers if it has them.
    pub z: &'a [f64],
    pub errors: &'a [ConditionError],
    pub tol: f64,
    pub cx: Context<'a>,
}

impl PassedPoint<'_> {
    fn force_errors(&self) -> impl Iterator<Item = &ConditionError> {
        self.errors.iter().filter(|error| error.index < self.at.x.len())
    }

    /// The terms of all conditions, if only the suspects count as variables. Without a tape, F is one constant.
    fn terms(&self, is_suspect: &[bool], has_tape: bool) -> Result<Vec<TermSizes>> {
        let Self { problem, at, z, .. } = *self;
        let of_unknown = |j: usize| {
            if is_suspect[j] { TermSizes::of_variable(z[j]) } else { TermSizes::of_constant(z[j]) }
        };
        let mut terms = vec![TermSizes::default(); z.len()];
        if let Some(tape) = problem.f.kernel.structure().filter(|_| has_tape) {
            tape.term_sizes(at.x, &of_unknown, self.tol, &mut terms[..at.x.len()])?;
        }
        for_row_entries(problem, z.len(), |i, j, entry| terms[i].add(entry, of_unknown(j)));
        let region = problem.lifted_region();
        let right_sides = region.row_blocks().into_iter().flat_map(|rows| &rows.rhs);
        for (terms, constant) in
            terms[at.x.len()..].iter_mut().zip(problem.auxiliary_cost().iter().chain(right_sides))
        {
            terms.constant += constant.abs();
        }
        for force in self.force_errors().filter(|_| !has_tape) {
            let TermSizes { varying, constant, .. } = &mut terms[force.index];
            *constant = larger((1.0 - ROUNDING) * force.size - *varying, at.force[force.index].abs());
        }
        Ok(terms)
    }
}

/// cᵢ is the sum of the terms that have no *suspect* as a factor. At first all unknowns off their bounds are suspects. A
/// condition with visible constants then clears those that are significant in it, so that they count as constants in the
/// next round. An unknown whose own condition is in doubt stays a suspect.
///
/// Two cases stay undecided: a long chain, and suspects whose terms don't cancel along x, as in x³ − x + 10⁻²⁰. There the
/// point passes if its absolute error is at most `tol`.
///
/// `first` holds the terms of a model's forces for the first round, and is empty for a function.
pub(crate) fn check_unknowns(point: PassedPoint, first: &[TermSizes], verdict: &mut Verdict) -> Result<()> {
    let PassedPoint { problem, at, z, errors, tol, .. } = point;
    let n = at.x.len();
    let has_tape = !first.is_empty();
    let is_plain = |force: &ConditionError| {
        let constant = first.get(force.index).map_or(at.force[force.index].abs(), |terms| terms.constant);
        force.size == 0.0 || (constant > 0.0 && !force.is_large_beside(constant, tol))
    };
    if point.force_errors().all(is_plain) || (!has_tape && z.len() == n) {
        return Ok(());
    }
    let region = problem.lifted_region();
    let mut is_suspect: Vec<bool> =
        (0..z.len()).map(|j| (has_tape || j >= n) && !region.is_on_bound(j, z[j])).collect();
    for round in 1..=MAX_ROUNDS {
        let terms = point.terms(&is_suspect, has_tape)?;
        let mut weights = vec![0.0; z.len()];
        let mut is_in_doubt = vec![false; z.len()];
        let mut is_any_open = false;
        for condition in errors {
            let TermSizes { varying, constant, .. } = terms[condition.index];
            if constant >= VISIBLE * varying {
                weights[condition.index] = if varying > 0.0 { 1.0 / varying } else { 0.0 };
            } else if condition.index < n {
                is_in_doubt[condition.index] = condition.is_large_beside(constant, tol);
                is_any_open |= is_in_doubt[condition.index] || constant == 0.0;
            }
        }
        if !is_any_open {
            break;
        }
        let mut influences = vec![0.0; z.len()];
        if let Some(tape) = problem.f.kernel.structure().filter(|_| has_tape) {
            tape.add_influences(at.x, &weights[..n], &mut influences[..n])?;
        }
        for_row_entries(problem, z.len(), |i, j, entry| influences[j] += weights[i] * entry.abs());
        let mut has_cleared = false;
        for j in 0..z.len() {
            if is_suspect[j] && !is_in_doubt[j] && influences[j] * z[j].abs() > SIGNIFICANT {
                is_suspect[j] = false;
                has_cleared = true;
            }
        }
        if !has_cleared || round == MAX_ROUNDS {
            for force in errors.iter().filter(|force| is_in_doubt[force.index]) {
                let TermSizes { varying, net, constant, .. } = terms[force.index];
                if force.error > tol || (!has_cleared && net.abs() < SIGNIFICANT * varying) {
                    force.refuse(constant, tol, verdict);
                }
            }
            if has_tape && !has_cleared {
                check_valley(point, &terms, &is_suspect, verdict);
            }
            break;
        }
    }
    Ok(())
}

/// F = (x₀ − x₁, x₁ − x₀ − 1 / x₁) has neither a zero nor a constant. Its nonlinear term takes the constant's place, in a
/// sum over the suspects: the point is refused if Σ |xᵢ| eᵢ is significant beside Σ |xᵢ| (cᵢ + the nonlinear terms of i).
fn check_valley(point: PassedPoint, terms: &[TermSizes], is_suspect: &[bool], verdict: &mut Verdict) {
    let suspects = || point.force_errors().filter(|force| is_suspect[force.index]);
    let weighted = |force: &ConditionError, value: f64| point.z[force.index].abs() * value;
    let error: f64 = suspects().map(|force| weighted(force, force.error)).sum();
    let rest = |force: &ConditionError| terms[force.index].constant + terms[force.index].nonlinear;
    let size: f64 = suspects().map(|force| weighted(force, rest(force))).sum();
    if let Some(force) = suspects().find(|force| rest(force) > 0.0).filter(|_| error > SIGNIFICANT * size) {
        verdict.record(Reason::Runaway, relative(error, size), Place::Force(force.index));
    }
}

/// cᵢ = |F⁰ᵢ|, the force at the start, if x has grown suspiciously. A force that began as a rounding error is exempt.
/// Units can hide growth, so after a fallback an error beyond rounding is compared in any case.
pub(crate) fn check_growth(point: PassedPoint, origin: Origin, verdict: &mut Verdict) {
    let has_grown = origin.growth > if origin.after_fallback { MAX_FALLBACK_GROWTH } else { MAX_GROWTH };
    let is_exact = point.problem.has_multipliers() && !point.problem.f.is_differenced();
    for force in point.force_errors() {
        let initial = origin.force[force.index].abs();
        let is_suspect = (has_grown && initial * origin.growth > ROUNDING * force.size)
            || (origin.after_fallback && is_exact && !force.is_rounding());
        // The direct attempts end far away only if a solution is there, so they need not resolve the constant as finely.
        let tol = if force.is_rounding() && !origin.after_fallback { SIGNIFICANT } else { point.tol };
        if is_suspect && force.is_large_beside(initial, tol) {
            force.refuse(initial, point.tol, verdict);
        }
    }
}

/// F = (10⁶ (x₀ + x₁) − 1, 10⁶ (x₀ + x₁) − 1.001) has no zero, but passes near (1, −1), where x has not grown much.
///
/// The suspects are the variables that have grown 16-fold, and whose F⁰ᵢ is no longer visible. They are moved back
/// towards the start, once evenly and once with uneven weights. A suspect is cleared if the even move changes its force
/// significantly, beside the uneven one. If none is, cᵢ is the largest share of sᵢ that F⁰ or the even move shows in any.
pub(crate) fn check_drift(point: PassedPoint, origin: Origin, verdict: &mut Verdict) -> Result<()> {
    /// The fraction of the way back that a probe goes. It is far above a function's noise, and still local.
    const STEP: f64 = 1.0 / 64.0;
    let PassedPoint { problem, at, tol, cx, .. } = point;
    let initial = |force: &ConditionError| origin.force[force.index].abs();
    let has_grown = |i: usize| at.x[i].abs() > MAX_FALLBACK_GROWTH * origin.x[i].abs();
    let mut suspects: Vec<_> = point
        .force_errors()
        .filter(|force| initial(force) < VISIBLE * force.size && has_grown(force.index))
        .collect();
    for _ in 0..MAX_ROUNDS {
        // It takes two terms to cancel. And errors far below the starting forces are not worth two evaluations.
        if suspects.len() < 2 || !suspects.iter().any(|force| force.is_large_beside(initial(force), tol)) {
            break;
        }
        let change = |weight: fn(usize) -> f64| -> Result<Vec<f64>> {
            let mut x = at.x.to_vec();
            for (rank, force) in suspects.iter().enumerate() {
                x[force.index] += STEP * weight(rank) * (origin.x[force.index] - at.x[force.index]);
            }
            problem.region.clip(&mut x);
            let mut forces = vec![0.0; x.len()];
            problem.f.operator_at(&x, &mut Section::at(&x), &mut forces, cx)?;
            Ok(forces.iter().zip(at.force).map(|(moved, force)| (moved - force).abs() / STEP).collect())
        };
        let even = attempt(change(|_| 1.0))?;
        let uneven = attempt(change(|rank| (GOLDEN_FRACTION * rank as f64).fract()))?;
        let (Some(even), Some(uneven)) = (even, uneven) else { break };
        let count = suspects.len();
        suspects.retain(|force| even[force.index] < SIGNIFICANT * uneven[force.index]);
        if suspects.len() == count {
            let share_of = |force: &&ConditionError| larger(initial(force), even[force.index]) / force.size;
            let share = suspects.iter().map(share_of).fold(0.0, larger);
            for force in suspects
                .iter()
                .filter(|force| share > ROUNDING && force.is_large_beside(share * force.size, tol))
            {
                force.refuse(share * force.size, tol, verdict);
            }
            break;
        }
    }
    Ok(())
}
