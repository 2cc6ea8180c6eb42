//! Recording. Each distinct single node and each distinct array is stored once (hash consing).

mod arrays;
mod calls;
pub(crate) mod dependence;
mod forms;
pub(crate) mod kinks;
mod products;
mod rewrite;
pub(crate) mod shared;
pub(crate) mod simplify;
mod stored;
mod structure;

use std::ops::Deref;

use equipoise_linalg::memory::{Result, reserve};
use equipoise_linalg::{TooLarge, memory};
use hashbrown::HashTable;

use self::dependence::{Dependence, DependenceBits, LEAVES, bits_of};
use crate::array::{ArrayFormula, IdList, SHORTEST_ARRAY};
use crate::function::Functions;
use crate::{Graph, Id, Leaf, MAX_NODES, Node, ONE, ZERO};

/// An expression graph that grows.
#[derive(Clone)]
pub struct Tape {
    graph: Graph,
    pub(crate) functions: Functions,
    pub(crate) dependences: Vec<DependenceBits>,
    /// For each node, one single node that has it as an operand, or zero. A search for an equal node looks here first,
    /// and mostly ends here, which avoids the cache misses of `table`. The first list is by the index of a single node, and
    /// the second by the id of an array's entry. Each ends at the last node that has such a use.
    first_uses: [Vec<Id>; 2],
    /// The id of each leaf by kind and index, or zero.
    leaves: [Vec<Id>; Leaf::ALL.len()],
    /// The single nodes that are in neither `first_uses` nor `leaves`.
    table: HashTable<Id>,
    /// The hash and the index of each array.
    array_table: HashTable<(u64, usize)>,
}

impl Default for Tape {
    fn default() -> Self {
        Self {
            graph: Graph::of_singles(vec![Node::constant(0.0), Node::constant(1.0)]),
            functions: Vec::new(),
            dependences: vec![0; 2],
            first_uses: Default::default(),
            leaves: Default::default(),
            table: HashTable::new(),
            array_table: HashTable::new(),
        }
    }
}

impl Deref for Tape {
    type Target = Graph;

    fn deref(&self) -> &Graph {
        &self.graph
    }
}

fn mix(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word) * 0x9E37_79B9_7F4A_7C15;
    (product >> 64) as u64 ^ product as u64
}

fn hash(node: Node, graph: &Graph) -> u64 {
    let pair = |tag: u64, a: u32, b: u32| mix(mix(1, tag), u64::from(a) << 32 | u64::from(b));
    match node {
        Node::Constant(high, low) => pair(2, high, low),
        Node::Leaf(leaf, index) => pair(3, leaf as u32, index),
        Node::Unary(operation, a) => pair(4, operation as u32, a),
        Node::Binary(operation, a, b) => pair(5 + operation as u64, a, b),
        Node::Sum(start, len) => {
            let (weights, operands) = graph.row(start, len);
            // No term's product waits for that of the one before.
            let of_term = |(weight, id): (&f64, &Id)| mix(weight.to_bits(), (*id).into());
            mix(
                7,
                weights
                    .iter()
                    .zip(operands)
                    .map(of_term)
                    .fold(0, |state: u64, term| state.rotate_left(5) ^ term),
            )
        }
    }
}

/// Arrays of constants differ anywhere. Others nearly always differ at their ends.
fn hash_of_array(formula: &ArrayFormula, graph: &Graph) -> u64 {
    let ends = [0, formula.len() - 1];
    match formula {
        ArrayFormula::Constants(values) => {
            let weighted =
                (0u64..).zip(values.iter()).map(|(k, value)| (value.to_bits() >> 8).wrapping_mul(2 * k + 1));
            mix(1, weighted.fold(0, u64::wrapping_add))
        }
        ArrayFormula::Sums(terms) => {
            let at_ends = terms.iter().flat_map(|terms| ends.map(|k| terms.get(k)));
            at_ends.fold(7, |state, (weight, id)| mix(mix(state, weight.to_bits()), id.into()))
        }
        _ => ends.into_iter().fold(1, |state, k| mix(state, hash(formula.node(k), graph))),
    }
}

impl Tape {
    /// Fails if `count` is above [`MAX_NODES`], or that many `T` would not fit in memory. Allocates nothing.
    pub fn require_capacity<T>(count: usize) -> Result<()> {
        if count <= MAX_NODES { memory::require::<T>(count) } else { Err(TooLarge::of::<T>(count)) }
    }

    /// A copy, if it fits in memory.
    pub fn try_clone(&self) -> Result<Self> {
        let bytes = 2 * (self.graph.bytes() + size_of::<(Id, DependenceBits)>() * self.node_count());
        memory::require::<u8>(bytes).map(|()| self.clone())
    }

    pub fn dependence(&self, id: Id) -> Dependence {
        self.dependences[id as usize].into()
    }

    /// That of all these nodes together.
    pub fn joint_dependence(&self, ids: &[Id]) -> Dependence {
        ids.iter().fold(0, |bits, &id| bits | self.dependences[id as usize]).into()
    }

    #[inline(always)]
    pub fn constant_at(&self, id: Id) -> Option<f64> {
        match id {
            _ if self.dependences[id as usize] & LEAVES != 0 => None,
            ZERO | ONE => Some(id.into()),
            _ => self.node(id).as_constant(),
        }
    }

    /// Whether two nodes are the same one, or equal constants, which may be stored in different arrays.
    pub fn are_equal(&self, a: Id, b: Id) -> bool {
        a == b || self.constant_at(a).is_some_and(|value| self.constant_at(b) == Some(value))
    }

    /// The operands under which a node may be listed in `first_uses`. It is listed under the first that is free.
    #[inline]
    fn keys(&self, node: Node) -> Option<[Id; 2]> {
        match node {
            Node::Constant(..) | Node::Leaf(..) => None,
            Node::Unary(_, a) => Some([a, a]),
            Node::Binary(_, a, b) => Some([a.max(b), a.min(b)]),
            Node::Sum(_, len) if len as usize >= SHORTEST_ARRAY => None,
            Node::Sum(start, len) => {
                let operands = self.row(start, len).1;
                Some([operands.iter().copied().max()?, operands[0]])
            }
        }
    }

    fn leaf_entry(&mut self, kind: Leaf, index: u32) -> Result<&mut Id> {
        let (own, index) = (&mut self.leaves[kind as usize], index as usize);
        if own.len() <= index {
            reserve(own, index + 1 - own.len(), MAX_NODES)?;
            own.resize(index + 1, ZERO);
        }
        Ok(&mut own[index])
    }

    /// The id of an equal single node, if there is one. Otherwise this node is registered as the next one.
    #[inline]
    fn find_or_register(&mut self, node: Node) -> Result<Option<Id>> {
        let new = self.node_count() as Id;
        if let Node::Leaf(kind, index) = node {
            let entry = self.leaf_entry(kind, index)?;
            let old = *entry;
            *entry = if old == ZERO { new } else { old };
            return Ok((old != ZERO).then_some(old));
        }
        let keys = self.keys(node);
        let Self { graph, first_uses, table, .. } = self;
        let is_same = |id: &Id| match (graph.node(*id), node) {
            (Node::Sum(start, len), Node::Sum(other, other_len)) => {
                graph.row(start, len) == graph.row(other, other_len)
            }
            (old, new) => old == new,
        };
        for key in keys.into_iter().flatten() {
            let (first_uses, key) = match graph.single_index(key) {
                Some(index) => (&mut first_uses[0], index),
                None => (&mut first_uses[1], key as usize),
            };
            if first_uses.len() <= key {
                reserve(first_uses, key + 1 - first_uses.len(), MAX_NODES)?;
                first_uses.resize(key + 1, ZERO);
            }
            match &mut first_uses[key] {
                free @ &mut ZERO => {
                    *free = new;
                    return Ok(None);
                }
                first if is_same(first) => return Ok(Some(*first)),
                _ => {}
            }
        }
        let own = hash(node, graph);
        if let Some(&id) = table.find(own, is_same) {
            return Ok(Some(id));
        }
        let hash_of = |id: &Id| hash(graph.node(*id), graph);
        table.try_reserve(1, hash_of).map_err(|_| TooLarge::of::<Id>(2 * table.capacity()))?;
        table.insert_unique(own, new, hash_of);
        Ok(None)
    }

    /// Makes sure that one more single node fits, so that none is registered without being stored.
    #[inline]
    fn reserve_single(&mut self) -> Result<()> {
        reserve(&mut self.dependences, 1, MAX_NODES)?;
        self.graph.reserve_singles(1)
    }

    #[inline]
    fn push_single(&mut self, node: Node) -> Id {
        let of = |id: Id| self.dependences[id as usize];
        let (a, b) = match node {
            Node::Constant(..) | Node::Leaf(..) => (0, 0),
            Node::Unary(_, a) => (of(a), 0),
            Node::Binary(_, a, b) => (of(a), of(b)),
            Node::Sum(start, len) => (self.row(start, len).1.iter().fold(0, |bits, &id| bits | of(id)), 0),
        };
        self.dependences.push(bits_of(node, a, b));
        self.graph.push_singles(&[node]);
        self.node_count() as Id - 1
    }

    /// The terms of a sum must be the last that are stored.
    #[inline]
    pub(crate) fn intern(&mut self, node: Node) -> Result<Id> {
        self.reserve_single()?;
        let Some(id) = self.find_or_register(node)? else { return Ok(self.push_single(node)) };
        if let Node::Sum(start, _) = node {
            self.graph.truncate_terms(start as usize);
        }
        Ok(id)
    }

    /// All entries of each operand must have the same dependence.
    fn intern_array(&mut self, formula: ArrayFormula) -> Result<IdList> {
        let own = hash_of_array(&formula, self);
        match self.array_table.find(own, |&(hash, at)| hash == own && self.arrays[at].formula == formula) {
            Some(&(_, at)) => Ok(IdList::consecutive(self.arrays[at].span())),
            None => self.push_array(formula),
        }
    }

    fn push_array(&mut self, formula: ArrayFormula) -> Result<IdList> {
        let end = self.node_count() + formula.len();
        reserve(&mut self.dependences, formula.len(), MAX_NODES)?;
        let mut of_operands = formula.operands().map(|ids| self.dependences[ids.get(0) as usize]);
        let first = of_operands.next().unwrap_or(0);
        let bits = bits_of(formula.node(0), first, of_operands.fold(0, |all, bits| all | bits));
        if let ArrayFormula::Leaves(kind, indices) = &formula {
            self.leaf_entry(*kind, indices.bounds()[1])?;
        }
        let hash = hash_of_array(&formula, self);
        let ids = self.graph.push_array(formula)?;
        let index = self.arrays.len() - 1;
        if let ArrayFormula::Leaves(kind, indices) = &self.graph.arrays[index].formula {
            indices.for_each(|k, i| self.leaves[*kind as usize][i as usize] = ids.get(0) + k as Id);
        }
        self.array_table.insert_unique(hash, (hash, index), |entry| entry.0);
        self.dependences.resize(end, bits);
        Ok(ids)
    }

    pub fn constant(&mut self, value: f64) -> Result<Id> {
        match value {
            0.0 => Ok(ZERO),
            1.0 => Ok(ONE),
            _ => self.intern(Node::constant(value)),
        }
    }

    pub fn leaf(&mut self, kind: Leaf, index: usize) -> Result<Id> {
        self.intern(Node::Leaf(kind, index.try_into().map_err(|_| TooLarge::of::<Node>(index))?))
    }
}
