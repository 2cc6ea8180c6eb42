//! The regularized subproblem prox(a, c) = argmin over y in K of ρ f(a, y) + ½‖y − c‖².
//!
//! It is solved in three layers. A program takes the quadratic part, the structured terms and the
//! rows of K. Splitting adds whatever is known by its prox alone. An inner method adds a black box.

#![forbid(unsafe_code)]

pub mod anderson;
mod program;
mod splitting;
mod standalone;
mod subproblems;

pub use standalone::{Projector, prox};
pub use subproblems::Subproblems;
