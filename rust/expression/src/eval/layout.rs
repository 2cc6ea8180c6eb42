//! Puts the nodes behind some outputs in the order of a program.

use equipoise_linalg::memory::{Result, filled, reserve};

use super::{Program, Run};
use crate::tape::cancelled;
use crate::{Binary, Graph, Id, Node, Tape, Term};

/// The same number for nodes that one loop can compute.
fn operation_code(node: Node) -> u8 {
    match node {
        Node::Constant(..) | Node::Leaf(..) => 0,
        Node::Sum(..) => 1,
        Node::Binary(operation, ..) => 2 + operation as u8,
        Node::Unary(operation, _) => 2 + Binary::ALL.len() as u8 + operation as u8,
    }
}

/// Nodes of one stage, depth and operation. The stage is zero for constants, and then one for each kind of leaf.
#[derive(Clone, Copy)]
struct Group {
    level: (u8, u32),
    operation: u8,
    /// Another group of the same level, or zero.
    sibling: u32,
    /// Its number of nodes, and later the slot of its next one.
    count: Id,
}

/// The groups, and for each stage and depth one of them or zero. The first group is that of the constants.
struct Groups {
    all: Vec<Group>,
    by_level: [Vec<u32>; 4],
}

impl Groups {
    /// Counts a node, and returns its group.
    #[inline]
    fn add(&mut self, level: (u8, u32), operation: u8) -> Result<u32> {
        let firsts = &mut self.by_level[level.0 as usize];
        if firsts.len() <= level.1 as usize {
            reserve(firsts, 2, usize::MAX)?;
            firsts.resize(level.1 as usize + 1, 0);
        }
        let first = &mut firsts[level.1 as usize];
        let mut group = *first;
        while group != 0 && self.all[group as usize].operation != operation {
            group = self.all[group as usize].sibling;
        }
        if group == 0 && level.0 > 0 {
            group = self.all.len() as u32;
            reserve(&mut self.all, 1, usize::MAX)?;
            self.all.push(Group { level, operation, sibling: std::mem::replace(first, group), count: 0 });
        }
        self.all[group as usize].count += 1;
        Ok(group)
    }

    /// Gives each group its first slot. Returns the stage and the end of each, in their order.
    fn lay_out(&mut self) -> Result<Vec<(usize, Id)>> {
        let mut end = std::mem::take(&mut self.all[0].count);
        let mut ends = Vec::new();
        reserve(&mut ends, self.all.len(), usize::MAX)?;
        ends.push((0, end));
        for &(mut group) in self.by_level.iter().flatten() {
            while group != 0 {
                let own = &mut self.all[group as usize];
                end += std::mem::replace(&mut own.count, end);
                ends.push((own.level.0.into(), end));
                group = own.sibling;
            }
        }
        Ok(ends)
    }
}

impl Program {
    pub fn new(tape: &Tape, outputs: &[Id]) -> Result<Self> {
        let order = tape.reachable(outputs)?;
        // A table over the tape is quickest, unless the program is a tiny part of it.
        if order.len() * 64 > tape.nodes.len() {
            Self::of(tape, (&order, outputs), tape.nodes.len(), |id| id as usize)
        } else {
            Self::of(tape, (&order, outputs), order.len(), |id| order.partition_point(|other| *other < id))
        }
    }

    /// `place` gives each node of `order` a position of its own, below `places`.
    fn of(
        tape: &Tape,
        (order, outputs): (&[Id], &[Id]),
        places: usize,
        place: impl Fn(Id) -> usize,
    ) -> Result<Self> {
        let constants = Group { level: (0, 0), operation: 0, sibling: 0, count: 0 };
        let mut groups = Groups { all: vec![constants], by_level: Default::default() };
        // Each node's group, and later its slot.
        let mut slots = filled(places, 0)?;
        let mut term_count = 0;
        for &id in order {
            let node = tape.node(id);
            let level = match node {
                Node::Constant(..) => (0, 0),
                Node::Leaf(kind, _) => (kind as u8 + 1, 0),
                _ => {
                    let mut latest = (1, 0);
                    tape.for_operands(id, |operand| {
                        latest = latest.max(groups.all[slots[place(operand)] as usize].level)
                    });
                    (latest.0, latest.1 + 1)
                }
            };
            term_count += if let Node::Sum(_, len) = node { len as usize } else { 0 };
            slots[place(id)] = groups.add(level, operation_code(node))?;
        }
        let group_ends = groups.lay_out()?;
        let mut nodes = filled(order.len(), Node::constant(0.0))?;
        let (mut weights, mut operands) = (Vec::new(), Vec::new());
        reserve(&mut weights, term_count, usize::MAX)?;
        reserve(&mut operands, term_count, usize::MAX)?;
        let mut terms = Vec::<Term>::new();
        for &id in order {
            let new = |id: Id| slots[place(id)];
            let node = match tape.node(id) {
                Node::Unary(operation, a) => Node::Unary(operation, new(a)),
                Node::Binary(operation, a, b) => Node::Binary(operation, new(a), new(b)),
                Node::Sum(start, len) => {
                    terms.clear();
                    terms.extend(tape.terms_of(start, len).iter().map(|&(weight, id)| (weight, new(id))));
                    terms.sort_by_key(|term| term.1);
                    let first = operands.len();
                    for alike in terms.chunk_by(|a, b| a.1 == b.1) {
                        weights.push(if let [only] = alike {
                            only.0
                        } else {
                            cancelled(alike.iter().map(|term| term.0))
                        });
                        operands.push(alike[0].1);
                    }
                    Node::Sum(first as u32, (operands.len() - first) as u32)
                }
                node => node,
            };
            let next = &mut groups.all[slots[place(id)] as usize].count;
            nodes[*next as usize] = node;
            slots[place(id)] = std::mem::replace(next, *next + 1);
        }
        let mut ends = [0; 4];
        let mut runs = [const { Vec::new() }; 3];
        for (stage, end) in group_ends {
            if stage > 0 {
                Run::split(&nodes, ends[stage]..end as usize, &mut runs[stage - 1])?;
            }
            ends[stage..].fill(end as usize);
        }
        let outputs = outputs.iter().map(|&id| slots[place(id)]).collect();
        Ok(Self { nodes, weights, operands, ends, runs, has_switches: ends[1] > ends[0], outputs })
    }
}
