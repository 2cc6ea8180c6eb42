//! The rule against drift: variables that have moved together, in a direction along which their forces hardly change.
//!
//! F = (10⁶ (x₀ + x₁) − 1, 10⁶ (x₀ + x₁) − 1.001) has no zero. But near (1, −1) its terms are 10⁶ and cancel, so its
//! backward error is below 1e-8. The rules of `origin` miss this, since x is not large: its size depends on units.
//!
//! The suspects D are the variables with |xᵢ| > 16 |x⁰ᵢ| and |F⁰ᵢ| < 1e-3 sᵢ, where ⁰ marks the start of the run. They
//! are moved back towards the start, once evenly and once with uneven weights w. With h = 1/64 and d = x⁰ − x on D:
//!
//! ```text
//! evenᵢ   = |Fᵢ(x + h d)     − Fᵢ(x)| / h      the sum of the drifted terms
//! unevenᵢ = |Fᵢ(x + h w ∘ d) − Fᵢ(x)| / h      about the size of those terms
//!
//! the terms cancel  if  evenᵢ < 0.01 unevenᵢ for all i in D
//! p = max over D of max(|F⁰ᵢ|, evenᵢ) / sᵢ     the constants that remain, relative to the terms
//! refuse  if the terms cancel,  p > ROUNDING,  and some error in D is large beside p sᵢ
//! ```
//!
//! "Large" is [`ForceError::is_large_beside`].

use equipoise_linalg::vector::{GOLDEN_FRACTION, larger};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};

use crate::origin::{FALLBACK_GROWTH_LIMIT, ForceError, Origin};
use crate::verdict::Candidate;

/// A variable may have drifted if its force began below this fraction of its present terms.
const SMALL_INITIAL_FORCE: f64 = 1e-3;
/// Terms cancel if the even move changes their force by less than this fraction of what the uneven move does.
const CANCELLATION_RATIO: f64 = 1e-2;
/// h: the fraction of the way back to the start that a probe goes. It is far above a function's noise, and still local.
const PROBE_STEP: f64 = 1.0 / 64.0;
/// Each round drops the suspects whose terms don't cancel. If the last round still drops some, the point passes: the
/// suspects are then taken for a chain that is anchored at its end, as in a discretized differential equation.
const MAX_ROUNDS: usize = 4;

/// A force among `errors` by which the rule refuses the point.
pub(crate) fn force_with_hidden_error(
    problem: &Problem,
    at: Candidate,
    origin: Origin,
    errors: impl Iterator<Item = ForceError>,
    tol: f64,
    cx: Context,
) -> Result<Option<usize>> {
    let initial = |force: &ForceError| origin.force[force.index].abs();
    let has_grown = |i: usize| at.x[i].abs() > FALLBACK_GROWTH_LIMIT.growth * origin.x[i].abs();
    let is_suspect =
        |force: &ForceError| initial(force) < SMALL_INITIAL_FORCE * force.size && has_grown(force.index);
    let has_large_error =
        |force: &ForceError| initial(force) > 0.0 && force.is_large_beside(initial(force), tol);
    let mut suspects: Vec<_> = errors.filter(is_suspect).collect();
    for _ in 0..MAX_ROUNDS {
        // It takes two terms to cancel. And errors far below the starting forces are not worth two evaluations.
        if suspects.len() < 2 || !suspects.iter().any(has_large_error) {
            break;
        }
        let probe = |weight| attempt(change_towards_start(problem, at, origin, &suspects, weight, cx));
        let (Some(even), Some(uneven)) = (probe(|_| 1.0)?, probe(uneven_weight)?) else { break };
        let count = suspects.len();
        suspects.retain(|force| even[force.index] < CANCELLATION_RATIO * uneven[force.index]);
        if suspects.len() == count {
            // Each force has its own units, so constants are compared as fractions of their forces' terms.
            let fraction_of = |force: &ForceError| larger(initial(force), even[force.index]) / force.size;
            let constant_fraction = suspects.iter().map(fraction_of).fold(0.0, larger);
            let has_constant = constant_fraction > ROUNDING;
            let is_refused = |force: &&ForceError| {
                has_constant && force.is_large_beside(constant_fraction * force.size, tol)
            };
            return Ok(suspects.iter().find(is_refused).map(|force| force.index));
        }
    }
    Ok(None)
}

/// The golden-ratio sequence: weights in [0, 1), of which successive ones are far apart.
fn uneven_weight(rank: usize) -> f64 {
    (GOLDEN_FRACTION * rank as f64).fract()
}

/// |F(x + h w ∘ d) − F(x)| / h, where `weight` gives w for each position among the suspects.
fn change_towards_start(
    problem: &Problem,
    at: Candidate,
    origin: Origin,
    suspects: &[ForceError],
    weight: fn(usize) -> f64,
    cx: Context,
) -> Result<Vec<f64>> {
    let mut x = at.x.to_vec();
    for (rank, &ForceError { index, .. }) in suspects.iter().enumerate() {
        x[index] += PROBE_STEP * weight(rank) * (origin.x[index] - at.x[index]);
    }
    problem.region.clip(&mut x);
    let mut forces = vec![0.0; x.len()];
    problem.f.operator_at(&x, &mut Section::at(&x), &mut forces, cx)?;
    Ok(forces.iter().zip(at.force).map(|(moved, force)| (moved - force).abs() / PROBE_STEP).collect())
}
