//! Builds a program: a counting sort of the nodes by level, depth and operation.

use equipoise_linalg::memory::{Result, filled, reserve};

use super::Program;
use super::sums::push_merged;
use crate::array::{ArrayFormula, IdList};
use crate::graph::reach::Reach;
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

/// A node comes after all nodes of a lower rank, among which are the operands of a single node. An array has the highest
/// rank of its operands, and comes after the single nodes of that rank. So a chain of arrays keeps the tape's order, in
/// which each is still in the cache when the next one reads it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct NodeRank {
    /// Zero for constants, and then one for each kind of leaf.
    level: u8,
    /// The length of the longest chain of operations within that level that ends in the node.
    depth: u32,
}

const CONSTANT_RANK: NodeRank = NodeRank { level: 0, depth: 0 };
const LEAST_COMPUTED_RANK: NodeRank = NodeRank { level: 1, depth: 0 };
/// The operation of a bucket that is an array.
const ARRAY: u8 = u8::MAX;

/// That of a node without operands.
fn own_rank(node: Node) -> Option<NodeRank> {
    match node {
        Node::Constant(..) => Some(CONSTANT_RANK),
        Node::Leaf(kind, _) => Some(NodeRank { level: kind as u8 + 1, depth: 0 }),
        _ => None,
    }
}

/// The single nodes of one rank and operation, or one array.
#[derive(Clone, Copy)]
struct Bucket {
    rank: NodeRank,
    operation: u8,
    /// The next bucket of the same rank, or zero.
    sibling: u32,
    /// Its number of nodes. After [`Buckets::lay_out`], the slot of its next node.
    count: Id,
    /// After [`Buckets::lay_out`], the entries of the arrays before it.
    entries_before: Id,
}

impl Bucket {
    fn empty(rank: NodeRank, operation: u8, sibling: u32) -> Self {
        Self { rank, operation, sibling, count: 0, entries_before: 0 }
    }
}

struct Buckets {
    /// The first holds the constants.
    all: Vec<Bucket>,
    /// By level and depth, the head of a linked list of buckets, or zero.
    heads: [Vec<u32>; Leaf::ALL.len() + 1],
    /// The buckets of the arrays, in the tape's order.
    arrays: Vec<u32>,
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
            self.all.push(Bucket::empty(rank, operation, std::mem::replace(head, bucket)));
        }
        self.all[bucket as usize].count += 1;
        Ok(bucket)
    }

    fn add_array(&mut self, rank: NodeRank, len: usize) -> Result<u32> {
        reserve(&mut self.all, 1, usize::MAX)?;
        self.arrays.push(self.all.len() as u32);
        self.all.push(Bucket { count: len as Id, ..Bucket::empty(rank, ARRAY, 0) });
        Ok(self.all.len() as u32 - 1)
    }

    /// Gives each bucket its first slot. Returns the level and the end of each, in the order of the slots.
    fn lay_out(&mut self) -> Result<Vec<(usize, Id)>> {
        let mut order = vec![0];
        reserve(&mut order, self.all.len(), usize::MAX)?;
        for &(mut bucket) in self.heads.iter().flatten() {
            while bucket != 0 {
                order.push(bucket);
                bucket = self.all[bucket as usize].sibling;
            }
        }
        order.extend(&self.arrays);
        order.sort_by_key(|&bucket| self.all[bucket as usize].rank);
        let (mut end, mut entries) = (0, 0);
        let place = |bucket: u32| {
            let own = &mut self.all[bucket as usize];
            own.entries_before = entries;
            entries += if own.operation == ARRAY { own.count } else { 0 };
            end += std::mem::replace(&mut own.count, end);
            (own.rank.level.into(), end)
        };
        Ok(order.into_iter().map(place).collect())
    }
}

struct ProgramLayout<'a, Position> {
    tape: &'a Tape,
    reach: &'a Reach,
    buckets: Buckets,
    /// Each node's bucket, and later its slot, at the node's `position`.
    slots: Vec<u32>,
    position: Position,
}

impl<Position: Fn(Id) -> usize> ProgramLayout<'_, Position> {
    #[inline]
    fn slot(&self, id: Id) -> u32 {
        self.slots[(self.position)(id)]
    }

    #[inline]
    fn rank(&self, id: Id) -> NodeRank {
        self.buckets.all[self.slot(id) as usize].rank
    }

    /// Whether these ids all lie in one array that stays an array.
    fn are_in_one_part(&self, ids: &IdList) -> bool {
        let is_part = |array: usize| self.reach.parts.binary_search_by_key(&array, |part| part.array).is_ok();
        self.tape.common_array(ids).is_some_and(is_part)
    }

    fn highest_rank(&self, ids: &IdList) -> NodeRank {
        let mut highest = self.rank(ids.get(0));
        if ids.as_repeated().is_none() && !self.are_in_one_part(ids) {
            ids.for_each(|_, id| highest = highest.max(self.rank(id)));
        }
        highest
    }

    fn slots_of(&self, ids: &IdList) -> IdList {
        let [least, largest] = ids.bounds();
        // Where no entry between them is left out, they keep their distances.
        if least == largest
            || self.are_in_one_part(ids) && self.slot(largest) - self.slot(least) == largest - least
        {
            return ids.moved(least, self.slot(least));
        }
        ids.map(|id| self.slot(id))
    }

    /// Puts each node in its bucket. Returns the reached part of each array, and the number of single nodes' terms.
    fn count(&mut self) -> Result<(Vec<ArrayFormula>, usize)> {
        let Self { tape, reach, .. } = *self;
        let (mut formulas, mut term_count) = (Vec::new(), 0);
        for (singles, part) in reach.pieces(tape) {
            for &id in singles {
                let node = tape.node(id);
                let rank = own_rank(node).unwrap_or_else(|| {
                    let mut highest = LEAST_COMPUTED_RANK;
                    tape.for_operands(id, |operand| highest = highest.max(self.rank(operand)));
                    NodeRank { depth: highest.depth + 1, ..highest }
                });
                term_count += if let Node::Sum(_, len) = node { len as usize } else { 0 };
                self.slots[(self.position)(id)] = self.buckets.add(rank, operation_code(node))?;
            }
            let Some(part) = part else { break };
            let formula = tape.arrays[part.array].formula.select(&part.positions);
            let of_operands = formula.operands().map(|ids| self.highest_rank(ids));
            let rank =
                own_rank(formula.node(0)).unwrap_or_else(|| of_operands.fold(LEAST_COMPUTED_RANK, Ord::max));
            let bucket = self.buckets.add_array(rank, formula.len())?;
            tape.ids_of(part).for_each(|_, id| self.slots[(self.position)(id)] = bucket);
            formulas.push(formula);
        }
        Ok((formulas, term_count))
    }

    /// Writes each node into the next slot of its bucket.
    fn fill(&mut self, formulas: Vec<ArrayFormula>, term_count: usize) -> Result<Graph> {
        let Self { tape, reach, .. } = *self;
        let mut graph = Graph::of_singles(filled(reach.singles.len(), Node::constant(0.0))?);
        graph.reserve_terms(term_count)?;
        let mut arrays = Vec::with_capacity(formulas.len());
        let mut formulas = formulas.into_iter();
        let mut terms = Vec::<Term>::new();
        for (singles, part) in reach.pieces(tape) {
            for &id in singles {
                let node = match tape.node(id) {
                    Node::Sum(..) => {
                        tape.terms(id).for_each(|(weight, id)| terms.push((weight, self.slot(id))));
                        let (start, len) = push_merged(&mut terms, &mut graph)?;
                        Node::Sum(start, len)
                    }
                    Node::Unary(operation, a) => Node::Unary(operation, self.slot(a)),
                    Node::Binary(operation, a, b) => Node::Binary(operation, self.slot(a), self.slot(b)),
                    node => node,
                };
                let own = &mut self.slots[(self.position)(id)];
                let bucket = &mut self.buckets.all[*own as usize];
                graph.singles[(bucket.count - bucket.entries_before) as usize] = node;
                *own = bucket.count;
                bucket.count += 1;
            }
            let Some((part, formula)) = part.zip(formulas.next()) else { break };
            let first = self.buckets.all[self.buckets.arrays[arrays.len()] as usize].count;
            arrays.push((first, formula.with_operands(|ids| self.slots_of(ids))));
            tape.ids_of(part).for_each(|k, id| self.slots[(self.position)(id)] = first + k as Id);
        }
        arrays.sort_by_key(|array| array.0);
        for (first, formula) in arrays {
            graph.insert_array(first as usize, formula)?;
        }
        Ok(graph)
    }
}

impl Program {
    pub fn new(tape: &Tape, outputs: &[Id]) -> Result<Self> {
        let reach = tape.reach(outputs)?;
        let end = outputs.iter().max().map_or(0, |last| *last as usize + 1);
        // A table over the tape is quickest, unless the program is a tiny part of it.
        if reach.len() * 64 > end {
            return Self::sorted(tape, &reach, outputs, end, |id| id as usize);
        }
        let order = reach.ids(tape)?;
        Self::sorted(tape, &reach, outputs, order.len(), |id| order.partition_point(|other| *other < id))
    }

    /// `reach` has the nodes that the outputs need. `position` maps them one to one into `0..position_count`.
    fn sorted(
        tape: &Tape,
        reach: &Reach,
        outputs: &[Id],
        position_count: usize,
        position: impl Fn(Id) -> usize,
    ) -> Result<Self> {
        let buckets = Buckets {
            all: vec![Bucket::empty(CONSTANT_RANK, 0, 0)],
            heads: Default::default(),
            arrays: Vec::new(),
        };
        let mut layout = ProgramLayout { tape, reach, buckets, slots: filled(position_count, 0)?, position };
        let (formulas, single_terms) = layout.count()?;
        let of_sums = |formula: &ArrayFormula| {
            if let ArrayFormula::Sums(terms) = formula { terms.len() * formula.len() } else { 0 }
        };
        let term_count = single_terms + formulas.iter().map(of_sums).sum::<usize>();
        let bucket_ends = layout.buckets.lay_out()?;
        let graph = layout.fill(formulas, single_terms)?;
        let [mut ends, mut first_runs] = [[0; Leaf::ALL.len() + 1]; 2];
        let mut runs = Vec::new();
        reserve(&mut runs, bucket_ends.len(), usize::MAX)?;
        for (level, end) in bucket_ends {
            runs.extend((level > 0).then_some(ends[level]..end as usize));
            ends[level..].fill(end as usize);
            first_runs[level..].fill(runs.len());
        }
        let outputs = outputs.iter().map(|&id| layout.slot(id)).collect();
        let is_call = |span: &&std::ops::Range<usize>| {
            matches!(graph.node(span.start as Id), Node::Unary(Unary::Call, _))
        };
        let call_runs = runs.iter().filter(is_call).cloned().collect();
        let has_parameters = ends[1] > ends[0];
        let functions = tape.functions.clone();
        Ok(Self {
            graph,
            ends,
            runs,
            first_runs,
            term_count,
            outputs,
            has_parameters,
            functions,
            call_runs,
            scratch_places: Default::default(),
        })
    }
}
