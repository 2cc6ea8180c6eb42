//! The engine's phases, and the lists of them that its callers use.
//!
//! Each phase owns its state, starts from the working set, and returns whether the monitor accepted one of its points.
//! A new phase is a file here and a row in a list.

mod branching;
mod clarabel;
mod cold;
mod equations;
mod game;
pub(crate) mod gradient;
pub(crate) mod interior;
mod persist;
pub(crate) mod smoothing;
mod splitting;
mod sweeps;
mod warm;

use self::branching::BRANCHING;
use self::clarabel::{CLARABEL, CLARABEL_IF_QUICKER};
use self::cold::COLD;
pub use self::cold::MONOTONE;
use self::game::{GAME, LONG_GAME};
use self::persist::{PERSIST, PERSIST_ONCE};
use self::smoothing::SMOOTHING;
use self::warm::WARM;
use crate::phase::Phases;

/// A user's affine problem.
pub const PROBLEM: Phases = &[WARM, &[GAME], COLD, &[LONG_GAME, CLARABEL, SMOOTHING]];
/// A problem that is not monotone, or on which those phases have failed.
pub const NONMONOTONE: Phases = &[&[PERSIST, BRANCHING]];
/// A finish from a given point.
pub const POLISH: Phases = &[WARM];
/// The linearization in a Newton step.
pub const LINEARIZATION: Phases = &[WARM, COLD, &[SMOOTHING]];
/// A strongly convex subproblem.
pub const SUBPROBLEM: Phases = &[WARM, &[CLARABEL_IF_QUICKER], COLD, &[SMOOTHING]];
/// The same, for a user who has asked for Clarabel.
pub const SUBPROBLEM_BY_CLARABEL: Phases = &[&[CLARABEL], COLD, &[SMOOTHING]];
/// A subproblem on which those phases have failed.
pub const LAST_RESORT: Phases = &[&[PERSIST_ONCE]];

#[cfg(test)]
mod tests;
