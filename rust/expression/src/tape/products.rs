//! Products that are smoother than their factors. Recorded as written, they would get the treatment of the factors.
//!
//! | Written | Recorded |
//! |---|---|
//! | (a ‖u‖)², for a fixed a | Σ (a uᵢ)², whose root is a norm again |
//! | (a ‖u‖) (b ‖u‖), for fixed a and b | a b Σ uᵢ², which has no kink |
//! | sign(u) u | \|u\|, which has no jump |
//! | where(u ≤ 0, a, b) u, for fixed a and b | where(u ≤ 0, a u, b u), which has none either |

use equipoise_linalg::memory::Result;

use super::dependence::{JUMPS, KINKS};
use crate::{Binary, Id, KinkShape, Node, ONE, Tape, Unary, ZERO};

/// The rules look through this many fixed factors, and this deep into a step. So a long chain stays cheap to record.
const MOST_FACTORS: usize = 4;
const STEP_DEPTH: usize = 4;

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
        if self.node(step) == Node::Unary(Unary::Sign, factor) {
            return self.unary(Unary::Abs, factor).map(Some);
        }
        let Some(gate) = self.only_gate(step, STEP_DEPTH) else { return Ok(None) };
        if self.gap_per_unit(self.node(gate).operands()[0], ZERO, factor).is_none() {
            return Ok(None);
        }
        let [first, second] = [ONE, ZERO].map(|value| {
            self.with_gate(step, value).and_then(|level| self.binary(Binary::Multiply, level, factor))
        });
        self.choose(gate, first?, second?).map(Some)
    }

    /// The one comparison through which a node depends on the variables, if that shows within this depth.
    fn only_gate(&self, id: Id, depth: usize) -> Option<Id> {
        match self.node(id) {
            Node::Unary(Unary::AtMostZero, _) => Some(id),
            node @ (Node::Unary(Unary::Negative, _) | Node::Binary(..)) if depth > 0 => {
                let varying = node.operands().into_iter().filter(|&id| self.dependence(id).on_variables);
                let mut gates = varying.map(|id| self.only_gate(id, depth - 1));
                gates.next()?.filter(|&first| gates.all(|other| other == Some(first)))
            }
            _ => None,
        }
    }

    /// Such a node with a value in place of its gate.
    fn with_gate(&mut self, id: Id, value: Id) -> Result<Id> {
        match self.node(id) {
            _ if !self.dependence(id).on_variables => Ok(id),
            Node::Unary(Unary::AtMostZero, _) => Ok(value),
            Node::Unary(operation, a) => self.with_gate(a, value).and_then(|a| self.unary(operation, a)),
            node => {
                let [a, b] = node.operands().map(|id| self.with_gate(id, value));
                self.record(node.with_operands([a?, b?]))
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
