//! Properties of a program other than its values and derivatives.

pub(crate) mod change;
pub(crate) mod convexity;
mod term_rules;
mod terms;
