//! One record for a whole range of nodes that have the same operation, as a NumPy operation gives them.
//!
//! Each entry is an ordinary node with an id of its own, which [`ArrayFormula::node`] works out on demand. So any pass may
//! read an array entry by entry, and those that matter for speed take it whole. No entry depends on another, and all
//! entries of one operand depend on the same kinds of leaves in the same way.

mod ids;
pub(crate) mod repeats;

use std::sync::Arc;

pub use self::ids::IdList;
use crate::{Binary, Leaf, Node, Term, Unary};

/// Fewer nodes are stored one by one.
pub const SHORTEST_ARRAY: usize = 64;

#[derive(Clone, PartialEq)]
pub(crate) enum ArrayFormula {
    Constants(Arc<Vec<f64>>),
    /// With the leaves' indices.
    Leaves(Leaf, IdList),
    Unary(Unary, IdList),
    Binary(Binary, [IdList; 2]),
    /// Entry k is the sum of the k-th terms of these. Their weights are finite, and none is zero.
    Sums(Vec<TermArray>),
}

/// A term for each entry of an array.
#[derive(Clone, PartialEq)]
pub struct TermArray {
    pub weights: TermWeights,
    pub ids: IdList,
}

#[derive(Clone, PartialEq)]
pub enum TermWeights {
    Same(f64),
    Each(Arc<Vec<f64>>),
}

impl From<Vec<f64>> for TermWeights {
    fn from(weights: Vec<f64>) -> Self {
        match weights[..] {
            [first, ..] if weights.iter().all(|weight| *weight == first) => Self::Same(first),
            _ => Self::Each(Arc::new(weights)),
        }
    }
}

fn select_numbers(numbers: &Arc<Vec<f64>>, positions: &IdList) -> Arc<Vec<f64>> {
    if positions.is_whole(numbers.len()) {
        return numbers.clone();
    }
    let mut selected = vec![0.0; positions.len()];
    positions.gather(0, numbers, &mut selected, |out, number| *out = number);
    Arc::new(selected)
}

impl TermWeights {
    #[inline]
    pub(crate) fn get(&self, k: usize) -> f64 {
        match self {
            Self::Same(weight) => *weight,
            Self::Each(weights) => weights[k],
        }
    }

    pub(crate) fn all(&self, holds: impl Fn(f64) -> bool) -> bool {
        match self {
            Self::Same(weight) => holds(*weight),
            Self::Each(weights) => weights.iter().fold(true, |all, weight| all & holds(*weight)),
        }
    }

    pub(crate) fn select(&self, positions: &IdList) -> Self {
        match self {
            Self::Same(_) => self.clone(),
            Self::Each(weights) => Self::Each(select_numbers(weights, positions)),
        }
    }

    pub(crate) fn times(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Same(a), Self::Same(b)) => Self::Same(a * b),
            (Self::Same(1.0), only) | (only, Self::Same(1.0)) => only.clone(),
            (Self::Each(weights), other) | (other, Self::Each(weights)) => Self::Each(Arc::new(
                weights.iter().enumerate().map(|(k, weight)| weight * other.get(k)).collect(),
            )),
        }
    }
}

impl TermArray {
    /// Each of these nodes, with the same weight.
    pub fn of(weight: f64, ids: IdList) -> Self {
        Self { weights: TermWeights::Same(weight), ids }
    }

    #[inline]
    pub(crate) fn get(&self, k: usize) -> Term {
        (self.weights.get(k), self.ids.get(k))
    }

    pub(crate) fn select(&self, positions: &IdList) -> Self {
        Self { weights: self.weights.select(positions), ids: self.ids.select(positions) }
    }
}

impl FromIterator<Term> for TermArray {
    fn from_iter<I: IntoIterator<Item = Term>>(terms: I) -> Self {
        let (weights, ids): (Vec<_>, Vec<_>) = terms.into_iter().unzip();
        Self { weights: weights.into(), ids: ids.into() }
    }
}

impl ArrayFormula {
    pub fn len(&self) -> usize {
        match self {
            Self::Constants(values) => values.len(),
            Self::Leaves(_, ids) | Self::Unary(_, ids) | Self::Binary(_, [ids, _]) => ids.len(),
            Self::Sums(terms) => terms[0].ids.len(),
        }
    }

    /// Entry k. The terms of a sum are not stored in a row, so its start means nothing.
    #[inline]
    pub fn node(&self, k: usize) -> Node {
        match self {
            Self::Constants(values) => Node::constant(values[k]),
            Self::Leaves(kind, indices) => Node::Leaf(*kind, indices.get(k)),
            Self::Unary(operation, a) => Node::Unary(*operation, a.get(k)),
            Self::Binary(operation, [a, b]) => Node::Binary(*operation, a.get(k), b.get(k)),
            Self::Sums(terms) => Node::Sum(u32::MAX, terms.len() as u32),
        }
    }

    /// One list for each *side*: the first operand and the second, or each term of the sums.
    pub fn operands(&self) -> impl Iterator<Item = &IdList> {
        let (own, terms): (&[IdList], &[TermArray]) = match self {
            Self::Constants(_) | Self::Leaves(..) => (&[], &[]),
            Self::Unary(_, a) => (std::slice::from_ref(a), &[]),
            Self::Binary(_, both) => (both, &[]),
            Self::Sums(terms) => (&[], terms),
        };
        own.iter().chain(terms.iter().map(|term| &term.ids))
    }

    /// The entries at these positions.
    pub fn select(&self, positions: &IdList) -> Self {
        match self {
            Self::Constants(values) => Self::Constants(select_numbers(values, positions)),
            Self::Leaves(kind, indices) => Self::Leaves(*kind, indices.select(positions)),
            Self::Sums(terms) => Self::Sums(terms.iter().map(|term| term.select(positions)).collect()),
            _ => self.with_operands(|ids| ids.select(positions)),
        }
    }

    /// The same for one side, so that sums lose their other terms. Also returns the side's new number.
    pub fn select_side(&self, side: usize, positions: &IdList) -> (Self, usize) {
        match self {
            Self::Sums(terms) => (Self::Sums(vec![terms[side].select(positions)]), 0),
            _ => (self.select(positions), side),
        }
    }

    pub fn with_operands(&self, mut image: impl FnMut(&IdList) -> IdList) -> Self {
        match self {
            Self::Constants(_) | Self::Leaves(..) => self.clone(),
            Self::Unary(operation, a) => Self::Unary(*operation, image(a)),
            Self::Binary(operation, both) => Self::Binary(*operation, both.each_ref().map(image)),
            Self::Sums(terms) => {
                let moved =
                    |term: &TermArray| TermArray { weights: term.weights.clone(), ids: image(&term.ids) };
                Self::Sums(terms.iter().map(moved).collect())
            }
        }
    }
}
