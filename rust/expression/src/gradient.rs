//! Gradients as new expressions, by one reverse sweep. Second derivatives are Jacobians of these.

use std::collections::BTreeSet;
use std::f64::consts::FRAC_2_SQRT_PI;

use crate::tape::{Result, filled};
use crate::{Binary, Id, Kink, KinkShape, Node, ONE, Slopes, Tape, Term, Unary, ZERO};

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
        // A node's gate is zero where only branches that are not taken use it, and where it may be undefined.
        let mut gates = filled(order.len(), ZERO)?;
        for (weight, at) in roots.iter().filter_map(|&(weight, root)| Some((weight, active(root)?))) {
            inflows[at].push((weight, ONE));
            gates[at] = ONE;
        }
        // Each half of a choice looks like a choice too.
        let mut declined = BTreeSet::new();
        for at in (0..order.len()).rev().filter(|&at| is_active[at]) {
            let id = order[at];
            let adjoint = self.sum(std::mem::take(&mut inflows[at]))?;
            adjoints[at] = adjoint;
            if adjoint == ZERO {
                continue;
            }
            let mut gate = gates[at];
            if let Node::Sum(start, len) = self.node(id) {
                for k in start as usize..(start + len) as usize {
                    let (weight, operand) = self.terms[k];
                    let Some(at) = active(operand) else { continue };
                    inflows[at].push((weight, adjoint));
                    gates[at] = self.either(gates[at], gate)?;
                }
                continue;
            }
            let mut edges = Vec::new();
            let is_own = |(shape, _): &(KinkShape, _)| match *shape {
                KinkShape::Choice(test) => gate == ONE && active(test).is_some() && !declined.contains(&test),
                _ => true,
            };
            if let Some((shape, pieces)) = self.kink_at(id).filter(is_own) {
                // Behind a shut gate the pieces are distinct constants, which leaves no doubt about their slopes.
                let mut ids = Vec::new();
                for (number, &piece) in (1..).zip(&pieces) {
                    let piece = self.sum([piece])?;
                    let idle = if gate == ONE { ZERO } else { self.constant(number.into())? };
                    ids.push(self.select(gate, piece, idle)?);
                }
                let slopes = at_kink(self, Kink { shape, pieces: ids, weight: adjoint })?;
                if let (KinkShape::Choice(test), None) = (shape, &slopes) {
                    declined.insert(test);
                }
                edges.extend(slopes.into_iter().flatten().zip(pieces));
            }
            if let (true, Node::Binary(Binary::Gate, own, _)) = (edges.is_empty(), self.node(id)) {
                gate = self.binary(Binary::Gate, gate, own)?;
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
                if let Some(at) = active(operand).filter(|_| slope != ZERO) {
                    let inflow = self.binary(Binary::Multiply, adjoint, slope)?;
                    inflows[at].push((sign, self.binary(Binary::Gate, gate, inflow)?));
                    gates[at] = self.either(gates[at], gate)?;
                }
            }
        }
        Ok(leaves.iter().map(|&leaf| place(leaf).map_or(ZERO, |at| adjoints[at])).collect())
    }

    fn either(&mut self, gate: Id, other: Id) -> Result<Id> {
        match (gate.min(other), gate.max(other)) {
            (ZERO, only) => Ok(only),
            (ONE, _) => Ok(ONE),
            (a, b) if a == b => Ok(a),
            (a, b) => self.select(a, ONE, b),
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
                Sign | Step | AtMostZero | Floor => (0.0, ONE),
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
                (Gate | Polygamma, 0) => (0.0, ONE),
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
