//! Second-order solvers for one affine variational inequality on a region, through its KKT system.
//!
//! With z = (x, multipliers) that system is a complementarity problem on a box and some cones. An [`Engine`] holds
//! the system with its factors, and runs a list of [`phases`] on it. This crate alone calls Clarabel.

#![forbid(unsafe_code)]

mod bimatrix;
mod certificate;
mod dual;
mod engine;
mod face;
mod horizon;
mod kkt;
mod phase;
pub mod phases;
mod search;
mod side;
mod system;
mod tolerance;
mod violation;

pub use bimatrix::Bimatrix;
pub use certificate::{Prover, no_solution_ray, proven_ray, require_a_point};
pub use dual::ActiveSet;
pub use engine::{Engine, NonlinearOperator, Rest};
pub use horizon::Horizon;
pub use kkt::KktSolver;
pub use phase::Phases;
pub use search::Monitor;
pub use system::System;
pub use tolerance::{CLOSE, EXACT};
