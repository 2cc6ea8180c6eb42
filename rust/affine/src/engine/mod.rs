//! The engine: a KKT system with what is kept between solves, on which lists of phases are run.

mod nonlinear;
mod sensitivity;

use equipoise_problem::{Result, Watch};
pub use nonlinear::NonlinearOperator;
pub use sensitivity::BoundStatus;

use crate::horizon::Horizon;
use crate::kkt::KktSolver;
use crate::phase;
use crate::phase::Phases;
use crate::phases::gradient;
use crate::search::{BestKktPoint, EngineSearch, Monitor};
use crate::system::System;
use crate::working_set::WorkingSet;

/// A system with its factors and its last solution, which warm-start the next solve.
pub struct Engine {
    pub system: System,
    kkt: KktSolver,
    working: WorkingSet,
    /// The accepted point, or else the point of least error since [`Self::solve`] was last called.
    pub best: BestKktPoint,
    /// Whether the working set holds a warm start.
    pub is_warm: bool,
    /// Iterates of the last interior-point run on a nonlinear operator, by decreasing size.
    checkpoints: Vec<PathCheckpoint>,
}

/// A stored iterate near the central path, from which a later solve can start.
struct PathCheckpoint {
    /// √μ, where μ is the mean complementarity product at z.
    size: f64,
    z: Vec<f64>,
}

impl Engine {
    pub fn new(system: System) -> Self {
        let n = system.len();
        Self {
            kkt: KktSolver::new(&system),
            working: WorkingSet::new(n),
            best: BestKktPoint::new(n),
            is_warm: false,
            checkpoints: Vec::new(),
            system,
        }
    }

    /// An engine for the next system of a sequence. If the old system has as many unknowns, it takes over the old working
    /// set and point, and the symbolic analysis where that still applies.
    pub fn after(old: Option<Self>, system: System) -> Self {
        let Some(mut old) = old.filter(|old| old.system.len() == system.len()) else {
            return Self::new(system);
        };
        for ((z, old_scale), new_scale) in old.working.z.iter_mut().zip(&old.system.scale).zip(&system.scale)
        {
            *z *= old_scale / new_scale;
        }
        old.kkt = old.kkt.succeeded_by(&old.system, &system);
        Self { system, ..old }
    }

    /// Sets a warm start, which is in scaled units.
    pub fn seed(&mut self, z: &[f64]) {
        self.working.seed(&self.system, z);
        self.is_warm = true;
    }

    /// Shifts the last solution by one period of the horizon, if that lowers the 1-norm of its natural residual.
    pub fn roll(&mut self, horizon: &Horizon) {
        let Self { system, working, .. } = self;
        // Periods may be scaled differently, so the shift is made in the original units.
        let mut rolled = vec![0.0; system.len()];
        system.unscale(&working.z, &mut rolled);
        horizon.roll(&mut rolled);
        let rolled = system.scaled(&rolled);
        let mut residual = vec![0.0; system.len()];
        let mut residual_norm = |z: &[f64]| {
            system.slack(z, &mut working.w);
            system.natural_residual(z, &working.w, 0.0, &mut residual);
            residual.iter().map(|entry| entry.abs()).sum::<f64>()
        };
        if residual_norm(&rolled) < residual_norm(&working.z) {
            working.z = rolled;
            horizon.roll(&mut working.sides);
        }
    }

    /// The products with the matrix that cost as much as the factors of a cold start. Zero if the engine has a warm
    /// start, or has its own way to work with products alone.
    pub fn products_per_factorization(&mut self, watch: &Watch) -> Result<usize> {
        if self.is_warm || self.kkt.is_iterative() || gradient::suits(&self.system) {
            return Ok(0);
        }
        self.kkt.products_per_factorization(&self.system, watch)
    }

    /// Lends the engine's parts to a search. That uses up the warm start, so a search that fails leaves none.
    fn begin_search<'a>(
        &'a mut self,
        monitor: &'a mut dyn Monitor,
    ) -> (EngineSearch<'a>, &'a mut WorkingSet) {
        let Self { system, kkt, working, best, is_warm, .. } = self;
        let is_warm = std::mem::take(is_warm);
        (EngineSearch { system, kkt, best, monitor, is_warm }, working)
    }

    /// Runs the phases on the present data, and returns whether the monitor accepted a point.
    pub fn solve(&mut self, phases: Phases, monitor: &mut dyn Monitor) -> Result<bool> {
        self.best.error = f64::INFINITY;
        self.continue_with(phases, monitor)
    }

    /// Runs further phases on the same data, and keeps the best point of the earlier ones.
    pub fn continue_with(&mut self, phases: Phases, monitor: &mut dyn Monitor) -> Result<bool> {
        let (mut search, working) = self.begin_search(monitor);
        self.is_warm = phase::run(phases, &mut search, working)?;
        Ok(self.is_warm)
    }
}
