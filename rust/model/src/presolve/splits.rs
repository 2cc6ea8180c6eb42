//! A limit on a maximum or an absolute value is one limit on each piece: |u| ≤ b means u ≤ b and −u ≤ b.
//!
//! Those have no kink, and are rows of K if the pieces are linear. Their multipliers add up to that of the stated
//! constraint, and give the weights of the kink's pieces.
//!
//! A fixed limit on a norm loses its kink too: ‖v‖ ≤ b becomes ‖v‖² / 2|b| − b / 2 ≤ 0, which has the same multiplier.

use std::collections::HashMap;
use std::ops::Range;

use equipoise_expression::{Binary, Id, Node, Tape, Term, Unary, WeightedMaximum, ZERO};
use equipoise_problem::Result;

use crate::compile::conditions::Conditions;
use crate::description::{Constraint, Description};

/// A stated constraint that has become several.
#[derive(Clone)]
pub(super) struct SplitConstraint {
    pub stated: usize,
    /// The numbers of its pieces in the relaxed model.
    pub pieces: Range<usize>,
    player: Option<usize>,
    kink: Id,
    weight: f64,
}

pub(super) fn as_maximum(tape: &Tape, constraint: &Constraint) -> Option<WeightedMaximum> {
    constraint.is_plain_inequality().then(|| tape.as_maximum(constraint.value)).flatten()
}

/// The weight of a norm, its sum of squares, and the other terms, if those are fixed.
fn as_norm(tape: &Tape, constraint: &Constraint) -> Option<(f64, Id, Vec<Term>)> {
    if !(constraint.is_plain_inequality() && tape.dependence(constraint.value).is_nonlinear) {
        return None;
    }
    let (varying, rest): (Vec<Term>, _) =
        tape.summands(constraint.value).partition(|term| tape.dependence(term.1).on_variables);
    let [(weight, norm)] = varying[..] else { return None };
    let Node::Unary(Unary::Norm, squares) = tape.node(norm) else { return None };
    (weight > 0.0).then_some((weight, squares, rest))
}

pub(super) fn can_split(tape: &Tape, constraint: &Constraint) -> bool {
    as_maximum(tape, constraint).is_some() || as_norm(tape, constraint).is_some()
}

fn in_squares(tape: &mut Tape, (weight, squares, rest): (f64, Id, Vec<Term>)) -> Result<Id> {
    let rest = tape.sum(rest)?;
    let size = tape.unary(Unary::Abs, rest)?;
    let quotient = tape.binary(Binary::Divide, squares, size)?;
    Ok(tape.sum([(0.5 * weight * weight, quotient), (0.5, rest)])?)
}

/// Appends the pieces of the stated constraint with this number to the model's constraints.
pub(super) fn split(
    model: &mut Description,
    stated: usize,
    whole: &Constraint,
) -> Result<Option<SplitConstraint>> {
    if let Some(norm) = as_norm(&model.tape, whole) {
        let first = model.constraints.len();
        model.constraints.push(Constraint::new(
            in_squares(model.tape.make_mut()?, norm)?,
            false,
            whole.player,
        ));
        // The norm's own unknowns follow from x, so no kink is named.
        return Ok(Some(SplitConstraint {
            stated,
            pieces: first..first + 1,
            player: whole.player,
            kink: ZERO,
            weight: 0.0,
        }));
    }
    let Some(WeightedMaximum { node, weight, pieces, rest }) = as_maximum(&model.tape, whole) else {
        return Ok(None);
    };
    let (tape, first) = (model.tape.make_mut()?, model.constraints.len());
    let rest = tape.sum(rest)?;
    for (sign, piece) in pieces {
        let value = tape.sum([(sign * weight, piece), (1.0, rest)])?;
        model.constraints.push(Constraint::new(value, false, whole.player));
    }
    Ok(Some(SplitConstraint {
        stated,
        pieces: first..model.constraints.len(),
        player: whole.player,
        kink: node,
        weight,
    }))
}

/// Sets the unknowns in z of the kinks that were split, from the relaxed model's multipliers.
pub(super) fn weigh_pieces(
    splits: &[SplitConstraint],
    multipliers: &[f64],
    whole: &Conditions,
    z: &mut [f64],
) {
    let mut forces = HashMap::<_, Vec<f64>>::new();
    for SplitConstraint { pieces, player, kink, weight, .. } in splits {
        let sums = forces.entry((*player, *kink)).or_insert_with(|| vec![0.0; pieces.len()]);
        sums.iter_mut()
            .zip(&multipliers[pieces.clone()])
            .for_each(|(sum, multiplier)| *sum += weight * multiplier);
    }
    for (key, unknowns) in &whole.kink_unknowns {
        let Some(forces) = forces.get(key) else { continue };
        let total: f64 = forces.iter().sum();
        if total > 0.0 {
            z[unknowns.clone()].iter_mut().zip(forces).for_each(|(share, force)| *share = force / total);
            // Only an absolute value has an unknown that may be negative: its sign.
            if whole.lower[unknowns.start] != ZERO {
                z[unknowns.start] -= forces[1] / total;
            }
        }
    }
}
