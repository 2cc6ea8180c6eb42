//! The point that the default method returns when it fails.

use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Result, Status};
use equipoise_verdict::GROWTH_LIMIT;

use crate::run::Run;

/// Whether a point seems to have run away, and its residual. Less is better.
type Rank = (bool, f64);

/// The best point at which a stage has ended.
#[derive(Default)]
pub(crate) struct Best {
    point: Option<(Vec<f64>, Rank)>,
    /// Whether any stage has ended where the constraints hold.
    pub has_been_feasible: bool,
}

/// Like [`attempt`], for work that may find the time used up.
fn attempt_late<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Halt(Status::TimeLimit, _)) => Ok(None),
        other => attempt(other),
    }
}

/// A relative error is at most one, so a point that has flown far off may have the least and mean nothing.
fn rank(run: &mut Run) -> Result<Rank> {
    let residual = run.judge()?.residual;
    let has_flown = run.growth().is_some_and(|growth| growth > GROWTH_LIMIT.growth);
    Ok((has_flown && residual > GROWTH_LIMIT.resolved, residual))
}

impl Best {
    /// Notes where a stage has ended, and may move the iterate.
    ///
    /// A cone holds no point that is just inside it, so there only the image's residual shows the progress.
    pub fn note(&mut self, run: &mut Run) -> Result<()> {
        self.compare(run)?;
        if run.problem.is_shaped()
            && let Some(image) = attempt(run.image())?
        {
            run.move_to(&image);
            run.mark_as_trial();
            self.compare(run)?;
        }
        Ok(())
    }

    fn compare(&mut self, run: &mut Run) -> Result<()> {
        let rank = attempt(rank(run))?.unwrap_or((true, f64::INFINITY));
        self.has_been_feasible |=
            run.verdict().is_some_and(|verdict| verdict.excess <= 1.0 && verdict.residual.is_finite());
        if self.point.as_ref().is_none_or(|(_, best)| rank < *best) {
            self.point = Some((run.x().to_vec(), rank));
        }
        Ok(())
    }

    /// Makes it the iterate, unless that is better.
    pub fn restore(mut self, run: &mut Run) -> Result<()> {
        if run.is_trial() && run.problem.is_shaped() {
            attempt_late(self.note(run))?;
        }
        if let Some((x, best)) = self.point
            && !attempt_late(rank(run))?.is_some_and(|rank| rank < best)
        {
            run.move_to(&x);
            run.mark_as_trial();
        }
        Ok(())
    }
}
