//! What an equilibrium problem is: a bifunction and a set, with the options of a solve and what it returns.
//!
//! Nothing here solves anything. Numbers in brackets are equations of Quoc and Muu, *Implementable quadratic
//! regularization methods for solving pseudomonotone equilibrium problems*.

#![forbid(unsafe_code)]

pub mod bifunction;
pub mod check;
pub mod conflict;
pub mod context;
pub mod difference;
pub mod error;
pub mod function;
pub mod jacobian;
pub mod linear;
mod options;
pub mod outcome;
pub mod precision;
mod problem;
pub mod program;
pub mod progress;
pub mod proof;
pub mod set;
pub mod sparsity;
mod status;
pub mod term;

pub use context::{Context, Interrupt, Watch};
pub use error::{Error, Result};
pub use options::{Callback, IterationReport, Method, Options, Projection, Schedule, Stop, Subsolver};
pub use outcome::{History, Multipliers, Outcome};
pub use problem::{Change, Lifted, Problem};
pub use status::Status;
