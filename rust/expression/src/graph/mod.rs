//! The nodes of a tape or a program. Single nodes and whole arrays share one sequence of ids, in which every node comes
//! after its operands.

pub(crate) mod owners;
pub(crate) mod places;
pub(crate) mod reach;
pub(crate) mod subgraph;

use std::ops::Range;

use equipoise_linalg::memory::{Result, reserve};

use crate::array::{ArrayFormula, IdList, TermArray};
use crate::{Id, Node, Term};

/// The most nodes in a graph, and the most terms in all of its sums.
pub const MAX_NODES: usize = 1 << 27;
pub const MAX_TERMS: usize = 1 << 28;
/// The ids that share one entry in the index of arrays.
const PAGE: usize = 64;
/// The entries of an array whose operands are worked out at a time.
pub(crate) const CHUNK: usize = 256;

/// The positions of an array of this length, a chunk at a time.
#[inline(always)]
pub(crate) fn windows(len: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(CHUNK).map(move |start| start..len.min(start + CHUNK))
}

#[derive(Clone)]
pub(crate) struct NodeArray {
    pub first: Id,
    pub end: Id,
    /// The number of single nodes with lower ids.
    singles_before: u32,
    pub formula: ArrayFormula,
}

impl NodeArray {
    pub fn span(&self) -> Range<usize> {
        self.first as usize..self.end as usize
    }
}

#[derive(Clone, Default)]
pub struct Graph {
    len: usize,
    /// The nodes that are in no array, and the terms of the sums among them.
    pub(crate) singles: Vec<Node>,
    pub(crate) weights: Vec<f64>,
    pub(crate) operands: Vec<Id>,
    pub(crate) arrays: Vec<NodeArray>,
    /// For each page, the first array that ends beyond its start.
    pages: Vec<u32>,
}

/// Consecutive nodes: single ones, or all entries of one array.
#[derive(Clone, Copy)]
pub(crate) enum Stretch<'a> {
    Singles(&'a [Node]),
    Array(&'a ArrayFormula),
}

/// The index of a single node, or that of an array with a position in it.
#[derive(Clone, Copy)]
enum NodePlace {
    Single(usize),
    Entry(usize, usize),
}

impl Stretch<'_> {
    pub fn first(self) -> Node {
        match self {
            Self::Singles(nodes) => nodes[0],
            Self::Array(formula) => formula.node(0),
        }
    }

    /// Visits each position with its node.
    #[inline(always)]
    pub fn for_nodes(self, mut visit: impl FnMut(usize, Node)) {
        match self {
            Self::Singles(nodes) => nodes.iter().enumerate().for_each(|(k, node)| visit(k, *node)),
            Self::Array(ArrayFormula::Unary(operation, a)) => {
                a.for_each(|k, a| visit(k, Node::Unary(*operation, a)))
            }
            Self::Array(ArrayFormula::Binary(operation, [a, b])) => {
                let [mut first, mut second] = [[0; CHUNK]; 2];
                for Range { start, end } in windows(a.len()) {
                    let count = end - start;
                    a.write(start, &mut first[..count]);
                    b.write(start, &mut second[..count]);
                    (0..count).for_each(|k| visit(start + k, Node::Binary(*operation, first[k], second[k])));
                }
            }
            Self::Array(formula) => (0..formula.len()).for_each(|k| visit(k, formula.node(k))),
        }
    }
}

impl Graph {
    pub(crate) fn of_singles(singles: Vec<Node>) -> Self {
        Self { len: singles.len(), singles, ..Self::default() }
    }

    #[inline]
    pub fn node_count(&self) -> usize {
        self.len
    }

    /// The memory that a copy takes. It shares the operands of the arrays.
    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.singles[..]) + size_of_val(&self.weights[..]) + size_of_val(&self.operands[..])
    }

    #[inline]
    pub(crate) fn reserve_singles(&mut self, count: usize) -> Result<()> {
        reserve(&mut self.singles, count, MAX_NODES)
    }

    #[inline]
    pub(crate) fn push_singles(&mut self, nodes: &[Node]) {
        self.singles.extend_from_slice(nodes);
        self.len += nodes.len();
    }

    #[inline]
    pub(crate) fn reserve_terms(&mut self, count: usize) -> Result<()> {
        reserve(&mut self.weights, count, MAX_TERMS)?;
        reserve(&mut self.operands, count, MAX_TERMS)
    }

    #[inline]
    pub(crate) fn push_terms(&mut self, terms: &[Term]) -> Result<()> {
        self.reserve_terms(terms.len())?;
        self.weights.extend(terms.iter().map(|term| term.0));
        self.operands.extend(terms.iter().map(|term| term.1));
        Ok(())
    }

    pub(crate) fn truncate_terms(&mut self, len: usize) {
        self.weights.truncate(len);
        self.operands.truncate(len);
    }

    /// Returns the ids of its entries.
    pub(crate) fn push_array(&mut self, formula: ArrayFormula) -> Result<IdList> {
        self.insert_array(self.len, formula)
    }

    /// The same at an id after all other arrays. The single nodes from there on move up.
    pub(crate) fn insert_array(&mut self, first: usize, formula: ArrayFormula) -> Result<IdList> {
        let span = first..first + formula.len();
        reserve(&mut self.arrays, 1, MAX_NODES)?;
        self.pages.resize(span.end.div_ceil(PAGE), self.arrays.len() as u32);
        let singles_before = (self.singles.len() + first - self.len) as u32;
        self.arrays.push(NodeArray { first: span.start as Id, end: span.end as Id, singles_before, formula });
        self.len += span.len();
        Ok(IdList::consecutive(span))
    }

    #[inline(always)]
    fn place(&self, id: Id) -> NodePlace {
        if self.arrays.is_empty() {
            return NodePlace::Single(id as usize);
        }
        let mut at = self.pages.get(id as usize / PAGE).map_or(self.arrays.len(), |&at| at as usize);
        while let Some(array) = self.arrays.get(at) {
            if id < array.first {
                return NodePlace::Single((array.singles_before - (array.first - id)) as usize);
            } else if id < array.end {
                return NodePlace::Entry(at, (id - array.first) as usize);
            }
            at += 1;
        }
        NodePlace::Single(self.singles.len() + id as usize - self.len)
    }

    #[inline(always)]
    pub fn node(&self, id: Id) -> Node {
        match self.place(id) {
            NodePlace::Single(at) => self.singles[at],
            NodePlace::Entry(array, k) => self.arrays[array].formula.node(k),
        }
    }

    /// The index of a node among the single ones.
    #[inline(always)]
    pub(crate) fn single_index(&self, id: Id) -> Option<usize> {
        if let NodePlace::Single(index) = self.place(id) { Some(index) } else { None }
    }

    /// The index of the array that a node is in.
    #[inline]
    pub(crate) fn array_of(&self, id: Id) -> Option<usize> {
        if let NodePlace::Entry(array, _) = self.place(id) { Some(array) } else { None }
    }

    /// The same for a list whose ids are all in one array.
    pub(crate) fn common_array(&self, ids: &IdList) -> Option<usize> {
        let [least, largest] = ids.bounds();
        self.array_of(least).filter(|&array| largest < self.arrays[array].end)
    }

    /// The weights and the operands of the single node `Node::Sum(start, len)`.
    #[inline(always)]
    pub(crate) fn row(&self, start: u32, len: u32) -> (&[f64], &[Id]) {
        let span = start as usize..start as usize + len as usize;
        (&self.weights[span.clone()], &self.operands[span])
    }

    /// The terms of a sum. Other nodes have none.
    #[inline]
    pub(crate) fn terms(&self, id: Id) -> impl Iterator<Item = Term> {
        let (mut weights, mut operands): (&[f64], &[Id]) = (&[], &[]);
        let (mut arrays, mut position): (&[TermArray], _) = (&[], 0);
        match self.place(id) {
            NodePlace::Single(at) => {
                if let Node::Sum(start, len) = self.singles[at] {
                    (weights, operands) = self.row(start, len);
                }
            }
            NodePlace::Entry(array, k) => {
                if let ArrayFormula::Sums(terms) = &self.arrays[array].formula {
                    (arrays, position) = (terms, k);
                }
            }
        }
        weights
            .iter()
            .copied()
            .zip(operands.iter().copied())
            .chain(arrays.iter().map(move |terms| terms.get(position)))
    }

    #[inline(always)]
    pub fn for_operands(&self, id: Id, mut visit: impl FnMut(Id)) {
        match self.node(id) {
            Node::Constant(..) | Node::Leaf(..) => {}
            Node::Unary(_, a) => visit(a),
            Node::Binary(_, a, b) => [a, b].into_iter().for_each(visit),
            Node::Sum(..) => self.terms(id).for_each(|(_, operand)| visit(operand)),
        }
    }

    /// The span must be one array, or lie between two.
    #[inline(always)]
    pub(crate) fn stretch(&self, span: &Range<usize>) -> Stretch<'_> {
        match self.place(span.start as Id) {
            NodePlace::Single(at) => Stretch::Singles(&self.singles[at..][..span.len()]),
            NodePlace::Entry(array, _) => Stretch::Array(&self.arrays[array].formula),
        }
    }

    /// All arrays and the single nodes between them, in ascending order, each with its ids.
    pub(crate) fn stretches(&self) -> impl DoubleEndedIterator<Item = (Range<usize>, Stretch<'_>)> {
        let spans = (0..=self.arrays.len()).flat_map(|at| {
            let before = at.checked_sub(1).map_or(0, |before| self.arrays[before].end as usize);
            let own = self.arrays.get(at).map_or(self.len..self.len, NodeArray::span);
            [before..own.start, own]
        });
        spans.filter(|span| !span.is_empty()).map(|span| (span.clone(), self.stretch(&span)))
    }
}
