//! The point that the default method returns when it fails.

use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Result, Status};
use equipoise_verdict::{MAX_GROWTH, Reason};

use crate::run::Run;

/// Less is better. The fields are compared in their order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct PointRank {
    has_run_away: bool,
    is_far: bool,
    /// The residual of a point that is close, and the absolute error of any other.
    error: f64,
}

/// A residual below this is that of a rough solution.
const CLOSE: f64 = 1e-4;
const WORST: PointRank = PointRank { has_run_away: true, is_far: true, error: f64::INFINITY };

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

/// A relative error is at most one, and says little of a point that is far from any solution. An absolute error is small
/// wherever a force fades, so points that have grown without bound come last.
fn rank(run: &mut Run) -> Result<PointRank> {
    let verdict = run.judge()?;
    let (residual, reason) = (verdict.residual, verdict.reason);
    // Without multipliers an absolute error would cost a subproblem.
    let error = verdict.error.unwrap_or(residual);
    let is_far = residual > CLOSE;
    // A model's multipliers grow without bound wherever its constraints can't be met, and that says nothing against x.
    let own = run.problem.f.kernel.structure().map_or(run.x().len(), |model| model.multipliers().start);
    let has_grown = run.growth(own).is_some_and(|growth| growth > MAX_GROWTH);
    let has_run_away = is_far && (has_grown || matches!(reason, Reason::Runaway | Reason::Faded));
    Ok(if residual.is_finite() {
        PointRank { has_run_away, is_far, error: if is_far { error } else { residual } }
    } else {
        WORST
    })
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

    /// Notes the iterate.
    pub fn compare(&mut self, run: &mut Run) -> Result<()> {
        let rank = attempt(rank(run))?.unwrap_or(WORST);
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
