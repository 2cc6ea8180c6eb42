//! A system with its factors and its last solution.

mod curved;
mod response;

pub use curved::Curved;
use equipoise_linalg::Cost;
use equipoise_linalg::vector::scatter;
use equipoise_problem::{Result, Watch};

use crate::basis::Basis;
use crate::face::Face;
use crate::horizon::Horizon;
use crate::phases::interior::interior_point;
use crate::phases::smoothing::smoothing;
use crate::phases::{descent, pivoting, relaxation, splitting};
use crate::search::{Best, Monitor, Search};
use crate::system::System;

/// Active sets that a warm start may try while they keep improving.
const WARM_ROUNDS: usize = 12;

/// A system with its factors and its last solution, kept between solves.
pub struct Engine {
    pub system: System,
    basis: Basis,
    face: Face,
    /// The accepted point, or the one of least error since the last [`Self::resume`].
    pub best: Best,
    /// Whether the face is a good start.
    pub is_warm: bool,
}

impl Engine {
    pub fn new(system: System) -> Self {
        let n = system.len();
        Self { basis: Basis::new(&system), face: Face::new(n), best: Best::new(n), is_warm: false, system }
    }

    /// An engine that keeps the active set and any symbolic analysis of one for a system of the same size.
    pub fn after(old: Option<Self>, system: System) -> Self {
        let Some(mut old) = old.filter(|old| old.system.len() == system.len()) else {
            return Self::new(system);
        };
        old.face
            .z
            .iter_mut()
            .zip(&old.system.scale)
            .zip(&system.scale)
            .for_each(|((z, old), new)| *z *= old / new);
        old.basis = old.basis.succeeded_by(&old.system, &system);
        Self { system, ..old }
    }

    pub fn cost(&mut self, watch: &Watch) -> Result<Cost> {
        self.basis.cost(&self.system, watch)
    }

    /// Sets the start from a point in scaled units.
    pub fn seed(&mut self, z: &[f64]) {
        self.face.seed(&self.system, z);
        self.is_warm = true;
    }

    /// Moves the last solution up by a stage, if it then fits the present data better.
    pub fn roll(&mut self, horizon: &Horizon) {
        let Self { system, face, .. } = self;
        let mut rolled = vec![0.0; system.len()];
        system.unscale(&face.z, &mut rolled);
        horizon.roll(&mut rolled);
        let (rolled, mut residual) = (system.scaled(&rolled), vec![0.0; system.len()]);
        let [moved, kept] = [&rolled, &face.z].map(|z| {
            system.slack(z, &mut face.w);
            system.natural(z, &face.w, 0.0, &mut residual);
            residual.iter().map(|error| error.abs()).sum::<f64>()
        });
        if moved < kept {
            face.z = rolled;
            horizon.roll(&mut face.sides);
        }
    }

    fn parts<'a>(&'a mut self, monitor: &'a mut dyn Monitor) -> (Search<'a>, &'a mut Face) {
        (
            Search { system: &self.system, basis: &mut self.basis, best: &mut self.best, monitor },
            &mut self.face,
        )
    }

    fn search(
        &mut self,
        monitor: &mut dyn Monitor,
        phases: impl FnOnce(&mut Search, &mut Face) -> Result<bool>,
    ) -> Result<bool> {
        self.is_warm = false;
        let (mut search, face) = self.parts(monitor);
        self.is_warm = phases(&mut search, face)?;
        Ok(self.is_warm)
    }

    /// Goes on from the last solution or seed. Call it first whenever the data have changed.
    pub fn resume(&mut self, monitor: &mut dyn Monitor) -> Result<bool> {
        self.best.error = f64::INFINITY;
        let is_warm = self.is_warm;
        self.search(monitor, |search, face| {
            let system = search.system;
            Ok(is_warm
                && match system.cones.is_empty() {
                    true if face.solve(search, WARM_ROUNDS)? => true,
                    true => {
                        !search.is_spent()
                            && system.matrix.is_sparse()
                            && interior_point(search, Some(face.center.clone()), face)?
                    }
                    false => smoothing(search, face.z.clone(), true, face)?,
                })
        })
    }

    /// Solves from scratch, as suits a monotone problem.
    pub fn restart(&mut self, monitor: &mut dyn Monitor) -> Result<bool> {
        self.search(monitor, |search, face| {
            let origin = search.system.origin();
            face.seed(search.system, &origin);
            if search.error(&face.z, &face.w) == 0.0 && search.offer(&origin, 0.0)? {
                return Ok(true);
            }
            if splitting::suits(search.system) && splitting::split(search, face)? {
                return Ok(true);
            }
            if descent::suits(search.system) && descent::descend(search, face)? {
                return Ok(true);
            }
            if relaxation::suits(search.system) && relaxation::relax(search, face)? {
                return Ok(true);
            }
            if search.system.has_symmetric_cones() {
                interior_point(search, None, face)
            } else {
                smoothing(search, origin, false, face)
            }
        })
    }

    /// The slower means, for a problem that is not monotone or that defeated [`Self::restart`].
    pub fn persist(&mut self, tries: usize, monitor: &mut dyn Monitor) -> Result<bool> {
        self.search(monitor, |search, face| {
            let (n, typical) = (search.system.len(), search.system.typical);
            for attempt in 0..if n > pivoting::LARGEST { 1 } else { tries } {
                let reach = typical * (attempt as f64).min(4.0).exp2() * f64::from(attempt > 0);
                let mut start: Vec<f64> = (0..n).map(|i| reach * (scatter(attempt * n + i) - 0.3)).collect();
                search.system.project(&mut start, 0.0);
                if pivoting::pivot(search, attempt, face)? || smoothing(search, start, false, face)? {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }
}

#[cfg(test)]
mod tests;
