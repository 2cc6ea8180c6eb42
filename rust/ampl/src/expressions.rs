//! Reads expressions, which are in prefix order, and records them on the tape. Explicit stacks replace recursion.

use equipoise_expression::{Id, Leaf, Tape, ZERO};
use equipoise_linalg::TooLarge;

use crate::error::Result;
use crate::operators::NlOperator;
use crate::source::Source;

/// An operator that waits for its operands.
struct PendingOperator {
    operator: NlOperator,
    /// Where its operands begin and end on the stack.
    operands: std::ops::Range<usize>,
}

pub(crate) struct Recorder {
    pub tape: Tape,
    /// The variables, and then the defined ones once they have been read.
    pub named: Vec<Option<Id>>,
    /// Whether an expression has used each of them.
    pub is_used: Vec<bool>,
    pending: Vec<PendingOperator>,
    stack: Vec<Id>,
}

/// Reads what follows an operator's `o`: its code and, if it takes a list, the count of operands.
fn read_operator(source: &mut Source) -> Result<(NlOperator, usize)> {
    let code = source.integer()?;
    source.end_line()?;
    let operator = NlOperator::from_code(code)
        .map_err(|reason| source.error(format_args!("operator {code} {reason}, and can't be solved")))?;
    if let Some(count) = operator.arity() {
        return Ok((operator, count));
    }
    let count = source.count()?;
    source.end_line()?;
    match operator {
        NlOperator::Sum => Ok((operator, count)),
        _ if count == 0 => Err(source.error("an operator has no operands")),
        // The count is that of the slopes. There is one breakpoint fewer, and then the argument.
        NlOperator::PiecewiseLinear => Ok((operator, 2 * count)),
        _ => Ok((operator, count)),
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
            if let Some(operand) = operand {
                source.end_line()?;
                self.stack.push(operand);
            } else {
                let (operator, count) = read_operator(source)?;
                let first = self.stack.len();
                self.pending.push(PendingOperator { operator, operands: first..first + count });
            }
            while let Some(PendingOperator { operator, operands }) =
                self.pending.pop_if(|top| top.operands.end == self.stack.len())
            {
                let result = operator.record(&mut self.tape, &self.stack[operands.start..])?;
                let result = result.ok_or_else(|| {
                    source.error("a piecewise-linear term needs finite slopes and breakpoints")
                })?;
                self.stack.truncate(operands.start);
                self.stack.push(result);
            }
            if self.pending.is_empty() {
                return Ok(self.stack.pop().unwrap_or(ZERO));
            }
        }
    }
}
