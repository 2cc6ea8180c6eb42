//! How a node depends on the leaves. The tape works that out as it records the node.

use crate::{Binary, Leaf, Node, Unary};

/// Deviations and prices count as variables.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Dependence {
    pub on_parameters: bool,
    pub on_variables: bool,
    pub on_prices: bool,
    pub is_nonlinear: bool,
    /// Whether its partial derivatives in the variables depend on the parameters.
    pub has_varying_partials: bool,
    pub has_jumps: bool,
    /// Whether it contains an operation that is undefined for some finite operands.
    pub may_be_undefined: bool,
}

/// A [`Dependence`] as the tape stores it, with one bit for each field. A node has all bits of its operands.
pub(crate) type DependenceBits = u16;

const PARAMETERS: DependenceBits = 1;
const VARIABLES: DependenceBits = 1 << 1;
const PRICES: DependenceBits = 1 << 2;
const NONLINEAR: DependenceBits = 1 << 3;
const VARYING_PARTIALS: DependenceBits = 1 << 4;
pub(super) const JUMPS: DependenceBits = 1 << 5;
const UNDEFINED: DependenceBits = 1 << 6;
/// This one keeps the entries of an array on one level of a program.
const DEVIATIONS: DependenceBits = 1 << 7;
/// Every kink contains an operation that sets this one.
pub(crate) const KINKS: DependenceBits = 1 << 8;
pub(crate) const LEAVES: DependenceBits = PARAMETERS | VARIABLES;

impl From<DependenceBits> for Dependence {
    fn from(bits: DependenceBits) -> Self {
        let has = |bit: DependenceBits| bits & bit != 0;
        Self {
            on_parameters: has(PARAMETERS),
            on_variables: has(VARIABLES),
            on_prices: has(PRICES),
            is_nonlinear: has(NONLINEAR),
            has_varying_partials: has(VARYING_PARTIALS),
            has_jumps: has(JUMPS),
            may_be_undefined: has(UNDEFINED),
        }
    }
}

/// The bits of a node whose operands have the bits a and b. For a sum, a holds those of all terms.
#[inline]
pub(crate) fn bits_of(node: Node, a: DependenceBits, b: DependenceBits) -> DependenceBits {
    use Binary::*;
    use Unary::*;
    let when = |holds: bool, bit: DependenceBits| if holds { bit } else { 0 };
    let varies = |bits: DependenceBits| bits & VARIABLES != 0;
    let scaled_by = |factor: DependenceBits| when(factor & PARAMETERS != 0, VARYING_PARTIALS);
    let shape = match node {
        Node::Leaf(Leaf::Parameter, _) => PARAMETERS,
        Node::Leaf(kind, _) => {
            VARIABLES | when(kind == Leaf::Price, PRICES) | when(kind == Leaf::Deviation, DEVIATIONS)
        }
        _ if !varies(a | b) => 0,
        Node::Sum(..) | Node::Unary(Negative, _) | Node::Binary(Add | Subtract, ..) => 0,
        Node::Binary(Multiply | Divide, ..) if !varies(b) => scaled_by(b),
        Node::Binary(Multiply, ..) if !varies(a) => scaled_by(a),
        Node::Binary(Gate, ..) if !varies(a) => scaled_by(a) | KINKS,
        Node::Unary(Sign | Step | AtMostZero | Floor, _) => NONLINEAR | JUMPS,
        Node::Unary(Abs | Norm, _) | Node::Binary(Maximum | Gate, ..) => NONLINEAR | KINKS,
        _ => NONLINEAR,
    };
    let may_be_undefined = match node {
        Node::Unary(operation, _) => !matches!(operation, Negative | Square | Abs | Norm | AtMostZero),
        Node::Binary(Add | Subtract | Multiply | Maximum | Gate, ..) => false,
        Node::Binary(Divide, ..) => b & LEAVES != 0,
        Node::Binary(..) => true,
        _ => node.as_constant().is_some_and(|value| !value.is_finite()),
    };
    a | b | shape | when(may_be_undefined, UNDEFINED)
}
