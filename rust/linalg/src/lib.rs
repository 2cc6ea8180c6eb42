//! Dense and sparse linear algebra over faer, with vector instructions chosen at run time.
//!
//! It is a crate of its own so that faer's generic kernels are compiled once.

mod analysis;
mod assembly;
mod block;
mod bordered;
mod dense;
mod factor;
mod gmres;
pub mod krylov;
mod lu;
pub mod matching;
mod matrix;
mod memory;
mod multifrontal;
mod ordering;
pub mod panel;
pub mod partition;
mod pause;
mod piece;
mod pivot;
mod pivoting;
mod schur;
mod simplicial;
mod sparse;
pub mod symmetric;
mod symmetric_front;
mod symmetry;
mod team;
mod triangles;
mod unsymmetric_front;
pub mod vector;
mod workshop;

pub use block::Block;
pub use dense::Dense;
pub use factor::{Cost, Factor};
pub use gmres::Gmres;
pub use lu::Lu;
pub use matrix::Matrix;
pub use memory::{MAX_ENTRIES, TooLarge, fits, is_free, zeros};
pub use pause::Pause;
pub use sparse::Sparse;
pub use team::{default_threads, with_threads};
