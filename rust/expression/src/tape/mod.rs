//! Recording. Each distinct expression is stored once (hash consing), and constants are folded.

mod calls;
mod forms;
pub(crate) mod kinks;
pub(crate) mod shared;
pub(crate) mod structure;

use equipoise_linalg::memory::{Result, filled, reserve};
use equipoise_linalg::{TooLarge, memory};
use hashbrown::HashTable;

use crate::function::Functions;
use crate::{Binary, Graph, Id, Leaf, Node, ONE, Term, Unary, ZERO};

/// The most nodes on a tape, and the most terms in all of its sums.
pub const MAX_NODES: usize = 1 << 27;
pub const MAX_TERMS: usize = 1 << 28;

/// The sum of some numbers, or zero if it is within their own rounding errors, as 0.1 + 0.2 − 0.3 is.
pub(crate) fn sum_or_zero(numbers: impl IntoIterator<Item = f64>) -> f64 {
    let mut total = ConstantSum::default();
    for number in numbers {
        total.add(number);
    }
    total.value()
}

#[derive(Default)]
struct ConstantSum {
    sum: f64,
    /// The sum of the magnitudes of the numbers that are not integers, and so may have been rounded.
    rounded: f64,
}

impl ConstantSum {
    fn add(&mut self, number: f64) {
        self.sum += number;
        self.rounded += if number.fract() == 0.0 { 0.0 } else { number.abs() };
    }

    fn value(&self) -> f64 {
        if self.sum.abs() < f64::EPSILON * self.rounded { 0.0 } else { self.sum }
    }
}

/// An expression graph, in which every node comes after its operands.
#[derive(Clone)]
pub struct Tape {
    pub(crate) nodes: Vec<Node>,
    pub(crate) terms: Vec<Term>,
    pub(crate) functions: Functions,
    /// For each node, one node that has it as an operand, or zero. A search for an equal node looks here first, and
    /// mostly ends here, which avoids the cache misses of `table`.
    first_uses: Vec<Id>,
    /// The id of each leaf by kind and index, or zero.
    leaves: [Vec<Id>; Leaf::ALL.len()],
    /// The nodes that are in neither `first_uses` nor `leaves`.
    table: HashTable<Id>,
}

impl Default for Tape {
    fn default() -> Self {
        Self {
            nodes: vec![Node::constant(0.0), Node::constant(1.0)],
            terms: Vec::new(),
            functions: Vec::new(),
            first_uses: vec![ZERO; 2],
            leaves: Default::default(),
            table: HashTable::new(),
        }
    }
}

fn hash(node: Node, terms: &[Term]) -> u64 {
    let mix = |state: u64, word: u64| {
        let product = u128::from(state ^ word) * 0x9E37_79B9_7F4A_7C15;
        (product >> 64) as u64 ^ product as u64
    };
    let pair = |tag: u64, a: u32, b: u32| mix(mix(1, tag), u64::from(a) << 32 | u64::from(b));
    match node {
        Node::Constant(high, low) => pair(2, high, low),
        Node::Leaf(leaf, index) => pair(3, leaf as u32, index),
        Node::Unary(operation, a) => pair(4, operation as u32, a),
        Node::Binary(operation, a, b) => pair(5 + operation as u64, a, b),
        Node::Sum(start, len) => terms[start as usize..][..len as usize]
            .iter()
            .fold(7, |state, (weight, id)| mix(mix(state, weight.to_bits()), (*id).into())),
    }
}

impl Graph for Tape {
    #[inline]
    fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    #[inline]
    fn operands(&self, start: u32, len: u32) -> impl Iterator<Item = Id> {
        self.terms_of(start, len).iter().map(|term| term.1)
    }
}

impl Tape {
    /// The nodes, and the terms of the sums among them.
    pub fn parts(&self) -> (&[Node], &[Term]) {
        (&self.nodes, &self.terms)
    }

    /// The inverse of [`Self::parts`]. `None` unless every node comes after its operands.
    pub fn from_parts(nodes: Vec<Node>, terms: Vec<Term>) -> Option<Self> {
        let mut tape = Self { first_uses: vec![ZERO; nodes.len()], nodes, terms, ..Self::default() };
        if !tape.nodes.starts_with(&Self::default().nodes) || tape.nodes.len() > MAX_NODES {
            return None;
        }
        for id in 2..tape.nodes.len() as Id {
            let node = tape.node(id);
            if matches!(node, Node::Sum(start, len) if start as usize + len as usize > tape.terms.len()) {
                return None;
            }
            let mut is_ordered = true;
            tape.for_operands(id, |operand| is_ordered &= operand < id);
            if !is_ordered {
                return None;
            }
            tape.find_or_register(node, id).ok()?;
        }
        Some(tape)
    }

    /// Fails if `count` is above [`MAX_NODES`], or that many `T` would not fit in memory. Allocates nothing.
    pub fn require_capacity<T>(count: usize) -> Result<()> {
        if count <= MAX_NODES { memory::require::<T>(count) } else { Err(TooLarge::of::<T>(count)) }
    }

    /// A copy, if it fits in memory.
    pub fn try_clone(&self) -> Result<Self> {
        let bytes = 2 * (size_of_val(&self.nodes[..]) + size_of_val(&self.terms[..]));
        memory::require::<u8>(bytes).map(|()| self.clone())
    }

    #[inline]
    pub fn node(&self, id: Id) -> Node {
        self.nodes[id as usize]
    }

    #[inline]
    pub fn constant_at(&self, id: Id) -> Option<f64> {
        self.node(id).as_constant()
    }

    #[inline]
    pub(crate) fn terms_of(&self, start: u32, len: u32) -> &[Term] {
        &self.terms[start as usize..][..len as usize]
    }

    /// The operands under which a node may be listed in `first_uses`. It is listed under the first that is free.
    #[inline]
    fn keys(&self, node: Node) -> Option<[Id; 2]> {
        match node {
            Node::Constant(..) | Node::Leaf(..) => None,
            Node::Unary(_, a) => Some([a, a]),
            Node::Binary(_, a, b) => Some([a.max(b), a.min(b)]),
            Node::Sum(start, len) => match self.terms_of(start, len) {
                [] => None,
                terms @ [(_, first), ..] => {
                    Some([terms.iter().fold(0, |newest, term| term.1.max(newest)), *first])
                }
            },
        }
    }

    /// The id of an equal node, if there is one. Otherwise this node is registered under the id `new`.
    #[inline]
    fn find_or_register(&mut self, node: Node, new: Id) -> Result<Option<Id>> {
        let keys = self.keys(node);
        let Self { nodes, terms, first_uses, leaves, table, .. } = self;
        if let Node::Leaf(kind, index) = node {
            let (own, index) = (&mut leaves[kind as usize], index as usize);
            if own.len() <= index {
                reserve(own, index + 1 - own.len(), MAX_NODES)?;
                own.resize(index + 1, ZERO);
            }
            let old = own[index];
            own[index] = if old == ZERO { new } else { old };
            return Ok((old != ZERO).then_some(old));
        }
        let terms_of = |start: u32, len: u32| &terms[start as usize..][..len as usize];
        let is_same = |id: &Id| match (nodes[*id as usize], node) {
            (Node::Sum(start, len), Node::Sum(other, other_len)) => {
                terms_of(start, len) == terms_of(other, other_len)
            }
            (old, new) => old == new,
        };
        for key in keys.into_iter().flatten() {
            match &mut first_uses[key as usize] {
                free @ &mut ZERO => {
                    *free = new;
                    return Ok(None);
                }
                first if is_same(first) => return Ok(Some(*first)),
                _ => {}
            }
        }
        let own = hash(node, terms);
        if let Some(&id) = table.find(own, is_same) {
            return Ok(Some(id));
        }
        let hash_of = |id: &Id| hash(nodes[*id as usize], terms);
        table.try_reserve(1, hash_of).map_err(|_| TooLarge::of::<Id>(2 * table.capacity()))?;
        table.insert_unique(own, new, hash_of);
        Ok(None)
    }

    #[inline]
    fn intern(&mut self, node: Node) -> Result<Id> {
        reserve(&mut self.nodes, 1, MAX_NODES)?;
        reserve(&mut self.first_uses, 1, MAX_NODES)?;
        let new = self.nodes.len() as Id;
        if let Some(id) = self.find_or_register(node, new)? {
            if let Node::Sum(start, _) = node {
                self.terms.truncate(start as usize);
            }
            return Ok(id);
        }
        self.nodes.push(node);
        self.first_uses.push(ZERO);
        Ok(new)
    }

    pub fn constant(&mut self, value: f64) -> Result<Id> {
        match value {
            0.0 => Ok(ZERO),
            1.0 => Ok(ONE),
            _ => self.intern(Node::constant(value)),
        }
    }

    /// Reserves the hash table for these constants at once, since each growth rehashes all of its nodes.
    pub fn expect_constants(&mut self, values: &[f64]) -> Result<()> {
        let Self { nodes, terms, table, .. } = self;
        let count = values.chunk_by(|a, b| a == b).filter(|repeats| repeats[0] != 0.0).count();
        table
            .try_reserve(count, |id| hash(nodes[*id as usize], terms))
            .map_err(|_| TooLarge::of::<f64>(values.len()))
    }

    pub fn leaf(&mut self, kind: Leaf, index: usize) -> Result<Id> {
        self.intern(Node::Leaf(kind, index.try_into().map_err(|_| TooLarge::of::<Node>(index))?))
    }

    pub fn unary(&mut self, operation: Unary, a: Id) -> Result<Id> {
        match (operation, self.node(a)) {
            (_, node @ Node::Constant(..)) => {
                self.constant(operation.value(node.as_constant().unwrap_or(f64::NAN)))
            }
            (Unary::Negative, Node::Unary(Unary::Negative, inner)) => Ok(inner),
            (Unary::Square, Node::Unary(Unary::Norm, total)) => Ok(total),
            (Unary::Square, Node::Unary(Unary::Abs, inner)) => self.unary(operation, inner),
            (Unary::Sqrt, _) => match self.squared_entries(a)? {
                Some(entries) => self.norm(&entries),
                None => self.intern(Node::Unary(operation, a)),
            },
            _ => self.intern(Node::Unary(operation, a)),
        }
    }

    pub fn binary(&mut self, operation: Binary, a: Id, b: Id) -> Result<Id> {
        use Binary::*;
        let constants = [a, b].map(|id| self.constant_at(id));
        if constants == [None; 2] && a != b || matches!(operation, Pack | Slope) {
            let [a, b] = if matches!(operation, Add | Multiply) { [a.min(b), a.max(b)] } else { [a, b] };
            return self.intern(Node::Binary(operation, a, b));
        }
        match (operation, constants[0], constants[1]) {
            (_, Some(a), Some(b)) => self.constant(operation.value(a, b)),
            (Add, Some(0.0), _) | (Multiply | Gate, Some(1.0), _) => Ok(b),
            (Add | Subtract, _, Some(0.0)) | (Multiply | Divide | Power | Gate, _, Some(1.0)) => Ok(a),
            (Multiply | Divide | Ratio | TimesLog | Gate, Some(0.0), _) | (Multiply | Gate, _, Some(0.0)) => {
                Ok(ZERO)
            }
            (Subtract, Some(0.0), _) | (Multiply, Some(-1.0), _) => self.unary(Unary::Negative, b),
            (Multiply, _, Some(-1.0)) => self.unary(Unary::Negative, a),
            (Subtract, ..) if a == b => Ok(ZERO),
            (Maximum, ..) if a == b => Ok(a),
            (Maximum | LogAddExp, Some(f64::NEG_INFINITY), _) => Ok(b),
            (Maximum | LogAddExp, _, Some(f64::NEG_INFINITY)) => Ok(a),
            (Multiply, ..) if a == b => self.unary(Unary::Square, a),
            (Power, _, Some(0.0)) => Ok(ONE),
            (Power, _, Some(2.0)) => self.unary(Unary::Square, a),
            (Power, _, Some(0.5)) => self.unary(Unary::Sqrt, a),
            (Power, _, Some(-1.0)) => self.binary(Divide, ONE, a),
            (Add | Multiply, ..) => self.intern(Node::Binary(operation, a.min(b), a.max(b))),
            _ => self.intern(Node::Binary(operation, a, b)),
        }
    }

    /// Σ weight · node
    pub fn sum(&mut self, terms: impl IntoIterator<Item = Term>) -> Result<Id> {
        let start = self.terms.len();
        let mut constant = ConstantSum::default();
        let mut add = |tape: &mut Self, (weight, id): Term| match tape.constant_at(id) {
            _ if weight == 0.0 => Ok(()),
            Some(value) => {
                constant.add(weight * value);
                Ok(())
            }
            None => reserve(&mut tape.terms, 2, MAX_TERMS).map(|()| tape.terms.push((weight, id))),
        };
        terms.into_iter().try_for_each(|term| add(self, term)).inspect_err(|_| self.terms.truncate(start))?;
        let constant = constant.value();
        match self.terms[start..] {
            [] => self.constant(constant),
            [(1.0, id)] if constant == 0.0 => {
                self.terms.truncate(start);
                Ok(id)
            }
            _ => {
                self.terms.extend((constant != 0.0).then_some((constant, ONE)));
                self.intern(Node::Sum(start as u32, (self.terms.len() - start) as u32))
            }
        }
    }

    /// The sum of some nodes. Their constant factors become its weights, as in a product with a matrix.
    pub fn total(&mut self, ids: &[Id]) -> Result<Id> {
        let weight = |id: Id| self.constant_at(id).filter(|weight| weight.is_finite());
        let term = |&id: &Id| match self.node(id) {
            Node::Binary(Binary::Multiply, a, b) => match (weight(a), weight(b)) {
                (Some(weight), _) => (weight, b),
                (_, Some(weight)) => (weight, a),
                _ => (1.0, id),
            },
            _ => (1.0, id),
        };
        let mut terms = Vec::new();
        reserve(&mut terms, ids.len(), MAX_TERMS)?;
        terms.extend(ids.iter().map(term));
        self.sum(terms)
    }

    /// The same expressions with some leaves replaced.
    pub fn substitute(
        &mut self,
        roots: &[Id],
        replacement: impl Fn(Leaf, usize) -> Option<Id>,
    ) -> Result<Vec<Id>> {
        self.rewrite(roots, |tape, old, new| match tape.node(old) {
            Node::Leaf(kind, index) => Ok(replacement(kind, index as usize).unwrap_or(new)),
            _ => Ok(new),
        })
    }

    /// Records the expressions again, from the leaves up. `replace` gets each node and its copy, whose operands have
    /// been replaced already, and returns what stands for it.
    pub fn rewrite(
        &mut self,
        roots: &[Id],
        mut replace: impl FnMut(&mut Self, Id, Id) -> Result<Id>,
    ) -> Result<Vec<Id>> {
        let order = self.reachable(roots)?;
        let mut new_ids: Vec<Id> = filled(order.len(), ZERO)?;
        for (at, &id) in order.iter().enumerate() {
            let replaced = |id: Id| new_ids[order[..at].partition_point(|other| *other < id)];
            let copy = match self.node(id) {
                Node::Constant(..) | Node::Leaf(..) => id,
                Node::Unary(operation, a) => self.unary(operation, replaced(a))?,
                Node::Binary(operation, a, b) => self.binary(operation, replaced(a), replaced(b))?,
                Node::Sum(start, len) => {
                    let terms: Vec<Term> = self
                        .terms_of(start, len)
                        .iter()
                        .map(|&(weight, id)| (weight, replaced(id)))
                        .collect();
                    self.sum(terms)?
                }
            };
            new_ids[at] = replace(self, id, copy)?;
        }
        Ok(roots.iter().map(|root| new_ids[order.partition_point(|id| id < root)]).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_expressions_are_one_node_and_constants_fold() {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        assert_eq!(tape.binary(Binary::Add, x, y).unwrap(), tape.binary(Binary::Add, y, x).unwrap());
        assert_eq!(
            tape.sum([(2.0, x), (3.0, y)]).unwrap(),
            tape.sum([(2.0, x), (0.0, x), (3.0, y)]).unwrap()
        );
        let folded =
            tape.sum([(4.0, ONE), (5.0, ONE)]).and_then(|nine| tape.unary(Unary::Sqrt, nine)).unwrap();
        assert_eq!((tape.constant_at(folded), tape.terms.len()), (Some(3.0), 2));
    }

    #[test]
    fn a_stored_tape_must_be_in_order() {
        let mut nodes = Tape::default().nodes;
        nodes.push(Node::Unary(Unary::Exp, 2));
        assert!(Tape::from_parts(nodes, Vec::new()).is_none());
    }
}
