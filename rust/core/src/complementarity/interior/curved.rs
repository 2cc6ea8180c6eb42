//! Interior steps on a nonlinear operator, which is linearized anew after each. The whole path then costs about as
//! many factorizations as one linearized problem.

use super::{Interior, MAX_STEPS, Path};
use crate::Result;
use crate::complementarity::{Engine, Monitor, System};

pub(crate) trait Curved: Monitor {
    /// The system at z, or `None` if the operator is undefined there.
    fn linearize(&mut self, system: &System, z: &[f64]) -> Result<Option<System>>;
}

impl Engine {
    /// Returns whether the operator accepted a point. The present system must be one of its linearizations.
    pub fn follow_path(&mut self, warm: Option<Vec<f64>>, operator: &mut dyn Curved) -> Result<bool> {
        let (mut search, face) = self.parts(operator);
        let Some(interior) = Interior::new(&mut search, warm)? else { return Ok(false) };
        let (mut path, mut is_moving) = (Path::new(interior, face), true);
        for _ in 0..MAX_STEPS {
            let Some(system) = operator.linearize(&self.system, &path.interior.z)? else { break };
            let delta = self.basis.delta;
            self.basis = std::mem::take(&mut self.basis).succeeded_by(&self.system, &system);
            (self.system, self.basis.delta) = (system, delta.max(self.basis.delta));
            let (mut search, face) = self.parts(operator);
            path.interior.evaluate(&search);
            if let Some(is_accepted) = path.review(&mut search, face, is_moving)? {
                return Ok(is_accepted);
            }
            is_moving = path.interior.advance(&mut search)?;
            if !search.system.is_symmetric {
                path.interior.adapt_damping();
            }
        }
        Ok(false)
    }
}

impl Interior {
    /// An operator that is not monotone blocks the steps, and a proximal term frees them again.
    fn adapt_damping(&mut self) {
        /// Steps are blocked below the first length, and go well above the second.
        const LENGTHS: (f64, f64) = (0.1, 0.3);
        /// The first weight and the largest, beside the equilibrated matrix.
        const WEIGHTS: (f64, f64) = (1e-4, 1.0);
        if self.length < LENGTHS.0 {
            self.damping = (10.0 * self.damping).clamp(WEIGHTS.0, WEIGHTS.1);
        } else if self.length > LENGTHS.1 {
            self.damping *= 0.1;
        }
    }
}
