//! Runs of like nodes that don't wait for each other. Where their operands are evenly spaced, as those of an
//! operation on arrays are, they are computed as arrays, without reading the nodes.

use std::ops::Range;

use super::sum;
use crate::room::{Result, reserve};
use crate::{Binary, Id, Node, Program, Unary, lanes};

/// The operands of shorter stretches are gathered one by one, and runs below the second length need no arrays at all.
const SHORTEST_ARRAY: usize = 32;
const SHORTEST_CHUNK: usize = 16;
/// The entries at a time, whose operands stay in the first cache.
const CHUNK: usize = 128;

#[derive(Clone, Copy)]
pub(crate) struct Run {
    first: Id,
    end: Id,
    /// From one node's operands to the next one's.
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

/// As many evenly spaced entries as `room` holds.
#[inline(always)]
fn spaced<'a>(values: &'a [f64], first: usize, stride: i32, room: &'a mut [f64]) -> &'a [f64] {
    match stride {
        1 => return &values[first..first + room.len()],
        0 => room.fill(values[first]),
        -1 => {
            let own = &values[first + 1 - room.len()..=first];
            room.iter_mut().zip(own.iter().rev()).for_each(|(out, value)| *out = *value)
        }
        _ => (0..)
            .zip(&mut *room)
            .for_each(|(k, out)| *out = values[first.wrapping_add_signed(k * stride as isize)]),
    }
    room
}

impl Run {
    /// Divides some like nodes.
    pub fn split(nodes: &[Node], span: Range<usize>, runs: &mut Vec<Self>) -> Result<()> {
        let mut push = |span: Range<usize>, strides: Option<[i32; 2]>| {
            let run = Self { first: span.start as Id, end: span.end as Id, strides };
            reserve(runs, 1, usize::MAX).map(|()| runs.extend((!span.is_empty()).then_some(run)))
        };
        let stride = |at: usize| {
            let (own, next) = (operands(nodes[at]), operands(nodes[at + 1]));
            [next[0].wrapping_sub(own[0]) as i32, next[1].wrapping_sub(own[1]) as i32]
        };
        let has_operands = matches!(nodes[span.start], Node::Unary(..) | Node::Binary(..));
        let mut loose = span.start;
        let mut at = span.start;
        while has_operands && at + SHORTEST_ARRAY <= span.end {
            let strides = stride(at);
            let last = (at + 1..span.end - 1).find(|&next| stride(next) != strides).unwrap_or(span.end - 1);
            if last + 1 - at >= SHORTEST_ARRAY {
                push(loose..at, None)?;
                push(at..last + 1, Some(strides))?;
                loose = last + 1;
            }
            at = last.max(loose);
        }
        push(loose..span.end, None)
    }

    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.first as usize..self.end as usize
    }

    /// Calls `each` with the positions of some nodes within the run, and with their operands' entries in `earlier`.
    #[inline(always)]
    fn for_chunks(
        &self,
        nodes: &[Node],
        earlier: &[f64],
        mut each: impl FnMut(Range<usize>, &[f64], &[f64]),
    ) {
        let nodes = &nodes[self.span()];
        if nodes.len() < SHORTEST_CHUNK {
            for (at, node) in nodes.iter().enumerate() {
                let [a, b] = operands(*node);
                each(at..at + 1, &[earlier[a as usize]], &[earlier[b as usize]]);
            }
            return;
        }
        let mut rooms = [[0.0; CHUNK]; 2];
        for at in (0..nodes.len()).step_by(CHUNK) {
            let count = CHUNK.min(nodes.len() - at);
            let [first, second] = rooms.each_mut().map(|room| &mut room[..count]);
            let (a, b) = match (self.strides, operands(nodes[at])) {
                (Some(strides), [a, b]) => (
                    spaced(earlier, a as usize, strides[0], first),
                    spaced(earlier, b as usize, strides[1], second),
                ),
                (None, _) => {
                    for ((a, b), node) in first.iter_mut().zip(&mut *second).zip(&nodes[at..]) {
                        let own = operands(*node);
                        (*a, *b) = (earlier[own[0] as usize], earlier[own[1] as usize]);
                    }
                    (&*first, &*second)
                }
            };
            each(at..at + count, a, b);
        }
    }

    #[inline(always)]
    fn map(&self, nodes: &[Node], (earlier, out): (&[f64], &mut [f64]), apply: impl Fn(f64, f64) -> f64) {
        self.for_chunks(
            nodes,
            earlier,
            #[inline(always)]
            |span, a, b| {
                out[span].iter_mut().zip(a.iter().zip(b)).for_each(|(out, (a, b))| *out = apply(*a, *b))
            },
        );
    }

    fn apply(&self, nodes: &[Node], (earlier, out): (&[f64], &mut [f64]), to_array: fn(&[f64], &mut [f64])) {
        self.for_chunks(nodes, earlier, |span, a, _| to_array(a, &mut out[span]))
    }

    /// A missing leaf is NaN.
    #[inline]
    pub fn compute(&self, program: &Program, leaves: &[f64], values: &mut [f64]) {
        let nodes = &program.nodes[..];
        let (earlier, out) = values[..self.end as usize].split_at_mut(self.first as usize);
        let earlier = &*earlier;
        let is_long = out.len() >= SHORTEST_CHUNK;
        match nodes[self.first as usize] {
            Node::Binary(Binary::Add, ..) => self.map(nodes, (earlier, out), |a, b| a + b),
            Node::Binary(Binary::Subtract, ..) => self.map(nodes, (earlier, out), |a, b| a - b),
            Node::Binary(Binary::Multiply, ..) => self.map(nodes, (earlier, out), |a, b| a * b),
            Node::Binary(Binary::Divide, ..) => self.map(nodes, (earlier, out), |a, b| a / b),
            Node::Binary(Binary::LogAddExp, ..) if is_long => {
                self.for_chunks(nodes, earlier, |span, a, b| lanes::log_add_exp(a, b, &mut out[span]))
            }
            Node::Binary(operation, ..) => self.map(nodes, (earlier, out), |a, b| operation.value(a, b)),
            Node::Unary(Unary::Negative, _) => self.map(nodes, (earlier, out), |a, _| -a),
            Node::Unary(Unary::Square, _) => self.map(nodes, (earlier, out), |a, _| a * a),
            Node::Unary(Unary::Exp, _) if is_long => self.apply(nodes, (earlier, out), lanes::exp),
            Node::Unary(Unary::Log, _) if is_long => self.apply(nodes, (earlier, out), lanes::log),
            Node::Unary(Unary::Logistic, _) if is_long => self.apply(nodes, (earlier, out), lanes::logistic),
            Node::Unary(operation, _) => self.map(nodes, (earlier, out), |a, _| operation.value(a)),
            _ => {
                for (out, node) in out.iter_mut().zip(&nodes[self.span()]) {
                    match *node {
                        Node::Sum(start, len) => *out = sum(program.terms(start, len), earlier),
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
    use crate::{Leaf, Tape};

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
