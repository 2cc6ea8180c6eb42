//! Records operations on whole arrays. Each entry gets the result that it would get alone. Those that are left to record
//! are grouped by their operation and their operands' dependence, and each group that is long enough becomes one array.

use std::sync::Arc;

use equipoise_linalg::memory::Result;

use super::Tape;
use super::dependence::{DependenceBits, LEAVES};
use super::simplify::Simplified;
use crate::array::repeats::has_many_repeats;
use crate::array::{ArrayFormula, IdList, SHORTEST_ARRAY, TermArray, TermWeights};
use crate::{Binary, Id, Leaf, Node, Unary, ZERO};

/// What the entries of one array have in common: a node without its operands, and the dependence of those.
pub(super) type EntryKind = (Node, [DependenceBits; 2]);

struct EntryGroup {
    kind: EntryKind,
    positions: Vec<u32>,
    operands: [Vec<Id>; 2],
}

/// A unary or a binary operation on arrays. The first node says which.
pub(super) fn elementwise(like: Node, [a, b]: [Vec<Id>; 2]) -> ArrayFormula {
    match like {
        Node::Binary(operation, ..) => ArrayFormula::Binary(operation, [a.into(), b.into()]),
        Node::Unary(operation, _) => ArrayFormula::Unary(operation, a.into()),
        _ => ArrayFormula::Constants(Arc::default()),
    }
}

impl Tape {
    pub fn constants(&mut self, values: &[f64]) -> Result<IdList> {
        // Zero and one have fixed ids, and a number that is not finite has a dependence of its own.
        let is_ordinary = |value: f64| value != 0.0 && value != 1.0 && value.is_finite();
        if let [first, ..] = *values
            && values.iter().all(|value| *value == first)
        {
            return Ok(IdList::repeated(self.constant(first)?, values.len()));
        }
        let ordinary: Vec<f64> = values.iter().copied().filter(|value| is_ordinary(*value)).collect();
        // Equal single constants are one node, and so are the operations on them.
        if ordinary.len() < SHORTEST_ARRAY || has_many_repeats(ordinary.len(), |k| ordinary[k].to_bits()) {
            return values.iter().map(|&value| self.constant(value)).collect();
        }
        let stored = self.intern_array(ArrayFormula::Constants(Arc::new(ordinary)))?;
        if stored.len() == values.len() {
            return Ok(stored);
        }
        let mut next = stored.get(0)..;
        let id = |&value: &f64| {
            if is_ordinary(value) { Ok(next.next().unwrap_or(ZERO)) } else { self.constant(value) }
        };
        values.iter().map(id).collect()
    }

    /// The values of these nodes, if all are constants.
    pub(crate) fn constants_at(&self, ids: &IdList) -> Option<TermWeights> {
        match ids.as_repeated() {
            Some(only) => self.constant_at(only).map(TermWeights::Same),
            None => (0..ids.len())
                .map(|k| self.constant_at(ids.get(k)))
                .collect::<Option<Vec<f64>>>()
                .map(Into::into),
        }
    }

    pub fn leaves_of(&mut self, kind: Leaf, indices: &IdList) -> Result<IdList> {
        let known = self.leaves[kind as usize].len() as Id;
        if indices.len() >= SHORTEST_ARRAY && indices.moved(known, 0).is_whole(indices.len()) {
            return self.push_array(ArrayFormula::Leaves(kind, indices.clone()));
        }
        indices.to_vec().into_iter().map(|index| self.leaf(kind, index as usize)).collect()
    }

    pub fn unaries(&mut self, operation: Unary, a: &IdList) -> Result<IdList> {
        self.record_array(ArrayFormula::Unary(operation, a.clone()))
    }

    /// Both lists have the same length.
    pub fn binaries(&mut self, operation: Binary, a: &IdList, b: &IdList) -> Result<IdList> {
        self.record_array(ArrayFormula::Binary(operation, [a.clone(), b.clone()]))
    }

    /// Any operation, sums included.
    pub(super) fn record_array(&mut self, formula: ArrayFormula) -> Result<IdList> {
        let len = formula.len();
        match formula {
            ArrayFormula::Sums(terms) => self.sums(terms, len),
            _ if len > 0 && formula.operands().all(|ids| ids.as_repeated().is_some()) => {
                Ok(IdList::repeated(self.record(formula.node(0))?, len))
            }
            _ if len < SHORTEST_ARRAY => self.record_singly(&formula),
            _ if formula.has_many_repeats() => {
                let [firsts, kinds] = formula.distinct_entries();
                Ok(self.record_array(formula.select(&firsts))?.select(&kinds))
            }
            _ if self.stays_as_it_is(&formula) => self.intern_elementwise(formula),
            _ => self.record_in_groups(&formula),
        }
    }

    fn record_singly(&mut self, formula: &ArrayFormula) -> Result<IdList> {
        (0..formula.len()).map(|k| self.record(formula.node(k))).collect()
    }

    fn intern_elementwise(&mut self, mut formula: ArrayFormula) -> Result<IdList> {
        if let ArrayFormula::Binary(operation, [a, b]) = &mut formula
            && operation.is_commutative()
            && a.get(0) > b.get(0)
        {
            std::mem::swap(a, b);
        }
        self.intern_array(formula)
    }

    fn common_dependence(&self, ids: &IdList) -> Option<DependenceBits> {
        let first = self.dependences[ids.get(0) as usize];
        let mut is_common = true;
        if ids.as_repeated().is_none() && self.common_array(ids).is_none() {
            ids.for_each(|_, id| is_common &= self.dependences[id as usize] == first);
        }
        is_common.then_some(first)
    }

    /// Whether the entries form one group, and no rule simplifies any.
    fn stays_as_it_is(&self, formula: &ArrayFormula) -> bool {
        let has_no_constants = |ids| self.common_dependence(ids).is_some_and(|bits| bits & LEAVES != 0);
        formula.operands().all(has_no_constants)
            && match formula {
                ArrayFormula::Unary(operation, _) => !operation.looks_into_its_operand(),
                ArrayFormula::Binary(Binary::Multiply, [a, b]) if self.may_smooth(a.get(0), b.get(0)) => {
                    false
                }
                ArrayFormula::Binary(_, [a, b]) => {
                    let ([a_least, a_largest], [b_least, b_largest]) = (a.bounds(), b.bounds());
                    a_largest < b_least || b_largest < a_least || (0..a.len()).all(|k| a.get(k) != b.get(k))
                }
                _ => false,
            }
    }

    /// For a unary or a binary operation.
    #[inline(always)]
    pub(super) fn kind_of(&self, node: Node) -> EntryKind {
        let without_operands = match node {
            Node::Unary(operation, _) => Node::Unary(operation, ZERO),
            Node::Binary(operation, ..) => Node::Binary(operation, ZERO, ZERO),
            _ => node,
        };
        (without_operands, node.operands().map(|id| self.dependences[id as usize]))
    }

    fn record_in_groups(&mut self, formula: &ArrayFormula) -> Result<IdList> {
        let len = formula.len();
        Self::require_capacity::<[Id; 8]>(len)?;
        let sides: Vec<Vec<Id>> = formula.operands().map(IdList::to_vec).collect();
        let like = formula.node(0);
        let mut ids = vec![ZERO; len];
        let mut groups = Vec::<EntryGroup>::new();
        // The group of the entry before.
        let mut at = 0;
        for (k, (&a, &b)) in sides[0].iter().zip(&sides[sides.len() - 1]).enumerate() {
            let node = match self.simplified(like.with_operands([a, b]))? {
                Simplified::New(node) => node,
                Simplified::Known(id) => {
                    ids[k] = id;
                    continue;
                }
            };
            let kind = self.kind_of(node);
            if groups.get(at).is_none_or(|group| group.kind != kind) {
                at = groups.iter().position(|group| group.kind == kind).unwrap_or(groups.len());
            }
            if at == groups.len() {
                let list = || Vec::with_capacity(if at == 0 { len - k } else { 0 });
                groups.push(EntryGroup { kind, positions: list(), operands: [list(), list()] });
            }
            let EntryGroup { positions, operands: [first, second], .. } = &mut groups[at];
            positions.push(k as u32);
            first.push(node.operands()[0]);
            second.push(node.operands()[1]);
        }
        for EntryGroup { kind, positions, operands } in groups {
            let formula = elementwise(kind.0, operands);
            let recorded = match positions.len() < SHORTEST_ARRAY {
                true => self.record_singly(&formula)?,
                false => self.intern_elementwise(formula)?,
            };
            if positions.len() == len {
                return Ok(recorded);
            }
            recorded.for_each(|at, id| ids[positions[at] as usize] = id);
        }
        Ok(ids.into())
    }

    /// `len` sums, of which each has one term in each of these arrays.
    pub fn sums(&mut self, mut terms: Vec<TermArray>, len: usize) -> Result<IdList> {
        terms.retain(|TermArray { weights, ids }| {
            ids.as_repeated() != Some(ZERO) && !weights.all(|weight| weight == 0.0)
        });
        match &terms[..] {
            [TermArray { weights: TermWeights::Same(1.0), ids }] => Ok(ids.clone()),
            _ if self.are_summed_across(&terms) => self.intern_array(ArrayFormula::Sums(terms)),
            _ => (0..len).map(|k| self.sum(terms.iter().map(|terms| terms.get(k)))).collect(),
        }
    }

    /// Whether these sums are one array, whose loops run across them. Long sums of consecutive nodes are faster one by one.
    pub(super) fn are_summed_across(&self, terms: &[TermArray]) -> bool {
        let Some(len) = terms.first().map(|first| first.ids.len()).filter(|len| *len >= SHORTEST_ARRAY)
        else {
            return false;
        };
        if terms.len() >= len && terms.windows(2).all(|pair| pair[0].ids.get(0) + 1 == pair[1].ids.get(0)) {
            return false;
        }
        let bits_of = |TermArray { weights, ids }: &TermArray| {
            self.common_dependence(ids).filter(|_| weights.all(|weight| weight != 0.0 && weight.is_finite()))
        };
        terms
            .iter()
            .try_fold(0, |all, terms| Some(all | bits_of(terms)?))
            .is_some_and(|bits| bits & LEAVES != 0)
    }

    /// [`Self::total`] for `len` sums, of which each has one node in each of these lists.
    pub fn totals(&mut self, lists: Vec<IdList>, len: usize) -> Result<IdList> {
        let has_no_factors = |ids: &IdList| {
            let is_product = |array: usize| {
                matches!(self.arrays[array].formula, ArrayFormula::Binary(Binary::Multiply, _))
            };
            self.common_array(ids).is_some_and(|array| !is_product(array))
        };
        let factored = |ids: IdList| match has_no_factors(&ids) {
            true => TermArray::of(1.0, ids),
            false => ids.to_vec().into_iter().map(|id| self.factored(id)).collect(),
        };
        let terms = lists.into_iter().map(factored).collect();
        self.sums(terms, len)
    }
}
