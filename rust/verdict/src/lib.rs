//! What `solved`, `infeasible` and `no_solution` rest on. It knows no method.
//!
//! [`Judge::verdict`] is a function of the problem, the point and its multipliers. The judge itself holds
//! only room to work in, and what it has derived from the problem's structure.

mod cancellation;
mod conditions;
mod definition;
mod fading;
mod groups;
mod judge;
mod probes;
mod proximal;
mod verdict;

pub use judge::Judge;
pub use verdict::{BALANCED, Candidate, Obstacle, Place, Verdict};
