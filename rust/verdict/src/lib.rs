//! What `solved`, `infeasible` and `no_solution` rest on. It knows no method.
//!
//! [`Judge::verdict`] is a function of the problem, the point with its multipliers, and the [`Origin`]. The judge
//! itself holds only room to work in, and what it has derived from the problem's structure.

#![forbid(unsafe_code)]

mod cancellation;
mod conditions;
mod definition;
mod drift;
mod fading;
mod groups;
mod judge;
mod moves;
mod origin;
mod prices;
mod probes;
mod proximal;
mod reach;
#[cfg(test)]
mod tests;
mod verdict;

pub use judge::Judge;
pub use moves::{Choice, Effect, Search, Surroundings};
pub use origin::{GROWTH_LIMIT, Origin};
pub use verdict::{BALANCED, Candidate, Obstacle, Place, Verdict};
