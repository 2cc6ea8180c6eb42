//! Estimates the multipliers of a point that came without any.

use equipoise_methods::{Run, dual_at};
use equipoise_problem::Result;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_verdict::Verdict;

/// Errors within this factor of each other may differ by rounding alone.
const SIGNIFICANT_RATIO: f64 = 16.0;

/// The full verdict on the iterate.
///
/// The multipliers of a projection are accurate only to the rounding error of the largest variable, which is poor if the
/// units differ. So those of a Newton step are tried too, and are kept if their residual is significantly smaller.
pub(crate) fn verdict_with_best_multipliers(run: &mut Run) -> Result<Verdict> {
    let first = run.compute_verdict(None)?;
    let needs_dual = run.problem.lifted_region().row_count() > 0 && !run.problem.has_curved_projection();
    if !needs_dual || first.residual <= SIGNIFICANT_RATIO * ROUNDING {
        return Ok(first);
    }
    let Some(dual) = attempt(dual_at(run))?.flatten() else { return Ok(first) };
    let projected = run.dual().map(<[f64]>::to_vec);
    run.set_dual(Some(dual));
    let second = run.compute_verdict(None)?;
    if SIGNIFICANT_RATIO * second.residual < first.residual {
        return Ok(second);
    }
    run.set_dual(projected);
    Ok(first)
}
