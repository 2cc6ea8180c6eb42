//! Automatic differentiation.
//!
//! `gradient` records a gradient on the tape, in reverse mode, so that it can be differentiated again. The others
//! compute numbers from a program's values: a sparse Jacobian, its diagonal blocks, or products with it.

pub(crate) mod block;
mod forecast;
mod gradient;
pub(crate) mod jacobian;
pub(crate) mod junctions;
pub(crate) mod response;
pub(crate) mod tangent;
