//! Writes a variable's set as constraints on the tape, for the methods that can't project on a set.

use std::ops::Range;

use equipoise_expression::{Id, Leaf, ONE, Tape, Unary, ZERO};
use equipoise_linalg::TooLarge;
use equipoise_problem::error::require;
use equipoise_problem::set::{Cone, Region, Rows};

use crate::description::Constraint;

/// The auxiliary variable that an entry of a cone is, if it is nothing else. A wide cone is stored as a tree of narrow
/// ones, in which such a variable is the head of one cone, and then stands for its norm in a later one.
fn partial_norm(set: &Region, row: usize) -> Option<usize> {
    let mut entries = Vec::new();
    set.conic.matrix.for_row(row, |j, entry| entries.push((j, entry)));
    match entries[..] {
        [(j, -1.0)] if set.conic.rhs[row] == 0.0 => j.checked_sub(set.dim),
        _ => None,
    }
}

/// The conic rows of each cone.
fn cone_rows(set: &Region) -> impl Iterator<Item = Range<usize>> {
    set.cones.iter().scan(0, |end, cone| {
        *end += cone.len();
        Some(*end - cone.len()..*end)
    })
}

/// Whether its rows are linear or second-order cones, with no auxiliary variables but partial norms.
pub(crate) fn has_formulas(set: &Region) -> bool {
    let mut is_defined = vec![false; set.width() - set.dim];
    let mut other_uses = 0;
    (0..set.row_count()).for_each(|row| set.for_row(row, |j, _| other_uses += usize::from(j >= set.dim)));
    for rows in cone_rows(set).filter(|_| set.width() > set.dim) {
        for row in rows.clone().rev() {
            let Some(j) = partial_norm(set, row) else { continue };
            let is_head = row == rows.start;
            if std::mem::replace(&mut is_defined[j], true) != is_head {
                other_uses -= 1;
            }
        }
    }
    other_uses == 0
        && set.lower[set.dim..].iter().chain(&set.upper[set.dim..]).all(|bound| bound.is_infinite())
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
    let excess = |tape: &mut Tape, Rows { matrix, rhs }: &Rows, row: usize| {
        let mut terms = vec![(-rhs[row], ONE)];
        matrix.for_row(row, |j, entry| terms.push((entry, leaves[j])));
        tape.sum(terms)
    };
    let mut excesses =
        |rows: &Rows| (0..rows.rhs.len()).map(|row| excess(tape, rows, row)).collect::<Result<Vec<_>, _>>();
    let [inequalities, equations] = [excesses(&set.ineq)?, excesses(&set.eq)?];
    let mut partial_squares = vec![ZERO; set.width() - set.dim];
    let mut cones = Vec::new();
    for rows in cone_rows(set) {
        let mut squares = Vec::new();
        for row in rows.clone().skip(1) {
            let square = match partial_norm(set, row) {
                Some(j) => partial_squares[j],
                None => excess(tape, &set.conic, row).and_then(|entry| tape.unary(Unary::Square, entry))?,
            };
            squares.push((1.0, square));
        }
        if let Some(j) = partial_norm(set, rows.start) {
            partial_squares[j] = tape.sum(squares)?;
            continue;
        }
        // ‖v‖ ≤ t is written as ‖v‖² − t² ≤ 0, which also needs −t ≤ 0.
        let head = excess(tape, &set.conic, rows.start)?;
        cones.extend(tape.constant_at(head).is_none().then_some(head));
        squares.insert(0, (-1.0, tape.unary(Unary::Square, head)?));
        cones.push(tape.sum(squares)?);
    }
    Ok([inequalities, equations, cones])
}
