//! Dense and sparse linear algebra over faer, with vector instructions chosen at run time.
//!
//! It is a crate of its own so that faer's generic kernels are compiled once.

#![forbid(unsafe_code)]

mod block;
mod dense;
mod factor;
pub mod inertia;
pub mod krylov;
mod lu;
pub mod matching;
mod matrix;
pub mod memory;
pub mod panel;
pub mod partition;
mod pause;
mod sparse;
pub mod symmetric;
pub mod threads;
pub mod vector;

pub use block::Block;
pub use dense::Dense;
pub use factor::{Cost, Factor};
pub use krylov::Gmres;
pub use lu::Lu;
pub use matrix::Matrix;
pub use memory::{MAX_ENTRIES, TooLarge, zeros};
pub use pause::Pause;
pub use sparse::Sparse;
pub use threads::{default_threads, with_threads};
