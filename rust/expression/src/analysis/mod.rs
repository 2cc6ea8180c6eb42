//! What can be told about a program beside its values and derivatives.

pub(crate) mod change;
pub(crate) mod convexity;
