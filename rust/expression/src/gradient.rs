//! Gradients as new expressions, by one reverse sweep. Second derivatives are Jacobians of these.

use crate::tape::{Result, filled};
use crate::{Binary, Id, Node, ONE, Tape, Term, Unary, ZERO};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum KinkShape {
    /// The largest of the pieces.
    Maximum,
    /// The Euclidean norm of the pieces, which for one piece is its absolute value.
    Norm,
    /// Their p-norm, for a finite p above one.
    PowerNorm(f64),
}

/// A convex kink that a gradient passes through.
pub struct Kink {
    pub shape: KinkShape,
    pub pieces: Vec<Id>,
    /// The slope of the whole expression in the kink's value.
    pub weight: Id,
}

/// The kink's slope in each of its pieces, or `None` for the slopes of the piece that is active.
pub type Slopes = Option<Vec<Id>>;

impl Tape {
    /// The gradient of Σ weight · root in the given leaves. `at_kink` may choose the slopes of each kink.
    pub fn gradient(
        &mut self,
        roots: &[Term],
        leaves: &[Id],
        at_kink: &mut dyn FnMut(&mut Self, Kink) -> Result<Slopes>,
    ) -> Result<Vec<Id>> {
        let order = self.reachable(&roots.iter().map(|root| root.1).collect::<Vec<_>>())?;
        let place = |id: Id| order.binary_search(&id).ok();
        let mut is_active = filled(order.len(), false)?;
        leaves.iter().filter_map(|&leaf| place(leaf)).for_each(|at| is_active[at] = true);
        for (at, &id) in order.iter().enumerate() {
            self.for_operands(id, |operand| {
                is_active[at] = is_active[at] || place(operand).is_some_and(|at| is_active[at])
            });
        }
        let active = |id: Id| place(id).filter(|&at| is_active[at]);
        let mut inflows: Vec<Vec<Term>> = filled(order.len(), Vec::new())?;
        let mut adjoints = filled(order.len(), ZERO)?;
        roots
            .iter()
            .for_each(|&(weight, root)| active(root).iter().for_each(|&at| inflows[at].push((weight, ONE))));
        for at in (0..order.len()).rev().filter(|&at| is_active[at]) {
            let id = order[at];
            let adjoint = self.sum(std::mem::take(&mut inflows[at]))?;
            adjoints[at] = adjoint;
            if adjoint == ZERO {
                continue;
            }
            if let Node::Sum(start, len) = self.node(id) {
                for &(weight, operand) in self.terms_of(start, len) {
                    active(operand).iter().for_each(|&at| inflows[at].push((weight, adjoint)));
                }
                continue;
            }
            let mut edges = Vec::new();
            if let Some((shape, pieces)) = self.kink_at(id) {
                let ids = pieces.iter().map(|&piece| self.sum([piece])).collect::<Result<_>>()?;
                let slopes = at_kink(self, Kink { shape, pieces: ids, weight: adjoint })?;
                edges.extend(slopes.into_iter().flatten().zip(pieces));
            }
            if edges.is_empty() {
                let mut operands = Vec::new();
                self.for_operands(id, |operand| operands.push(operand));
                for (side, operand) in
                    operands.into_iter().enumerate().filter(|(_, operand)| active(*operand).is_some())
                {
                    edges.push((self.slope(id, side)?, (1.0, operand)));
                }
            }
            for (slope, (sign, operand)) in edges {
                if let Some(at) = active(operand) {
                    inflows[at].push((sign, self.binary(Binary::Multiply, adjoint, slope)?));
                }
            }
        }
        Ok(leaves.iter().map(|&leaf| place(leaf).map_or(ZERO, |at| adjoints[at])).collect())
    }

    /// The signed pieces of a kink. Nested maxima, and absolute values within them, form one kink.
    fn kink_at(&self, id: Id) -> Option<(KinkShape, Vec<Term>)> {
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
            _ => None,
        }
    }

    /// The slope of a node in its first or second operand.
    fn slope(&mut self, v: Id, side: usize) -> Result<Id> {
        use Binary::*;
        use Unary::*;
        let (a, b) = match self.node(v) {
            Node::Unary(_, a) => (a, a),
            Node::Binary(_, a, b) => (a, b),
            _ => return Ok(ZERO),
        };
        let (own, other, sign) = if side == 0 { (a, b, 1.0) } else { (b, a, -1.0) };
        // constant + weight · of²
        let parabola = |tape: &mut Self, constant: f64, weight: f64, of: Id| {
            let square = tape.unary(Square, of)?;
            tape.sum([(constant, ONE), (weight, square)])
        };
        let inverse_root = |tape: &mut Self, constant: f64, weight: f64| {
            let root = parabola(tape, constant, weight, a).and_then(|inner| tape.unary(Sqrt, inner))?;
            tape.binary(Divide, ONE, root)
        };
        let (factor, core) = match self.node(v) {
            Node::Unary(operation, _) => match operation {
                Negative => (-1.0, ONE),
                Square => (2.0, a),
                Sqrt => (0.5, self.binary(Divide, ONE, v)?),
                Norm => (0.5, self.unary(Sign, v).and_then(|is_nonzero| self.binary(Ratio, is_nonzero, v))?),
                Cbrt => (1.0, parabola(self, 0.0, 3.0, v).and_then(|under| self.binary(Divide, ONE, under))?),
                Exp | Expm1 => (1.0, self.unary(Exp, a)?),
                Log => (1.0, self.binary(Divide, ONE, a)?),
                Log1p => (1.0, self.binary(Add, ONE, a).and_then(|under| self.binary(Divide, ONE, under))?),
                Sin => (1.0, self.unary(Cos, a)?),
                Cos => (-1.0, self.unary(Sin, a)?),
                Tan => (1.0, parabola(self, 1.0, 1.0, v)?),
                Asin => (1.0, inverse_root(self, 1.0, -1.0)?),
                Acos => (-1.0, inverse_root(self, 1.0, -1.0)?),
                Atan => (1.0, parabola(self, 1.0, 1.0, a).and_then(|under| self.binary(Divide, ONE, under))?),
                Sinh => (1.0, self.unary(Cosh, a)?),
                Cosh => (1.0, self.unary(Sinh, a)?),
                Tanh => {
                    let inverse = self.unary(Cosh, a).and_then(|cosh| self.binary(Divide, ONE, cosh))?;
                    (1.0, self.unary(Square, inverse)?)
                }
                Asinh => (1.0, inverse_root(self, 1.0, 1.0)?),
                Acosh => (1.0, inverse_root(self, -1.0, 1.0)?),
                Atanh => {
                    (1.0, parabola(self, 1.0, -1.0, a).and_then(|under| self.binary(Divide, ONE, under))?)
                }
                Abs => (1.0, self.unary(Sign, a)?),
                Sign | Step => (0.0, ONE),
                Logistic => {
                    let rest = self.unary(Negative, a).and_then(|minus| self.unary(Logistic, minus))?;
                    (1.0, self.binary(Multiply, v, rest)?)
                }
            },
            Node::Binary(operation, ..) => match (operation, side) {
                (Add, _) => (1.0, ONE),
                (Subtract, _) => (sign, ONE),
                (Multiply, _) => (1.0, other),
                (Divide | Ratio, 0) => (1.0, self.binary(Divide, ONE, b)?),
                (Divide | Ratio, _) => (-1.0, self.binary(operation, v, b)?),
                (Power, 0) => {
                    let power = self.binary(Subtract, b, ONE).and_then(|less| self.binary(Power, a, less))?;
                    (1.0, self.binary(Multiply, b, power)?)
                }
                (Power, _) => (1.0, self.binary(TimesLog, v, a)?),
                (Maximum | LogAddExp, _) => {
                    let lead = self.binary(Subtract, own, other)?;
                    (1.0, self.unary(if operation == Maximum { Step } else { Logistic }, lead)?)
                }
                (Atan2, _) => {
                    let squares = [(1.0, self.unary(Square, a)?), (1.0, self.unary(Square, b)?)];
                    (sign, self.sum(squares).and_then(|under| self.binary(Divide, other, under))?)
                }
                (TimesLog, 0) => (1.0, self.unary(Log, b)?),
                (TimesLog, _) => (1.0, self.binary(Ratio, a, b)?),
            },
            _ => (0.0, ONE),
        };
        self.sum([(factor, core)])
    }
}
