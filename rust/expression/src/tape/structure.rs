//! What expressions are made of.

use std::collections::BTreeMap;

use equipoise_linalg::memory::{Result, filled};

use super::simplify::sum_or_zero;
use crate::{Binary, Id, Node, ONE, Tape, Term, Unary};

impl Tape {
    /// Expressions that are negative where a root is undefined but its derivative is not. For example, log(a) gives a,
    /// since 1/a has a value for a < 0.
    pub fn domains(&mut self, roots: &[Id]) -> Result<Vec<Id>> {
        use Unary::*;
        let mut domains = Vec::new();
        let has_domain = |node| {
            matches!(node, Node::Unary(Log | Log1p | Acosh | Atanh, _) | Node::Binary(Binary::TimesLog, ..))
        };
        for id in self.reachable_where(roots, has_domain)? {
            match self.node(id) {
                Node::Unary(Log | Acosh, a) | Node::Binary(Binary::TimesLog, _, a) => domains.push(a),
                Node::Unary(Log1p, a) => domains.push(self.binary(Binary::Add, ONE, a)?),
                Node::Unary(Atanh, a) => {
                    domains.push(self.binary(Binary::Add, ONE, a)?);
                    domains.push(self.binary(Binary::Subtract, ONE, a)?);
                }
                _ => {}
            }
        }
        Ok(domains)
    }

    /// Expressions that must be positive for the roots and their derivatives to be defined, the innermost first.
    pub fn interiors(&mut self, roots: &[Id]) -> Result<Vec<Id>> {
        use Unary::*;
        let mut interiors = Vec::new();
        for id in self.reachable(roots)? {
            match self.node(id) {
                Node::Unary(Log | Sqrt, a) | Node::Binary(Binary::TimesLog, _, a) => interiors.push(a),
                Node::Binary(Binary::Power, a, b) if self.constant_at(b).is_none_or(|b| b.fract() != 0.0) => {
                    interiors.push(a)
                }
                Node::Unary(Log1p, a) => interiors.push(self.binary(Binary::Add, ONE, a)?),
                Node::Unary(Acosh, a) => interiors.push(self.binary(Binary::Subtract, a, ONE)?),
                Node::Unary(Asin | Acos | Atanh, a) => {
                    interiors.push(self.binary(Binary::Add, ONE, a)?);
                    interiors.push(self.binary(Binary::Subtract, ONE, a)?);
                }
                _ => {}
            }
        }
        Ok(interiors)
    }

    /// Visits the terms of a sum, a difference or a constant multiple. False for any other node.
    pub(super) fn for_linear_terms(&self, id: Id, mut add: impl FnMut(f64, Id)) -> bool {
        match self.node(id) {
            Node::Sum(..) => self.terms(id).for_each(|(factor, id)| add(factor, id)),
            Node::Unary(Unary::Negative, a) => add(-1.0, a),
            Node::Binary(operation, a, b) => match (operation, self.constant_at(a), self.constant_at(b)) {
                (Binary::Add | Binary::Subtract, ..) => {
                    add(1.0, a);
                    add(if operation == Binary::Add { 1.0 } else { -1.0 }, b);
                }
                (Binary::Multiply, Some(factor), _) => add(factor, b),
                (Binary::Multiply, _, Some(factor)) => add(factor, a),
                (Binary::Divide, _, Some(divisor)) => add(1.0 / divisor, a),
                _ => return false,
            },
            _ => return false,
        }
        true
    }

    /// Writes a root as Σ weight · node, where no node is a sum, a difference or a constant multiple.
    pub fn summands(&self, root: Id) -> impl Iterator<Item = Term> {
        let mut pending = BTreeMap::from([(root, 1.0)]);
        std::iter::from_fn(move || {
            loop {
                let (id, weight) = pending.pop_last()?;
                if !self.for_linear_terms(id, |factor, id| *pending.entry(id).or_default() += weight * factor)
                {
                    return Some((weight, id));
                }
            }
        })
    }

    /// The same for some terms, in ascending order and with all constants as one multiple of [`ONE`]. A long sum stays a
    /// summand. `None` if that takes many steps.
    pub(super) fn few_summands(&self, terms: &[Term]) -> Option<Vec<Term>> {
        const FEW: usize = 24;
        let mut pending = terms.to_vec();
        let mut found = BTreeMap::<Id, Vec<f64>>::new();
        for _ in 0..FEW {
            let Some((weight, id)) = pending.pop() else {
                let merged = found.into_iter().map(|(id, weights)| (sum_or_zero(weights), id));
                return Some(merged.filter(|term| term.0 != 0.0).collect());
            };
            let is_long = matches!(self.node(id), Node::Sum(_, len) if len as usize > FEW / 3);
            if let Some(constant) = self.constant_at(id) {
                found.entry(ONE).or_default().push(weight * constant);
            } else if is_long || !self.for_linear_terms(id, |factor, id| pending.push((weight * factor, id)))
            {
                found.entry(id).or_default().push(weight);
            }
        }
        None
    }

    /// For each root, whether a constant or a weight in it is NaN.
    pub fn have_nan(&self, roots: &[Id]) -> Result<Vec<bool>> {
        let mut has_nan = filled(self.node_count(), false)?;
        for id in self.reachable(roots)? {
            let mut own = match self.node(id) {
                Node::Sum(..) => self.terms(id).any(|term| term.0.is_nan()),
                node => node.as_constant().is_some_and(f64::is_nan),
            };
            self.for_operands(id, |operand| own |= has_nan[operand as usize]);
            has_nan[id as usize] = own;
        }
        Ok(roots.iter().map(|&root| has_nan[root as usize]).collect())
    }
}
