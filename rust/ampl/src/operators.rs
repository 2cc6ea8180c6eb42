//! AMPL's operators, by their codes, and each in terms of the tape's operations. True is 1, and false is 0.

use std::f64::consts::LOG10_E;

use equipoise_expression::{Binary, Id, Node, ONE, Tape, Unary, ZERO};
use equipoise_linalg::memory::Result;

#[derive(Clone, Copy)]
pub(crate) enum NlOperator {
    Unary(Unary),
    Binary(Binary),
    Ceiling,
    Log10,
    /// AMPL's `less`: max(a − b, 0).
    PositiveDifference,
    /// sign(a) · |a|ᵇ
    SignedPower,
    Sum,
    Minimum,
    Maximum,
    PiecewiseLinear,
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
    Not,
    And,
    Or,
    All,
    Any,
    Equivalent,
    IfThenElse,
}

impl NlOperator {
    /// The error says why the operator is refused.
    pub fn from_code(code: i64) -> std::result::Result<Self, &'static str> {
        Ok(match code {
            0 => Self::Binary(Binary::Add),
            1 => Self::Binary(Binary::Subtract),
            2 => Self::Binary(Binary::Multiply),
            3 => Self::Binary(Binary::Divide),
            5 | 76 | 78 => Self::Binary(Binary::Power),
            6 => Self::PositiveDifference,
            11 => Self::Minimum,
            12 => Self::Maximum,
            13 => Self::Unary(Unary::Floor),
            14 => Self::Ceiling,
            15 => Self::Unary(Unary::Abs),
            16 => Self::Unary(Unary::Negative),
            20 => Self::Or,
            21 => Self::And,
            22 => Self::Less,
            23 => Self::AtMost,
            24 => Self::Equal,
            28 => Self::AtLeast,
            29 => Self::Greater,
            30 => Self::Unequal,
            34 => Self::Not,
            35 | 72 => Self::IfThenElse,
            37 => Self::Unary(Unary::Tanh),
            38 => Self::Unary(Unary::Tan),
            39 => Self::Unary(Unary::Sqrt),
            40 => Self::Unary(Unary::Sinh),
            41 => Self::Unary(Unary::Sin),
            42 => Self::Log10,
            43 => Self::Unary(Unary::Log),
            44 => Self::Unary(Unary::Exp),
            45 => Self::Unary(Unary::Cosh),
            46 => Self::Unary(Unary::Cos),
            47 => Self::Unary(Unary::Atanh),
            48 => Self::Binary(Binary::Atan2),
            49 => Self::Unary(Unary::Atan),
            50 => Self::Unary(Unary::Asinh),
            51 => Self::Unary(Unary::Asin),
            52 => Self::Unary(Unary::Acosh),
            53 => Self::Unary(Unary::Acos),
            54 => Self::Sum,
            64 => Self::PiecewiseLinear,
            70 => Self::All,
            71 => Self::Any,
            73 => Self::Equivalent,
            77 => Self::Unary(Unary::Square),
            79 => Self::Unary(Unary::Logistic),
            80 => Self::SignedPower,

            4 | 55..=58 => return Err("rounds to whole numbers, as mod, div, round and trunc do"),
            59..=63 | 65..=69 | 74 | 75 => return Err("is a logical or counting one"),
            _ => return Err("is unknown"),
        })
    }

    /// The number of operands, or `None` if the file gives a count.
    pub fn arity(self) -> Option<usize> {
        match self {
            Self::Sum | Self::Minimum | Self::Maximum | Self::PiecewiseLinear | Self::All | Self::Any => None,
            Self::Unary(_) | Self::Ceiling | Self::Log10 | Self::Not => Some(1),
            Self::IfThenElse => Some(3),
            _ => Some(2),
        }
    }

    /// `None` for a piecewise-linear term whose slopes and breakpoints are not all finite constants.
    pub fn record(self, tape: &mut Tape, operands: &[Id]) -> Result<Option<Id>> {
        let [a, b] = [0, 1].map(|at| operands.get(at).copied().unwrap_or(ZERO));
        let value = match self {
            Self::Unary(operation) => tape.unary(operation, a),
            Self::Binary(operation) => tape.binary(operation, a, b),
            Self::Ceiling => {
                let negated = tape.unary(Unary::Negative, a)?;
                let floor = tape.unary(Unary::Floor, negated)?;
                tape.unary(Unary::Negative, floor)
            }
            Self::Log10 => tape.unary(Unary::Log, a).and_then(|log| tape.sum([(LOG10_E, log)])),
            Self::PositiveDifference => {
                let difference = tape.binary(Binary::Subtract, a, b)?;
                tape.binary(Binary::Maximum, difference, ZERO)
            }
            Self::SignedPower => {
                let sign = tape.unary(Unary::Sign, a)?;
                let magnitude = tape.unary(Unary::Abs, a)?;
                let power = tape.binary(Binary::Power, magnitude, b)?;
                tape.binary(Binary::Multiply, sign, power)
            }
            Self::Sum => tape.total(operands),
            Self::Minimum => signed_maximum(tape, -1.0, operands),
            Self::Maximum => signed_maximum(tape, 1.0, operands),
            Self::PiecewiseLinear => return piecewise_linear(tape, operands),
            Self::Less => at_most(tape, b, a).and_then(|opposite| not(tape, opposite)),
            Self::AtMost => at_most(tape, a, b),
            Self::Equal => equal(tape, a, b),
            Self::AtLeast => at_most(tape, b, a),
            Self::Greater => at_most(tape, a, b).and_then(|opposite| not(tape, opposite)),
            Self::Unequal => equal(tape, a, b).and_then(|opposite| not(tape, opposite)),
            Self::Not => truth(tape, a).and_then(|opposite| not(tape, opposite)),
            Self::And | Self::All => operands.iter().try_fold(ONE, |all, &id| {
                let next = truth(tape, id)?;
                tape.binary(Binary::Gate, all, next)
            }),
            Self::Or | Self::Any => operands.iter().try_fold(ZERO, |any, &id| {
                let next = truth(tape, id)?;
                tape.select(any, ONE, next)
            }),
            Self::Equivalent => {
                let first = truth(tape, a)?;
                let second = truth(tape, b)?;
                equal(tape, first, second)
            }
            Self::IfThenElse => truth(tape, a).and_then(|gate| tape.select(gate, b, operands[2])),
        };
        value.map(Some)
    }
}

fn at_most(tape: &mut Tape, a: Id, b: Id) -> Result<Id> {
    let excess = tape.binary(Binary::Subtract, a, b)?;
    tape.unary(Unary::AtMostZero, excess)
}

fn equal(tape: &mut Tape, a: Id, b: Id) -> Result<Id> {
    let below = at_most(tape, a, b)?;
    at_most(tape, b, a).and_then(|above| tape.binary(Binary::Gate, below, above))
}

fn not(tape: &mut Tape, truth: Id) -> Result<Id> {
    tape.select(truth, ZERO, ONE)
}

/// Any number but zero is true.
fn truth(tape: &mut Tape, id: Id) -> Result<Id> {
    let is_test = |id: Id| matches!(tape.node(id), Node::Unary(Unary::AtMostZero, _));
    if is_test(id) || matches!(tape.node(id), Node::Binary(Binary::Subtract, ONE, test) if is_test(test)) {
        return Ok(id);
    }
    let is_zero = equal(tape, id, ZERO)?;
    not(tape, is_zero)
}

/// sign · max(sign · operand), which is the minimum for a sign of −1.
fn signed_maximum(tape: &mut Tape, sign: f64, operands: &[Id]) -> Result<Id> {
    let mut largest = tape.sum([(sign, operands[0])])?;
    for &operand in &operands[1..] {
        let next = tape.sum([(sign, operand)])?;
        largest = tape.binary(Binary::Maximum, largest, next)?;
    }
    tape.sum([(sign, largest)])
}

/// The operands are slopes s and breakpoints b in turn, and then x. The value, which is zero at x = 0, is
/// s₀ x + Σ (sₖ − sₖ₋₁) (max(x − bₖ, 0) + min(bₖ, 0)).
fn piecewise_linear(tape: &mut Tape, operands: &[Id]) -> Result<Option<Id>> {
    let Some((&x, numbers)) = operands.split_last() else { return Ok(None) };
    let finite = |id: &Id| tape.constant_at(*id).filter(|number| number.is_finite());
    let Some(numbers) = numbers.iter().map(finite).collect::<Option<Vec<f64>>>() else { return Ok(None) };
    let mut terms = vec![(numbers[0], x)];
    for corner in numbers.windows(3).step_by(2) {
        let (breakpoint, slope_change) = (corner[1], corner[2] - corner[0]);
        let beyond = tape.sum([(1.0, x), (-breakpoint, ONE)])?;
        terms.push((slope_change, tape.binary(Binary::Maximum, beyond, ZERO)?));
        terms.push((slope_change * breakpoint.min(0.0), ONE));
    }
    tape.sum(terms).map(Some)
}
