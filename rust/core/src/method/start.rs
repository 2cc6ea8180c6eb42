//! Where a run starts: a point of K at which f is defined.

use equipoise_linalg::vector::{between, max_abs, scatter};

use super::Run;
use crate::error::defined;
use crate::outcome::append;
use crate::{Context, Error, Result};

impl Run<'_> {
    /// Moves the iterate into K, to a point where f is defined, and makes its section.
    pub fn enter(&mut self) -> Result<()> {
        if !self.is_entered {
            let (start, mut point) = (self.x().to_vec(), vec![0.0; self.problem.dim()]);
            self.project(&start, &mut point)?;
            self.work.here.point = point;
            (self.is_entered, self.is_anchored, self.residual) = (true, false, None);
            if let Err(error) = self.anchor() {
                self.leave_undefined_start(error)?;
            }
            if let Some(history) = self.history.as_mut().filter(|history| history.x.is_empty()) {
                append(&mut history.x, &self.work.here.point)?;
            }
        }
        self.anchor()
    }

    pub(super) fn anchor(&mut self) -> Result<()> {
        if !self.is_anchored {
            self.problem.f.anchor(&mut self.work.here, self.cx)?;
            if !self.problem.f.terms.is_empty() {
                self.problem.f.operator(&self.work.here, &mut self.work.force, self.cx)?;
            }
            self.is_anchored = true;
        }
        Ok(())
    }

    fn leave_undefined_start(&mut self, error: Error) -> Result<()> {
        let Error::Undefined { .. } = error else { return Err(error) };
        let start = self.x().to_vec();
        for attempt in 0..40 {
            self.work.here.point = self.scattered(&start, attempt)?;
            if defined(self.anchor())?.is_some() {
                return Ok(());
            }
        }
        self.work.here.point = start;
        Err(error)
    }

    /// The point of K with this number in a fixed sequence around `center`. The first ones move inward.
    pub fn scattered(&mut self, center: &[f64], number: usize) -> Result<Vec<f64>> {
        let (n, Context { lower, upper, length, .. }) = (center.len(), self.cx);
        let reach = max_abs(center).max(length) * [1.0, 0.1, 10.0, 1e-3, 100.0][number % 5];
        let moved = |i: usize| {
            let (below, above) =
                (reach.min(0.9 * (center[i] - lower[i])), reach.min(0.9 * (upper[i] - center[i])));
            match number {
                0..5 if above >= below => center[i] + above.min(0.5 * (upper[i] - center[i])),
                0..5 => center[i] - below.min(0.5 * (center[i] - lower[i])),
                _ => center[i] - below + scatter(number * n + i) * (below + above),
            }
        };
        let (mut target, mut point): (Vec<f64>, _) = ((0..n).map(moved).collect(), vec![0.0; n]);
        self.project(&target, &mut point)?;
        // Halfway back, the point is off every face that either end is off.
        if number % 2 == 1 {
            between(center, 0.5, &point, &mut target);
            return Ok(target);
        }
        Ok(point)
    }
}
