//! The interior-point method of [`crate::phases::interior`] on a nonlinear operator F with the Jacobian J.
//!
//! Each iteration takes one predictor-corrector step on the KKT system of the linearization at the iterate,
//!
//! ```text
//! M = J(xₖ),    q = F(xₖ) − J(xₖ) xₖ.
//! ```
//!
//! The whole solve then costs about as many factorizations as solving one linearized problem would.

use equipoise_linalg::vector::{max_abs, norm};
use equipoise_problem::Result;

use super::{Engine, PathCheckpoint};
use crate::phases::interior::{InteriorPoint, InteriorRun, InteriorStart, InteriorStatus, MAX_STEPS};
use crate::search::Monitor;
use crate::system::System;

/// A monitor that can also linearize its operator.
pub trait NonlinearOperator: Monitor {
    /// The system of the linearization at z, in the scaling of `system`. `None` if the operator is undefined there.
    fn linearize(&mut self, system: &System, z: &[f64]) -> Result<Option<System>>;
}

#[derive(PartialEq)]
enum PathEnding {
    Accepted,
    Failed,
    /// A start from a checkpoint was abandoned at a step of this length.
    Blocked {
        step_length: f64,
    },
}

impl Engine {
    /// The first interior point, and the linearization there.
    ///
    /// The point comes from the present linearization, and may lie far outside the region in which that is accurate. So
    /// it is moved back toward the origin while the operator is undefined there, or much larger than predicted.
    fn first_point(
        &mut self,
        operator: &mut dyn NonlinearOperator,
    ) -> Result<Option<(InteriorPoint, System)>> {
        const MAX_BACKTRACKS: usize = 12;
        /// Each backtrack divides the distance and the gaps by this.
        const BACKTRACK_FACTOR: f64 = 4.0;
        /// The true slack may be this many times the predicted one.
        const MAX_SLACK_RATIO: f64 = 4.0;
        let anchor = self.system.origin();
        let (mut search, _) = self.begin_search(operator);
        let Some(mut start) = InteriorStart::new(&mut search, None)? else { return Ok(None) };
        let mut slack = vec![0.0; start.z.len()];
        for backtracks in 0..=MAX_BACKTRACKS {
            let point = InteriorPoint::new(&self.system, start.clone())?;
            if let Some(system) = operator.linearize(&self.system, &point.z)? {
                system.slack(&point.z, &mut slack);
                let predicted = max_abs(&point.w).max(start.multiplier_size);
                if backtracks == MAX_BACKTRACKS || max_abs(&slack) <= MAX_SLACK_RATIO * predicted {
                    return Ok(Some((point, system)));
                }
            }
            start.gap_size /= BACKTRACK_FACTOR;
            for (z, anchor) in start.z.iter_mut().zip(&anchor) {
                *z = anchor + (*z - anchor) / BACKTRACK_FACTOR;
            }
            self.system.slack(&start.z, &mut start.w);
        }
        Ok(None)
    }

    /// Runs the method. The present system must be a linearization of the operator.
    ///
    /// Returns whether the operator accepted a point. If not, `best` is the last iterate, or has an infinite error. It
    /// is not the point of least error, since a solution of one linearization may be far from any of the operator.
    pub fn follow_path(&mut self, operator: &mut dyn NonlinearOperator) -> Result<bool> {
        let Some((point, system)) = self.first_point(operator)? else { return Ok(false) };
        Ok(self.take_steps(point, system, false, operator)? == PathEnding::Accepted)
    }

    /// The same for changed data, from a checkpoint of the last run. A stored iterate is well centred, whereas the old
    /// solution, moved into the interior, is not. The more the data have changed, the earlier the checkpoint must be.
    pub fn rejoin_path(&mut self, operator: &mut dyn NonlinearOperator) -> Result<bool> {
        /// The size of the first checkpoint that is tried is at least this fraction of the root mean square of the natural
        /// residual, which the old solution has with the new data.
        const MIN_SIZE_FRACTION: f64 = 0.1;
        let Self { system, best, working, .. } = self;
        system.slack(&best.z, &mut working.w);
        let residual = &mut working.z;
        system.natural_residual(&best.z, &working.w, 0.0, residual);
        let mut min_size = MIN_SIZE_FRACTION * norm(residual) / (system.len() as f64).sqrt();
        loop {
            self.checkpoints.retain(|checkpoint| checkpoint.size >= min_size);
            let Some(PathCheckpoint { size, z }) = self.checkpoints.pop() else { return Ok(false) };
            let Some(system) = operator.linearize(&self.system, &z)? else { return Ok(false) };
            self.relinearize(system);
            let mut w = vec![0.0; z.len()];
            self.system.slack(&z, &mut w);
            // From here on, a failure must leave no warm start.
            self.is_warm = false;
            let start = InteriorStart { z, w, gap_size: size, multiplier_size: size };
            let point = InteriorPoint::new(&self.system, start)?;
            let Some(system) = operator.linearize(&self.system, &point.z)? else { return Ok(false) };
            match self.take_steps(point, system, true, operator)? {
                // The next checkpoint must have a μ that is larger by the factor by which the step fell short.
                PathEnding::Blocked { step_length } => min_size = size / step_length.sqrt(),
                ending => return Ok(ending == PathEnding::Accepted),
            }
        }
    }

    /// Replaces the system by one with the same scaling. The regularization doesn't decrease.
    pub fn relinearize(&mut self, system: System) {
        let delta = self.kkt.delta;
        self.kkt = std::mem::take(&mut self.kkt).succeeded_by(&self.system, &system);
        self.system = system;
        self.kkt.delta = delta.max(self.kkt.delta);
    }

    /// Drops the checkpoints that are no larger than the iterate, and stores it if it is far enough below the last one.
    fn store_checkpoint(&mut self, point: &InteriorPoint) {
        /// The least ratio between the sizes of two consecutive checkpoints.
        const MIN_SIZE_RATIO: f64 = 2.0;
        const MAX_CHECKPOINTS: usize = 16;
        let size = point.mean_product().sqrt();
        self.checkpoints.retain(|earlier| earlier.size > size);
        let is_due = self.checkpoints.last().is_none_or(|last| MIN_SIZE_RATIO * size <= last.size);
        if is_due && self.checkpoints.len() < MAX_CHECKPOINTS {
            self.checkpoints.push(PathCheckpoint { size, z: point.z.clone() });
        }
    }

    /// Iterates from `point`, at which `system` is the linearization. A start from a checkpoint is abandoned at a short
    /// step, if much of the first residual remains.
    fn take_steps(
        &mut self,
        mut point: InteriorPoint,
        mut system: System,
        is_from_checkpoint: bool,
        operator: &mut dyn NonlinearOperator,
    ) -> Result<PathEnding> {
        const SHORT_STEP: f64 = 0.25;
        /// A short step is tolerated once at most this fraction of the first residual remains.
        const SMALL_REMAINDER: f64 = 0.05;
        // The remaining fraction, as the step lengths predict it. Other starts have zero here, and are never abandoned.
        let mut remainder = f64::from(is_from_checkpoint);
        point.is_nonlinear = true;
        let mut run = InteriorRun::new(point, &self.working);
        let mut step_length = 1.0;
        for _ in 0..MAX_STEPS {
            self.relinearize(system);
            self.store_checkpoint(&run.point);
            let (mut search, working) = self.begin_search(operator);
            run.point.update_residual(search.system);
            match run.review(&mut search, working, step_length > 0.0)? {
                InteriorStatus::Accepted => return Ok(PathEnding::Accepted),
                InteriorStatus::Failed => {
                    search.best.error = search.error(&run.point.z, &run.point.w);
                    search.best.z = run.point.z;
                    return Ok(PathEnding::Failed);
                }
                InteriorStatus::Running => step_length = run.point.advance(&mut search)?,
            }
            if step_length < SHORT_STEP && remainder > SMALL_REMAINDER {
                return Ok(PathEnding::Blocked { step_length });
            }
            remainder *= 1.0 - step_length;
            let Some(next) = operator.linearize(&self.system, &run.point.z)? else { break };
            system = next;
        }
        self.best.error = f64::INFINITY;
        Ok(PathEnding::Failed)
    }
}
