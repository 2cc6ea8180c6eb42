//! The regularized subproblem prox(a, c) = argmin over y in K of ρ f(a, y) + ½‖y − c‖².
//!
//! It is solved in three layers, each of which calls the one before:
//!
//! 1. `structured` handles the quadratic part, the terms with an epigraph, and the bounds and rows of K.
//! 2. `splitting` adds the sets and terms that are known only by a projection or a prox.
//! 3. `subproblems` adds a *black box*: a function that is known only by its values and subgradients.

#![forbid(unsafe_code)]

pub mod anderson;
mod splitting;
mod standalone;
mod structured;
mod subproblems;

pub use standalone::{Projector, Prox};
pub use subproblems::Subproblems;
