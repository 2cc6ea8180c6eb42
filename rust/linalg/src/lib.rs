//! Dense and sparse linear algebra over faer, with vector instructions chosen at run time.
//!
//! | Job | Where |
//! |---|---|
//! | Matrices and their products | [`Dense`], [`Sparse`], [`Matrix`], [`panel`], [`vector`] |
//! | Direct solves | [`Factor`], which chooses the method and the fill-reducing ordering; [`Lu`] |
//! | Iterative solves | [`krylov`] |
//! | Definiteness, eigenvalues and rank | [`inertia`], [`symmetric`], [`least_squares`] |
//! | Graph algorithms | [`matching`], [`partition`] |
//! | Memory limits, threads and interrupts | [`memory`], [`threads`], [`InterruptCheck`] |
//!
//! Sparse matrices are ordered by approximate minimum degree, nested dissection, one-way dissection (for long and thin
//! graphs, such as those of multiperiod models), or into bordered block diagonal form.
//!
//! This is a crate of its own so that faer's generic kernels are compiled once.

#![forbid(unsafe_code)]

mod block;
mod dense;
mod factor;
pub mod inertia;
mod interrupt;
pub mod krylov;
pub mod least_squares;
mod lu;
pub mod matching;
mod matrix;
pub mod memory;
pub mod panel;
pub mod partition;
mod sparse;
pub mod symmetric;
mod term_sizes;
pub mod threads;
pub mod vector;

pub use block::Block;
pub use dense::Dense;
pub use factor::{Cost, Factor};
pub use interrupt::InterruptCheck;
pub use krylov::Gmres;
pub use lu::Lu;
pub use matrix::Matrix;
pub use memory::{MAX_ENTRIES, TooLarge, zeros};
pub use sparse::Sparse;
pub use term_sizes::TermSizes;
pub use threads::{default_threads, with_threads};
