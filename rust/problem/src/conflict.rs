//! The failures that say why K is empty.

use crate::set::Region;
use crate::{Error, Status};

/// The most rows that one message names.
const MOST_NAMED: usize = 8;

/// The user's name for a row. Rows are numbered through the inequalities, the equations and the cones.
pub fn row_name(region: &Region, row: usize) -> String {
    match row.checked_sub(region.ineq.rhs.len()) {
        None => format!("A[{row}]"),
        Some(row) if row < region.eq.rhs.len() => format!("A_eq[{row}]"),
        Some(_) => "a curved constraint".into(),
    }
}

pub fn of_bounds(region: &Region, i: usize) -> Error {
    let lower = region.lower[i];
    let upper = region.upper[i];
    Error::Halt(
        Status::Infeasible,
        format!("K is empty: x[{i}] must be at least {lower} and at most {upper}").into(),
    )
}

/// The failure for a Farkas certificate that has been checked. It names the rows with nonzero multipliers.
pub fn of_rows(region: &Region, multipliers: &[f64]) -> Error {
    let mut names: Vec<_> = (0..multipliers.len())
        .filter(|&row| multipliers[row] != 0.0)
        .map(|row| row_name(region, row))
        .collect();
    names.dedup();
    let more = if names.len() > MOST_NAMED {
        format!(" and {} more", names.len() - MOST_NAMED)
    } else {
        String::new()
    };
    let listed = names[..names.len().min(MOST_NAMED)].join(", ");
    let bounds = region.has_bounds();
    let text = format!(
        "K is empty: no point{} meets {listed}{more}",
        if bounds { " within the bounds" } else { "" }
    );
    Error::Halt(Status::Infeasible, text.into())
}
