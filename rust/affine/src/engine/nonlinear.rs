//! Interior steps on a nonlinear operator, which is linearized anew after each. The whole path then costs about as
//! many factorizations as one linearized problem.

use equipoise_linalg::vector::{max_abs, norm};
use equipoise_problem::Result;

use super::Engine;
use crate::phases::interior::{Interior, MAX_STEPS, Path, Start};
use crate::search::Monitor;
use crate::system::System;

pub trait NonlinearOperator: Monitor {
    /// The system at z, or `None` if the operator is undefined there.
    fn linearize(&mut self, system: &System, z: &[f64]) -> Result<Option<System>>;
}

#[derive(PartialEq)]
enum Walk {
    Accepted,
    Failed,
    /// After this share of a step.
    Blocked(f64),
}

impl Engine {
    /// The first point, and the system there. It may lie far beyond where the linearization holds, and is then drawn back.
    fn enter_path(
        &mut self,
        warm: Option<Vec<f64>>,
        operator: &mut dyn NonlinearOperator,
    ) -> Result<Option<(Interior, System)>> {
        const NARROWINGS: usize = 12;
        const NARROWING: f64 = 4.0;
        let home = warm.clone().unwrap_or_else(|| self.system.origin());
        let Some(mut start) = Start::new(&mut self.parts(operator).0, warm)? else { return Ok(None) };
        let mut slack = vec![0.0; start.z.len()];
        for narrowings in 0..=NARROWINGS {
            let interior = Interior::new(&self.parts(operator).0, start.clone())?;
            if let Some(system) = operator.linearize(&self.system, &interior.z)? {
                system.slack(&interior.z, &mut slack);
                if narrowings == NARROWINGS
                    || max_abs(&slack) <= NARROWING * max_abs(&interior.w).max(start.sizes[1])
                {
                    return Ok(Some((interior, system)));
                }
            }
            start.sizes[0] /= NARROWING;
            start.z.iter_mut().zip(&home).for_each(|(z, home)| *z = home + (*z - home) / NARROWING);
            self.system.slack(&start.z, &mut start.w);
        }
        Ok(None)
    }

    /// Returns whether the operator accepted a point. If not, `best` is the path's own last point: a solution of one
    /// linearization may be far from any of the operator. The present system must be such a linearization.
    pub fn follow_path(
        &mut self,
        warm: Option<Vec<f64>>,
        operator: &mut dyn NonlinearOperator,
    ) -> Result<bool> {
        let Some(entry) = self.enter_path(warm, operator)? else { return Ok(false) };
        Ok(self.walk(entry, false, operator)? == Walk::Accepted)
    }

    /// The same for new data, from a checkpoint of the last path. That is centred already, as no solution is that has
    /// been moved off its bounds. The more the data have changed, the earlier it must be.
    pub fn rejoin_path(&mut self, operator: &mut dyn NonlinearOperator) -> Result<bool> {
        /// The first checkpoint has this share of the mean error at the last solution for its size.
        const FIRST_SIZE: f64 = 0.1;
        let Self { system, best, face, .. } = self;
        system.slack(&best.z, &mut face.w);
        system.natural(&best.z, &face.w, 0.0, &mut face.z);
        let mut least = FIRST_SIZE * norm(&face.z) / (system.len() as f64).sqrt();
        loop {
            self.milestones.retain(|(size, _)| *size >= least);
            let Some((size, z)) = self.milestones.pop() else { return Ok(false) };
            let Some(system) = operator.linearize(&self.system, &z)? else { return Ok(false) };
            self.relinearize(system);
            let mut w = vec![0.0; z.len()];
            self.system.slack(&z, &mut w);
            let interior = Interior::new(&self.parts(operator).0, Start { z, w, sizes: [size; 2] })?;
            let Some(system) = operator.linearize(&self.system, &interior.z)? else { return Ok(false) };
            match self.walk((interior, system), true, operator)? {
                Walk::Blocked(length) => least = size / length.sqrt(),
                walk => return Ok(walk == Walk::Accepted),
            }
        }
    }

    /// Takes a system with the same scaling.
    pub fn relinearize(&mut self, system: System) {
        let delta = self.kkt.delta;
        self.kkt = std::mem::take(&mut self.kkt).succeeded_by(&self.system, &system);
        self.system = system;
        self.kkt.delta = delta.max(self.kkt.delta);
    }

    fn note_milestone(&mut self, interior: &Interior) {
        /// The least factor between the sizes of two, and the most that are kept.
        const SPACING: (f64, usize) = (2.0, 16);
        let size = interior.mean_product().sqrt();
        self.milestones.retain(|(earlier, _)| *earlier > size);
        let is_due = self.milestones.last().is_none_or(|(last, _)| SPACING.0 * size <= *last);
        if is_due && self.milestones.len() < SPACING.1 {
            self.milestones.push((size, interior.z.clone()));
        }
    }

    /// On trial, it gives up at a short step that comes before most of the first residual is gone.
    fn walk(
        &mut self,
        (mut interior, mut system): (Interior, System),
        is_on_trial: bool,
        operator: &mut dyn NonlinearOperator,
    ) -> Result<Walk> {
        /// The length of a short step, and the share of that residual which may be left.
        const TRIAL: [f64; 2] = [0.25, 0.05];
        let mut left = f64::from(is_on_trial);
        interior.is_curved = true;
        let mut path = Path::new(interior, &self.face);
        let mut length = 1.0;
        for _ in 0..MAX_STEPS {
            self.relinearize(system);
            self.note_milestone(&path.interior);
            let (mut search, face) = self.parts(operator);
            path.interior.evaluate(&search);
            match path.review(&mut search, face, length > 0.0)? {
                Some(true) => return Ok(Walk::Accepted),
                Some(false) => {
                    search.best.error = search.error(&path.interior.z, &path.interior.w);
                    search.best.z = path.interior.z;
                    return Ok(Walk::Failed);
                }
                None => length = path.interior.advance(&mut search)?,
            }
            if length < TRIAL[0] && left > TRIAL[1] {
                return Ok(Walk::Blocked(length));
            }
            left *= 1.0 - length;
            let Some(next) = operator.linearize(&self.system, &path.interior.z)? else { break };
            system = next;
        }
        self.best.error = f64::INFINITY;
        Ok(Walk::Failed)
    }
}
