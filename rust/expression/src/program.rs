//! Evaluation: the nodes behind some outputs, renumbered and sorted by how often they change.
//!
//! Within a stage they are sorted by depth and then by operation. Runs of like nodes that don't wait for each other
//! are several times faster than the same nodes mixed.

use crate::tape::{Result, cancelled, filled, reserve};
use crate::{Binary, Id, Leaf, Node, Tape, Term, Unary};

/// The nodes that must be computed again when the leaves of this kind change, and not before.
pub type Stage = Leaf;

pub struct Program {
    pub(crate) nodes: Vec<Node>,
    /// The terms of the sums. Those of one sum have rising operands.
    pub(crate) weights: Vec<f64>,
    operands: Vec<Id>,
    /// Where the constants end, and then each stage.
    pub(crate) ends: [usize; 4],
    /// For each stage, where its runs of like nodes end.
    runs: [Vec<Id>; 3],
    pub(crate) outputs: Vec<Id>,
    /// Whether a parameter may switch a term off.
    has_switches: bool,
}

/// Running sums that are kept apart, so that no addition waits for the one before.
const LANES: usize = 4;

#[inline]
pub(crate) fn sum((weights, operands): (&[f64], &[Id]), values: &[f64]) -> f64 {
    let (blocks, rest) = weights.as_chunks::<LANES>();
    let mut lanes = [0.0; LANES];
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

/// The same number for nodes that one loop can compute.
fn operation_code(node: Node) -> u64 {
    match node {
        Node::Constant(..) | Node::Leaf(..) => 0,
        Node::Sum(..) => 1,
        Node::Binary(operation, ..) => 2 + operation as u64,
        Node::Unary(operation, _) => 2 + Binary::ALL.len() as u64 + operation as u64,
    }
}

/// A node's stage, its depth within that stage and its operation, packed so that they sort in this order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Rank(u64);

impl Rank {
    fn of_leaf(kind: Leaf) -> Self {
        Self((kind as u64 + 1) << 48)
    }

    /// That of a node whose latest operand has this rank.
    fn then(self, node: Node) -> Self {
        Self((((self.max(Self::of_leaf(Leaf::Parameter)).0 >> 8) + 1) << 8) + operation_code(node))
    }

    /// Zero for constants, and then one for each kind of leaf.
    fn stage(self) -> usize {
        (self.0 >> 48) as usize
    }
}

#[inline(always)]
fn for_unary(nodes: &[Node], earlier: &[f64], out: &mut [f64], apply: impl Fn(f64) -> f64) {
    for (out, node) in out.iter_mut().zip(nodes) {
        if let Node::Unary(_, a) = *node {
            *out = apply(earlier[a as usize]);
        }
    }
}

#[inline(always)]
fn for_binary(nodes: &[Node], earlier: &[f64], out: &mut [f64], apply: impl Fn(f64, f64) -> f64) {
    for (out, node) in out.iter_mut().zip(nodes) {
        if let Node::Binary(_, a, b) = *node {
            *out = apply(earlier[a as usize], earlier[b as usize]);
        }
    }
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

        let mut ranks = filled(order.len(), (Rank::default(), 0 as Id))?;
        for (at, &id) in order.iter().enumerate() {
            let rank = match tape.node(id) {
                Node::Constant(..) => Rank::default(),
                Node::Leaf(kind, _) => Rank::of_leaf(kind),
                node => {
                    let mut latest = Rank::default();
                    tape.for_operands(id, |operand| latest = latest.max(ranks[place(operand)].0));
                    latest.then(node)
                }
            };
            ranks[at] = (rank, at as Id);
        }
        // The sort takes room of its own, and would abort without it.
        reserve(std::hint::black_box(&mut Vec::<(Rank, Id)>::new()), ranks.len(), usize::MAX)?;
        ranks.sort_by_key(|ranked| ranked.0);
        let mut slots = filled(order.len(), 0 as Id)?;
        let mut ends = [0; 4];
        let mut runs = [const { Vec::new() }; 3];
        (0..).zip(&ranks).for_each(|(slot, ranked)| slots[ranked.1 as usize] = slot);
        for run in ranks.chunk_by(|a, b| a.0 == b.0) {
            let stage = run[0].0.stage();
            ends[stage..].iter_mut().for_each(|end| *end += run.len());
            if stage > 0 {
                reserve(&mut runs[stage - 1], 1, usize::MAX)?;
                runs[stage - 1].push(ends[stage] as Id);
            }
        }
        let mut nodes = filled(order.len(), Node::constant(0.0))?;
        let mut weights = Vec::new();
        let mut operands = Vec::new();
        let mut terms = Vec::<Term>::new();
        for (at, &id) in order.iter().enumerate() {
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
                        weights.push(cancelled(alike.iter().map(|term| term.0)));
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
            runs,
            has_switches: ends[1] > ends[0],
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

    pub(crate) fn for_operands(&self, slot: Id, mut visit: impl FnMut(Id)) {
        match self.nodes[slot as usize] {
            Node::Unary(_, a) => visit(a),
            Node::Binary(_, a, b) => [a, b].into_iter().for_each(visit),
            Node::Sum(start, len) => self.terms(start, len).1.iter().copied().for_each(visit),
            Node::Constant(..) | Node::Leaf(..) => {}
        }
    }

    /// The arithmetic in one run of all stages.
    pub fn work(&self) -> usize {
        8 * self.nodes.len() + self.weights.len()
    }

    /// Computes one stage from its leaves. The earlier stages must be up to date. A missing leaf is NaN.
    pub fn run(&self, stage: Stage, leaves: &[f64], values: &mut [f64]) {
        let mut first = self.ends[stage as usize];
        for &end in &self.runs[stage as usize] {
            let (earlier, out) = values[..end as usize].split_at_mut(first);
            let nodes = &self.nodes[std::mem::replace(&mut first, end as usize)..first];
            match nodes[0] {
                Node::Binary(Binary::Add, ..) => for_binary(nodes, earlier, out, |a, b| a + b),
                Node::Binary(Binary::Subtract, ..) => for_binary(nodes, earlier, out, |a, b| a - b),
                Node::Binary(Binary::Multiply, ..) => for_binary(nodes, earlier, out, |a, b| a * b),
                Node::Binary(Binary::Divide, ..) => for_binary(nodes, earlier, out, |a, b| a / b),
                Node::Binary(operation, ..) => for_binary(nodes, earlier, out, |a, b| operation.value(a, b)),
                Node::Unary(Unary::Negative, _) => for_unary(nodes, earlier, out, |a| -a),
                Node::Unary(operation, _) => for_unary(nodes, earlier, out, |a| operation.value(a)),
                _ => {
                    for (out, node) in out.iter_mut().zip(nodes) {
                        match *node {
                            Node::Sum(start, len) => *out = sum(self.terms(start, len), earlier),
                            Node::Leaf(_, index) => {
                                *out = leaves.get(index as usize).copied().unwrap_or(f64::NAN)
                            }
                            _ => {}
                        }
                    }
                }
            }
        }
        if self.has_switches
            && self.outputs.iter().any(|&slot| (slot as usize) < first && values[slot as usize].is_nan())
        {
            self.switch_off(first, values);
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
