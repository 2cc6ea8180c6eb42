//! The partial derivatives of operations in their operands, as new nodes.

use std::f64::consts::FRAC_2_SQRT_PI;

use equipoise_linalg::memory::Result;

use crate::array::{ArrayFormula, IdList, TermArray};
use crate::{Binary, Id, Leaf, Node, ONE, Tape, Term, Unary, ZERO};

impl Tape {
    /// sign(uᵢ) (|uᵢ| / ‖u‖ₚ)^(p − 1). That is zero at u = 0, where the chain rule would give ∞ · 0.
    pub(super) fn power_norm_partials(&mut self, norm: Id, pieces: &[Term], p: f64) -> Result<Vec<Id>> {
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

    /// [`Self::partial`] for the entries `slots` of an array, which have this formula. The rule is applied once, to
    /// stand-ins on a tape of their own, and its result is recorded again with the arrays in their place.
    pub(super) fn partials(
        &mut self,
        formula: &ArrayFormula,
        slots: &IdList,
        side: usize,
    ) -> Result<TermArray> {
        if let ArrayFormula::Sums(terms) = formula {
            return Ok(TermArray {
                weights: terms[side].weights.clone(),
                ids: IdList::repeated(ONE, slots.len()),
            });
        }
        let mut rule = Tape::default();
        let stand_ins = [rule.leaf(Leaf::Variable, 0)?, rule.leaf(Leaf::Variable, 1)?];
        let v = rule.intern(formula.node(0).with_operands(stand_ins))?;
        let (weight, partial) = rule.partial(v, side)?;
        let mut images = vec![slots.clone(); rule.node_count()];
        for (stand_in, operands) in stand_ins.into_iter().zip(formula.operands()) {
            images[stand_in as usize] = operands.clone();
        }
        for id in rule.reachable(&[partial])?.into_iter().filter(|&id| id != v) {
            let image = |id: Id| &images[id as usize];
            images[id as usize] = match rule.node(id) {
                Node::Leaf(..) => continue,
                Node::Unary(operation, a) => self.unaries(operation, image(a))?,
                Node::Binary(operation, a, b) => self.binaries(operation, image(a), image(b))?,
                Node::Sum(..) => {
                    let terms = rule.terms(id).map(|(weight, id)| TermArray::of(weight, image(id).clone()));
                    self.sums(terms.collect(), slots.len())?
                }
                constant => {
                    IdList::repeated(self.constant(constant.as_constant().unwrap_or(0.0))?, slots.len())
                }
            };
        }
        Ok(TermArray::of(weight, images.swap_remove(partial as usize)))
    }

    /// Records the partial derivative of the node v in its first operand (side 0) or its second (side 1).
    pub(super) fn partial(&mut self, v: Id, side: usize) -> Result<Term> {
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
