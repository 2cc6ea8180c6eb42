//! The modes of automatic differentiation. The crate's header has a table of them.
//!
//! A node's *tangent* is its derivative along a direction of the leaves, and forward mode computes it. Its *adjoint* is
//! the derivative of a weighted sum of the outputs in that node, and reverse mode computes it.

mod adjoints;
pub(crate) mod block;
mod cost;
mod forecast;
mod gradient;
pub(crate) mod jacobian;
pub(crate) mod junctions;
pub(crate) mod nonsmooth;
mod partials;
mod rules;
pub(crate) mod tangent;
