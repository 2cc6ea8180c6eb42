//! Records single operations. Constants are folded, and so are the operations that a constant makes trivial.

use equipoise_linalg::memory::{Result, reserve};

use super::Tape;
use crate::{Binary, Id, MAX_TERMS, Node, ONE, Term, Unary, ZERO};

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

/// What an operation comes down to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Simplified {
    Known(Id),
    /// An operation that is still to be recorded.
    New(Node),
}

impl Tape {
    #[inline]
    pub fn unary(&mut self, operation: Unary, a: Id) -> Result<Id> {
        self.record(Node::Unary(operation, a))
    }

    #[inline]
    pub fn binary(&mut self, operation: Binary, a: Id, b: Id) -> Result<Id> {
        self.record(Node::Binary(operation, a, b))
    }

    /// A unary or a binary operation.
    pub(super) fn record(&mut self, node: Node) -> Result<Id> {
        match self.simplified(node)? {
            Simplified::Known(id) => Ok(id),
            Simplified::New(Node::Binary(operation, a, b)) if operation.is_commutative() => {
                self.intern(Node::Binary(operation, a.min(b), a.max(b)))
            }
            Simplified::New(node) => self.intern(node),
        }
    }

    #[inline(always)]
    pub(super) fn simplified(&mut self, node: Node) -> Result<Simplified> {
        match node {
            Node::Unary(operation, a) => self.simplified_unary(operation, a),
            Node::Binary(Binary::Pack | Binary::Slope, ..) => Ok(Simplified::New(node)),
            Node::Binary(operation, a, b) => match [self.constant_at(a), self.constant_at(b)] {
                [None, None] if a != b && operation == Binary::Multiply && self.may_smooth(a, b) => {
                    Ok(self.smoother_product(a, b)?.map_or(Simplified::New(node), Simplified::Known))
                }
                [None, None] if a != b => Ok(Simplified::New(node)),
                constants => self.simplified_binary(operation, a, b, constants),
            },
            _ => Ok(Simplified::New(node)),
        }
    }

    fn simplified_unary(&mut self, operation: Unary, a: Id) -> Result<Simplified> {
        use Simplified::*;
        let unchanged = New(Node::Unary(operation, a));
        if let Some(value) = self.constant_at(a) {
            return self.constant(operation.value(value)).map(Known);
        }
        if !operation.looks_into_its_operand() {
            return Ok(unchanged);
        }
        Ok(match (operation, self.node(a)) {
            (Unary::Negative, Node::Unary(Unary::Negative, inner)) => Known(inner),
            (Unary::Square, Node::Unary(Unary::Norm, total)) => Known(total),
            (Unary::Square, Node::Unary(Unary::Abs, inner)) => self.simplified_unary(operation, inner)?,
            (Unary::Square, Node::Binary(Binary::Multiply | Binary::Divide, ..)) if self.may_smooth(a, a) => {
                self.smoother_square(a)?.map_or(unchanged, Known)
            }
            (Unary::Sqrt, _) => match self.squared_entries(a)? {
                Some(entries) => Known(self.norm(&entries)?),
                None => unchanged,
            },
            _ => unchanged,
        })
    }

    #[inline(always)]
    fn simplified_binary(
        &mut self,
        operation: Binary,
        a: Id,
        b: Id,
        constants: [Option<f64>; 2],
    ) -> Result<Simplified> {
        use Binary::*;
        use Simplified::*;
        Ok(match (operation, constants[0], constants[1]) {
            (_, Some(a), Some(b)) => Known(self.constant(operation.value(a, b))?),
            (Add, Some(0.0), _) | (Multiply | Gate, Some(1.0), _) => Known(b),
            (Add | Subtract, _, Some(0.0)) | (Multiply | Divide | Power | Gate, _, Some(1.0)) => Known(a),
            (Multiply | Divide | Ratio | TimesLog | Gate, Some(0.0), _) | (Multiply | Gate, _, Some(0.0)) => {
                Known(ZERO)
            }
            (Subtract, Some(0.0), _) | (Multiply, Some(-1.0), _) => {
                self.simplified_unary(Unary::Negative, b)?
            }
            (Multiply, _, Some(-1.0)) => self.simplified_unary(Unary::Negative, a)?,
            (Subtract, ..) if a == b => Known(ZERO),
            (Maximum, ..) if a == b => Known(a),
            (Maximum | LogAddExp, Some(f64::NEG_INFINITY), _) => Known(b),
            (Maximum | LogAddExp, _, Some(f64::NEG_INFINITY)) => Known(a),
            (Multiply, ..) if a == b => self.simplified_unary(Unary::Square, a)?,
            (Power, _, Some(0.0)) => Known(ONE),
            (Power, _, Some(2.0)) => self.simplified_unary(Unary::Square, a)?,
            (Power, _, Some(0.5)) => self.simplified_unary(Unary::Sqrt, a)?,
            (Power, _, Some(-1.0)) => New(Node::Binary(Divide, ONE, a)),
            _ => New(Node::Binary(operation, a, b)),
        })
    }

    /// Σ weight · node
    pub fn sum(&mut self, terms: impl IntoIterator<Item = Term>) -> Result<Id> {
        let start = self.operands.len();
        let mut constant = ConstantSum::default();
        let mut add = |tape: &mut Self, (weight, id): Term| match tape.constant_at(id) {
            _ if weight == 0.0 => Ok(()),
            Some(value) => {
                constant.add(weight * value);
                Ok(())
            }
            None => tape.graph.push_terms(&[(weight, id)]),
        };
        terms
            .into_iter()
            .try_for_each(|term| add(self, term))
            .inspect_err(|_| self.graph.truncate_terms(start))?;
        let constant = constant.value();
        match (&self.weights[start..], &self.operands[start..]) {
            ([], _) => self.constant(constant),
            ([1.0], &[id]) if constant == 0.0 => {
                self.graph.truncate_terms(start);
                Ok(id)
            }
            _ => {
                if constant != 0.0 {
                    self.graph.push_terms(&[(constant, ONE)])?;
                }
                self.intern(Node::Sum(start as u32, (self.operands.len() - start) as u32))
            }
        }
    }

    /// A node as a term, with its constant factor as the weight.
    #[inline]
    pub(super) fn factored(&self, id: Id) -> Term {
        let weight = |id: Id| self.constant_at(id).filter(|weight| weight.is_finite());
        match self.node(id) {
            Node::Binary(Binary::Multiply, a, b) => match (weight(a), weight(b)) {
                (Some(weight), _) => (weight, b),
                (_, Some(weight)) => (weight, a),
                _ => (1.0, id),
            },
            _ => (1.0, id),
        }
    }

    /// The sum of some nodes. Their constant factors become its weights, as in a product with a matrix.
    pub fn total(&mut self, ids: &[Id]) -> Result<Id> {
        let mut terms = Vec::new();
        reserve(&mut terms, ids.len(), MAX_TERMS)?;
        terms.extend(ids.iter().map(|&id| self.factored(id)));
        self.sum(terms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Leaf;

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
        assert_eq!((tape.constant_at(folded), tape.operands.len()), (Some(3.0), 2));
    }
}
