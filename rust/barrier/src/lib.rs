//! A primal-dual interior method for smooth programs that need not be convex.
//!
//! It follows Wächter and Biegler, *On the implementation of an interior-point filter line-search algorithm for
//! large-scale nonlinear programming*: inertia correction, a filter line search with second-order corrections, and
//! feasibility restoration. Unlike theirs, it ends with Newton steps on the active set, which land exactly on the
//! bounds, and it leaves the test for a solution to its caller.
//!
//! A *row* is one constraint, linear or not. Each row gᵢ gets a slack sᵢ that carries the row's bounds, and the slack of
//! an equation is fixed. With w = (x, s), the program is
//!
//! ```text
//! minimize f(x)   subject to   c(w) = g(x) − s = 0,   lower ≤ w ≤ upper.
//! ```
//!
//! The code uses Wächter and Biegler's symbols:
//!
//! | Symbol | In code | Meaning |
//! |---|---|---|
//! | μ | `mu` | The barrier parameter |
//! | φ | `phi` | The barrier objective, f − μ times the sum of the logarithms of the distances to the bounds |
//! | θ | `theta` | The constraint violation ‖c‖₁ |
//! | λ | `multipliers` | The multipliers of the rows, in the Lagrangian f + λᵀc |
//! | z | `bound_multipliers` | The multipliers of the bounds, which are positive |
//! | W, A | Hessian, Jacobian | The Hessian of the Lagrangian, and the Jacobian of the rows |
//! | Σ | `sigma` | The barrier diagonal: z over the distance to its bound, summed over an entry's bounds |
//! | δ_w | `delta_w` | The primal regularization, which corrects the inertia |
//! | δ_c | `delta_c` | The dual regularization |
//! | α | `alpha` | The step length |

#![forbid(unsafe_code)]

mod barrier;
mod bounds;
mod filter;
mod finish;
mod kkt;
mod monitor;
mod restoration;
mod state;
#[cfg(test)]
mod tests;

pub use barrier::{BarrierOptions, descend};
pub use kkt::Kkt;
pub use monitor::{BarrierMonitor, PrimalDualPoint};
