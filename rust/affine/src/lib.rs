//! Second-order solvers for one affine variational inequality on a region, through its KKT system.
//!
//! With z = (x, multipliers), the KKT conditions are a mixed linear complementarity problem on a box and some cones. An
//! [`Engine`] holds that [`System`] with its factors, and runs a list of methods, the [`phases`], on it. Small dense
//! quadratic programs also have a dual active-set solver. No other crate calls Clarabel.
//!
//! These words have one meaning throughout the crate:
//!
//! | Word | Meaning |
//! |---|---|
//! | Unknown | An entry of z: a variable, or the multiplier of a constraint row |
//! | Slack | w = T z + q, where T is the KKT matrix. Entry i is the *condition* of unknown i |
//! | Pair | A bound with its multiplier, or a cone's multiplier with its slack. The two must be complementary |
//! | Pinned, free | An unknown that an active set holds at a bound, and one whose condition it takes as an equation |
//! | Error | The largest entry of the natural residual z − Π(z − w), relative to the size of z. Π projects on the bounds and cones |
//! | Finish | An attempt to go from an approximate solution to an exact one, usually by solving on its active set |

#![forbid(unsafe_code)]

mod bimatrix;
mod certificate;
mod dual;
mod engine;
mod horizon;
mod kkt;
mod phase;
pub mod phases;
mod search;
mod side;
mod system;
mod tolerance;
mod violation;
mod working_set;

pub use bimatrix::Bimatrix;
pub use certificate::{InfeasibilityMonitor, no_solution_ray, proven_ray, require_feasible};
pub use dual::DualActiveSet;
pub use engine::{BoundStatus, Engine, NonlinearOperator};
pub use horizon::Horizon;
pub use kkt::KktSolver;
pub use phase::Phases;
pub use search::Monitor;
pub use system::System;
pub use tolerance::{CLOSE, EXACT};
