//! Propagation of zeros and infinities that hold for all values of the variables.
//!
//! The tape folds 0 · t to 0 even where t is undefined. A parameter whose value is zero must have the same effect, and
//! so must a multiplier: a constraint without a price exerts no force, even where its slope is infinite.

use equipoise_linalg::vector::all_finite;

use super::sum;
use crate::{Binary, Id, Leaf, Node, Program, Unary};

impl Program {
    /// The value of a sum, by the same order of additions as in a run.
    fn sum_at(&self, slot: usize, values: &[f64]) -> f64 {
        if let (Node::Sum(start, len), None) = (self.node(slot as Id), self.array_of(slot as Id)) {
            let (weights, operands) = self.row(start, len);
            return sum(weights, operands, values);
        }
        self.terms(slot as Id).fold(0.0, |sum, (weight, id)| sum + weight * values[id as usize])
    }

    pub(super) fn has_undefined_outputs(&self, end: usize, values: &[f64]) -> bool {
        self.outputs.iter().any(|&slot| (slot as usize) < end && values[slot as usize].is_nan())
    }

    /// After a run of all levels, treats the variables that are multipliers as it has treated the parameters.
    pub fn propagate_zero_multipliers(&self, is_multiplier: &dyn Fn(usize) -> bool, values: &mut [f64]) {
        if self.has_undefined_outputs(self.node_count(), values) {
            self.propagate_zeros(self.node_count(), is_multiplier, values);
        }
    }

    /// Recomputes the slots below `end`, and sets to zero each node that is zero for all values of the variables, other
    /// than the multipliers.
    #[cold]
    pub(super) fn propagate_zeros(
        &self,
        end: usize,
        is_multiplier: &dyn Fn(usize) -> bool,
        values: &mut [f64],
    ) {
        let mut is_always_zero: Vec<bool> = values[..end].iter().map(|value| *value == 0.0).collect();
        for slot in self.constants_end()..end {
            if let Some(run) = self.calls_from(slot).filter(|run| !all_finite(&values[run.clone()])) {
                let found = self.evaluate_calls(run.clone(), |id| values[id as usize]);
                values[run].copy_from_slice(&found.values);
            }
            let zero = |id: Id| is_always_zero[id as usize];
            let value = |id: Id| values[id as usize];
            let (vanishes, value) = match self.node(slot as Id) {
                Node::Binary(operation, a, b) => {
                    let vanishes = match operation {
                        Binary::Multiply | Binary::Gate => zero(a) || zero(b),
                        Binary::Divide | Binary::Ratio => zero(a) && !zero(b),
                        Binary::TimesLog => zero(a),
                        Binary::Power => zero(a) && self.is_fixed(b) && value(b) > 0.0,
                        Binary::Add | Binary::Subtract => zero(a) && zero(b),
                        _ => false,
                    };
                    (vanishes, operation.value(value(a), value(b)))
                }
                Node::Unary(Unary::Call, _) => (false, values[slot]),
                Node::Unary(operation, a) => {
                    (zero(a) && operation.value(0.0) == 0.0, operation.value(value(a)))
                }
                Node::Sum(..) => (self.terms(slot as Id).all(|(_, id)| zero(id)), self.sum_at(slot, values)),
                Node::Leaf(Leaf::Variable, i) => {
                    (values[slot] == 0.0 && is_multiplier(i as usize), values[slot])
                }
                Node::Constant(..) | Node::Leaf(..) => (false, values[slot]),
            };
            values[slot] = if vanishes { 0.0 } else { value };
            is_always_zero[slot] = vanishes || (self.is_fixed(slot as Id) && value == 0.0);
        }
    }

    pub fn has_infinite_constants(&self) -> bool {
        // The numbers in arrays are finite.
        let constants = self.singles.iter().map_while(|node| node.as_constant());
        constants.chain(self.weights.iter().copied()).any(f64::is_infinite)
    }

    /// For each output, ±∞ if it has that value for all variables, and otherwise a finite number or NaN. `values` must
    /// be up to date for the parameters.
    pub fn infinities(&self, values: &[f64]) -> Vec<f64> {
        if all_finite(&values[..self.fixed_end()]) && all_finite(&self.weights) {
            return vec![0.0; self.outputs.len()];
        }
        let mut infinities = values.to_vec();
        for slot in self.fixed_end()..self.node_count() {
            let of = |id: Id| infinities[id as usize];
            let found = match self.node(slot as Id) {
                Node::Sum(..) => self.sum_at(slot, &infinities),
                Node::Unary(Unary::Negative, a) => -of(a),
                Node::Binary(operation @ (Binary::Add | Binary::Subtract), a, b) => {
                    operation.value(of(a), of(b))
                }
                Node::Binary(operation @ (Binary::Multiply | Binary::Divide), a, b) if self.is_fixed(b) => {
                    operation.value(of(a), of(b))
                }
                Node::Binary(Binary::Multiply, a, b) if self.is_fixed(a) => of(a) * of(b),
                _ => 0.0,
            };
            infinities[slot] = if found.is_infinite() { found } else { 0.0 };
        }
        self.outputs.iter().map(|&slot| infinities[slot as usize]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Tape;

    #[test]
    fn a_parameter_or_a_multiplier_of_zero_switches_off_and_another_variable_does_not() {
        let mut tape = Tape::default();
        let weight = tape.leaf(Leaf::Parameter, 0).unwrap();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let log = tape.unary(Unary::Log, x).unwrap();
        let outputs = [weight, y].map(|factor| tape.binary(Binary::Multiply, factor, log).unwrap());
        let program = Program::new(&tape, &outputs).unwrap();
        let mut values = program.values().unwrap();
        let mut out = [1.0; 2];
        program.run(Leaf::Parameter, &[0.0], &mut values);
        program.run(Leaf::Variable, &[0.0, 0.0], &mut values);
        program.read(&values, 0, &mut out);
        assert!(out[0] == 0.0 && out[1].is_nan());
        program.propagate_zero_multipliers(&|i| i == 1, &mut values);
        program.read(&values, 0, &mut out);
        assert_eq!(out, [0.0; 2]);
    }
}
