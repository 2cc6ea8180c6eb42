//! Automatic differentiation on a tape of scalar expressions. It knows no solver.
//!
//! A model is recorded on a [`Tape`]. A [`Program`] is the part of a tape that some outputs need, ordered for
//! evaluation. Every node comes after its operands, so nothing here is recursive, and an expression may be of any
//! depth. The terms are those of Griewank and Walther, *Evaluating Derivatives* (2008).
//!
//! | Module | Mode | Result |
//! |---|---|---|
//! | `derivative::gradient` | Reverse, symbolic | A gradient as new nodes, which can be differentiated again |
//! | `derivative::junctions` | Preaccumulation | The smaller graph that the next three modules sweep |
//! | `derivative::jacobian` | Reverse, a sweep per row | A sparse Jacobian |
//! | `derivative::tangent` | Forward and reverse | Many JVPs J v and VJPs Jᵀ w at one point |
//! | `derivative::block` | Vector forward | One dense diagonal block of a Jacobian |
//! | `derivative::products` | Forward and reverse | One JVP or VJP in any leaves, parameters included |
//! | `samples` | Forward | Derivatives of one formula that is summed over many samples |
//!
//! `tape` records and simplifies, `eval` computes values, and `analysis` proves convexity and measures terms. `function`
//! brings in what is not made of elementary operations.

#![forbid(unsafe_code)]

mod analysis;
mod derivative;
mod eval;
mod function;
mod graph;
mod node;
mod operation;
mod samples;
mod spline;
mod tape;

pub use analysis::change::Increment;
pub use analysis::convexity::Convexity;
pub use derivative::block::{DiagonalBlock, DiagonalBlockScratch};
pub use derivative::jacobian::SparseJacobian;
pub use derivative::junctions::Scratch;
pub use derivative::nonsmooth::Nonsmoothness;
pub use derivative::tangent::MatrixFreeJacobian;
pub use eval::{Level, Program};
pub use function::Function;
pub use graph::{Graph, Owners, Subgraph};
pub use node::{Id, Leaf, Node, ONE, Term, ZERO};
pub use operation::{Binary, Unary};
pub use samples::{Direction, SampleScratch, Samples, Sweeps};
pub use spline::{BeyondBreaks, Spline};
pub use tape::kinks::{Kink, KinkPartials, KinkShape};
pub use tape::shared::SharedTape;
pub use tape::structure::Dependence;
pub use tape::{MAX_NODES, MAX_TERMS, Tape};
