//! Variables that have drifted together along a direction that their forces hardly feel. Their terms are then huge and
//! cancel, and hide that the forces can't balance. The size of x need not show it, since that depends on units.

use equipoise_linalg::vector::{GOLDEN_SHARE, larger};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};

use crate::origin::{FALLBACK_GROWTH_LIMIT, Origin, Uncertainty};
use crate::verdict::Candidate;

/// A variable may have drifted if its force began below this share of its present terms.
const OUTGROWN: f64 = 1e-3;
/// Terms cancel if their sum is below this share of what an uneven move shows of them.
const CANCELLED: f64 = 1e-2;
/// The share of the way back to the start that a probe goes: far above a function's noise, and still local.
const RETREAT: f64 = 1.0 / 64.0;
/// Each round frees the variables that the last showed to be held. A set that still shrinks is a chain, held at its end.
const ROUNDS: usize = 4;

/// A force among `free` whose error is not far below the constants of the drifted variables' forces.
pub(crate) fn hidden_imbalance(
    problem: &Problem,
    (at, origin): (Candidate, Origin),
    free: impl Iterator<Item = Uncertainty>,
    tol: f64,
    cx: Context,
) -> Result<Option<usize>> {
    let first = |force: &Uncertainty| origin.force[force.index].abs();
    let has_grown = |i: usize| at.x[i].abs() > FALLBACK_GROWTH_LIMIT.growth * origin.x[i].abs();
    let mut drifted: Vec<_> =
        free.filter(|force| first(force) < OUTGROWN * force.size && has_grown(force.index)).collect();
    for _ in 0..ROUNDS {
        if drifted.len() < 2
            || !drifted.iter().any(|force| first(force) > 0.0 && force.is_notable_beside(first(force), tol))
        {
            break;
        }
        let probe = |pace| attempt(response(problem, (at, origin), &drifted, pace, cx));
        let (Some(sums), Some(terms)) = (probe(|_| 1.0)?, probe(uneven)?) else { break };
        let count = drifted.len();
        drifted.retain(|force| sums[force.index] < CANCELLED * terms[force.index]);
        if drifted.len() == count {
            // Forces have their own units, so one lends its constant to another as a share of its terms.
            let shares = drifted.iter().map(|force| larger(first(force), sums[force.index]) / force.size);
            let share = shares.fold(0.0, larger);
            let has_constant = share > ROUNDING;
            let hidden =
                drifted.iter().find(|force| has_constant && force.is_notable_beside(share * force.size, tol));
            return Ok(hidden.map(|force| force.index));
        }
    }
    Ok(None)
}

/// Weights in [0, 1), of which neighbours are far apart.
fn uneven(rank: usize) -> f64 {
    (GOLDEN_SHARE * rank as f64).fract()
}

/// How fast each force changes as these variables go back towards the start, each at its own pace.
fn response(
    problem: &Problem,
    (at, origin): (Candidate, Origin),
    drifted: &[Uncertainty],
    pace: fn(usize) -> f64,
    cx: Context,
) -> Result<Vec<f64>> {
    let mut x = at.x.to_vec();
    for (rank, &Uncertainty { index, .. }) in drifted.iter().enumerate() {
        x[index] += RETREAT * pace(rank) * (origin.x[index] - at.x[index]);
    }
    problem.region.clip(&mut x);
    let mut forces = vec![0.0; x.len()];
    problem.f.operator_at(&x, &mut Section::at(&x), &mut forces, cx)?;
    Ok(forces.iter().zip(at.force).map(|(moved, force)| (moved - force).abs() / RETREAT).collect())
}
