//! Whether each player is at a local minimum, at a point that meets the first-order conditions.
//!
//! Its loss must be defined there. It then passes by the first of these tests that succeeds:
//!
//! 1. Its problem is convex by composition rules, or by a semidefinite constant Hessian.
//! 2. The second-order sufficient condition holds (`local`, `curvature`).
//! 3. A search finds no small feasible move that lowers its loss (`moves`, `correction`, `face`). This is no proof.

mod chain;
mod correction;
mod curvature;
mod face;
mod hessian;
mod jacobians;
mod local;
mod moves;
mod rows;
mod scales;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{clip, max_abs, uniform_hash};
use equipoise_problem::bifunction::{Objection, StationaryPoint};
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Result};
use equipoise_verdict::{MoveSearch, Neighbourhood};

use self::curvature::{Curvature, HessianScaling};
use self::hessian::PlayerHessian;
use self::jacobians::PlayerJacobians;
use self::local::{Activity, CandidatePoint, LocalProblem};
use self::moves::Moves;
use self::scales::{CURVATURE_RANGE, INTERIOR_ERROR, POINT_ERROR};
use crate::compile::Compiled;
use crate::compile::conditions::MultiplierPlace;
use crate::evaluate::forces::Forces;

/// The search draws this many moves per variable, counting at most `MOST_COUNTED_VARIABLES`.
const DRAWS_PER_VARIABLE: usize = 60;
const MOST_COUNTED_VARIABLES: usize = 6;
/// A large player gets only as many draws as fit in this many operations, but at least `FEWEST_DRAWS`.
const SEARCH_WORK: usize = 1_000_000;
const FEWEST_DRAWS: usize = 24;
/// The directions of least curvature that the search combines.
const HINTS: usize = 3;

/// For affine forces: whether each player's problem is convex, which then holds at any point.
pub(crate) fn quadratic_convexity(compiled: &Compiled, matrix: &Matrix, cx: Context) -> Result<Vec<bool>> {
    let mut local = vec![usize::MAX; matrix.cols()];
    let players = compiled.model.players.iter().enumerate();
    players
        .map(|(number, player)| {
            if player.is_general || !compiled.conditions.has_only_convex_kinks(&compiled.model.tape, number) {
                return Ok(player.is_general);
            }
            player.controls.iter().enumerate().for_each(|(at, &i)| local[i] = at);
            let hessian = PlayerHessian::new(matrix, &player.controls, 0..0, &local, cx)?;
            player.controls.iter().for_each(|&i| local[i] = usize::MAX);
            Curvature::is_semidefinite(hessian, cx)
        })
        .collect()
}

/// The first player who fails, if any. `is_convex` is what [`quadratic_convexity`] has found, or empty.
pub(crate) fn objection(
    compiled: &Compiled,
    forces: &Forces,
    is_convex: &[bool],
    region: &Region,
    at: StationaryPoint,
    cx: Context,
) -> Result<Option<Objection>> {
    let is_settled = |player: usize| is_convex.get(player) == Some(&true);
    let players = 0..compiled.model.players.len();
    if !compiled.has_losses || !compiled.may_be_undefined && players.clone().all(is_settled) {
        return Ok(None);
    }
    let on_pole = forces.player_on_pole(at.x, cx)?;
    if let Some(player) = forces.undefined_player(at.x)?.or(on_pole) {
        return Ok(Some(Objection { player, better: None }));
    }
    if forces.is_local_minimum(&at.x[..compiled.model.dim()]) {
        return Ok(None);
    }
    // A moving constraint is convex in a deviation, so leaving it out of the Hessian errs on the safe side. With it, the
    // Jacobian would also hold the set's own motion, which a deviating player doesn't cause.
    let mut is_exact = true;
    let mut unmoved = at.x.to_vec();
    for (place, constraint) in compiled.conditions.multiplier_places.iter().zip(&compiled.model.constraints) {
        if let (MultiplierPlace::Unknown(i), Some(_)) = (*place, constraint.moving) {
            // The losses may use its price, and then need the true one.
            is_exact &= compiled.conditions.prices.binary_search(&i).is_err();
            unmoved[i] = 0.0;
        }
    }
    if !is_exact {
        unmoved.copy_from_slice(at.x);
    }
    let by_structure = |is_settled: &dyn Fn(usize) -> bool| -> Result<(Vec<usize>, Vec<f64>)> {
        let (statement, mut evaluated) = (compiled.statement()?, forces.statement_at(&unmoved)?);
        Ok((
            statement.players_not_proven_convex(&mut evaluated, &compiled.model, is_settled, cx)?,
            statement.weights(&evaluated),
        ))
    };
    // On the players' own blocks, the second-order test is cheaper than the composition rules, and so comes first.
    let has_blocks = compiled.operator()?.has_blocks(&compiled.model);
    let (mut unproven, weights) = by_structure(&|player| has_blocks || is_settled(player))?;
    unproven.extend(players.filter(|&player| has_blocks && !is_settled(player)));
    if unproven.is_empty() {
        return Ok(None);
    }
    let perturbed = compiled
        .forces
        .is_nonlinear
        .then(|| perturbed_point(StationaryPoint { x: &unmoved, ..at }, compiled.model.dim(), cx));
    let parameters = forces.with_parameters(<[f64]>::to_vec);
    let mut jacobians =
        PlayerJacobians::new(forces, &parameters, &unproven, &unmoved, perturbed.as_deref(), cx);
    let mut candidate = CandidatePoint::new(compiled, region, at, weights);
    for &player in &unproven {
        let own = &compiled.model.players[player].controls;
        let around = Neighbourhood::new(own, at.x, cx.lower, cx.upper);
        let jacobian = &jacobians.at_point(player)?;
        let problem = LocalProblem::new(&mut candidate, player, jacobian, Activity::Strong, &around, cx)?;
        let mut curvature = Curvature::new(&problem, &around, HessianScaling::Diagonal)?;
        if problem.is_smooth
            && is_exact
            && (curvature.is_positive(&problem.hessian_change, cx)?
                || Curvature::new(&problem, &around, HessianScaling::Equilibrated)?
                    .is_positive(&problem.hessian_change, cx)?)
        {
            continue;
        }
        if has_blocks && by_structure(&|other| other != player)?.0.is_empty() {
            continue;
        }
        let hints = curvature.flattest_directions(HINTS, &around, cx)?;
        let mut others = Vec::from_iter(problem.concave_axis(at));
        // On a kink the Hessian is that of one side, or a mix of both.
        for side in (0..2).filter(|_| !problem.is_smooth) {
            let Some(jacobian) = jacobians.beside(player, side)? else { break };
            let beside = LocalProblem::new(&mut candidate, player, &jacobian, Activity::Strong, &around, cx)?;
            others.extend(
                Curvature::new(&beside, &around, HessianScaling::Diagonal)?
                    .flattest_directions(1, &around, cx)?,
            );
        }
        let mut moves = Moves::new(&candidate, &problem, &around, &parameters, cx)?;
        let wanted = DRAWS_PER_VARIABLE * own.len().min(MOST_COUNTED_VARIABLES);
        let draws = wanted.min(SEARCH_WORK / moves.work()).max(FEWEST_DRAWS);
        let mut search = MoveSearch::new(&around, &mut moves);
        search.run(&hints, draws)?;
        search.try_directions(&others)?;
        if search.found.is_none() {
            let on_face = LocalProblem::new(&mut candidate, player, jacobian, Activity::Any, &around, cx)?;
            search.found = face::gain(&candidate, &on_face, &around, &parameters, cx)?;
        }
        if let Some(step) = search.found {
            let mut better = at.x.to_vec();
            for (&i, step) in own.iter().zip(step) {
                better[i] = clip(at.x[i] + step, cx.lower[i], cx.upper[i]);
            }
            return Ok(Some(Objection { player, better: Some(better) }));
        }
    }
    Ok(None)
}

/// A point within the error of `at.x`, whose first n entries are the declared variables. The Hessian's change between
/// the two shows how far its value can be trusted.
fn perturbed_point(at: StationaryPoint, n: usize, cx: Context) -> Vec<f64> {
    let small_move = CURVATURE_RANGE * max_abs(&at.x[..n]);
    let moved = |(i, &value): (usize, &f64)| {
        // A variable that is tiny beside the others, or beside the width of its bounds, may be a rounded zero.
        let width = cx.upper[i] - cx.lower[i];
        let common = cx.length.max(if width.is_finite() { width.min(1.0) } else { 0.0 });
        let length = match value.abs() <= POINT_ERROR * common {
            true if at.gradient[i] == 0.0 => CURVATURE_RANGE * common.min(width),
            true => POINT_ERROR * common,
            // A variable that a small move could take through zero is perturbed by that move, not in proportion to
            // itself.
            false if i < n && value.abs() <= small_move && small_move <= cx.upper[i].min(-cx.lower[i]) => {
                small_move
            }
            false if cx.lower[i] < value && value < cx.upper[i] => INTERIOR_ERROR * value.abs(),
            false => POINT_ERROR * value.abs(),
        };
        let step = length * (0.5 + uniform_hash(i));
        clip(if value + step <= cx.upper[i] { value + step } else { value - step }, cx.lower[i], cx.upper[i])
    };
    at.x.iter().enumerate().map(moved).collect()
}
