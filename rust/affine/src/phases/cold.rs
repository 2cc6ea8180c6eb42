//! The phases that need no start, and their use on monotone systems that other phases build.

use equipoise_problem::{Result, Watch};

use super::equations::{EQUATIONS, ORIGIN};
use super::gradient::GRADIENT;
use super::interior::INTERIOR;
use super::smoothing::SMOOTHING;
use super::splitting::SPLITTING;
use super::sweeps::SWEEPS;
use super::warm::COLD_ACTIVE_SET;
use crate::kkt::KktSolver;
use crate::phase::{self, Phase, Phases};
use crate::search::{BestKktPoint, EngineSearch};
use crate::system::System;
use crate::working_set::WorkingSet;

pub(super) const COLD: &[Phase] =
    &[ORIGIN, COLD_ACTIVE_SET, SPLITTING, GRADIENT, SWEEPS, EQUATIONS, INTERIOR];
/// A monotone problem that the engine has built itself, as in the search for a Farkas certificate.
pub const MONOTONE: Phases = &[COLD, &[SMOOTHING]];

/// The best point that is found for a monotone system which a phase has built.
pub(super) fn solve_monotone(system: &System, mut watch: &Watch) -> Result<Vec<f64>> {
    let mut kkt = KktSolver::new(system);
    let mut best = BestKktPoint::new(system.len());
    let mut search =
        EngineSearch { system, kkt: &mut kkt, best: &mut best, monitor: &mut watch, is_warm: false };
    phase::run(MONOTONE, &mut search, &mut WorkingSet::new(system.len()))?;
    Ok(best.z)
}
