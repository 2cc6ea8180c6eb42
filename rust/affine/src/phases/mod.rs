//! The engine's phases, and the lists of them that its callers use.
//!
//! Each phase owns its state, starts from the face, and returns whether the monitor accepted one of its points.
//! A new phase is a file here and a row in a list.

mod branching;
mod conic;
mod descent;
mod equations;
mod game;
pub(crate) mod interior;
mod persist;
mod pivoting;
mod products;
mod relaxation;
pub(crate) mod smoothing;
mod splitting;
mod warm;

use equipoise_problem::{Result, Watch};

use self::branching::BRANCHING;
use self::conic::{CLARABEL, CLARABEL_IF_QUICKER};
use self::descent::DESCENT;
use self::equations::{EQUATIONS, ORIGIN};
use self::game::{GAME, LONG_GAME};
use self::interior::INTERIOR;
use self::persist::{PERSIST, PERSIST_ONCE};
use self::products::PRODUCTS;
use self::relaxation::RELAXATION;
use self::smoothing::SMOOTHING;
use self::splitting::SPLITTING;
use self::warm::{ACTIVE_SET, WARM};
use crate::basis::Basis;
use crate::face::Face;
use crate::phase::{self, Phase, Phases};
use crate::search::{Best, Search};
use crate::system::System;

const COLD: &[Phase] = &[ORIGIN, SPLITTING, DESCENT, RELAXATION, EQUATIONS, INTERIOR];

/// A user's affine problem.
pub const PROBLEM: Phases = &[&[PRODUCTS], WARM, &[GAME], COLD, &[LONG_GAME, CLARABEL, SMOOTHING]];
/// One that is not monotone, or that has defeated those.
pub const STUBBORN: Phases = &[&[PERSIST, BRANCHING]];
/// A finish from a given point.
pub const POLISH: Phases = &[WARM];
/// The same, only where it is cheap.
pub const FACE: Phases = &[&[ACTIVE_SET]];
/// The linearization in a Newton step.
pub const LINEARIZATION: Phases = &[WARM, COLD, &[SMOOTHING]];
/// A strongly convex subproblem.
pub const SUBPROBLEM: Phases = &[WARM, &[CLARABEL_IF_QUICKER], COLD, &[SMOOTHING]];
/// The same, for a user who has asked for Clarabel.
pub const SUBPROBLEM_BY_CLARABEL: Phases = &[&[CLARABEL], COLD, &[SMOOTHING]];
/// A monotone problem of the engine's own making, in the search for a proof.
pub const MONOTONE: Phases = &[COLD, &[SMOOTHING]];
/// What is left to try on a subproblem.
pub const LAST_RESORT: Phases = &[&[PERSIST_ONCE]];

/// The best point that is found for a monotone system of a phase's own making.
fn solve_monotone(system: &System, mut watch: &Watch) -> Result<Vec<f64>> {
    let (mut basis, mut best) = (Basis::new(system), Best::new(system.len()));
    let mut search =
        Search { system, basis: &mut basis, best: &mut best, monitor: &mut watch, is_warm: false };
    phase::run(MONOTONE, &mut search, &mut Face::new(system.len())).map(|_| best.z)
}

#[cfg(test)]
mod tests;
