//! A system with its factors and its last solution.

mod nonlinear;
mod response;

use equipoise_problem::Result;
pub use nonlinear::NonlinearOperator;
pub use response::Rest;

use crate::face::Face;
use crate::horizon::Horizon;
use crate::kkt::KktSolver;
use crate::phase;
use crate::phase::Phases;
use crate::search::{Best, Monitor, Search};
use crate::system::System;

/// A system with its factors and its last solution, kept between solves.
pub struct Engine {
    pub system: System,
    kkt: KktSolver,
    face: Face,
    /// The accepted point, or the one of least error since the last [`Self::solve`].
    pub best: Best,
    /// Whether the face is a good start.
    pub is_warm: bool,
    /// Points of the last curved path, each with the root of its mean product.
    milestones: Vec<(f64, Vec<f64>)>,
}

impl Engine {
    pub fn new(system: System) -> Self {
        let n = system.len();
        Self {
            kkt: KktSolver::new(&system),
            face: Face::new(n),
            best: Best::new(n),
            is_warm: false,
            milestones: Vec::new(),
            system,
        }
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
        old.kkt = old.kkt.succeeded_by(&old.system, &system);
        Self { system, ..old }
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
        let rolled = system.scaled(&rolled);
        let mut residual = vec![0.0; system.len()];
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
        let Self { system, kkt, face, best, is_warm, .. } = self;
        (Search { system, kkt, best, monitor, is_warm: std::mem::take(is_warm) }, face)
    }

    /// Runs the phases on the present data, and returns whether the monitor accepted a point.
    pub fn solve(&mut self, phases: Phases, monitor: &mut dyn Monitor) -> Result<bool> {
        self.best.error = f64::INFINITY;
        self.go_on(phases, monitor)
    }

    /// Runs further phases on the same data, and keeps the best point of the earlier ones.
    pub fn go_on(&mut self, phases: Phases, monitor: &mut dyn Monitor) -> Result<bool> {
        let (mut search, face) = self.parts(monitor);
        self.is_warm = phase::run(phases, &mut search, face)?;
        Ok(self.is_warm)
    }
}
