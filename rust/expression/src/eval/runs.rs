//! A *run* is a range of slots with the same operation, of which none depends on another. Where its operands are evenly
//! spaced, as after an array operation, it is computed as an array, without reading the nodes.

use std::ops::Range;

use equipoise_linalg::memory::{Result, reserve};

use super::sums::sum;
use super::vectorized;
use crate::{Binary, Id, Node, Unary};

/// Fewer evenly spaced nodes are not worth a run of their own.
const SHORTEST_STRIDED: usize = 16;
/// Shorter runs call the scalar forms of exp, log and their relatives.
const SHORTEST_VECTORIZED: usize = 16;
/// The operands that are gathered at a time, so that they stay in the L1 cache.
const CHUNK: usize = 64;

#[derive(Clone, Copy)]
pub(crate) struct NodeRun {
    first: Id,
    end: Id,
    /// The distance from each operand of a node to that of the next node, if it is the same throughout.
    strides: Option<[i32; 2]>,
}

#[inline(always)]
pub(crate) fn operands(node: Node) -> [Id; 2] {
    match node {
        Node::Unary(_, a) => [a, a],
        Node::Binary(_, a, b) => [a, b],
        _ => [0, 0],
    }
}

impl NodeRun {
    /// Divides nodes of one rank and operation into strided runs, and unstrided ones between those.
    pub fn split(nodes: &[Node], span: Range<usize>, runs: &mut Vec<Self>) -> Result<()> {
        let mut push = |span: Range<usize>, strides: Option<[i32; 2]>| {
            let run = Self { first: span.start as Id, end: span.end as Id, strides };
            reserve(runs, 1, usize::MAX).map(|()| runs.extend((!span.is_empty()).then_some(run)))
        };
        let stride = |at: usize| {
            let (own, next) = (operands(nodes[at]), operands(nodes[at + 1]));
            [next[0].wrapping_sub(own[0]) as i32, next[1].wrapping_sub(own[1]) as i32]
        };
        // A run of calls stays whole, so that each function is called once.
        let has_operands = match nodes[span.start] {
            Node::Unary(operation, _) => operation != Unary::Call,
            node => matches!(node, Node::Binary(..)),
        };
        let mut unassigned = span.start;
        let mut at = span.start;
        while has_operands && at + SHORTEST_STRIDED <= span.end {
            let strides = stride(at);
            let last = (at + 1..span.end - 1).find(|&next| stride(next) != strides).unwrap_or(span.end - 1);
            if last + 1 - at >= SHORTEST_STRIDED {
                push(unassigned..at, None)?;
                push(at..last + 1, Some(strides))?;
                unassigned = last + 1;
            }
            at = last.max(unassigned);
        }
        push(unassigned..span.end, None)
    }

    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.first as usize..self.end as usize
    }

    /// Applies a scalar function to each node's operands, whose values are in `earlier`.
    #[inline(always)]
    fn map(&self, nodes: &[Node], earlier: &[f64], out: &mut [f64], apply: impl Fn(f64, f64) -> f64) {
        match (self.strides, operands(nodes[self.first as usize]).map(|id| &earlier[id as usize..])) {
            (Some([1, 1]), [a, b]) => {
                out.iter_mut().zip(a.iter().zip(b)).for_each(|(out, (a, b))| *out = apply(*a, *b))
            }
            (Some([1, 0]), [a, &[b, ..]]) => out.iter_mut().zip(a).for_each(|(out, a)| *out = apply(*a, b)),
            (Some([0, 1]), [&[a, ..], b]) => out.iter_mut().zip(b).for_each(|(out, b)| *out = apply(a, *b)),
            (Some([by_a, by_b]), _) => {
                let [mut a, mut b] = operands(nodes[self.first as usize]);
                for out in out {
                    *out = apply(earlier[a as usize], earlier[b as usize]);
                    [a, b] = [a.wrapping_add_signed(by_a), b.wrapping_add_signed(by_b)];
                }
            }
            (None, _) => {
                for (out, node) in out.iter_mut().zip(&nodes[self.span()]) {
                    let [a, b] = operands(*node);
                    *out = apply(earlier[a as usize], earlier[b as usize]);
                }
            }
        }
    }

    /// Gathers the operands for a function of whole arrays.
    #[inline(never)]
    fn map_arrays(
        &self,
        nodes: &[Node],
        earlier: &[f64],
        out: &mut [f64],
        to_arrays: fn(&[f64], &[f64], &mut [f64]),
    ) {
        if self.strides == Some([1, 1]) {
            let [a, b] = operands(nodes[self.first as usize]).map(|id| &earlier[id as usize..][..out.len()]);
            return to_arrays(a, b, out);
        }
        let [mut first, mut second] = [[0.0; CHUNK]; 2];
        for (out, nodes) in out.chunks_mut(CHUNK).zip(nodes[self.span()].chunks(CHUNK)) {
            for ((a, b), node) in first.iter_mut().zip(&mut second).zip(nodes) {
                [*a, *b] = operands(*node).map(|id| earlier[id as usize]);
            }
            to_arrays(&first[..out.len()], &second[..out.len()], out);
        }
    }

    /// Writes the values of this run. `weights` and `ids` are the terms of the sums. A missing leaf is NaN.
    #[inline]
    pub fn compute(&self, nodes: &[Node], weights: &[f64], ids: &[Id], leaves: &[f64], values: &mut [f64]) {
        let (earlier, out) = values[..self.end as usize].split_at_mut(self.first as usize);
        let earlier = &*earlier;
        let is_long = out.len() >= SHORTEST_VECTORIZED;
        match nodes[self.first as usize] {
            Node::Binary(Binary::Add, ..) => self.map(nodes, earlier, out, |a, b| a + b),
            Node::Binary(Binary::Subtract, ..) => self.map(nodes, earlier, out, |a, b| a - b),
            Node::Binary(Binary::Multiply, ..) => self.map(nodes, earlier, out, |a, b| a * b),
            Node::Binary(Binary::Divide, ..) => self.map(nodes, earlier, out, |a, b| a / b),
            Node::Binary(Binary::LogAddExp, ..) if is_long => {
                self.map_arrays(nodes, earlier, out, vectorized::log_add_exp)
            }
            Node::Binary(operation, ..) => self.map(nodes, earlier, out, |a, b| operation.value(a, b)),
            Node::Unary(Unary::Negative, _) => self.map(nodes, earlier, out, |a, _| -a),
            Node::Unary(Unary::Square, _) => self.map(nodes, earlier, out, |a, _| a * a),
            Node::Unary(Unary::Exp, _) if is_long => {
                self.map_arrays(nodes, earlier, out, |a, _, out| vectorized::exp(a, out))
            }
            Node::Unary(Unary::Log, _) if is_long => {
                self.map_arrays(nodes, earlier, out, |a, _, out| vectorized::log(a, out))
            }
            Node::Unary(Unary::Logistic, _) if is_long => {
                self.map_arrays(nodes, earlier, out, |a, _, out| vectorized::logistic(a, out))
            }
            Node::Unary(operation, _) => self.map(nodes, earlier, out, |a, _| operation.value(a)),
            _ => {
                for (out, node) in out.iter_mut().zip(&nodes[self.span()]) {
                    match *node {
                        Node::Sum(start, len) => {
                            let span = start as usize..start as usize + len as usize;
                            *out = sum(&weights[span.clone()], &ids[span], earlier);
                        }
                        Node::Leaf(_, index) => {
                            *out = leaves.get(index as usize).copied().unwrap_or(f64::NAN)
                        }
                        _ => {}
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Leaf, Program, Tape};

    #[test]
    fn an_outer_quotient_is_one_run_for_each_row() {
        let mut tape = Tape::default();
        let x: Vec<Id> = (0..600).map(|i| tape.leaf(Leaf::Variable, i).unwrap()).collect();
        let pairs =
            (0..300).map(|j| (599, j)).chain((0..300).map(|j| (299 - j, 2 * j))).chain([(5, 7), (1, 3)]);
        let outputs: Vec<Id> =
            pairs.clone().map(|(i, j)| tape.binary(Binary::Divide, x[i], x[j]).unwrap()).collect();
        let program = Program::new(&tape, &outputs).unwrap();
        let strides: Vec<_> = program.runs[1].iter().map(|run| run.strides).collect();
        assert_eq!(strides[..2], [None, Some([0, 1])]);
        let point: Vec<f64> = (1..=600).map(f64::from).collect();
        let mut values = program.values().unwrap();
        program.run(Leaf::Variable, &point, &mut values);
        assert!(pairs.enumerate().all(|(k, (i, j))| program.output(&values, k) == point[i] / point[j]));
    }
}
