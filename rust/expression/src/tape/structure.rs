//! What expressions are made of, and what they depend on.

use equipoise_linalg::memory::{Result, filled, reserve};
use hashbrown::HashTable;

use crate::{Binary, Graph, Id, Leaf, Node, ONE, Tape, Term, Unary};

/// How a node depends on the leaves. Deviations and prices count as variables.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Dependence {
    pub on_parameters: bool,
    pub on_variables: bool,
    pub on_prices: bool,
    pub is_nonlinear: bool,
    /// Whether its partial derivatives in the variables depend on the parameters.
    pub has_varying_partials: bool,
    pub has_jumps: bool,
    /// Whether it contains an operation that is undefined for some finite operands.
    pub may_be_undefined: bool,
}

impl Dependence {
    pub fn and(self, other: Self) -> Self {
        Self {
            on_parameters: self.on_parameters | other.on_parameters,
            on_variables: self.on_variables | other.on_variables,
            on_prices: self.on_prices | other.on_prices,
            is_nonlinear: self.is_nonlinear | other.is_nonlinear,
            has_varying_partials: self.has_varying_partials | other.has_varying_partials,
            has_jumps: self.has_jumps | other.has_jumps,
            may_be_undefined: self.may_be_undefined | other.may_be_undefined,
        }
    }
}

impl Tape {
    /// The nodes that the roots are made of, in ascending order. The work is in proportion to their number.
    pub fn reachable(&self, roots: &[Id]) -> Result<Vec<Id>> {
        if let Some(found) = self.reachable_if_few(roots) {
            return Ok(found);
        }
        let mut is_reached = filled(roots.iter().max().map_or(0, |last| *last as usize + 1), false)?;
        for &root in roots {
            is_reached[root as usize] = true;
        }
        let mut found = Vec::new();
        for id in (0..is_reached.len() as Id).rev() {
            if is_reached[id as usize] {
                reserve(&mut found, 1, usize::MAX)?;
                found.push(id);
                self.for_operands(id, |operand| is_reached[operand as usize] = true);
            }
        }
        found.reverse();
        Ok(found)
    }

    /// The same for a small expression on a long tape. A hash set saves it a mark for each node of the tape.
    fn reachable_if_few(&self, roots: &[Id]) -> Option<Vec<Id>> {
        const FEW: usize = 4096;
        if self.nodes.len() <= FEW || roots.len() > FEW {
            return None;
        }
        let hash = |id: &Id| u64::from(*id).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let mut seen = HashTable::new();
        let mut visit = |id: Id, found: &mut Vec<Id>| {
            if found.len() <= FEW && seen.find(hash(&id), |other| *other == id).is_none() {
                seen.insert_unique(hash(&id), id, hash);
                found.push(id);
            }
        };
        let mut found = Vec::new();
        for &root in roots {
            visit(root, &mut found);
        }
        let mut done = 0;
        while done < found.len() {
            self.for_operands(found[done], |id| visit(id, &mut found));
            if found.len() > FEW {
                return None;
            }
            done += 1;
        }
        found.sort_unstable();
        Some(found)
    }

    /// Extends `known`, which holds the dependence of each node, to the whole tape.
    pub fn dependences(&self, known: &mut Vec<Dependence>) -> Result<()> {
        reserve(known, self.nodes.len() - known.len(), usize::MAX)?;
        for id in known.len() as Id..self.nodes.len() as Id {
            let mut own = Dependence::default();
            self.for_operands(id, |operand| own = own.and(known[operand as usize]));
            let varies = |id: Id| known[id as usize].on_variables;
            match self.node(id) {
                Node::Leaf(Leaf::Parameter, _) => own.on_parameters = true,
                Node::Leaf(kind, _) => (own.on_variables, own.on_prices) = (true, kind == Leaf::Price),
                _ if !own.on_variables => {}
                Node::Sum(..)
                | Node::Unary(Unary::Negative, _)
                | Node::Binary(Binary::Add | Binary::Subtract, ..) => {}
                Node::Binary(Binary::Multiply | Binary::Divide, _, factor)
                | Node::Binary(Binary::Multiply | Binary::Gate, factor, _)
                    if !varies(factor) =>
                {
                    own.has_varying_partials |= known[factor as usize].on_parameters;
                }
                node => {
                    own.is_nonlinear = true;
                    own.has_jumps |= matches!(
                        node,
                        Node::Unary(Unary::Sign | Unary::Step | Unary::AtMostZero | Unary::Floor, _)
                    );
                }
            }
            own.may_be_undefined |= match self.node(id) {
                Node::Unary(operation, _) => !matches!(
                    operation,
                    Unary::Negative | Unary::Square | Unary::Abs | Unary::Norm | Unary::AtMostZero
                ),
                Node::Binary(
                    Binary::Add | Binary::Subtract | Binary::Multiply | Binary::Maximum | Binary::Gate,
                    ..,
                ) => false,
                Node::Binary(Binary::Divide, _, denominator) => self.constant_at(denominator).is_none(),
                Node::Binary(..) => true,
                node => node.as_constant().is_some_and(|value| !value.is_finite()),
            };
            known.push(own);
        }
        Ok(())
    }

    /// Expressions that are negative where a root is undefined but its derivative is not. For example, log(a) gives a,
    /// since 1/a has a value for a < 0.
    pub fn domains(&mut self, roots: &[Id]) -> Result<Vec<Id>> {
        let mut domains = Vec::new();
        for id in self.reachable(roots)? {
            match self.node(id) {
                Node::Unary(Unary::Log | Unary::Acosh, a) | Node::Binary(Binary::TimesLog, _, a) => {
                    domains.push(a)
                }
                Node::Unary(Unary::Log1p, a) => domains.push(self.binary(Binary::Add, ONE, a)?),
                Node::Unary(Unary::Atanh, a) => {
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

    /// Writes a root as Σ weight · node, where no node is a sum, a difference or a constant multiple.
    pub fn summands(&self, root: Id) -> impl Iterator<Item = Term> {
        let mut pending = std::collections::BTreeMap::from([(root, 1.0)]);
        std::iter::from_fn(move || {
            loop {
                let (id, weight) = pending.pop_last()?;
                let mut add = |factor: f64, id: Id| *pending.entry(id).or_default() += weight * factor;
                match self.node(id) {
                    Node::Sum(start, len) => {
                        self.terms_of(start, len).iter().for_each(|&(factor, id)| add(factor, id))
                    }
                    Node::Unary(Unary::Negative, a) => add(-1.0, a),
                    Node::Binary(operation, a, b) => {
                        match (operation, self.constant_at(a), self.constant_at(b)) {
                            (Binary::Add | Binary::Subtract, ..) => {
                                add(1.0, a);
                                add(if operation == Binary::Add { 1.0 } else { -1.0 }, b);
                            }
                            (Binary::Multiply, Some(factor), _) => add(factor, b),
                            (Binary::Multiply, _, Some(factor)) => add(factor, a),
                            (Binary::Divide, _, Some(divisor)) => add(1.0 / divisor, a),
                            _ => return Some((weight, id)),
                        }
                    }
                    _ => return Some((weight, id)),
                }
            }
        })
    }

    /// The indices of the leaves of one kind that the roots depend on.
    pub fn leaves(&self, roots: &[Id], kind: Leaf) -> Result<Vec<usize>> {
        let index = |id: Id| match self.node(id) {
            Node::Leaf(own, index) if own == kind => Some(index as usize),
            _ => None,
        };
        Ok(self.reachable(roots)?.into_iter().filter_map(index).collect())
    }

    /// For each root, whether a constant or a weight in it is NaN.
    pub fn have_nan(&self, roots: &[Id]) -> Result<Vec<bool>> {
        let mut has_nan = filled(self.nodes.len(), false)?;
        for id in self.reachable(roots)? {
            let mut own = match self.node(id) {
                Node::Sum(start, len) => self.terms_of(start, len).iter().any(|term| term.0.is_nan()),
                node => node.as_constant().is_some_and(f64::is_nan),
            };
            self.for_operands(id, |operand| own |= has_nan[operand as usize]);
            has_nan[id as usize] = own;
        }
        Ok(roots.iter().map(|&root| has_nan[root as usize]).collect())
    }
}
