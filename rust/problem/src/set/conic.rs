//! A set given by conic data, as a modelling language compiles it.

use equipoise_linalg::Matrix;

use super::{AffineExpression, Builder, Cone, Region};
use crate::error::require;
use crate::{Result, check};

/// The first `dim` variables of those for which b − A x has `zeros` zeros, then `nonnegatives`
/// nonnegative entries, and then lies in `cones`.
pub fn conic(
    dim: usize,
    a: &Matrix,
    b: &[f64],
    zeros: usize,
    nonnegatives: usize,
    cones: &[Cone],
) -> Result<Region> {
    check::dimension("variable", dim)?;
    check::finite("constraints", a.values())?;
    let rows =
        cones.iter().fold(zeros.saturating_add(nonnegatives), |rows, cone| rows.saturating_add(cone.len()));
    require!(a.cols() >= dim && a.rows() == rows && b.len() == rows, "constraints don't match their cones");
    require!(cones.iter().all(Cone::is_valid), "constraints hold an invalid cone");
    let mut b = b.to_vec();
    check::limits("constraints", &mut b[zeros..zeros + nonnegatives], 1.0)?;
    check::finite("constraints", &b[..zeros])?;
    check::finite("constraints", &b[zeros + nonnegatives..])?;

    let mut builder = Builder::new(dim);
    for _ in dim..a.cols() {
        builder.auxiliary(0.0);
    }
    let mut rows = (0..rows).map(|i| {
        let mut entries = Vec::new();
        a.for_row(i, |j, value| entries.extend((value != 0.0).then_some((j, -value))));
        AffineExpression { entries, constant: b[i] }
    });
    for row in rows.by_ref().take(zeros) {
        builder.zero(row);
    }
    for row in rows.by_ref().take(nonnegatives) {
        // A row with one variable becomes a bound, so that users' functions are never evaluated beyond it.
        match row.entries[..] {
            [(j, entry)] if entry > 0.0 => builder.lower[j] = builder.lower[j].max(-row.constant / entry),
            [(j, entry)] => builder.upper[j] = builder.upper[j].min(-row.constant / entry),
            _ => builder.nonnegative(row),
        }
    }
    for &cone in cones {
        let mut members: Vec<_> = rows.by_ref().take(cone.len()).collect();
        if let Cone::SecondOrder(_) = cone {
            let head = members.remove(0);
            builder.norm_at_most(members, head);
        } else {
            builder.in_cone(cone, members);
        }
    }
    Ok(builder.finish())
}
