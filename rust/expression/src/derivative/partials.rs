//! The partial derivatives of operations in their operands, as numbers.

use std::ops::Range;

use equipoise_linalg::vector::simd;

use crate::array::{ArrayFormula, IdList, TermWeights};
use crate::eval::{WindowBuffers, finite_partial, read_operands};
use crate::graph::windows;
use crate::{Binary, Id, Node, Program, Unary};

impl Program {
    /// Visits each operand of a node with the partial derivative in it, which may be infinite.
    #[inline(always)]
    pub(crate) fn for_partials(&self, slot: usize, values: &[f64], mut visit: impl FnMut(usize, f64)) {
        let value = |id: Id| values[id as usize];
        match self.node(slot as Id) {
            Node::Constant(..) | Node::Leaf(..) => {}
            Node::Unary(operation, a) => visit(a as usize, operation.derivative(value(a), values[slot])),
            Node::Binary(operation, a, b) => {
                let partials =
                    operation.partials(value(a), value(b), values[slot], b as usize >= self.constants_end());
                visit(a as usize, partials[0]);
                visit(b as usize, partials[1]);
            }
            Node::Sum(..) => self.terms(slot as Id).for_each(|(weight, id)| visit(id as usize, weight)),
        }
    }
}

/// The finite partials of a unary or a binary operation with this value. Slots below `first_varying` don't move.
#[inline(always)]
pub(crate) fn of_single(node: Node, value: f64, values: &[f64], first_varying: usize) -> [f64; 2] {
    let [a, b] = node.operands().map(|id| values[id as usize]);
    match node {
        Node::Unary(operation, _) => [finite_partial(operation.derivative(a, value)), 0.0],
        Node::Binary(operation, _, second) => {
            operation.partials(a, b, value, second as usize >= first_varying).map(finite_partial)
        }
        _ => [0.0; 2],
    }
}

/// The partials on one side of an array, if they are the same at all points.
#[inline(always)]
pub(crate) fn constant_partials(formula: &ArrayFormula, side: usize) -> Option<&TermWeights> {
    match (formula, side) {
        (ArrayFormula::Sums(terms), _) => Some(&terms[side].weights),
        (ArrayFormula::Binary(Binary::Add, _), _) | (ArrayFormula::Binary(Binary::Subtract, _), 0) => {
            Some(&TermWeights::Same(1.0))
        }
        (ArrayFormula::Binary(Binary::Subtract, _) | ArrayFormula::Unary(Unary::Negative, _), _) => {
            Some(&TermWeights::Same(-1.0))
        }
        _ => None,
    }
}

/// One side, without constant partials, of some entries of an array.
pub(crate) struct ArraySide<'a> {
    pub formula: &'a ArrayFormula,
    /// The entries' own slots.
    pub slots: &'a IdList,
    pub side: usize,
}

impl ArraySide<'_> {
    /// Writes the finite partials.
    pub fn write(&self, values: &[f64], buffers: &mut WindowBuffers, out: &mut [f64]) {
        simd(
            #[inline(always)]
            || {
                for window in windows(out.len()) {
                    self.write_window(window.clone(), values, buffers, &mut out[window]);
                }
            },
        )
    }

    /// The commonest operations have loops of their own, which are vectorized.
    #[inline(always)]
    fn write_window(
        &self,
        window: Range<usize>,
        values: &[f64],
        buffers: &mut WindowBuffers,
        out: &mut [f64],
    ) {
        let side = self.side;
        let operands = read_operands(self.formula, &window, values, buffers);
        self.slots.gather(window.start, values, out, |out, value| *out = value);
        match (self.formula.node(0), side) {
            (Node::Binary(Binary::Multiply, ..), 0) => replace(out, operands, |_, b, _| b),
            (Node::Binary(Binary::Multiply, ..), _) => replace(out, operands, |a, _, _| a),
            (Node::Binary(Binary::Divide, ..), 0) => replace(out, operands, |_, b, _| 1.0 / b),
            (Node::Binary(Binary::Divide, ..), _) => replace(out, operands, |_, b, v| -v / b),
            (Node::Binary(operation, ..), _) => {
                replace(out, operands, |a, b, v| operation.partials(a, b, v, side == 1)[side])
            }
            (Node::Unary(Unary::Exp, _), _) => replace(out, operands, |_, _, v| v),
            (Node::Unary(Unary::Square, _), _) => replace(out, operands, |a, _, _| 2.0 * a),
            (Node::Unary(Unary::Log, _), _) => replace(out, operands, |a, _, _| 1.0 / a),
            (Node::Unary(operation, _), _) => replace(out, operands, |a, _, v| operation.derivative(a, v)),
            _ => {}
        }
    }
}

/// Replaces each value v by the partial at (a, b, v).
#[inline(always)]
fn replace(values: &mut [f64], [a, b]: [&[f64]; 2], partial: impl Fn(f64, f64, f64) -> f64) {
    for (v, (a, b)) in values.iter_mut().zip(a.iter().zip(b)) {
        *v = finite_partial(partial(*a, *b, *v));
    }
}
