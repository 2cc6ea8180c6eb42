//! The forms in which kinks are recorded, and by which a gradient knows them.

use equipoise_linalg::memory::Result;

use crate::{Binary, Id, Node, ONE, Tape, Term, Unary, ZERO};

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
    pub shape: KinkShape,
    pub pieces: Vec<Id>,
    /// The slope of the whole expression in the kink's value.
    pub weight: Id,
}

/// The kink's slope in each of its pieces, or `None` for the slopes of the piece that is active.
pub type Slopes = Option<Vec<Id>>;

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
        let total = self.sum(squares)?;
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

    /// The same for a user's mask. Comparisons that are combined become nested choices, so that each is a kink.
    pub fn choose(&mut self, gate: Id, first: Id, second: Id) -> Result<Id> {
        /// A mask that is nested more deeply keeps its generalized derivative.
        const NESTING: usize = 8;
        self.choose_within(gate, [first, second], NESTING)
    }

    fn choose_within(&mut self, gate: Id, [first, second]: [Id; 2], depth: usize) -> Result<Id> {
        let Some(depth) = depth.checked_sub(1).filter(|_| first.max(second) > ONE) else {
            return self.select(gate, first, second);
        };
        match self.node(gate) {
            Node::Binary(Binary::Gate, outer, inner) => {
                let inside = self.choose_within(inner, [first, second], depth)?;
                self.choose_within(outer, [inside, second], depth)
            }
            Node::Binary(Binary::Subtract, ONE, opposite) => {
                self.choose_within(opposite, [second, first], depth)
            }
            // "a or b" is recorded as a + (1 − a) b.
            Node::Binary(Binary::Add, outer, rest) => match self.node(rest) {
                Node::Binary(Binary::Gate, opposite, inner) if self.are_opposite(outer, opposite) => {
                    let outside = self.choose_within(inner, [first, second], depth)?;
                    self.choose_within(outer, [first, outside], depth)
                }
                _ => self.select(gate, first, second),
            },
            _ => self.select(gate, first, second),
        }
    }

    fn are_opposite(&self, a: Id, b: Id) -> bool {
        [[a, b], [b, a]].iter().any(|&[a, b]| self.node(a) == Node::Binary(Binary::Subtract, ONE, b))
    }

    /// The entries whose squares add up to `total`, if it is built so, with any positive weights.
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

    /// The signed pieces of a kink. Nested maxima, and absolute values within them, form one kink.
    pub(crate) fn kink_at(&self, id: Id) -> Option<(KinkShape, Vec<Term>)> {
        match self.node(id) {
            Node::Unary(Unary::Abs, a) => Some((KinkShape::Norm, vec![(1.0, a)])),
            Node::Unary(Unary::Norm, total) => {
                let root = |&(weight, square): &Term| match self.node(square) {
                    Node::Unary(Unary::Square, entry) if weight == 1.0 => Some((1.0, entry)),
                    _ => None,
                };
                let pieces = match self.node(total) {
                    Node::Sum(start, len) => self.terms_of(start, len).iter().map(root).collect(),
                    _ => root(&(1.0, total)).map(|piece| vec![piece]),
                };
                pieces.map(|pieces| (KinkShape::Norm, pieces))
            }
            Node::Binary(Binary::Power, total, root) => {
                let (Node::Sum(start, len), root) = (self.node(total), self.constant_at(root)?) else {
                    return None;
                };
                let piece = |&(weight, power): &Term| {
                    let Node::Binary(Binary::Power, base, p) = self.node(power) else { return None };
                    let (Node::Unary(Unary::Abs, entry), p) = (self.node(base), self.constant_at(p)?) else {
                        return None;
                    };
                    (weight == 1.0 && p > 1.0 && 1.0 / p == root).then_some((1.0, entry))
                };
                let pieces = self.terms_of(start, len).iter().map(piece).collect::<Option<_>>()?;
                Some((KinkShape::PowerNorm(1.0 / root), pieces))
            }
            Node::Binary(Binary::Maximum, ..) => {
                let mut pieces = Vec::new();
                let mut waiting = std::collections::BTreeSet::from([id]);
                while let Some(id) = waiting.pop_last() {
                    match self.node(id) {
                        Node::Binary(Binary::Maximum, a, b) => waiting.extend([a, b]),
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

    /// The kink of a sum of two terms that open in turn, of which one may be zero.
    fn choice(&self, first: Id, second: Id) -> Option<(KinkShape, Vec<Term>)> {
        let gated = |id: Id| match self.node(id) {
            Node::Binary(Binary::Gate, gate, piece) => Some((Some(gate), piece)),
            _ => (id == ZERO).then_some((None, ZERO)),
        };
        let (open, first) = gated(first)?;
        let (shut, second) = gated(second)?;
        let gate = match shut.map(|shut| self.node(shut)) {
            Some(Node::Binary(Binary::Subtract, ONE, gate)) if open.is_none_or(|open| open == gate) => gate,
            Some(_) => return None,
            None => open?,
        };
        let Node::Unary(Unary::AtMostZero, test) = self.node(gate) else { return None };
        Some((KinkShape::Choice(test), vec![(1.0, first), (1.0, second)]))
    }
}
