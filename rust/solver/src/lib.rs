//! Solvers for equilibrium problems: find x in a convex set K with f(x, y) ≥ 0 for all y in K.
//!
//! This crate is the entry point. [`Solver`] keeps a problem between solves, runs the methods on it, and turns the end
//! of a run into an [`Outcome`]. Batches, sensitivities and the search for several solutions ([`solve_all`]) build on
//! it. [`certify()`] measures the error of a point from any source.
//!
//! ```
//! use equipoise_solver::{Matrix, Options, Solver, Status, Watch, bifunction, set};
//!
//! let f = bifunction::affine(Matrix::scalar(2, 1.0), vec![-1.0, 2.0])?;
//! let orthant = set::bounds(vec![0.0; 2], vec![f64::INFINITY; 2])?;
//! let outcome = Solver::new(f, orthant.into(), Options::default())?.solve(None, &Watch::default())?;
//! assert_eq!(outcome.status, Status::Solved);
//! assert!((outcome.x[0] - 1.0).abs() < 1e-12 && outcome.x[1] == 0.0);
//! # Ok::<(), equipoise_solver::Error>(())
//! ```

#![forbid(unsafe_code)]

mod advice;
pub mod arrangement;
mod batch;
mod caveat;
mod certify;
mod conclusion;
mod multipliers;
mod sensitivity;
mod several;
mod solver;

pub use batch::{Batch, BatchData, BatchPlan, Starts, Summary, WarmStartPolicy};
pub use caveat::Caveat;
pub use certify::{Certificate, certify};
pub use equipoise_linalg::inertia::is_semidefinite;
pub use equipoise_linalg::vector::simd;
pub use equipoise_linalg::{Dense, Matrix, Sparse, TooLarge, memory, zeros};
pub use equipoise_problem::{
    Callback, Change, Context, Error, History, Interrupt, IterationReport, Method, Multipliers, Options,
    Outcome, Projection, Result, Schedule, Status, Stop, Subsolver, Watch, bifunction, function, linear, set,
    term,
};
pub use equipoise_prox::{Projector, Prox};
pub use sensitivity::Sensitivity;
pub use several::{HasSolver, Solutions, solve_all};
pub use solver::{Offered, Solver};
