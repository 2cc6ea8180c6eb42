//! What a parameter switches off: a term with a factor of zero is zero, as it is when that factor is a number.

use equipoise_linalg::vector::all_finite;

use crate::{Binary, Id, Node, Program, Unary};

impl Program {
    /// Whether a node has one value for all variables.
    pub(crate) fn is_fixed(&self, slot: Id) -> bool {
        (slot as usize) < self.ends[1]
    }

    /// Computes the nodes up to `end` again, with zero for each that is zero whatever the variables.
    #[cold]
    pub(crate) fn switch_off(&self, end: usize, values: &mut [f64]) {
        let mut is_off: Vec<bool> = values[..end].iter().map(|value| *value == 0.0).collect();
        for slot in self.ends[0]..end {
            let off = |id: Id| is_off[id as usize];
            let value = |id: Id| values[id as usize];
            let (vanishes, value) = match self.nodes[slot] {
                Node::Binary(operation, a, b) => {
                    let vanishes = match operation {
                        Binary::Multiply | Binary::Gate => off(a) || off(b),
                        Binary::Divide | Binary::Ratio => off(a) && !off(b),
                        Binary::TimesLog => off(a),
                        Binary::Power => off(a) && self.is_fixed(b) && value(b) > 0.0,
                        Binary::Add | Binary::Subtract => off(a) && off(b),
                        _ => false,
                    };
                    (vanishes, operation.value(value(a), value(b)))
                }
                Node::Unary(operation, a) => {
                    (off(a) && operation.value(0.0) == 0.0, operation.value(value(a)))
                }
                Node::Sum(start, len) => {
                    let terms = self.terms(start, len);
                    (terms.1.iter().all(|&id| off(id)), crate::eval::sum(terms, values))
                }
                Node::Constant(..) | Node::Leaf(..) => (false, values[slot]),
            };
            values[slot] = if vanishes { 0.0 } else { value };
            is_off[slot] = vanishes || (self.is_fixed(slot as Id) && value == 0.0);
        }
    }

    pub fn has_infinite_constants(&self) -> bool {
        let constants = self.nodes[..self.ends[0]].iter().filter_map(|node| node.as_constant());
        constants.chain(self.weights.iter().copied()).any(f64::is_infinite)
    }

    /// For each output: the infinity that it is whatever the variables, or else a finite number or NaN.
    /// The parameters must have been run.
    pub fn infinities(&self, values: &[f64]) -> Vec<f64> {
        if all_finite(&values[..self.ends[1]]) && all_finite(&self.weights) {
            return vec![0.0; self.outputs.len()];
        }
        let mut parts = values.to_vec();
        for slot in self.ends[1]..self.nodes.len() {
            let part = |id: Id| parts[id as usize];
            let found = match self.nodes[slot] {
                Node::Sum(start, len) => crate::eval::sum(self.terms(start, len), &parts),
                Node::Unary(Unary::Negative, a) => -part(a),
                Node::Binary(operation @ (Binary::Add | Binary::Subtract), a, b) => {
                    operation.value(part(a), part(b))
                }
                Node::Binary(operation @ (Binary::Multiply | Binary::Divide), a, b) if self.is_fixed(b) => {
                    operation.value(part(a), part(b))
                }
                Node::Binary(Binary::Multiply, a, b) if self.is_fixed(a) => part(a) * part(b),
                _ => 0.0,
            };
            parts[slot] = if found.is_infinite() { found } else { 0.0 };
        }
        self.outputs.iter().map(|&slot| parts[slot as usize]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Leaf, Tape};

    #[test]
    fn a_parameter_of_zero_switches_off_and_a_variable_does_not() {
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
    }
}
