//! A dense block that is added to a matrix when it is factored.

use crate::Dense;

/// A square block on the diagonal. If the matrix is sparse, its pattern must include every entry of the block.
#[derive(Debug, Clone)]
pub struct Block {
    /// The index of the block's first row and column.
    pub start: usize,
    pub values: Dense,
}
