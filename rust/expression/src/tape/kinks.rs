//! Kinks: maxima, norms and choices between two branches. They are recorded in fixed patterns of ordinary nodes, which
//! [`Tape::kink_at`] recognizes when a gradient is taken.
//!
//! A *gate* is a node whose value is 0 or 1.

use equipoise_linalg::memory::Result;

use super::dependence::KINKS;
use crate::{Binary, Id, IdList, Node, ONE, Tape, Term, Unary, ZERO};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum KinkShape {
    /// The largest of the pieces.
    Maximum,
    /// The Euclidean norm of the pieces, which for one piece is its absolute value.
    Norm,
    /// Their p-norm, for a finite p above one.
    PowerNorm(f64),
    /// The first of two pieces where this node is at most zero, and else the second. It need not be convex.
    Choice(Id),
}

/// A kink that a gradient passes through.
pub struct Kink {
    pub node: Id,
    pub shape: KinkShape,
    pub pieces: Vec<Id>,
    /// The kink's adjoint: the derivative of the whole expression in the kink's value.
    pub weight: Id,
}

/// An expression weight · max(pieces) + rest, with a positive weight and no kink in the rest.
pub struct WeightedMaximum {
    pub node: Id,
    pub weight: f64,
    /// In the order of [`Kink::pieces`]. An absolute value |u| has the pieces u and −u.
    pub pieces: Vec<Term>,
    pub rest: Vec<Term>,
}

/// The kink's partial derivative in each piece, or `None` to differentiate it like any other node.
pub type KinkPartials = Option<Vec<Id>>;

impl Tape {
    /// The Euclidean norm.
    pub fn norm(&mut self, entries: &[Id]) -> Result<Id> {
        if let [only] = entries {
            return self.unary(Unary::Abs, *only);
        }
        let squares = entries
            .iter()
            .map(|&id| Ok((1.0, self.unary(Unary::Square, id)?)))
            .collect::<Result<Vec<_>>>()?;
        // The square of an entry that is a norm itself is a sum of squares. Its terms join the others, to form one kink.
        let is_nested = squares.iter().any(|&(_, square)| matches!(self.node(square), Node::Sum(..)));
        let total = self.sum(squares)?;
        if is_nested && let Some(entries) = self.squared_entries(total)? {
            return self.norm(&entries);
        }
        self.unary(Unary::Norm, total)
    }

    /// `first` where `gate` is one, and `second` where it is zero.
    pub fn select(&mut self, gate: Id, first: Id, second: Id) -> Result<Id> {
        let opposite = match self.node(gate) {
            Node::Binary(Binary::Subtract, ONE, opposite) => opposite,
            _ => self.binary(Binary::Subtract, ONE, gate)?,
        };
        let first = self.binary(Binary::Gate, gate, first)?;
        let second = self.binary(Binary::Gate, opposite, second)?;
        self.binary(Binary::Add, first, second)
    }

    /// Like [`Self::select`], for a user's mask. Comparisons joined by "and", "or" and "not" become nested choices, so
    /// that each comparison is a kink.
    pub fn choose(&mut self, gate: Id, first: Id, second: Id) -> Result<Id> {
        /// A mask that is nested more deeply keeps its generalized derivative.
        const NESTING: usize = 8;
        self.choose_nested(gate, first, second, NESTING)
    }

    fn choose_nested(&mut self, gate: Id, first: Id, second: Id, depth: usize) -> Result<Id> {
        let Some(depth) = depth.checked_sub(1).filter(|_| first.max(second) > ONE) else {
            return self.select(gate, first, second);
        };
        match self.node(gate) {
            Node::Binary(Binary::Gate, outer, inner) => {
                let inside = self.choose_nested(inner, first, second, depth)?;
                self.choose_nested(outer, inside, second, depth)
            }
            Node::Binary(Binary::Subtract, ONE, opposite) => {
                self.choose_nested(opposite, second, first, depth)
            }
            // "a or b" is recorded as a + (1 − a) b.
            Node::Binary(Binary::Add, outer, rest) => match self.node(rest) {
                Node::Binary(Binary::Gate, opposite, inner) if self.are_opposite(outer, opposite) => {
                    let outside = self.choose_nested(inner, first, second, depth)?;
                    self.choose_nested(outer, first, outside, depth)
                }
                _ => self.select(gate, first, second),
            },
            Node::Unary(Unary::AtMostZero, test) => match self.gap_per_unit(test, first, second) {
                Some(gap) if gap > 0.0 => self.binary(Binary::Maximum, first, second),
                Some(_) => {
                    let [first, second] =
                        [self.unary(Unary::Negative, first)?, self.unary(Unary::Negative, second)?];
                    self.binary(Binary::Maximum, first, second)
                        .and_then(|larger| self.unary(Unary::Negative, larger))
                }
                None => self.select(gate, first, second),
            },
            _ => self.select(gate, first, second),
        }
    }

    /// The constant c with second − first = c · test, if a few terms show that there is one. A choice by that test is
    /// then the larger or the smaller branch, as `where(u >= 0, u, -u)` is |u|.
    pub(super) fn gap_per_unit(&self, test: Id, first: Id, second: Id) -> Option<f64> {
        if self.joint_dependence(&[first, second]).may_be_undefined {
            return None;
        }
        let test = self.few_summands(&[(1.0, test)])?;
        let gap = self.few_summands(&[(1.0, second), (-1.0, first)])?;
        let ratio = gap.last()?.0 / test.last()?.0;
        let is_multiple = |(gap, test): (&Term, &Term)| {
            gap.1 == test.1 && (gap.0 - ratio * test.0).abs() <= 2.0 * f64::EPSILON * gap.0.abs()
        };
        (ratio.is_normal() && gap.len() == test.len() && gap.iter().zip(&test).all(is_multiple))
            .then_some(ratio)
    }

    fn are_opposite(&self, a: Id, b: Id) -> bool {
        [[a, b], [b, a]].iter().any(|&[a, b]| self.node(a) == Node::Binary(Binary::Subtract, ONE, b))
    }

    /// The nodes √wᵢ · eᵢ, if `total` is built as Σ wᵢ eᵢ² with all wᵢ > 0.
    pub(crate) fn squared_entries(&mut self, total: Id) -> Result<Option<Vec<Id>>> {
        let entry = |(weight, id): Term| match self.node(id) {
            Node::Unary(Unary::Square, entry) if weight > 0.0 && weight < f64::INFINITY => {
                Some((weight.sqrt(), entry))
            }
            _ => None,
        };
        let Some(entries) = self.summands(total).map(entry).collect::<Option<Vec<Term>>>() else {
            return Ok(None);
        };
        entries.into_iter().rev().map(|term| self.sum([term])).collect::<Result<_>>().map(Some)
    }

    /// For entries of one array. Gates count too, since a choice asks whether its own test varies.
    pub(crate) fn has_kinks_among(&self, ids: &IdList) -> bool {
        let may_have_kinks = self.dependences[ids.get(0) as usize] & KINKS != 0;
        matches!(self.node(ids.get(0)), Node::Unary(Unary::AtMostZero, _))
            || may_have_kinks && (0..ids.len()).any(|k| self.kink_at(ids.get(k)).is_some())
    }

    /// The root as one maximum and a rest, if it is built so.
    pub fn as_maximum(&self, root: Id) -> Option<WeightedMaximum> {
        let (mut pending, mut rest, mut kink) = (vec![(1.0_f64, root)], Vec::new(), None);
        while let Some((weight, id)) = pending.pop() {
            if self.dependences[id as usize] & KINKS == 0 || !self.dependence(id).on_variables {
                rest.push((weight, id));
            } else if !self.for_linear_terms(id, |factor, id| pending.push((weight * factor, id)))
                && kink.replace((weight, id)).is_some()
            {
                return None;
            }
        }
        let (weight, node) = kink.filter(|(weight, _)| weight.is_normal() && *weight > 0.0)?;
        let pieces = match self.kink_at(node)? {
            (KinkShape::Maximum, pieces) => pieces,
            (KinkShape::Norm, pieces) if pieces.len() == 1 => vec![pieces[0], (-1.0, pieces[0].1)],
            _ => return None,
        };
        Some(WeightedMaximum { node, weight, pieces, rest })
    }

    /// Whether a node is linear in those of its operands that depend on variables.
    pub fn is_linear_operation(&self, id: Id) -> bool {
        let varies = |id: Id| self.dependence(id).on_variables;
        match self.node(id) {
            Node::Binary(Binary::Multiply, a, b) => !(varies(a) && varies(b)),
            Node::Binary(Binary::Divide, _, b) => !varies(b),
            Node::Binary(operation, ..) => matches!(operation, Binary::Add | Binary::Subtract),
            Node::Unary(operation, _) => operation == Unary::Negative,
            _ => true,
        }
    }

    /// The signed pieces of a kink. Nested maxima, and absolute values within them, form one kink.
    pub fn kink_at(&self, id: Id) -> Option<(KinkShape, Vec<Term>)> {
        match self.node(id) {
            Node::Unary(Unary::Abs, a) => Some((KinkShape::Norm, vec![(1.0, a)])),
            Node::Unary(Unary::Norm, total) => {
                let root = |(weight, square): Term| match self.node(square) {
                    Node::Unary(Unary::Square, entry) if weight == 1.0 => Some((1.0, entry)),
                    _ => None,
                };
                let pieces = match self.node(total) {
                    Node::Sum(..) => self.terms(total).map(root).collect(),
                    _ => root((1.0, total)).map(|piece| vec![piece]),
                };
                pieces.map(|pieces| (KinkShape::Norm, pieces))
            }
            Node::Binary(Binary::Power, total, root) => {
                let root = self.constant_at(root)?;
                let piece = |(weight, power): Term| {
                    let Node::Binary(Binary::Power, base, p) = self.node(power) else { return None };
                    let (Node::Unary(Unary::Abs, entry), p) = (self.node(base), self.constant_at(p)?) else {
                        return None;
                    };
                    (weight == 1.0 && p > 1.0 && 1.0 / p == root).then_some((1.0, entry))
                };
                let Node::Sum(..) = self.node(total) else {
                    return Some((KinkShape::Norm, vec![piece((1.0, total))?]));
                };
                let pieces = self.terms(total).map(piece).collect::<Option<_>>()?;
                Some((KinkShape::PowerNorm(1.0 / root), pieces))
            }
            Node::Binary(Binary::Maximum, ..) => {
                let mut pieces = Vec::new();
                let mut pending = std::collections::BTreeSet::from([id]);
                while let Some(id) = pending.pop_last() {
                    match self.node(id) {
                        Node::Binary(Binary::Maximum, a, b) => pending.extend([a, b]),
                        Node::Unary(Unary::Abs, a) => pieces.extend([(1.0, a), (-1.0, a)]),
                        _ => pieces.push((1.0, id)),
                    }
                }
                Some((KinkShape::Maximum, pieces))
            }
            Node::Binary(Binary::Add, a, b) => self.choice(a, b).or_else(|| self.choice(b, a)),
            Node::Binary(Binary::Gate, gate, _) => match self.node(gate) {
                Node::Binary(Binary::Subtract, ONE, _) => self.choice(ZERO, id),
                _ => self.choice(id, ZERO),
            },
            _ => None,
        }
    }

    /// Recognizes g · a + (1 − g) · b, where the gate g is a test ≤ 0. One of the two terms may be [`ZERO`].
    fn choice(&self, first: Id, second: Id) -> Option<(KinkShape, Vec<Term>)> {
        let gated = |id: Id| match self.node(id) {
            Node::Binary(Binary::Gate, gate, piece) => Some((Some(gate), piece)),
            _ => (id == ZERO).then_some((None, ZERO)),
        };
        let (first_gate, first) = gated(first)?;
        let (second_gate, second) = gated(second)?;
        let gate = match second_gate.map(|second_gate| self.node(second_gate)) {
            Some(Node::Binary(Binary::Subtract, ONE, gate))
                if first_gate.is_none_or(|first_gate| first_gate == gate) =>
            {
                gate
            }
            Some(_) => return None,
            None => first_gate?,
        };
        let Node::Unary(Unary::AtMostZero, test) = self.node(gate) else { return None };
        Some((KinkShape::Choice(test), vec![(1.0, first), (1.0, second)]))
    }
}
