//! Whether each player is satisfied at a point where the forces balance.
//!
//! Its loss must be defined. Then it is satisfied if its problem is convex by its structure; or else if its loss curves
//! up along the constraints that hold it; or else if a search finds no small move that gains.

mod correction;
mod curvature;
mod limits;
mod position;
mod scales;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{clip, max_abs, uniform_hash};
use equipoise_problem::bifunction::{Balance, Objection};
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Result};
use equipoise_verdict::{Search, Surroundings};

use self::curvature::{Curvature, Units};
use self::limits::Moves;
use self::position::{Position, Scene};
use self::scales::{BLUR, LASTING};
use crate::compile::{Compiled, Form};
use crate::evaluate::forces::Forces;

/// Drawn moves per variable, the most variables that count, and the arithmetic that a large player's moves may take.
const EFFORT: [usize; 3] = [60, 6, 1_000_000];
const LEAST_EFFORT: usize = 24;

/// For affine forces: whether each player's problem is convex, which then holds at any point.
pub(crate) fn quadratic_convexity(compiled: &Compiled, matrix: &Matrix, cx: Context) -> Result<Vec<bool>> {
    let mut local = vec![usize::MAX; matrix.cols()];
    let players = compiled.model.players.iter().enumerate();
    players
        .map(|(number, player)| {
            if player.is_general || !compiled.conditions.has_only_convex_kinks(&compiled.model.tape, number) {
                return Ok(player.is_general);
            }
            let rows = position::block(matrix, &player.controls, &mut local, cx)?;
            Curvature::is_semidefinite(rows, cx)
        })
        .collect()
}

/// `is_convex` is what [`quadratic_convexity`] has found, or empty.
pub(crate) fn objection(
    (compiled, forces): (&Compiled, &Forces),
    is_convex: &[bool],
    region: &Region,
    at: Balance,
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
    let by_structure = |is_settled: &dyn Fn(usize) -> bool| -> Result<(Vec<usize>, Vec<f64>)> {
        let (statement, mut evaluated) = (compiled.statement()?, forces.statement_at(at.x)?);
        Ok((
            statement.doubtful_players(&mut evaluated, &compiled.model, is_settled, cx)?,
            statement.weights(&evaluated),
        ))
    };
    // Over samples, the curvature costs less than a look at the structure.
    let is_sampled = matches!(compiled.form, Form::Sampled(_));
    let (doubtful, weights) =
        if is_sampled { (players.collect(), Vec::new()) } else { by_structure(&is_settled)? };
    if doubtful.is_empty() {
        return Ok(None);
    }
    let blurred = compiled
        .forces
        .is_nonlinear
        .then(|| forces.players_jacobian(&blurred(at, compiled.model.dim(), cx), cx.watch))
        .transpose()?;
    let mut scene =
        Scene::new(compiled, region, at, (forces.players_jacobian(at.x, cx.watch)?, blurred), weights);
    for player in doubtful {
        let own = &compiled.model.players[player].controls;
        let around = Surroundings::new(own, at.x, (cx.lower, cx.upper));
        let position = Position::new(&mut scene, player, &around, cx)?;
        let mut curvature = Curvature::new(&position, &around, Units::Own)?;
        if position.is_smooth
            && (curvature.is_positive(cx)?
                || Curvature::new(&position, &around, Units::Joint)?.is_positive(cx)?)
        {
            continue;
        }
        if is_sampled && by_structure(&|other| other != player)?.0.is_empty() {
            continue;
        }
        let parameters = forces.with_parameters(<[f64]>::to_vec);
        let hints = curvature.flattest_directions(&around, cx)?;
        let mut moves = Moves::new(&scene, &position, &around, &parameters, cx)?;
        let effort = (EFFORT[0] * own.len().min(EFFORT[1])).min(EFFORT[2] / moves.work()).max(LEAST_EFFORT);
        let mut search = Search::new(&around, &mut moves);
        search.run(&hints, effort)?;
        if let Some(step) = search.found {
            let mut better = at.x.to_vec();
            own.iter()
                .zip(step)
                .for_each(|(&i, step)| better[i] = clip(at.x[i] + step, cx.lower[i], cx.upper[i]));
            return Ok(Some(Objection { player, better: Some(better) }));
        }
    }
    Ok(None)
}

/// A point that the verdict could hardly tell from z, whose first n entries are the declared variables.
fn blurred(at: Balance, n: usize, cx: Context) -> Vec<f64> {
    let small_move = LASTING * max_abs(&at.x[..n]);
    let moved = |(i, &value): (usize, &f64)| {
        // A variable that is lost beside the others, or beside its bounds, may be the rounding error of a zero.
        let width = cx.upper[i] - cx.lower[i];
        let common = cx.length.max(if width.is_finite() { width.min(1.0) } else { 0.0 });
        let length = match value.abs() <= BLUR * common {
            true if at.gradient[i] == 0.0 => LASTING * common.min(width),
            true => BLUR * common,
            // Nor is its size a matter of units if a small move takes it through zero.
            false if i < n && value.abs() <= small_move && small_move <= cx.upper[i].min(-cx.lower[i]) => {
                small_move
            }
            false => BLUR * value.abs(),
        };
        let step = length * (0.5 + uniform_hash(i));
        clip(if value + step <= cx.upper[i] { value + step } else { value - step }, cx.lower[i], cx.upper[i])
    };
    at.x.iter().enumerate().map(moved).collect()
}
