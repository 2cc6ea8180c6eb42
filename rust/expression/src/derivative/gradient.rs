//! Symbolic reverse mode: one sweep records a gradient as new nodes. Second derivatives are Jacobians of those.
//!
//! From the last node to the first, each node v adds adjoint(v) · ∂v/∂a to the adjoint of each operand a.

use std::collections::BTreeSet;
use std::f64::consts::FRAC_2_SQRT_PI;

use equipoise_linalg::memory::{Result, filled, reserve};

use crate::{Binary, Graph, Id, Kink, KinkPartials, KinkShape, Node, ONE, Subgraph, Tape, Term, Unary, ZERO};

type AtKink<'a> = &'a mut dyn FnMut(&mut Tape, Kink) -> Result<KinkPartials>;

/// One term of an adjoint. A constant factor stays a weight, and so costs no node.
#[derive(Clone, Copy)]
struct AdjointLink {
    weight: f64,
    id: Id,
    /// The term that was added before it, or zero.
    next: u32,
}

/// The terms of each node's adjoint, as linked lists.
struct Adjoints {
    /// The list of the node at position i of the subgraph begins at link i.
    links: Vec<AdjointLink>,
    terms: Vec<Term>,
}

impl Adjoints {
    fn new(count: usize) -> Result<Self> {
        Ok(Self { links: filled(count, AdjointLink { weight: 0.0, id: ZERO, next: 0 })?, terms: Vec::new() })
    }

    fn add(&mut self, at: usize, (weight, id): Term) -> Result<()> {
        let old = self.links[at];
        if id == ZERO {
            return Ok(());
        }
        let next = if old.id == ZERO { 0 } else { self.links.len() as u32 };
        if next != 0 {
            reserve(&mut self.links, 1, u32::MAX as usize)?;
            self.links.push(old);
        }
        self.links[at] = AdjointLink { weight, id, next };
        Ok(())
    }

    fn total(&mut self, tape: &mut Tape, at: usize) -> Result<Term> {
        let mut link = self.links[at];
        if link.next == 0 {
            return Ok((link.weight, link.id));
        }
        self.terms.push((link.weight, link.id));
        while link.next != 0 {
            link = self.links[link.next as usize];
            self.terms.push((link.weight, link.id));
        }
        tape.sum(self.terms.drain(..).rev()).map(|sum| (1.0, sum))
    }
}

impl Tape {
    /// The gradient of Σ weight · root in the given leaves. `at_kink` may choose the partials of each kink.
    pub fn gradient(&mut self, roots: &[Term], leaves: &[Id], at_kink: AtKink) -> Result<Vec<Id>> {
        self.gradient_within(roots, leaves, &mut Subgraph::default(), |_| true, at_kink)
    }

    /// The same, where only the nodes that `may_vary` can depend on those leaves. `subgraph` is scratch.
    pub fn gradient_within(
        &mut self,
        roots: &[Term],
        leaves: &[Id],
        subgraph: &mut Subgraph,
        may_vary: impl Fn(Id) -> bool,
        at_kink: AtKink,
    ) -> Result<Vec<Id>> {
        subgraph.find(self, &roots.iter().map(|root| root.1).collect::<Vec<_>>(), may_vary)?;
        let order = &subgraph.order;
        let mut is_active = filled(order.len(), false)?;
        for at in leaves.iter().filter_map(|&leaf| subgraph.position(leaf)) {
            is_active[at] = true;
        }
        for (at, &id) in order.iter().enumerate() {
            let mut varies = is_active[at];
            self.for_operands(id, |operand| {
                varies = varies || subgraph.position(operand).is_some_and(|at| is_active[at])
            });
            is_active[at] = varies;
        }
        let active = |id: Id| subgraph.position(id).filter(|&at| is_active[at]);
        let mut adjoints = Adjoints::new(order.len())?;
        // A node's gate is 0 where only branches that are not taken use it. The node may be undefined there, so
        // what it adds to an adjoint is multiplied by the gate.
        let mut gates = filled(order.len(), ZERO)?;
        for (weight, at) in roots.iter().filter_map(|&(weight, root)| Some((weight, active(root)?))) {
            adjoints.add(at, self.scaled((1.0, ONE), weight)?)?;
            gates[at] = ONE;
        }
        // The tests of the choices that `at_kink` declined. Each term of a choice matches the pattern of a choice
        // again, and must not be offered a second time.
        let mut declined = BTreeSet::new();
        let mut edges = Vec::new();
        for at in (0..order.len()).rev().filter(|&at| is_active[at]) {
            let id = order[at];
            let node = self.node(id);
            let adjoint = if let Node::Leaf(..) = node { (0.0, ZERO) } else { adjoints.total(self, at)? };
            if adjoint.1 == ZERO {
                continue;
            }
            let mut gate = gates[at];
            if let Node::Sum(start, len) = node {
                for k in start as usize..(start + len) as usize {
                    let (weight, operand) = self.terms[k];
                    let Some(at) = active(operand) else { continue };
                    adjoints.add(at, self.scaled(adjoint, weight)?)?;
                    gates[at] = self.or_gate(gates[at], gate)?;
                }
                continue;
            }
            let is_offered = |(shape, _): &(KinkShape, _)| match *shape {
                KinkShape::Choice(test) => gate == ONE && active(test).is_some() && !declined.contains(&test),
                _ => true,
            };
            if let Some((shape, pieces)) = self.kink_at(id).filter(is_offered) {
                // Where the gate is 0, the pieces become distinct constants, so that they have no tie.
                let mut ids = Vec::new();
                for (number, &piece) in (1..).zip(&pieces) {
                    let piece = self.sum([piece])?;
                    let placeholder = if gate == ONE { ZERO } else { self.constant(number.into())? };
                    ids.push(self.select(gate, piece, placeholder)?);
                }
                let weight = self.sum([adjoint])?;
                let mut partials = at_kink(self, Kink { shape, pieces: ids, weight })?;
                match (shape, &partials) {
                    (KinkShape::Choice(test), None) => drop(declined.insert(test)),
                    (KinkShape::PowerNorm(p), None) => {
                        partials = Some(self.power_norm_partials(id, &pieces, p)?)
                    }
                    // |u| itself has this partial, and so has the p-norm of a single entry.
                    (KinkShape::Norm, None) if pieces.len() == 1 => {
                        partials = Some(vec![self.unary(Unary::Sign, pieces[0].1)?])
                    }
                    _ => {}
                }
                for (partial, (sign, operand)) in partials.into_iter().flatten().zip(pieces) {
                    edges.push((self.times(adjoint, (sign, partial))?, operand));
                }
            }
            match node {
                _ if !edges.is_empty() => {}
                Node::Binary(Binary::Divide, a, b) if active(a).and(active(b)).is_some() => {
                    let in_first = self.chain_rule(adjoint, id, 0)?;
                    edges.extend([(in_first, a), (self.times(in_first, (-1.0, id))?, b)]);
                }
                Node::Unary(_, a) | Node::Binary(_, a, _) => {
                    let second = if let Node::Binary(_, _, b) = node { Some(b) } else { None };
                    if let Node::Binary(Binary::Gate, ..) = node {
                        gate = self.binary(Binary::Gate, gate, a)?;
                    }
                    for (side, operand) in [Some(a), second].into_iter().enumerate() {
                        let Some(operand) = operand.filter(|&operand| active(operand).is_some()) else {
                            continue;
                        };
                        edges.push((self.chain_rule(adjoint, id, side)?, operand));
                    }
                }
                _ => {}
            }
            for ((weight, contribution), operand) in edges.drain(..) {
                if let Some(at) = active(operand).filter(|_| contribution != ZERO) {
                    let gated = if gate == ONE {
                        contribution
                    } else {
                        self.binary(Binary::Gate, gate, contribution)?
                    };
                    adjoints.add(at, (weight, gated))?;
                    gates[at] = self.or_gate(gates[at], gate)?;
                }
            }
        }
        let mut partial = |leaf: Id| match subgraph.position(leaf) {
            Some(at) => adjoints.total(self, at).and_then(|term| self.sum([term])),
            None => Ok(ZERO),
        };
        leaves.iter().map(|&leaf| partial(leaf)).collect()
    }

    /// sign(uᵢ) (|uᵢ| / ‖u‖ₚ)^(p − 1). That is zero at u = 0, where the chain rule would give ∞ · 0.
    fn power_norm_partials(&mut self, norm: Id, pieces: &[Term], p: f64) -> Result<Vec<Id>> {
        let exponent = self.constant(p - 1.0)?;
        let mut partials = Vec::new();
        for &(_, piece) in pieces {
            let size = self.unary(Unary::Abs, piece)?;
            let share = self.binary(Binary::Ratio, size, norm)?;
            let power = self.binary(Binary::Power, share, exponent)?;
            let sign = self.unary(Unary::Sign, piece)?;
            partials.push(self.binary(Binary::Multiply, sign, power)?);
        }
        Ok(partials)
    }

    /// adjoint · ∂v/∂(the operand on this side)
    #[inline]
    fn chain_rule(&mut self, adjoint: Term, v: Id, side: usize) -> Result<Term> {
        let partial = self.partial(v, side)?;
        self.times(adjoint, partial)
    }

    /// factor · term. If the product of the weights would overflow or underflow, they go into separate nodes.
    #[inline]
    fn scaled(&mut self, (weight, id): Term, factor: f64) -> Result<Term> {
        if (weight * factor).is_normal() {
            return Ok((weight * factor, id));
        }
        let inner = self.sum([(weight, id)])?;
        self.sum([(factor, inner)]).map(|id| (1.0, id))
    }

    #[inline]
    fn times(&mut self, term: Term, (factor, core): Term) -> Result<Term> {
        let term = self.scaled(term, factor)?;
        match self.constant_at(core) {
            Some(0.0) => Ok((0.0, ZERO)),
            Some(constant) => self.scaled(term, constant),
            None => Ok((term.0, self.binary(Binary::Multiply, term.1, core)?)),
        }
    }

    #[inline]
    fn or_gate(&mut self, gate: Id, other: Id) -> Result<Id> {
        match (gate.min(other), gate.max(other)) {
            (ZERO, only) => Ok(only),
            (ONE, _) => Ok(ONE),
            (a, b) if a == b => Ok(a),
            (a, b) => self.select(a, ONE, b),
        }
    }

    /// Records the partial derivative of the node v in its first operand (side 0) or its second (side 1).
    fn partial(&mut self, v: Id, side: usize) -> Result<Term> {
        use Binary::*;
        use Unary::*;
        let (a, b) = match self.node(v) {
            Node::Unary(_, a) => (a, a),
            Node::Binary(_, a, b) => (a, b),
            _ => return Ok((0.0, ZERO)),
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
        Ok(match self.node(v) {
            Node::Unary(operation, _) => match operation {
                Negative => (-1.0, ONE),
                Square => (2.0, a),
                Sqrt => (0.5, self.binary(Divide, ONE, v)?),
                Norm => (0.5, self.unary(Sign, v).and_then(|is_nonzero| self.binary(Ratio, is_nonzero, v))?),
                Cbrt => (
                    1.0,
                    parabola(self, 0.0, 3.0, v)
                        .and_then(|denominator| self.binary(Divide, ONE, denominator))?,
                ),
                Exp => (1.0, v),
                Expm1 => (1.0, self.unary(Exp, a)?),
                Log => (1.0, self.binary(Divide, ONE, a)?),
                Log1p => (
                    1.0,
                    self.binary(Add, ONE, a).and_then(|denominator| self.binary(Divide, ONE, denominator))?,
                ),
                Sin => (1.0, self.unary(Cos, a)?),
                Cos => (-1.0, self.unary(Sin, a)?),
                Tan => (1.0, parabola(self, 1.0, 1.0, v)?),
                Asin => (1.0, inverse_root(self, 1.0, -1.0)?),
                Acos => (-1.0, inverse_root(self, 1.0, -1.0)?),
                Atan => (
                    1.0,
                    parabola(self, 1.0, 1.0, a)
                        .and_then(|denominator| self.binary(Divide, ONE, denominator))?,
                ),
                Sinh => (1.0, self.unary(Cosh, a)?),
                Cosh => (1.0, self.unary(Sinh, a)?),
                Tanh => {
                    let inverse = self.unary(Cosh, a).and_then(|cosh| self.binary(Divide, ONE, cosh))?;
                    (1.0, self.unary(Square, inverse)?)
                }
                Asinh => (1.0, inverse_root(self, 1.0, 1.0)?),
                Acosh => (1.0, inverse_root(self, -1.0, 1.0)?),
                Atanh => (
                    1.0,
                    parabola(self, 1.0, -1.0, a)
                        .and_then(|denominator| self.binary(Divide, ONE, denominator))?,
                ),
                Abs => (1.0, self.unary(Sign, a)?),
                Sign | Step | AtMostZero | Floor | Call => (0.0, ONE),
                Erf | Erfc => {
                    let bell = parabola(self, 0.0, -1.0, a).and_then(|exponent| self.unary(Exp, exponent))?;
                    (if operation == Erf { FRAC_2_SQRT_PI } else { -FRAC_2_SQRT_PI }, bell)
                }
                LogNdtr => (1.0, self.unary(Hazard, a)?),
                Hazard => (-1.0, self.binary(Add, a, v).and_then(|sum| self.binary(Multiply, v, sum))?),
                LogGamma => (1.0, self.binary(Polygamma, ZERO, a)?),
                Logistic => {
                    let rest = self.unary(Negative, a).and_then(|minus| self.unary(Logistic, minus))?;
                    (1.0, self.binary(Multiply, v, rest)?)
                }
            },
            Node::Binary(operation, ..) => match (operation, side) {
                (Add, _) => (1.0, ONE),
                (Subtract, _) => (sign, ONE),
                (Multiply, _) => (1.0, other),
                (Gate | Polygamma | Slope, 0) | (Pack, _) => (0.0, ONE),
                (Slope, _) => (1.0, self.with_slopes(a)?),
                (Gate, _) => (1.0, ONE),
                (Polygamma, _) => {
                    (1.0, self.binary(Add, a, ONE).and_then(|order| self.binary(Polygamma, order, b))?)
                }
                (Divide | Ratio, 0) => (1.0, self.binary(Divide, ONE, b)?),
                (Divide | Ratio, _) => (-1.0, self.binary(operation, v, b)?),
                (Power, 0) => {
                    let power = self.binary(Subtract, b, ONE).and_then(|less| self.binary(Power, a, less))?;
                    (1.0, self.binary(Multiply, b, power)?)
                }
                (Power, _) => (1.0, self.binary(TimesLog, v, a)?),
                (Maximum | LogAddExp, _) => {
                    let difference = self.binary(Subtract, own, other)?;
                    (1.0, self.unary(if operation == Maximum { Step } else { Logistic }, difference)?)
                }
                (Atan2, _) => {
                    let squares = [(1.0, self.unary(Square, a)?), (1.0, self.unary(Square, b)?)];
                    (sign, self.sum(squares).and_then(|denominator| self.binary(Divide, other, denominator))?)
                }
                (TimesLog, 0) => (1.0, self.unary(Log, b)?),
                (TimesLog, _) => (1.0, self.binary(Ratio, a, b)?),
            },
            _ => (0.0, ONE),
        })
    }
}
