//! Matches a model's equations with its free variables and chooses their signs, once, from the Jacobian. The order in
//! which a user writes equations then doesn't matter.

use equipoise_expression::{Id, Leaf, Scratch};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{clip, uniform_hash};
use equipoise_problem::linear::JacobianChoice;
use equipoise_problem::{Result, Watch};
use equipoise_solver::arrangement::{Arrangement, Role};

use super::conditions::Conditions;
use super::function::Evaluation;
use super::operator::ForceProgram;
use crate::description::Description;

/// A nonlinear model's Jacobian is sampled at three distances from the start, in multiples of the start's size, and
/// each entry's median is used. So x³ counts as increasing even from a start at zero.
const NEAR_DISTANCE: f64 = 1e-2;
const MIDDLE_DISTANCE: f64 = 3.0;
const FAR_DISTANCE: f64 = 30.0;

fn roles(model: &Description, conditions: &Conditions) -> Result<Vec<Role>> {
    let tape = &model.tape;
    let role =
        |(i, (&lower, &upper)): (usize, (&Id, &Id))| match [lower, upper].map(|id| tape.constant_at(id)) {
            [Some(f64::NEG_INFINITY), Some(f64::INFINITY)] if i < model.dim() => Role::Free,
            _ if tape.are_equal(lower, upper) => Role::Fixed,
            _ => Role::Bound,
        };
    let mut roles: Vec<Role> = conditions.lower.iter().zip(&conditions.upper).enumerate().map(role).collect();
    let chosen = model.players.iter().flat_map(|player| player.controls.iter().copied());
    let mut bind = |i: usize| roles[i] = if roles[i] == Role::Free { Role::Bound } else { roles[i] };
    chosen.chain(model.within.iter().flat_map(|(first, set)| *first..first + set.dim)).for_each(&mut bind);
    let shared: Vec<Id> =
        model.constraints.iter().filter(|each| each.player.is_none()).map(|each| each.value).collect();
    tape.leaves(&shared, Leaf::Variable)?.into_iter().chain(model.moving_variables()?).for_each(bind);
    model.leader.iter().flat_map(|leader| &leader.controls).for_each(|&i| roles[i] = Role::Fixed);
    Ok(roles)
}

/// `forces` is the function of the conditions as they were stated.
pub(crate) fn arrangement(
    model: &Description,
    conditions: &Conditions,
    forces: &ForceProgram,
    is_nonlinear: bool,
    parameters: &[f64],
    watch: &Watch,
) -> Result<Option<Arrangement>> {
    // Jacobian-free steps divide each equation by its diagonal entry, so its sign doesn't matter.
    if matches!(forces.choice, JacobianChoice::Iterative { .. }) {
        return Ok(None);
    }
    let mut roles = roles(model, conditions)?;
    if !roles.contains(&Role::Free) {
        return Ok(None);
    }
    // An entry that passes through an aggregate is in nearly every row, and says nothing of which equation is whose.
    let aggregated = forces.aggregated(watch)?;
    let mut at = Evaluation::default();
    at.load(&forces.program, parameters)?;
    let bound = |ids: &[Id], i: usize, none: f64| model.tape.constant_at(ids[i]).unwrap_or(none);
    let mut jacobian_at = |distance: f64| {
        let moved = |(i, start): (usize, &f64)| {
            let [lower, upper] =
                [bound(&conditions.lower, i, f64::NEG_INFINITY), bound(&conditions.upper, i, f64::INFINITY)];
            clip(
                clip(*start, lower, upper) + distance * (start.abs() + 1.0) * (0.5 + uniform_hash(i)),
                lower,
                upper,
            )
        };
        forces.program.run(
            Leaf::Variable,
            &conditions.start.iter().enumerate().map(moved).collect::<Vec<_>>(),
            &mut at.values,
        );
        match aggregated {
            Some(aggregated) => aggregated.matrix(&forces.program, &at.values, &mut Scratch::default()),
            None => forces.jacobian_plan(watch)?.sparse(&forces.program, &mut at),
        }
    };
    let mut jacobian = jacobian_at(NEAR_DISTANCE)?;
    if is_nonlinear {
        let [second, third] = [jacobian_at(MIDDLE_DISTANCE)?, jacobian_at(FAR_DISTANCE)?];
        for ((entry, a), b) in jacobian.values.iter_mut().zip(second.values).zip(third.values) {
            let median = clip(*entry, a.min(b), a.max(b));
            // Far from the start, an entry may have underflowed or overflowed.
            *entry = if median.is_normal() { median } else { *entry };
        }
    }
    let n = roles.len();
    roles.resize(jacobian.rows, Role::Fixed);
    let found = Arrangement::find(&Matrix::Sparse(jacobian), &roles);
    Ok(found.map(|found| Arrangement { order: found.order[..n].to_vec(), signs: found.signs[..n].to_vec() }))
}
