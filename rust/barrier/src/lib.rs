//! Descends on a smooth program that need not be convex.
//!
//! It is a primal-dual interior method with inertia correction, a filter and a restoration phase, after Wächter and
//! Biegler, *On the implementation of an interior-point filter line-search algorithm for large-scale nonlinear
//! programming*. Near the end, Newton steps on the active set land exactly on the bounds. The caller judges the points.

#![forbid(unsafe_code)]

mod barrier;
mod filter;
mod finish;
mod kkt;
mod restoration;
mod state;

pub use barrier::{Aim, descend};
pub use kkt::Kkt;
pub use state::{Monitor, Point};
