//! The point that the default method returns when it fails.

use super::Run;
use crate::error::attempt;
use crate::{Error, Result, Status};

/// The point with the least residual at which a stage has ended.
pub(crate) struct Best {
    x: Vec<f64>,
    residual: f64,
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
    pub(super) fn keep_if_best(&mut self) -> Result<()> {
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

    fn compare_with_best(&mut self) -> Result<()> {
        let residual = attempt(self.judge())?.unwrap_or(f64::INFINITY);
        if self.best.as_ref().is_none_or(|best| residual < best.residual) {
            self.best = Some(Best { x: self.x().to_vec(), residual });
        }
        Ok(())
    }

    pub(super) fn return_to_best(&mut self) -> Result<()> {
        if self.is_unsettled && self.problem.is_shaped() {
            attempt_late(self.keep_if_best())?;
        }
        if let Some(best) = self.best.take()
            && !attempt_late(self.judge())?.is_some_and(|residual| residual < best.residual)
        {
            self.move_to(&best.x);
            self.is_unsettled = true;
        }
        Ok(())
    }
}
