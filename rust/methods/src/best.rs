//! The point that the default method returns when it fails.

use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Result, Status};
use equipoise_verdict::GROWTH_LIMIT;

use crate::run::Run;

/// Less is better. The fields are compared in their order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct PointRank {
    has_run_away: bool,
    residual: f64,
}

/// The best point at which a stage has ended.
#[derive(Default)]
pub(crate) struct BestPoint {
    point: Option<(Vec<f64>, PointRank)>,
    /// Whether any stage has ended where the constraints hold.
    pub has_been_feasible: bool,
}

/// Like [`attempt`], for work that may find the time used up.
fn attempt_past_deadline<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Halt(Status::TimeLimit, _)) => Ok(None),
        other => attempt(other),
    }
}

/// A relative error is at most one, so a point that has grown without bound may have the least residual, and still be
/// far from any solution.
fn rank(run: &mut Run) -> Result<PointRank> {
    let residual = run.judge()?.residual;
    let has_grown = run.growth().is_some_and(|growth| growth > GROWTH_LIMIT.growth);
    Ok(PointRank { has_run_away: has_grown && residual > GROWTH_LIMIT.resolved, residual })
}

impl BestPoint {
    /// Notes where a stage has ended, and may move the iterate.
    ///
    /// Just inside a cone the constraint is inactive, and the residual is large however near the solution is. So on a
    /// curved set the projected step from the iterate is ranked too.
    pub fn note(&mut self, run: &mut Run) -> Result<()> {
        self.compare(run)?;
        if run.problem.has_curved_projection()
            && let Some(projected) = attempt(run.projected_step())?
        {
            run.move_to(&projected);
            run.mark_as_trial();
            self.compare(run)?;
        }
        Ok(())
    }

    fn compare(&mut self, run: &mut Run) -> Result<()> {
        let rank = attempt(rank(run))?.unwrap_or(PointRank { has_run_away: true, residual: f64::INFINITY });
        self.has_been_feasible |=
            run.verdict().is_some_and(|verdict| verdict.excess <= 1.0 && verdict.residual.is_finite());
        if self.point.as_ref().is_none_or(|(_, best)| rank < *best) {
            self.point = Some((run.x().to_vec(), rank));
        }
        Ok(())
    }

    /// Makes it the iterate, unless that is better.
    pub fn restore(mut self, run: &mut Run) -> Result<()> {
        if run.is_trial() && run.problem.has_curved_projection() {
            attempt_past_deadline(self.note(run))?;
        }
        if let Some((x, best)) = self.point
            && !attempt_past_deadline(rank(run))?.is_some_and(|rank| rank < best)
        {
            run.move_to(&x);
            run.mark_as_trial();
        }
        Ok(())
    }
}
