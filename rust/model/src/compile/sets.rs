//! Writes a variable's set as constraints on the tape, for the methods that can't project on a set.

use equipoise_expression::{Id, Leaf, ONE, Tape, Unary};
use equipoise_linalg::TooLarge;
use equipoise_problem::error::require;
use equipoise_problem::set::{Cone, Region, Rows};

use crate::description::Constraint;

/// Whether its rows are linear or second-order cones, on its own variables alone.
pub(crate) fn has_formulas(set: &Region) -> bool {
    set.width() == set.dim
        && set.opaque.is_empty()
        && set.cones.iter().all(|cone| matches!(cone, Cone::SecondOrder(_)))
}

pub(crate) fn require_formulas(first: usize, set: &Region) -> equipoise_problem::Result<()> {
    require!(
        has_formulas(set),
        "under a leader, the set of x[{first}] must be a polyhedron, a ball, an ellipsoid or a second-order cone"
    );
    Ok(())
}

/// The set's rows as constraints of a leader's program, whose only player has the number zero.
pub(crate) fn as_constraints(
    tape: &mut Tape,
    first: usize,
    set: &Region,
) -> equipoise_problem::Result<Vec<Constraint>> {
    require_formulas(first, set)?;
    let of_kind = |(kind, values): (usize, Vec<Id>)| {
        values.into_iter().map(move |value| Constraint::new(value, kind == 1, Some(0)))
    };
    Ok(constraints(tape, first, set)?.into_iter().enumerate().flat_map(of_kind).collect())
}

/// The values of the inequalities, of the equations and of the cones, for a set whose variables begin at `first`.
pub(crate) fn constraints(tape: &mut Tape, first: usize, set: &Region) -> Result<[Vec<Id>; 3], TooLarge> {
    let leaves =
        (first..first + set.dim).map(|i| tape.leaf(Leaf::Variable, i)).collect::<Result<Vec<_>, _>>()?;
    let mut excesses = |Rows { matrix, rhs }: &Rows| {
        let excess = |(row, limit): (usize, &f64)| {
            let mut terms = vec![(-limit, ONE)];
            matrix.for_row(row, |j, entry| terms.push((entry, leaves[j])));
            tape.sum(terms)
        };
        rhs.iter().enumerate().map(excess).collect::<Result<Vec<_>, _>>()
    };
    let linear = [excesses(&set.ineq)?, excesses(&set.eq)?];
    let mut conic = excesses(&set.conic)?.into_iter();
    let mut cones = Vec::new();
    for cone in &set.cones {
        let mut squares = Vec::new();
        for (k, entry) in conic.by_ref().take(cone.len()).enumerate() {
            // ‖v‖ ≤ t is written as ‖v‖² − t² ≤ 0, which also needs −t ≤ 0.
            cones.extend((k == 0 && tape.constant_at(entry).is_none()).then_some(entry));
            squares.push((if k == 0 { -1.0 } else { 1.0 }, tape.unary(Unary::Square, entry)?));
        }
        cones.push(tape.sum(squares)?);
    }
    let [inequalities, equations] = linear;
    Ok([inequalities, equations, cones])
}
