//! Proves an expression convex in some variables, with all else fixed, by the composition rules of disciplined convex
//! programming (Grant, Boyd and Ye, 2006). For example, g(h(x)) is convex if g is convex and nondecreasing and h is
//! convex. An expression that fails the rules may still be convex.
//!
//! A proof assumes a few values, such as the signs of factors. These premises are kept, and the proof is reused while
//! they hold.

use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::collections::HashSet;

use equipoise_linalg::memory::{Result, filled};

use crate::{Binary, Id, Node, Program, Subgraph, Unary, VaryingNodes};

#[derive(Clone, Copy, PartialEq)]
struct DcpCurvature {
    is_convex: bool,
    is_concave: bool,
}

const AFFINE: DcpCurvature = DcpCurvature { is_convex: true, is_concave: true };
const CONVEX: DcpCurvature = DcpCurvature { is_convex: true, is_concave: false };
const CONCAVE: DcpCurvature = DcpCurvature { is_convex: false, is_concave: true };
const UNKNOWN: DcpCurvature = DcpCurvature { is_convex: false, is_concave: false };

impl DcpCurvature {
    fn and(self, other: Self) -> Self {
        Self { is_convex: self.is_convex && other.is_convex, is_concave: self.is_concave && other.is_concave }
    }

    fn times(self, sign: Option<Ordering>) -> Self {
        match sign {
            Some(Greater) => self,
            Some(Less) => Self { is_convex: self.is_concave, is_concave: self.is_convex },
            Some(Equal) => AFFINE,
            None => UNKNOWN,
        }
    }
}

#[derive(Clone, Copy)]
enum Premise {
    Sign(Option<Ordering>),
    Value(f64),
}

pub struct Convexity {
    pub is_convex: bool,
    premises: Vec<(Id, Premise)>,
}

impl Convexity {
    /// Whether the premises hold for these values. The set of nonnegative variables must be unchanged.
    pub fn holds_for(&self, values: &[f64]) -> bool {
        self.premises.iter().all(|&(slot, premise)| match premise {
            Premise::Sign(sign) => values[slot as usize].partial_cmp(&0.0) == sign,
            Premise::Value(value) => values[slot as usize] == value,
        })
    }
}

struct ConvexityProver<'a> {
    program: &'a Program,
    values: &'a [f64],
    is_nonnegative: &'a [bool],
    subgraph: &'a Subgraph,
    /// For each node of the subgraph, or `None` if it does not depend on the chosen variables.
    curvatures: Vec<Option<DcpCurvature>>,
    premises: Vec<(Id, Premise)>,
}

impl Program {
    /// Whether one output is convex in the variables among the `varying` nodes. `values` are the nodes' values at some
    /// point, and `subgraph` is scratch.
    pub fn convexity(
        &self,
        values: &[f64],
        output: usize,
        subgraph: &mut Subgraph,
        varying: VaryingNodes,
        is_nonnegative: &[bool],
    ) -> Result<Convexity> {
        let root = self.outputs[output];
        subgraph.find(self, &[root], varying, |_| false)?;
        let curvatures = filled(subgraph.order.len(), None)?;
        let mut prover = ConvexityProver {
            program: self,
            values,
            is_nonnegative,
            subgraph,
            curvatures,
            premises: Vec::new(),
        };
        for (at, &slot) in subgraph.order.iter().enumerate() {
            let mut varies = matches!(self.node(slot), Node::Leaf(..));
            self.for_operands(slot, |id| varies = varies || prover.varies(id));
            prover.curvatures[at] = varies.then(|| prover.derive(slot));
        }
        Ok(Convexity { is_convex: prover.curvature(root).is_convex, premises: prover.premises })
    }
}

impl ConvexityProver<'_> {
    fn node(&self, slot: Id) -> Node {
        self.program.node(slot)
    }

    fn varies(&self, slot: Id) -> bool {
        self.subgraph.position(slot).is_some_and(|at| self.curvatures[at].is_some())
    }

    fn curvature(&self, slot: Id) -> DcpCurvature {
        self.subgraph.position(slot).and_then(|at| self.curvatures[at]).unwrap_or(AFFINE)
    }

    fn assume(&mut self, slot: Id, premise: Premise) {
        if self.node(slot).as_constant().is_none() {
            self.premises.push((slot, premise));
        }
    }

    fn sign(&mut self, slot: Id) -> Option<Ordering> {
        let sign = self.values[slot as usize].partial_cmp(&0.0);
        self.assume(slot, Premise::Sign(sign));
        sign
    }

    fn scaled(&mut self, curvature: DcpCurvature, factor: Id) -> DcpCurvature {
        if curvature == AFFINE || curvature == UNKNOWN && self.values[factor as usize] != 0.0 {
            curvature
        } else {
            curvature.times(self.sign(factor))
        }
    }

    /// Whether a node is nonnegative everywhere within the bounds.
    fn is_never_negative(&mut self, root: Id) -> bool {
        let mut pending = vec![root];
        let mut seen = HashSet::new();
        while let Some(slot) = pending.pop() {
            let (holds, rests_on_operands) = match self.node(slot) {
                _ if self.program.is_fixed(slot) => (matches!(self.sign(slot), Some(Greater | Equal)), false),
                Node::Leaf(_, index) => (self.is_nonnegative[index as usize], false),
                Node::Unary(Unary::Abs | Unary::Norm | Unary::Square | Unary::Sqrt | Unary::Exp, _) => {
                    (true, false)
                }
                Node::Binary(Binary::Maximum, a, b) => {
                    pending.push(a.min(b));
                    (true, false)
                }
                Node::Binary(Binary::Add | Binary::Multiply | Binary::Divide | Binary::Power, ..) => {
                    (true, true)
                }
                Node::Sum(..) => (self.program.terms(slot).all(|(weight, _)| weight >= 0.0), true),
                _ => (false, false),
            };
            if !holds {
                return false;
            }
            if rests_on_operands {
                self.program.for_operands(slot, |id| pending.extend(seen.insert(id).then_some(id)));
            }
        }
        true
    }

    /// g(a), for a convex g that is least at zero. If `a` is not affine and may change sign, the result is for g(max(a,
    /// 0)) or g(min(a, 0)), by the sign of `a` at the point. That is a lower bound which is exact there, so a minimum
    /// of the bound at that point is one of the expression too.
    fn even(&mut self, a: Id) -> DcpCurvature {
        // A minimum is recorded as a negated maximum.
        let a = if let Node::Unary(Unary::Negative, inner) = self.node(a) { inner } else { a };
        match self.curvature(a) {
            AFFINE => CONVEX,
            inner if self.is_never_negative(a) => CONVEX.and(inner),
            inner => CONVEX.and(inner.times(self.sign(a).filter(|sign| *sign != Equal))),
        }
    }

    /// A negative power of `a`, on the positive side of its pole.
    fn inverse(&mut self, a: Id) -> DcpCurvature {
        if self.sign(a) == Some(Greater) { CONVEX.and(self.curvature(a).times(Some(Less))) } else { UNKNOWN }
    }

    fn power(&mut self, a: Id, b: Id) -> DcpCurvature {
        let exponent = self.values[b as usize];
        self.assume(b, Premise::Value(exponent));
        match exponent {
            0.0 => AFFINE,
            1.0 => self.curvature(a),
            ..0.0 => self.inverse(a),
            ..1.0 => CONCAVE.and(self.curvature(a)),
            _ if exponent % 2.0 == 0.0 => self.even(a),
            _ if exponent.fract() > 0.0 || self.is_never_negative(a) => CONVEX.and(self.curvature(a)),
            _ => UNKNOWN,
        }
    }

    fn norm(&self, total: Id) -> DcpCurvature {
        let is_square = |id: Id| {
            !self.varies(id)
                || matches!(self.node(id), Node::Unary(Unary::Square, a) if self.curvature(a) == AFFINE)
        };
        let is_norm = match self.node(total) {
            Node::Sum(..) => self.program.terms(total).all(|(_, id)| is_square(id)),
            _ => is_square(total),
        };
        if is_norm { CONVEX } else { UNKNOWN }
    }

    /// Splits a node into a core and, if there is one, a fixed factor or divisor.
    fn factored(&self, slot: Id) -> (Id, Option<Id>) {
        match self.node(slot) {
            Node::Binary(Binary::Multiply | Binary::Divide, core, factor) if !self.varies(factor) => {
                (core, Some(factor))
            }
            Node::Binary(Binary::Multiply, factor, core) if !self.varies(factor) => (core, Some(factor)),
            _ => (slot, None),
        }
    }

    /// The curvature of a product, if it is α u log(β u) for an affine u. Where that is defined, β u is positive.
    fn entropy(&mut self, multiple: Id, log: Id) -> Option<DcpCurvature> {
        let Node::Unary(Unary::Log, inner) = self.node(log) else { return None };
        let [(core, outside), (own, inside)] = [multiple, inner].map(|slot| self.factored(slot));
        let factors = match (multiple == inner, core == inner, core == own) {
            (true, ..) => [None, None],
            (_, true, _) => [outside, None],
            (.., true) => [outside, inside],
            _ => return None,
        };
        (self.curvature(inner) == AFFINE).then(|| {
            factors.into_iter().flatten().fold(CONVEX, |curvature, factor| curvature.times(self.sign(factor)))
        })
    }

    /// The curvature of a node, from those of its operands.
    fn derive(&mut self, slot: Id) -> DcpCurvature {
        use Binary::*;
        use Unary::*;
        match self.node(slot) {
            Node::Constant(..) | Node::Leaf(..) => AFFINE,
            Node::Sum(..) => {
                let terms = self.program.terms(slot).filter(|(_, id)| self.curvature(*id) != AFFINE);
                terms.fold(AFFINE, |sum, (weight, id)| {
                    sum.and(self.curvature(id).times(weight.partial_cmp(&0.0)))
                })
            }
            Node::Unary(Negative, a) => self.curvature(a).times(Some(Less)),
            Node::Unary(Exp | Expm1, a) => CONVEX.and(self.curvature(a)),
            Node::Unary(Sqrt | Log | Log1p | LogNdtr, a) => CONCAVE.and(self.curvature(a)),
            Node::Unary(Square | Abs | Cosh, a) => self.even(a),
            Node::Unary(Norm, total) => self.norm(total),
            Node::Binary(Add, a, b) => self.curvature(a).and(self.curvature(b)),
            Node::Binary(Subtract, a, b) => self.curvature(a).and(self.curvature(b).times(Some(Less))),
            Node::Binary(Multiply | Divide, a, b) if !self.varies(b) => self.scaled(self.curvature(a), b),
            Node::Binary(Multiply | Gate, a, b) if !self.varies(a) => self.scaled(self.curvature(b), a),
            Node::Binary(Multiply, a, b) => {
                self.entropy(a, b).or_else(|| self.entropy(b, a)).unwrap_or(UNKNOWN)
            }
            Node::Binary(TimesLog, a, b) if a == b && self.curvature(a) == AFFINE => CONVEX,
            Node::Binary(TimesLog, a, b) if !self.varies(a) => self.scaled(CONCAVE.and(self.curvature(b)), a),
            Node::Binary(Divide, a, b) if !self.varies(a) => self.inverse(b).times(self.sign(a)),
            Node::Binary(Power, a, b) if !self.varies(b) => self.power(a, b),
            Node::Binary(Maximum | LogAddExp, a, b) => CONVEX.and(self.curvature(a)).and(self.curvature(b)),
            Node::Unary(..) | Node::Binary(..) => UNKNOWN,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Leaf, Owners, Tape};

    #[test]
    fn a_cube_is_convex_for_a_positive_weight_and_a_nonnegative_base() {
        let mut tape = Tape::default();
        let weight = tape.leaf(Leaf::Parameter, 0).unwrap();
        let x = tape.leaf(Leaf::Variable, 0).unwrap();
        let cube = tape.constant(3.0).and_then(|three| tape.binary(Binary::Power, x, three)).unwrap();
        let loss = tape.binary(Binary::Multiply, weight, cube).unwrap();
        let program = Program::new(&tape, &[loss]).unwrap();
        let at = |weight: f64| {
            let mut values = program.values().unwrap();
            program.run(Leaf::Parameter, &[weight], &mut values);
            program.run(Leaf::Variable, &[1.0], &mut values);
            values
        };
        let owners = Owners::new(&program, Some).unwrap();
        let of = |weight: f64, is_nonnegative: bool| {
            program
                .convexity(&at(weight), 0, &mut Subgraph::default(), owners.of(0), &[is_nonnegative])
                .unwrap()
        };
        let found = of(2.0, true);
        assert!(found.is_convex && found.holds_for(&at(5.0)) && !found.holds_for(&at(-1.0)));
        assert!(!of(-1.0, true).is_convex && !of(2.0, false).is_convex);
    }
}
