//! The difference f(x + d) − f(x) without cancellation, and running bounds on rounding errors.
//!
//! Differences are propagated, not values: Δ(a + b) = Δa + Δb and Δ(a b) = (b + Δb) Δa + a Δb. So a large constant term
//! costs no accuracy. Other operations subtract their two values.

use crate::eval::finite_partial;
use crate::{Binary, Id, Leaf, Node, Program, Unary};

/// A change, and a bound on its error. It is NaN or infinite where the expression is undefined.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Increment {
    pub value: f64,
    pub error: f64,
}

/// The rounding error of one operation, with a margin for the library's functions.
const ROUNDING: f64 = 2.0 * f64::EPSILON;

impl Increment {
    const NONE: Self = Self { value: 0.0, error: 0.0 };

    /// Adds a multiple of another change.
    pub fn plus(self, weight: f64, other: Self) -> Self {
        if other == Self::NONE {
            return self;
        }
        Self {
            value: self.value + weight * other.value,
            error: self.error + weight.abs() * (other.error + ROUNDING * other.value.abs()),
        }
    }

    fn magnitude(self) -> Self {
        Self { value: self.value.abs(), ..self }
    }

    /// The new value `from` + change, and the lower and upper ends of its error interval.
    fn interval(self, from: f64) -> [f64; 3] {
        let new = from + self.value;
        let error = self.error + if self.value == 0.0 { 0.0 } else { ROUNDING * new.abs() };
        [new, new - error, new + error]
    }

    /// `new` − `old`. `extremes` are the values that `new` takes at the ends of its operands' error intervals.
    fn between(old: f64, new: f64, extremes: &[f64]) -> Self {
        let spread = extremes.iter().map(|value| (value - new).abs()).fold(0.0, f64::max);
        Self { value: new - old, error: spread + ROUNDING * (new.abs() + old.abs()) }
    }
}

fn product(a: f64, of_a: Increment, b: f64, of_b: Increment) -> Increment {
    let mut change = Increment::NONE.plus(b + of_b.value, of_a).plus(a, of_b);
    change.error += of_b.error * (of_a.value.abs() + of_a.error);
    change
}

impl Program {
    /// Fills `changes`, one per node, from the `values` before the move. `of_variable` gives each variable's move.
    pub fn change(
        &self,
        values: &[f64],
        of_variable: impl Fn(usize) -> Increment,
        changes: &mut Vec<Increment>,
    ) {
        changes.resize(self.node_count(), Increment::NONE);
        for slot in self.fixed_end()..self.node_count() {
            if let Some(run) = self.calls_from(slot) {
                let moved =
                    self.evaluate_calls(run.clone(), |id| values[id as usize] + changes[id as usize].value);
                for (slot, new) in run.zip(moved.values) {
                    changes[slot] = Increment::between(values[slot], new, &[]);
                }
            }
            let of = |id: Id| changes[id as usize];
            let value = |id: Id| values[id as usize];
            let is_unchanged = |id: Id| of(id) == Increment::NONE;
            let stays_zero = |id: Id| is_unchanged(id) && value(id) == 0.0;
            changes[slot] = match self.node(slot as Id) {
                Node::Leaf(Leaf::Variable, index) => of_variable(index as usize),
                Node::Constant(..) | Node::Leaf(..) => Increment::NONE,
                Node::Sum(..) => {
                    self.terms(slot as Id).fold(Increment::NONE, |sum, (weight, id)| sum.plus(weight, of(id)))
                }
                Node::Unary(_, a) if is_unchanged(a) => Increment::NONE,
                Node::Unary(Unary::Call, _) => changes[slot],
                // A call has the change of the value, and its slopes carry the errors of the arguments.
                Node::Binary(Binary::Slope, slope, a) => {
                    let [new, _, highest] = of(a).interval(value(a));
                    Increment { value: 0.0, error: finite_partial(value(slope)).abs() * (highest - new) }
                }
                Node::Binary(Binary::Pack, a, b) => {
                    Increment::NONE.plus(1.0, of(a).magnitude()).plus(1.0, of(b).magnitude())
                }
                Node::Unary(Unary::Negative, a) => Increment::NONE.plus(-1.0, of(a)),
                Node::Unary(Unary::Square, a) => product(value(a), of(a), value(a), of(a)),
                Node::Unary(Unary::AtMostZero, a) => {
                    // A gate is exactly 0 or 1, so its change has no error.
                    Increment {
                        value: Unary::AtMostZero.value(value(a) + of(a).value) - values[slot],
                        error: 0.0,
                    }
                }
                Node::Binary(Binary::Gate, a, _) if of(a).value < 0.0 => {
                    Increment::between(values[slot], 0.0, &[])
                }
                Node::Unary(operation, a) => {
                    let [new, extremes @ ..] = of(a).interval(value(a)).map(|a| operation.value(a));
                    Increment::between(values[slot], new, &extremes)
                }
                Node::Binary(_, a, b) if is_unchanged(a) && is_unchanged(b) => Increment::NONE,
                Node::Binary(Binary::Add, a, b) => Increment::NONE.plus(1.0, of(a)).plus(1.0, of(b)),
                Node::Binary(Binary::Subtract, a, b) => Increment::NONE.plus(1.0, of(a)).plus(-1.0, of(b)),
                Node::Binary(Binary::Multiply | Binary::Divide | Binary::Gate, a, _) if stays_zero(a) => {
                    Increment::NONE
                }
                Node::Binary(Binary::Gate, a, b) if is_unchanged(a) => of(b),
                Node::Binary(Binary::Multiply, _, b) if stays_zero(b) => Increment::NONE,
                Node::Binary(Binary::Multiply, a, b) => product(value(a), of(a), value(b), of(b)),
                Node::Binary(Binary::Divide, a, b) if is_unchanged(b) => {
                    Increment::NONE.plus(1.0 / value(b), of(a))
                }
                Node::Binary(operation, a, b) => {
                    let [a, b] = [a, b].map(|id| of(id).interval(value(id)));
                    let extremes = [(1, 1), (1, 2), (2, 1), (2, 2)].map(|(i, j)| operation.value(a[i], b[j]));
                    Increment::between(values[slot], operation.value(a[0], b[0]), &extremes)
                }
            };
        }
    }

    /// For each output, a first-order bound on its rounding error. Integer values count as exact.
    pub fn rounding_errors(&self, values: &[f64]) -> Vec<f64> {
        let own = |value: f64| if value.fract().is_normal() { f64::EPSILON * value.abs() } else { 0.0 };
        let mut errors: Vec<f64> = Vec::with_capacity(values.len());
        for (slot, &value) in (0..).zip(values) {
            let through = |partial: f64, id: Id| {
                if errors[id as usize] == 0.0 { 0.0 } else { partial.abs() * errors[id as usize] }
            };
            let inherited = match self.node(slot) {
                Node::Constant(..) | Node::Leaf(..) => 0.0,
                Node::Unary(operation, a) => through(operation.derivative(values[a as usize], value), a),
                Node::Binary(operation, a, b) => {
                    let partials = operation.partials(values[a as usize], values[b as usize], value, true);
                    through(partials[0], a) + through(partials[1], b)
                }
                Node::Sum(..) => self
                    .terms(slot)
                    .map(|(weight, id)| through(weight, id) + own(weight * values[id as usize]))
                    .sum(),
            };
            errors.push(own(value) + if inherited.is_finite() { inherited } else { 0.0 });
        }
        self.outputs.iter().map(|&slot| errors[slot as usize]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ONE, Tape};

    #[test]
    fn a_constant_hides_no_change() {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let both = tape.binary(Binary::Multiply, x, y).unwrap();
        let loss = tape.sum([(1e12, ONE), (-1.0, both)]).unwrap();
        let program = Program::new(&tape, &[loss]).unwrap();
        let mut values = program.values().unwrap();
        let mut changes = Vec::new();
        program.run(Leaf::Variable, &[0.0, 0.0], &mut values);
        program.change(&values, |_| Increment { value: 1e-6, error: 0.0 }, &mut changes);
        let change = program.output(&changes, 0);
        assert!((change.value + 1e-12).abs() < 1e-27 && change.error < 1e-26, "{change:?}");
    }
}
