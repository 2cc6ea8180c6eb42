//! A set given by conic data, as a modelling language compiles it.

use equipoise_linalg::Matrix;

use super::{Builder, Cone, Region};
use crate::error::require;
use crate::{Result, check};

/// The first `dim` variables of those for which b − A x has `zeros` zeros, then `nonnegatives`
/// nonnegative entries, and then lies in `cones`.
pub fn conic(
    dim: usize,
    a: &Matrix,
    b: &[f64],
    [zeros, nonnegatives]: [usize; 2],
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
    (dim..a.cols()).for_each(|_| _ = builder.auxiliary(0.0));
    let mut rows = (0..rows).map(|i| {
        let mut entries = Vec::new();
        a.for_row(i, |j, value| entries.extend((value != 0.0).then_some((j, -value))));
        (entries, b[i])
    });
    rows.by_ref().take(zeros).for_each(|row| builder.zero(row));
    for row in rows.by_ref().take(nonnegatives) {
        // As bounds, such rows also keep users' functions from being evaluated beyond them.
        match row.0[..] {
            [(j, slope)] if slope > 0.0 => builder.lower[j] = builder.lower[j].max(-row.1 / slope),
            [(j, slope)] => builder.upper[j] = builder.upper[j].min(-row.1 / slope),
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
