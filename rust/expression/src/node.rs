//! The nodes of tapes and programs.

use crate::{Binary, Unary};

/// A node's position on the tape.
pub type Id = u32;
pub const ZERO: Id = 0;
pub const ONE: Id = 1;

/// The kinds of input, ordered from the one that changes least often.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leaf {
    Parameter,
    /// The x of f(x, y).
    Variable,
    /// The y of f(x, y).
    Deviation,
    /// A constraint's multiplier. The model compiler replaces it by an unknown.
    Price,
}

impl Leaf {
    /// Stored tapes refer to these by position.
    pub const ALL: [Self; 4] = [Self::Parameter, Self::Variable, Self::Deviation, Self::Price];
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Node {
    /// The high and low halves of a float's bits. An `f64` would raise the alignment, and so the size, of a node.
    Constant(u32, u32),
    Leaf(Leaf, u32),
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    /// A weighted sum, by the start and the length of its terms. A row of a constant matrix is one such node.
    Sum(u32, u32),
}

impl Node {
    pub fn constant(value: f64) -> Self {
        // Adding zero turns −0 into 0.
        let bits = (value + 0.0).to_bits();
        Self::Constant((bits >> 32) as u32, bits as u32)
    }

    /// Those of a binary operation, that of a unary one twice, and otherwise [`ZERO`].
    #[inline(always)]
    pub(crate) fn operands(self) -> [Id; 2] {
        match self {
            Self::Unary(_, a) => [a, a],
            Self::Binary(_, a, b) => [a, b],
            _ => [ZERO; 2],
        }
    }

    #[inline(always)]
    pub(crate) fn with_operands(self, [a, b]: [Id; 2]) -> Self {
        match self {
            Self::Unary(operation, _) => Self::Unary(operation, a),
            Self::Binary(operation, ..) => Self::Binary(operation, a, b),
            _ => self,
        }
    }

    #[inline]
    pub fn as_constant(self) -> Option<f64> {
        let Self::Constant(high, low) = self else { return None };
        Some(f64::from_bits(u64::from(high) << 32 | u64::from(low)))
    }
}

/// A weight, and the node that it multiplies.
pub type Term = (f64, Id);
