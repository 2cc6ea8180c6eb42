//! Interior steps on a nonlinear operator, which is linearized anew after each. The whole path then costs about as
//! many factorizations as one linearized problem.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Result;

use super::Engine;
use crate::phases::interior::{Interior, MAX_STEPS, Path, Start};
use crate::search::Monitor;
use crate::system::System;

pub trait Curved: Monitor {
    /// The system at z, or `None` if the operator is undefined there.
    fn linearize(&mut self, system: &System, z: &[f64]) -> Result<Option<System>>;
}

impl Engine {
    /// The first point, and the system there. It may lie far beyond where the linearization holds, and is then drawn back.
    fn enter_path(
        &mut self,
        warm: Option<Vec<f64>>,
        operator: &mut dyn Curved,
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
    pub fn follow_path(&mut self, warm: Option<Vec<f64>>, operator: &mut dyn Curved) -> Result<bool> {
        let Some((mut interior, mut system)) = self.enter_path(warm, operator)? else { return Ok(false) };
        interior.keep_residual_abreast();
        let mut path = Path::new(interior, &self.face);
        let mut is_moving = true;
        for _ in 0..MAX_STEPS {
            let delta = self.basis.delta;
            self.basis = std::mem::take(&mut self.basis).succeeded_by(&self.system, &system);
            self.system = system;
            self.basis.delta = delta.max(self.basis.delta);
            let (mut search, face) = self.parts(operator);
            path.interior.evaluate(&search);
            if let Some(is_accepted) = path.review(&mut search, face, is_moving)? {
                if !is_accepted {
                    search.best.error = search.error(&path.interior.z, &path.interior.w);
                    search.best.z = path.interior.z;
                }
                return Ok(is_accepted);
            }
            is_moving = path.interior.advance(&mut search)?;

            let Some(next) = operator.linearize(&self.system, &path.interior.z)? else { break };
            system = next;
        }
        self.best.error = f64::INFINITY;
        Ok(false)
    }
}
