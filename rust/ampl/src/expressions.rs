//! Expressions in prefix order, recorded as they are read. A truth is 1 or 0.

use equipoise_expression::{Binary, Id, Leaf, Node, ONE, Tape, Unary, ZERO};
use equipoise_linalg::TooLarge;

use crate::error::Result;
use crate::source::Source;

type Recorded = std::result::Result<Id, TooLarge>;

const PIECEWISE_LINEAR: i64 = 64;

/// An operator that waits for its operands.
struct Pending {
    code: i64,
    /// Where its operands begin and end on the stack.
    operands: std::ops::Range<usize>,
}

pub(crate) struct Recorder {
    pub tape: Tape,
    /// The variables, and then the defined ones once they have been read.
    pub named: Vec<Option<Id>>,
    /// Whether an expression has used each of them.
    pub is_used: Vec<bool>,
    pending: Vec<Pending>,
    stack: Vec<Id>,
}

fn elementary(code: i64) -> Option<Unary> {
    use Unary::*;
    const FROM_37: [Unary; 11] = [Tanh, Tan, Sqrt, Sinh, Sin, Log, Log, Exp, Cosh, Cos, Atanh];
    const FROM_49: [Unary; 5] = [Atan, Asinh, Asin, Acosh, Acos];
    match code {
        13 => Some(Floor),
        15 => Some(Abs),
        16 => Some(Negative),
        37..=47 => Some(FROM_37[code as usize - 37]),
        49..=53 => Some(FROM_49[code as usize - 49]),
        77 => Some(Square),
        79 => Some(Logistic),
        _ => None,
    }
}

fn operand_count(code: i64, source: &mut Source) -> Result<usize> {
    let refused = match code {
        14 | 34 => return Ok(1),
        _ if elementary(code).is_some() => return Ok(1),
        0..=3 | 5 | 6 | 20..=24 | 28..=30 | 48 | 73 | 76 | 78 | 80 => return Ok(2),
        35 | 72 => return Ok(3),
        11 | 12 | 54 | 70 | 71 | PIECEWISE_LINEAR => {
            let count = source.count()?;
            source.end_line()?;
            return match code {
                _ if count == 0 && code != 54 => Err(source.error("an operator has no operands")),
                PIECEWISE_LINEAR => Ok(2 * count),
                _ => Ok(count),
            };
        }
        4 | 55..=58 => "rounds to whole numbers, as mod, div, round and trunc do",
        59..=63 | 65..=69 | 74 | 75 => "is a logical or counting one",
        _ => "is unknown",
    };
    Err(source.error(format_args!("operator {code} {refused}, and can't be solved")))
}

fn at_most(tape: &mut Tape, a: Id, b: Id) -> Recorded {
    let excess = tape.binary(Binary::Subtract, a, b)?;
    tape.unary(Unary::AtMostZero, excess)
}

fn equal(tape: &mut Tape, a: Id, b: Id) -> Recorded {
    let below = at_most(tape, a, b)?;
    at_most(tape, b, a).and_then(|above| tape.binary(Binary::Gate, below, above))
}

fn not(tape: &mut Tape, truth: Recorded) -> Recorded {
    tape.select(truth?, ZERO, ONE)
}

/// Any number but zero is true.
fn truth(tape: &mut Tape, id: Id) -> Recorded {
    let is_test = |id: Id| matches!(tape.node(id), Node::Unary(Unary::AtMostZero, _));
    if is_test(id) || matches!(tape.node(id), Node::Binary(Binary::Subtract, ONE, test) if is_test(test)) {
        return Ok(id);
    }
    let is_zero = equal(tape, id, ZERO);
    not(tape, is_zero)
}

/// `numbers` are slopes with the breakpoints between them. The value at zero is zero.
fn piecewise_linear(tape: &mut Tape, numbers: &[f64], x: Id) -> Recorded {
    let mut terms = vec![(numbers[0], x)];
    for corner in numbers.windows(3).step_by(2) {
        let bend = corner[2] - corner[0];
        let beyond = tape.sum([(1.0, x), (-corner[1], ONE)])?;
        terms.push((bend, tape.binary(Binary::Maximum, beyond, ZERO)?));
        terms.push((bend * corner[1].min(0.0), ONE));
    }
    tape.sum(terms)
}

fn apply(tape: &mut Tape, code: i64, operands: &[Id]) -> Recorded {
    use Binary::*;
    let [a, b] = [0, 1].map(|at| operands.get(at).copied().unwrap_or(ZERO));
    match code {
        0..=3 => tape.binary([Add, Subtract, Multiply, Divide][code as usize], a, b),
        5 | 76 | 78 => tape.binary(Power, a, b),
        6 => tape.binary(Subtract, a, b).and_then(|excess| tape.binary(Maximum, excess, ZERO)),
        11 | 12 => {
            let sign = if code == 11 { -1.0 } else { 1.0 };
            let mut largest = tape.sum([(sign, a)])?;
            for &operand in &operands[1..] {
                largest = tape.sum([(sign, operand)]).and_then(|next| tape.binary(Maximum, largest, next))?;
            }
            tape.sum([(sign, largest)])
        }
        14 => [Unary::Negative, Unary::Floor, Unary::Negative]
            .into_iter()
            .try_fold(a, |id, step| tape.unary(step, id)),
        20 | 71 => operands
            .iter()
            .try_fold(ZERO, |any, &id| truth(tape, id).and_then(|own| tape.select(any, ONE, own))),
        21 | 70 => operands
            .iter()
            .try_fold(ONE, |all, &id| truth(tape, id).and_then(|own| tape.binary(Gate, all, own))),
        23 => at_most(tape, a, b),
        28 => at_most(tape, b, a),
        24 => equal(tape, a, b),
        22 | 29 | 30 | 34 => {
            let opposite = match code {
                22 => at_most(tape, b, a),
                29 => at_most(tape, a, b),
                30 => equal(tape, a, b),
                _ => truth(tape, a),
            };
            not(tape, opposite)
        }
        73 => {
            let first = truth(tape, a)?;
            truth(tape, b).and_then(|second| equal(tape, first, second))
        }
        35 | 72 => truth(tape, a).and_then(|gate| tape.select(gate, b, operands[2])),
        42 => tape.unary(Unary::Log, a).and_then(|log| tape.sum([(std::f64::consts::LOG10_E, log)])),
        48 => tape.binary(Atan2, a, b),
        54 => tape.total(operands),
        80 => {
            let sign = tape.unary(Unary::Sign, a)?;
            let power = tape.unary(Unary::Abs, a).and_then(|size| tape.binary(Power, size, b))?;
            tape.binary(Multiply, sign, power)
        }
        _ => elementary(code).map_or(Ok(ZERO), |operation| tape.unary(operation, a)),
    }
}

impl Recorder {
    pub fn new(variables: usize, defined: usize) -> Result<Self> {
        let mut tape = Tape::default();
        let mut named = Vec::new();
        named
            .try_reserve_exact(variables + defined)
            .map_err(|_| TooLarge::of::<Option<Id>>(variables + defined))?;
        for i in 0..variables {
            named.push(Some(tape.leaf(Leaf::Variable, i)?));
        }
        named.resize(variables + defined, None);
        Ok(Self { tape, is_used: vec![false; named.len()], named, pending: Vec::new(), stack: Vec::new() })
    }

    /// Reads the number of a variable, which may be a defined one.
    #[inline]
    pub fn variable(&mut self, source: &mut Source) -> Result<Id> {
        let index = source.index(self.named.len(), "variable")?;
        self.is_used[index] = true;
        self.named[index]
            .ok_or_else(|| source.error(format_args!("variable {index} is used before it is defined")))
    }

    pub fn expression(&mut self, source: &mut Source) -> Result<Id> {
        loop {
            let operand = match source.letter()? {
                b'n' => Some(self.tape.constant(source.real()?)?),
                b's' => Some(self.tape.constant(source.short()? as f64)?),
                b'l' => Some(self.tape.constant(source.integer()? as f64)?),
                b'v' => Some(self.variable(source)?),
                b'o' => None,
                b'f' | b'h' => return Err(source.error("external functions and strings can't be solved")),
                other => {
                    return Err(source
                        .error(format_args!("an expression can't begin with '{}'", other.escape_ascii())));
                }
            };
            let code = if operand.is_none() { source.integer()? } else { 0 };
            source.end_line()?;
            self.stack.extend(operand);
            if operand.is_none() {
                let first = self.stack.len();
                self.pending.push(Pending { code, operands: first..first + operand_count(code, source)? });
            }
            while let Some(Pending { code, operands }) =
                self.pending.pop_if(|top| top.operands.end == self.stack.len())
            {
                let result = self.finish(code, operands.start, source)?;
                self.stack.truncate(operands.start);
                self.stack.push(result);
            }
            if self.pending.is_empty() {
                return Ok(self.stack.pop().unwrap_or(ZERO));
            }
        }
    }

    fn finish(&mut self, code: i64, first: usize, source: &Source) -> Result<Id> {
        let operands = &self.stack[first..];
        let (PIECEWISE_LINEAR, Some((&x, numbers))) = (code, operands.split_last()) else {
            return Ok(apply(&mut self.tape, code, operands)?);
        };
        let finite = |id: &Id| self.tape.constant_at(*id).filter(|number| number.is_finite());
        let numbers: Option<Vec<f64>> = numbers.iter().map(finite).collect();
        let numbers = numbers
            .ok_or_else(|| source.error("a piecewise-linear term needs finite slopes and breakpoints"))?;
        Ok(piecewise_linear(&mut self.tape, &numbers, x)?)
    }
}
