//! Evaluation: the nodes behind some outputs, renumbered and sorted by how often they change.

use crate::tape::{Result, filled, reserve};
use crate::{Id, Leaf, Node, Tape, Term};

/// The nodes that must be computed again when the leaves of this kind change, and not before.
pub type Stage = Leaf;

pub struct Program {
    pub(crate) nodes: Vec<Node>,
    /// The terms of the sums. Those of one sum have rising operands.
    weights: Vec<f64>,
    operands: Vec<Id>,
    /// Where the constants end, and then each stage.
    pub(crate) ends: [usize; 4],
    pub(crate) outputs: Vec<Id>,
}

/// Running sums that are kept apart, so that no addition waits for the one before.
const LANES: usize = 4;

#[inline]
fn sum((weights, operands): (&[f64], &[Id]), values: &[f64]) -> f64 {
    let ((blocks, rest), mut lanes) = (weights.as_chunks::<LANES>(), [0.0; LANES]);
    let mut add = |weights: &[f64; LANES], values: [f64; LANES]| {
        (0..LANES).for_each(|lane| lanes[lane] += weights[lane] * values[lane])
    };
    match *operands {
        // A row of a dense matrix reads its operands in one run.
        [first, .., last] if (last - first) as usize + 1 == operands.len() => {
            let run = values[first as usize..].as_chunks().0;
            blocks.iter().zip(run).for_each(|(weights, values)| add(weights, *values));
        }
        _ => {
            let gathered = operands.as_chunks().0.iter().map(|ids| ids.map(|id| values[id as usize]));
            blocks.iter().zip(gathered).for_each(|(weights, values)| add(weights, values));
        }
    }
    let rest =
        rest.iter().zip(&operands[LANES * blocks.len()..]).map(|(weight, &id)| weight * values[id as usize]);
    rest.fold((lanes[0] + lanes[2]) + (lanes[1] + lanes[3]), |sum, term| sum + term)
}

impl Program {
    pub fn new(tape: &Tape, outputs: &[Id]) -> Result<Self> {
        let order = tape.reachable(outputs)?;
        // A table over the tape is quickest, unless the program is a tiny part of it.
        let mut table = filled(if order.len() * 64 > tape.nodes.len() { tape.nodes.len() } else { 0 }, 0)?;
        order
            .iter()
            .enumerate()
            .for_each(|(at, &id)| table.get_mut(id as usize).into_iter().for_each(|slot| *slot = at as Id));
        let place = |id: Id| {
            table
                .get(id as usize)
                .map_or_else(|| order.partition_point(|other| *other < id), |at| *at as usize)
        };

        let (mut stages, mut ends) = (filled(order.len(), 0u8)?, [0; 4]);
        for (at, &id) in order.iter().enumerate() {
            let mut stage = if let Node::Leaf(kind, _) = tape.node(id) { kind as u8 + 1 } else { 0 };
            tape.for_operands(id, |operand| stage = stage.max(stages[place(operand)]).max(1));
            stages[at] = stage;
            ends[usize::from(stage)..].iter_mut().for_each(|end| *end += 1);
        }
        let (mut next, mut slots) = ([0, ends[0], ends[1], ends[2]], filled(order.len(), 0 as Id)?);
        let mut nodes = filled(order.len(), Node::constant(0.0))?;
        let (mut weights, mut operands, mut terms) = (Vec::new(), Vec::new(), Vec::<Term>::new());
        for (at, &id) in order.iter().enumerate() {
            let slot = &mut next[usize::from(stages[at])];
            (slots[at], *slot) = (*slot as Id, *slot + 1);
            let new = |id: Id| slots[place(id)];
            nodes[slots[at] as usize] = match tape.node(id) {
                Node::Unary(operation, a) => Node::Unary(operation, new(a)),
                Node::Binary(operation, a, b) => Node::Binary(operation, new(a), new(b)),
                Node::Sum(start, len) => {
                    reserve(&mut weights, len as usize, usize::MAX)?;
                    reserve(&mut operands, len as usize, usize::MAX)?;
                    terms.clear();
                    terms.extend(tape.terms_of(start, len).iter().map(|&(weight, id)| (weight, new(id))));
                    terms.sort_by_key(|term| term.1);
                    let first = operands.len();
                    for alike in terms.chunk_by(|a, b| a.1 == b.1) {
                        weights.push(alike.iter().map(|term| term.0).sum());
                        operands.push(alike[0].1);
                    }
                    Node::Sum(first as u32, (operands.len() - first) as u32)
                }
                node => node,
            };
        }
        Ok(Self {
            nodes,
            weights,
            operands,
            ends,
            outputs: outputs.iter().map(|&id| slots[place(id)]).collect(),
        })
    }

    /// Room for the value of each node, with the constants in place.
    pub fn values(&self) -> Result<Vec<f64>> {
        let mut values = filled(self.nodes.len(), f64::NAN)?;
        values
            .iter_mut()
            .zip(&self.nodes[..self.ends[0]])
            .for_each(|(value, node)| *value = node.as_constant().unwrap_or(f64::NAN));
        Ok(values)
    }

    /// The weights and the operands of a sum.
    #[inline]
    pub(crate) fn terms(&self, start: u32, len: u32) -> (&[f64], &[Id]) {
        let span = start as usize..start as usize + len as usize;
        (&self.weights[span.clone()], &self.operands[span])
    }

    /// The arithmetic in one run of all stages.
    pub fn work(&self) -> usize {
        8 * self.nodes.len() + self.weights.len()
    }

    /// Computes one stage from its leaves. The earlier stages must be up to date. A missing leaf is NaN.
    pub fn run(&self, stage: Stage, leaves: &[f64], values: &mut [f64]) {
        for at in self.ends[stage as usize]..self.ends[stage as usize + 1] {
            values[at] = match self.nodes[at] {
                Node::Leaf(_, index) => leaves.get(index as usize).copied().unwrap_or(f64::NAN),
                Node::Unary(operation, a) => operation.value(values[a as usize]),
                Node::Binary(operation, a, b) => operation.value(values[a as usize], values[b as usize]),
                Node::Sum(start, len) => sum(self.terms(start, len), values),
                Node::Constant(..) => values[at],
            };
        }
    }

    /// The outputs from `first` on.
    pub fn read(&self, values: &[f64], first: usize, out: &mut [f64]) {
        out.iter_mut().zip(&self.outputs[first..]).for_each(|(out, &slot)| *out = values[slot as usize]);
    }

    pub fn output_count(&self) -> usize {
        self.outputs.len()
    }
}
