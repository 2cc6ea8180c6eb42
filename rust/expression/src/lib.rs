//! Automatic differentiation on a tape of expressions. It knows no solver.
//!
//! A model is recorded on a [`Tape`]. A [`Program`] is the part of a tape that some outputs need, ordered for
//! evaluation. Both are a [`Graph`] of scalar nodes, in which one record may stand for a whole array of them. Every node
//! comes after its operands, so nothing here is recursive, and an expression may be of any depth. The terms are those
//! of Griewank and Walther, *Evaluating Derivatives* (2008).
//!
//! | Module | Mode | Result |
//! |---|---|---|
//! | `derivative::gradient` | Reverse, symbolic | A gradient as new nodes, which can be differentiated again |
//! | `derivative::jacobian` | Reverse, a sweep per row | A sparse Jacobian, after preaccumulation in `junctions` |
//! | `derivative::tangent` | Forward and reverse | JVPs J v and VJPs Jᵀ w |
//! | `derivative::block` | Forward | One dense block of a Jacobian |
//!
//! `tape` records and simplifies, `eval` computes values, and `analysis` proves convexity and measures terms. `function`
//! brings in what is not made of elementary operations.

#![forbid(unsafe_code)]

mod analysis;
mod array;
mod derivative;
mod eval;
mod function;
mod graph;
mod node;
mod operation;
mod spline;
mod tape;

pub use analysis::change::Increment;
pub use analysis::convexity::Convexity;
pub use array::{IdList, SHORTEST_ARRAY, TermArray};
pub use derivative::block::DiagonalBlock;
pub use derivative::jacobian::SparseJacobian;
pub use derivative::junctions::Scratch;
pub use derivative::nonsmooth::Nonsmoothness;
pub use derivative::tangent::LinearizedProgram;
pub use eval::{Level, Program};
pub use function::Function;
pub use graph::owners::{Owners, VaryingNodes};
pub use graph::subgraph::Subgraph;
pub use graph::{Graph, MAX_NODES, MAX_TERMS};
pub use node::{Id, Leaf, Node, ONE, Term, ZERO};
pub use operation::{Binary, Unary};
pub use spline::{BeyondBreaks, Spline};
pub use tape::Tape;
pub use tape::dependence::Dependence;
pub use tape::kinks::{Kink, KinkPartials, KinkShape, WeightedMaximum};
pub use tape::shared::SharedTape;
