//! Scalar expressions on a flat tape, with exact derivatives. It knows no solver.
//!
//! Every node comes after its operands, so nothing here is recursive, and an expression may be of any depth.

mod change;
mod convexity;
mod gradient;
mod jacobian;
mod kinks;
mod operation;
mod program;
mod response;
mod special;
mod structure;
mod switches;
mod tape;

pub use change::Change;
pub use convexity::Convexity;
pub use jacobian::{Jacobian, Room};
pub use kinks::{Kink, KinkShape, Slopes};
pub use operation::{Binary, Unary};
pub use program::{Program, Stage};
pub use response::Flaw;
pub use structure::Dependence;
pub use tape::{Id, Leaf, MAX_NODES, MAX_TERMS, Node, ONE, Tape, Term, TooLarge, ZERO, room_for};
