//! The phases that need no start, and their use on monotone systems that other phases make.

use equipoise_problem::{Result, Watch};

use super::descent::DESCENT;
use super::equations::{EQUATIONS, ORIGIN};
use super::interior::INTERIOR;
use super::relaxation::RELAXATION;
use super::smoothing::SMOOTHING;
use super::splitting::SPLITTING;
use super::warm::COLD_ACTIVE_SET;
use crate::face::Face;
use crate::kkt::KktSolver;
use crate::phase::{self, Phase, Phases};
use crate::search::{Best, Search};
use crate::system::System;

pub(super) const COLD: &[Phase] =
    &[ORIGIN, COLD_ACTIVE_SET, SPLITTING, DESCENT, RELAXATION, EQUATIONS, INTERIOR];
/// A monotone problem of the engine's own making, in the search for a proof.
pub const MONOTONE: Phases = &[COLD, &[SMOOTHING]];

/// The best point that is found for a monotone system of a phase's own making.
pub(super) fn solve_monotone(system: &System, mut watch: &Watch) -> Result<Vec<f64>> {
    let (mut kkt, mut best) = (KktSolver::new(system), Best::new(system.len()));
    let mut search = Search { system, kkt: &mut kkt, best: &mut best, monitor: &mut watch, is_warm: false };
    phase::run(MONOTONE, &mut search, &mut Face::new(system.len())).map(|_| best.z)
}
