//! Products that are smoother than their factors. Recorded as written, they would get the treatment of the factors.
//!
//! | Written | Recorded |
//! |---|---|
//! | (a ‖u‖)², for a fixed a | Σ (a uᵢ)², whose root is a norm again |
//! | (a ‖u‖) (b ‖u‖), for fixed a and b | a b Σ uᵢ², which has no kink |
//! | s u, for a step s that is a below u = 0 and b above | where(u ≤ 0, a u, b u), which has no jump |

use equipoise_linalg::memory::Result;

use super::dependence::{JUMPS, KINKS};
use crate::{Binary, Id, KinkShape, Node, Tape, Unary, ZERO};

/// The rules look through this many fixed factors, and this deep into a step. So a long chain stays cheap to record.
const MOST_FACTORS: usize = 4;
const STEP_DEPTH: usize = 8;

impl Tape {
    /// False if no rule applies to the product of these nodes, or of any with their dependence.
    #[inline(always)]
    pub(super) fn may_smooth(&self, a: Id, b: Id) -> bool {
        let [a, b] = [a, b].map(|id| self.dependences[id as usize]);
        (a & b & KINKS) | ((a | b) & JUMPS) != 0
    }

    /// a², if it is a multiple of a norm.
    pub(super) fn smoother_square(&mut self, a: Id) -> Result<Option<Id>> {
        let scalings = self.scalings(a);
        let Some((KinkShape::Norm, pieces)) = scalings.last().and_then(|&core| self.kink_at(core)) else {
            return Ok(None);
        };
        let mut squares = Vec::new();
        for (_, piece) in pieces {
            let scaled = self.rescaled(&scalings, piece)?;
            squares.push((1.0, self.unary(Unary::Square, scaled)?));
        }
        self.sum(squares).map(Some)
    }

    /// a b, if a rule applies.
    pub(super) fn smoother_product(&mut self, a: Id, b: Id) -> Result<Option<Id>> {
        let [of_a, of_b] = [a, b].map(|id| self.scalings(id));
        for (i, &first) in of_a.iter().enumerate() {
            for (j, &second) in of_b.iter().enumerate() {
                if let Some(product) = self.core_product(first, second)? {
                    let scaled = self.rescaled(&of_a[..=i], product)?;
                    return self.rescaled(&of_b[..=j], scaled).map(Some);
                }
            }
        }
        Ok(None)
    }

    /// The same for two nodes without their fixed factors.
    fn core_product(&mut self, a: Id, b: Id) -> Result<Option<Id>> {
        if a == b && matches!(self.node(a), Node::Unary(Unary::Norm | Unary::Abs, _)) {
            return self.unary(Unary::Square, a).map(Some);
        }
        match self.step_times(a, b)? {
            None => self.step_times(b, a),
            found => Ok(found),
        }
    }

    /// The product of a step with a factor that vanishes where the step is.
    fn step_times(&mut self, step: Id, factor: Id) -> Result<Option<Id>> {
        let test = self.first_test(step, STEP_DEPTH).filter(|&test| self.ratio(factor, test).is_some());
        let Some(test) = test else { return Ok(None) };
        let (Some(below), Some(above)) = (self.level(step, test, -1.0)?, self.level(step, test, 1.0)?) else {
            return Ok(None);
        };
        let [below, above] =
            [self.binary(Binary::Multiply, below, factor)?, self.binary(Binary::Multiply, above, factor)?];
        let gate = self.unary(Unary::AtMostZero, test)?;
        self.choose(gate, below, above).map(Some)
    }

    /// The constant a / b, if there is one.
    fn ratio(&self, a: Id, b: Id) -> Option<f64> {
        if a == b { Some(1.0) } else { self.gap_per_unit(b, ZERO, a) }
    }

    /// The first test of a node that depends on the variables only through the signs of tests, within this depth.
    fn first_test(&self, id: Id, depth: usize) -> Option<Id> {
        match self.node(id) {
            Node::Unary(Unary::AtMostZero | Unary::Sign, test) => Some(test),
            Node::Unary(Unary::Negative, a) if depth > 0 => self.first_test(a, depth - 1),
            Node::Binary(_, a, b) if depth > 0 => {
                let varying = [a, b].into_iter().filter(|&id| self.dependence(id).on_variables);
                let mut tests = varying.map(|id| self.first_test(id, depth - 1));
                tests.next()?.filter(|_| tests.all(|other| other.is_some()))
            }
            _ => None,
        }
    }

    /// Such a node, where `test` has the sign of `side`. `None` unless all its tests are multiples of that one.
    fn level(&mut self, id: Id, test: Id, side: f64) -> Result<Option<Id>> {
        match self.node(id) {
            _ if !self.dependence(id).on_variables => Ok(Some(id)),
            Node::Unary(Unary::Negative, a) => {
                self.level(a, test, side)?.map(|a| self.unary(Unary::Negative, a)).transpose()
            }
            Node::Unary(step, own) => {
                self.ratio(own, test).map(|ratio| self.constant(step.value(side * ratio))).transpose()
            }
            node => {
                let [a, b] = node.operands().map(|id| self.level(id, test, side));
                a?.zip(b?).map(|(a, b)| self.record(node.with_operands([a, b]))).transpose()
            }
        }
    }

    /// The operand of a node that multiplies or divides it by something fixed.
    fn scaled_operand(&self, id: Id) -> Option<Id> {
        let is_fixed = |id: Id| !self.dependence(id).on_variables;
        match self.node(id) {
            _ if is_fixed(id) => None,
            Node::Binary(Binary::Multiply | Binary::Divide, a, b) if is_fixed(b) => Some(a),
            Node::Binary(Binary::Multiply, a, b) if is_fixed(a) => Some(b),
            _ => None,
        }
    }

    /// The node, and what is left as its last fixed factors go one by one.
    fn scalings(&self, id: Id) -> Vec<Id> {
        std::iter::successors(Some(id), |&id| self.scaled_operand(id)).take(MOST_FACTORS + 1).collect()
    }

    /// The first of some [`Self::scalings`], with `core` in place of the last.
    fn rescaled(&mut self, scalings: &[Id], mut core: Id) -> Result<Id> {
        for pair in scalings.windows(2).rev() {
            let node = self.node(pair[0]);
            let operands = node.operands().map(|id| if id == pair[1] { core } else { id });
            core = self.record(node.with_operands(operands))?;
        }
        Ok(core)
    }
}
