//! Scalar expressions on a flat tape, with exact derivatives. It knows no solver.
//!
//! Every node comes after its operands, so nothing here is recursive, and an expression may be of any depth.

#![forbid(unsafe_code)]

mod analysis;
mod derivative;
mod eval;
mod graph;
mod node;
mod operation;
mod samples;
mod tape;

pub use analysis::change::Change;
pub use analysis::convexity::Convexity;
pub use derivative::block::{Block, BlockScratch};
pub use derivative::jacobian::Jacobian;
pub use derivative::junctions::Scratch;
pub use derivative::response::Flaw;
pub use derivative::tangent::Tangent;
pub use eval::{Level, Program};
pub use graph::{Graph, Owners, Subgraph};
pub use node::{Id, Leaf, Node, ONE, Term, ZERO};
pub use operation::{Binary, Unary};
pub use samples::{Direction, SampleScratch, Samples, Sweeps};
pub use tape::kinks::{Kink, KinkShape, Slopes};
pub use tape::shared::SharedTape;
pub use tape::structure::Dependence;
pub use tape::{MAX_NODES, MAX_TERMS, Tape};
