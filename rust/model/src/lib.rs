//! The model compiler: problems that are stated by expressions on a tape, and solved for changing parameters.
//!
//! A [`Description`] is compiled once, by automatic differentiation, into its equilibrium conditions: the players'
//! KKT conditions as one variational inequality. For given parameters that is an ordinary problem, with a matrix if
//! it is affine and with the tape as its operator if not.
//!
//! - `compile` derives what depends on no values, and `evaluate` runs it for given parameters.
//! - `instance` joins both with a solver, and differentiates its solution.
//! - `presolve` solves a large model without the parts that don't bind.
//! - `players` checks that each player is at a local minimum, and not only at a stationary point.
//! - `leader` solves a model with a leader as an MPEC.

#![forbid(unsafe_code)]

mod attempts;
mod batch;
mod check;
mod compile;
mod derivatives;
mod description;
mod evaluate;
mod instance;
mod kernel;
mod leader;
mod once;
mod players;
mod presolve;
mod regret;
mod sections;
mod solver;
mod subproblem;

pub use batch::{BatchDerivative, ParameterRows};
pub use check::Findings;
pub use compile::conditions::MultiplierPlace;
pub use derivatives::Outputs;
pub use description::{Constraint, Description, Player};
pub use instance::ShadowPrices;
pub use solver::{ModelOutcome, ModelSolver};

#[cfg(test)]
mod tests;
