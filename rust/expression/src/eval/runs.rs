//! Computes a *run*: a range of slots with the same operation, of which none depends on another. It is an array, or
//! single nodes that the layout has put side by side.

use equipoise_linalg::vector::simd;

use super::sums::{WindowFactors, add_products, sum};
use super::vectorized;
use crate::array::{ArrayFormula, IdList};
use crate::graph::{CHUNK, windows};
use crate::{Binary, Graph, Node, Unary};

/// Shorter runs of single nodes are computed one by one.
const SHORTEST_VECTORIZED: usize = 16;

/// Room for the operands of one window, which stays in the L1 cache.
pub(crate) type WindowBuffers = [[f64; CHUNK]; 2];
pub(crate) const EMPTY_BUFFERS: WindowBuffers = [[0.0; CHUNK]; 2];

#[inline(always)]
fn map(a: &[f64], b: &[f64], out: &mut [f64], apply: impl Fn(f64, f64) -> f64) {
    for (out, (a, b)) in out.iter_mut().zip(a.iter().zip(b)) {
        *out = apply(*a, *b);
    }
}

/// Applies the operation of a node to whole slices. The commonest ones have loops of their own, which are vectorized.
#[inline(always)]
fn elementwise(like: Node, a: &[f64], b: &[f64], out: &mut [f64]) {
    match like {
        Node::Binary(Binary::Add, ..) => map(a, b, out, |a, b| a + b),
        Node::Binary(Binary::Subtract, ..) => map(a, b, out, |a, b| a - b),
        Node::Binary(Binary::Multiply, ..) => map(a, b, out, |a, b| a * b),
        Node::Binary(Binary::Divide, ..) => map(a, b, out, |a, b| a / b),
        Node::Binary(Binary::LogAddExp, ..) => vectorized::log_add_exp(a, b, out),
        Node::Binary(operation, ..) => map(a, b, out, |a, b| operation.value(a, b)),
        Node::Unary(Unary::Negative, _) => map(a, b, out, |a, _| -a),
        Node::Unary(Unary::Square, _) => map(a, b, out, |a, _| a * a),
        Node::Unary(Unary::Exp, _) => vectorized::exp(a, out),
        Node::Unary(Unary::Log, _) => vectorized::log(a, out),
        Node::Unary(Unary::Logistic, _) => vectorized::logistic(a, out),
        Node::Unary(operation, _) => map(a, b, out, |a, _| operation.value(a)),
        _ => {}
    }
}

/// The values of the operands of a unary or a binary operation, in one window. A unary one has its operand twice.
#[inline(always)]
pub(crate) fn read_operands<'a>(
    formula: &ArrayFormula,
    window: &std::ops::Range<usize>,
    values: &'a [f64],
    buffers: &'a mut WindowBuffers,
) -> [&'a [f64]; 2] {
    let [first, second] = buffers.each_mut().map(|buffer| &mut buffer[..window.len()]);
    match formula {
        ArrayFormula::Unary(_, a) => [a.read(window.start, values, first); 2],
        ArrayFormula::Binary(_, [a, b]) => {
            [a.read(window.start, values, first), b.read(window.start, values, second)]
        }
        _ => [&[]; 2],
    }
}

fn leaf(leaves: &[f64], index: u32) -> f64 {
    leaves.get(index as usize).copied().unwrap_or(f64::NAN)
}

fn read_leaves(indices: &IdList, leaves: &[f64], out: &mut [f64]) {
    if (indices.bounds()[1] as usize) < leaves.len() {
        indices.gather(0, leaves, out, |out, value| *out = value)
    } else {
        indices.for_each(|k, index| out[k] = leaf(leaves, index))
    }
}

/// `earlier` has the values of the slots before the run. A missing leaf is NaN.
pub(super) fn compute_array(
    formula: &ArrayFormula,
    leaves: &[f64],
    earlier: &[f64],
    out: &mut [f64],
    buffers: &mut WindowBuffers,
) {
    if let ArrayFormula::Leaves(_, indices) = formula {
        return read_leaves(indices, leaves, out);
    }
    let like = formula.node(0);
    simd(
        #[inline(always)]
        || {
            for window in windows(out.len()) {
                let out = &mut out[window.clone()];
                let ArrayFormula::Sums(terms) = formula else {
                    let [a, b] = read_operands(formula, &window, earlier, buffers);
                    elementwise(like, a, b, out);
                    continue;
                };
                for (side, terms) in terms.iter().enumerate() {
                    let weights = WindowFactors::of(&terms.weights, &window);
                    add_products(side == 0, weights, &terms.ids, window.start, earlier, out);
                }
            }
        },
    )
}

#[inline]
pub(super) fn compute_singles(
    graph: &Graph,
    nodes: &[Node],
    leaves: &[f64],
    earlier: &[f64],
    out: &mut [f64],
) {
    if nodes.len() >= SHORTEST_VECTORIZED && matches!(nodes[0], Node::Unary(..) | Node::Binary(..)) {
        return compute_gathered(nodes, earlier, out);
    }
    // The nodes of a run have one operation, so the commonest ones are chosen once.
    match nodes.first() {
        Some(Node::Binary(Binary::Add, ..)) => return compute_each(Binary::Add, nodes, earlier, out),
        Some(Node::Binary(Binary::Subtract, ..)) => {
            return compute_each(Binary::Subtract, nodes, earlier, out);
        }
        Some(Node::Binary(Binary::Multiply, ..)) => {
            return compute_each(Binary::Multiply, nodes, earlier, out);
        }
        Some(Node::Binary(Binary::Divide, ..)) => return compute_each(Binary::Divide, nodes, earlier, out),
        _ => {}
    }
    for (out, node) in out.iter_mut().zip(nodes) {
        *out = match *node {
            Node::Unary(operation, a) => operation.value(earlier[a as usize]),
            Node::Binary(operation, a, b) => operation.value(earlier[a as usize], earlier[b as usize]),
            Node::Sum(start, len) => {
                let (weights, operands) = graph.row(start, len);
                sum(weights, operands, earlier)
            }
            Node::Leaf(_, index) => leaf(leaves, index),
            Node::Constant(..) => continue,
        }
    }
}

#[inline(always)]
fn compute_each(operation: Binary, nodes: &[Node], earlier: &[f64], out: &mut [f64]) {
    for (out, node) in out.iter_mut().zip(nodes) {
        let [a, b] = node.operands().map(|id| earlier[id as usize]);
        *out = operation.value(a, b);
    }
}

#[inline(never)]
fn compute_gathered(nodes: &[Node], earlier: &[f64], out: &mut [f64]) {
    const GATHERED: usize = 64;
    let [mut first, mut second] = [[0.0; GATHERED]; 2];
    for (out, nodes) in out.chunks_mut(GATHERED).zip(nodes.chunks(GATHERED)) {
        for ((a, b), node) in first.iter_mut().zip(&mut second).zip(nodes) {
            [*a, *b] = node.operands().map(|id| earlier[id as usize]);
        }
        elementwise(nodes[0], &first[..out.len()], &second[..out.len()], out);
    }
}
