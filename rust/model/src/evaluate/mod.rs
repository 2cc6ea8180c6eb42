//! A compiled model's values for the present parameters.

mod domains;
pub(crate) mod forces;
pub(crate) mod polyhedron;
