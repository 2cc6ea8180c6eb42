//! Models: problems stated by expressions on a tape, and solved for changing parameters.
//!
//! A [`Description`] is compiled once into the conditions of equilibrium. For given parameters those are an
//! ordinary problem, with a matrix if they are affine and with the tape as its operator if not.

#![forbid(unsafe_code)]

mod batch;
mod compile;
mod derivatives;
mod description;
mod evaluate;
mod instance;
mod kernel;
mod leader;
mod once;
mod players;
mod regret;
mod sections;
mod solver;

pub use batch::Rows;
pub use compile::conditions::Price;
pub use description::{Constraint, Description, Player};
pub use instance::sensitivity::Outputs;
pub use solver::{ModelOutcome, ModelSolver};

#[cfg(test)]
mod tests;
