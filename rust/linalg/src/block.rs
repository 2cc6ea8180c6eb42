//! Dense additions to a matrix.

use crate::Dense;

/// A square addition on the diagonal. A sparse A must store the entries that it covers.
#[derive(Debug, Clone)]
pub struct Block {
    pub start: usize,
    pub values: Dense,
}
