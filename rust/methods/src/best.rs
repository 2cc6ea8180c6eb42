//! The point that the default method returns when it fails.

use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Result, Status};

use crate::run::Run;
use crate::run::judging::FLIGHT;

/// Whether a point seems to have run away, and its residual. Less is better.
type Rank = (bool, f64);

/// The best point at which a stage has ended.
pub struct Best {
    x: Vec<f64>,
    rank: Rank,
}

/// Like [`attempt`], for work that may find the time used up.
fn attempt_late<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Halt(Status::TimeLimit, _)) => Ok(None),
        other => attempt(other),
    }
}

impl Run<'_> {
    /// Notes where a stage has ended, and may move the iterate.
    ///
    /// A cone holds no point that is just inside it, so there only the image's residual shows the progress.
    pub(crate) fn keep_if_best(&mut self) -> Result<()> {
        self.compare_with_best()?;
        if self.problem.is_shaped()
            && let Some(image) = attempt(self.image())?
        {
            self.move_to(&image);
            self.is_unsettled = true;
            self.compare_with_best()?;
        }
        Ok(())
    }

    /// A relative error is at most one, so a point that has flown far off may have the least and mean nothing.
    fn rank(&mut self) -> Result<Rank> {
        let residual = self.judge()?;
        Ok((self.growth().is_some_and(|growth| growth > FLIGHT.0) && residual > FLIGHT.1, residual))
    }

    fn compare_with_best(&mut self) -> Result<()> {
        let rank = attempt(self.rank())?.unwrap_or((true, f64::INFINITY));
        if self.best.as_ref().is_none_or(|best| rank < best.rank) {
            self.best = Some(Best { x: self.x().to_vec(), rank });
        }
        Ok(())
    }

    pub(crate) fn return_to_best(&mut self) -> Result<()> {
        if self.is_unsettled && self.problem.is_shaped() {
            attempt_late(self.keep_if_best())?;
        }
        if let Some(best) = self.best.take()
            && !attempt_late(self.rank())?.is_some_and(|rank| rank < best.rank)
        {
            self.move_to(&best.x);
            self.is_unsettled = true;
        }
        Ok(())
    }
}
