//! Builds a program: a counting sort of the nodes by level, depth and operation.

use equipoise_linalg::memory::{Result, filled, reserve};

use super::{NodeRun, Program};
use crate::tape::sum_or_zero;
use crate::{Binary, Graph, Id, Leaf, Node, Tape, Term, Unary};

/// The same number for nodes that one loop can compute.
fn operation_code(node: Node) -> u8 {
    match node {
        Node::Constant(..) | Node::Leaf(..) => 0,
        Node::Sum(..) => 1,
        Node::Binary(operation, ..) => 2 + operation as u8,
        Node::Unary(operation, _) => 2 + Binary::ALL.len() as u8 + operation as u8,
    }
}

/// A node comes after all nodes of a lower rank, among which are its operands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct NodeRank {
    /// Zero for constants, and then one for each kind of leaf.
    level: u8,
    /// The length of the longest chain of operations within that level that ends in the node.
    depth: u32,
}

const CONSTANT_RANK: NodeRank = NodeRank { level: 0, depth: 0 };

/// The nodes of one rank and operation.
#[derive(Clone, Copy)]
struct Bucket {
    rank: NodeRank,
    operation: u8,
    /// The next bucket of the same rank, or zero.
    sibling: u32,
    /// Its number of nodes. After [`Buckets::lay_out`], the slot of its next node.
    count: Id,
}

struct Buckets {
    /// The first holds the constants.
    all: Vec<Bucket>,
    /// By level and depth, the head of a linked list of buckets, or zero.
    heads: [Vec<u32>; Leaf::ALL.len() + 1],
}

impl Buckets {
    /// Counts a node, and returns its bucket.
    #[inline]
    fn add(&mut self, rank: NodeRank, operation: u8) -> Result<u32> {
        let heads = &mut self.heads[rank.level as usize];
        if heads.len() <= rank.depth as usize {
            reserve(heads, 2, usize::MAX)?;
            heads.resize(rank.depth as usize + 1, 0);
        }
        let head = &mut heads[rank.depth as usize];
        let mut bucket = *head;
        while bucket != 0 && self.all[bucket as usize].operation != operation {
            bucket = self.all[bucket as usize].sibling;
        }
        if bucket == 0 && rank.level > 0 {
            bucket = self.all.len() as u32;
            reserve(&mut self.all, 1, usize::MAX)?;
            self.all.push(Bucket { rank, operation, sibling: std::mem::replace(head, bucket), count: 0 });
        }
        self.all[bucket as usize].count += 1;
        Ok(bucket)
    }

    /// Gives each bucket its first slot. Returns the level and the end of each, in the order of the slots.
    fn lay_out(&mut self) -> Result<Vec<(usize, Id)>> {
        let mut end = std::mem::take(&mut self.all[0].count);
        let mut ends = Vec::new();
        reserve(&mut ends, self.all.len(), usize::MAX)?;
        ends.push((0, end));
        for &(mut bucket) in self.heads.iter().flatten() {
            while bucket != 0 {
                let own = &mut self.all[bucket as usize];
                end += std::mem::replace(&mut own.count, end);
                ends.push((own.rank.level.into(), end));
                bucket = own.sibling;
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
            Self::sorted(tape, &order, outputs, tape.nodes.len(), |id| id as usize)
        } else {
            Self::sorted(tape, &order, outputs, order.len(), |id| order.partition_point(|other| *other < id))
        }
    }

    /// `order` lists the nodes that the outputs need. `position` maps them one to one into `0..position_count`.
    fn sorted(
        tape: &Tape,
        order: &[Id],
        outputs: &[Id],
        position_count: usize,
        position: impl Fn(Id) -> usize,
    ) -> Result<Self> {
        let constants = Bucket { rank: CONSTANT_RANK, operation: 0, sibling: 0, count: 0 };
        let mut buckets = Buckets { all: vec![constants], heads: Default::default() };
        // Each node's bucket, and later its slot.
        let mut slots = filled(position_count, 0)?;
        let mut term_count = 0;
        for &id in order {
            let node = tape.node(id);
            let rank = match node {
                Node::Constant(..) => CONSTANT_RANK,
                Node::Leaf(kind, _) => NodeRank { level: kind as u8 + 1, depth: 0 },
                _ => {
                    let mut highest = NodeRank { level: 1, depth: 0 };
                    tape.for_operands(id, |operand| {
                        highest = highest.max(buckets.all[slots[position(operand)] as usize].rank)
                    });
                    NodeRank { depth: highest.depth + 1, ..highest }
                }
            };
            term_count += if let Node::Sum(_, len) = node { len as usize } else { 0 };
            slots[position(id)] = buckets.add(rank, operation_code(node))?;
        }
        let bucket_ends = buckets.lay_out()?;
        let mut nodes = filled(order.len(), Node::constant(0.0))?;
        let (mut weights, mut operands) = (Vec::new(), Vec::new());
        reserve(&mut weights, term_count, usize::MAX)?;
        reserve(&mut operands, term_count, usize::MAX)?;
        let mut terms = Vec::<Term>::new();
        for &id in order {
            let slot_of = |id: Id| slots[position(id)];
            let node = match tape.node(id) {
                Node::Unary(operation, a) => Node::Unary(operation, slot_of(a)),
                Node::Binary(operation, a, b) => Node::Binary(operation, slot_of(a), slot_of(b)),
                Node::Sum(start, len) => {
                    terms.clear();
                    terms.extend(tape.terms_of(start, len).iter().map(|&(weight, id)| (weight, slot_of(id))));
                    terms.sort_by_key(|term| term.1);
                    let first = operands.len();
                    for repeats in terms.chunk_by(|a, b| a.1 == b.1) {
                        weights.push(if let [only] = repeats {
                            only.0
                        } else {
                            sum_or_zero(repeats.iter().map(|term| term.0))
                        });
                        operands.push(repeats[0].1);
                    }
                    Node::Sum(first as u32, (operands.len() - first) as u32)
                }
                node => node,
            };
            let next = &mut buckets.all[slots[position(id)] as usize].count;
            nodes[*next as usize] = node;
            slots[position(id)] = std::mem::replace(next, *next + 1);
        }
        let mut ends = [0; Leaf::ALL.len() + 1];
        let mut runs = [const { Vec::new() }; Leaf::ALL.len()];
        for (level, end) in bucket_ends {
            if level > 0 {
                NodeRun::split(&nodes, ends[level]..end as usize, &mut runs[level - 1])?;
            }
            ends[level..].fill(end as usize);
        }
        let outputs = outputs.iter().map(|&id| slots[position(id)]).collect();
        let spans = runs.iter().flatten().map(NodeRun::span);
        let call_runs =
            spans.filter(|span| matches!(nodes[span.start], Node::Unary(Unary::Call, _))).collect();
        let has_parameters = ends[1] > ends[0];
        let functions = tape.functions.clone();
        Ok(Self { nodes, weights, operands, ends, runs, outputs, has_parameters, functions, call_runs })
    }
}
