//! Scalar expressions on a flat tape, with exact derivatives. It knows no solver.
//!
//! Every node comes after its operands, so nothing here is recursive, and an expression may be of any depth.

mod block;
mod change;
mod convexity;
mod forecast;
mod gradient;
mod graph;
mod jacobian;
mod junctions;
mod kinks;
mod lanes;
mod node;
mod operation;
mod program;
mod response;
mod room;
mod samples;
mod shared;
mod special;
mod structure;
mod switches;
mod tangent;
mod tape;

pub use block::{Block, BlockRoom};
pub use change::Change;
pub use convexity::Convexity;
pub use graph::{Graph, Owners, Subgraph};
pub use jacobian::Jacobian;
pub use junctions::Room;
pub use kinks::{Kink, KinkShape, Slopes};
pub use node::{Id, Leaf, Node, ONE, Term, ZERO};
pub use operation::{Binary, Unary};
pub use program::{Program, Stage};
pub use response::Flaw;
pub use room::{MAX_NODES, MAX_TERMS, TooLarge, room_for};
pub use samples::{Direction, SampleRoom, Samples, Sweeps};
pub use shared::SharedTape;
pub use structure::Dependence;
pub use tangent::Tangent;
pub use tape::Tape;
