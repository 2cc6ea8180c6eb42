//! Multipliers for a point that came without any.

use equipoise_methods::{Run, dual_at};
use equipoise_problem::Result;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_verdict::Verdict;

/// Errors within this factor of each other may differ by rounding alone.
const PLAINLY: f64 = 16.0;

/// The full verdict on the iterate.
///
/// A projection finds multipliers only to the rounding of the largest variable, whatever its units. So a Newton
/// step's are tried too, and replace them if they are plainly better.
pub(crate) fn weigh_with_best_multipliers(run: &mut Run) -> Result<Verdict> {
    let first = run.weigh(None)?;
    let needs_dual = run.problem.lifted_region().row_count() > 0 && !run.problem.is_shaped();
    if !needs_dual || first.residual <= PLAINLY * ROUNDING {
        return Ok(first);
    }
    let Some(dual) = attempt(dual_at(run))?.flatten() else { return Ok(first) };
    let projected = run.dual().map(<[f64]>::to_vec);
    run.set_dual(Some(dual));
    let second = run.weigh(None)?;
    if PLAINLY * second.residual < first.residual {
        return Ok(second);
    }
    run.set_dual(projected);
    Ok(first)
}
