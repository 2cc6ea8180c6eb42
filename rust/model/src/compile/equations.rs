//! Arranges the equations of a model's free variables, once, from its Jacobian.

use equipoise_expression::{Id, Leaf};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{clip, uniform_hash};
use equipoise_problem::{Result, Watch};
use equipoise_solver::arrangement::{Arrangement, Role};

use super::conditions::Conditions;
use super::function::Evaluation;
use super::operator::Operator;
use crate::description::Description;

/// Each slope counts with its median over three points, at these multiples of the start's size from it. So a cubic
/// rises, wherever the start is.
const REACHES: [f64; 3] = [1e-2, 3.0, 30.0];

fn roles(model: &Description, conditions: &Conditions) -> Result<Vec<Role>> {
    let tape = &model.tape;
    let role =
        |(i, (&lower, &upper)): (usize, (&Id, &Id))| match [lower, upper].map(|id| tape.constant_at(id)) {
            [Some(f64::NEG_INFINITY), Some(f64::INFINITY)] if i < model.dim() => Role::Free,
            _ if lower == upper => Role::Fixed,
            _ => Role::Bound,
        };
    let mut roles: Vec<Role> = conditions.lower.iter().zip(&conditions.upper).enumerate().map(role).collect();
    let chosen = model.players.iter().flat_map(|player| player.controls.iter().copied());
    let mut bind = |i: usize| roles[i] = if roles[i] == Role::Free { Role::Bound } else { roles[i] };
    chosen.chain(model.within.iter().flat_map(|(first, set)| *first..first + set.dim)).for_each(&mut bind);
    let shared: Vec<Id> =
        model.constraints.iter().filter(|each| each.player.is_none()).map(|each| each.value).collect();
    tape.leaves(&shared, Leaf::Variable)?.into_iter().for_each(bind);
    model.leader.iter().flat_map(|leader| &leader.controls).for_each(|&i| roles[i] = Role::Fixed);
    Ok(roles)
}

/// `forces` is the function of the conditions as they were stated.
pub(crate) fn arrangement(
    (model, conditions): (&Description, &Conditions),
    (forces, is_nonlinear): (&Operator, bool),
    parameters: &[f64],
    watch: &Watch,
) -> Result<Option<Arrangement>> {
    // Steps that need no Jacobian divide each equation by its own slope, whatever its sign.
    if forces.avoids_matrix() {
        return Ok(None);
    }
    let roles = roles(model, conditions)?;
    if !roles.contains(&Role::Free) {
        return Ok(None);
    }
    let slopes = forces.slopes(watch)?;
    let mut at = Evaluation::default();
    at.load(&forces.program, parameters)?;
    let bound = |ids: &[Id], i: usize, none: f64| model.tape.constant_at(ids[i]).unwrap_or(none);
    let mut jacobian_at = |reach: f64| {
        let moved = |(i, start): (usize, &f64)| {
            let [lower, upper] =
                [bound(&conditions.lower, i, f64::NEG_INFINITY), bound(&conditions.upper, i, f64::INFINITY)];
            clip(
                clip(*start, lower, upper) + reach * (start.abs() + 1.0) * (0.5 + uniform_hash(i)),
                lower,
                upper,
            )
        };
        forces.program.run(
            Leaf::Variable,
            &conditions.start.iter().enumerate().map(moved).collect::<Vec<_>>(),
            &mut at.values,
        );
        slopes.sparse(&forces.program, &mut at)
    };
    let mut jacobian = jacobian_at(REACHES[0])?;
    if is_nonlinear {
        let [second, third] = [jacobian_at(REACHES[1])?, jacobian_at(REACHES[2])?];
        for ((slope, a), b) in jacobian.values.iter_mut().zip(second.values).zip(third.values) {
            let median = clip(*slope, a.min(b), a.max(b));
            // Far away a slope may have faded or overflowed.
            *slope = if median.is_normal() { median } else { *slope };
        }
    }
    Ok(Arrangement::find(&Matrix::Sparse(jacobian), &roles))
}
