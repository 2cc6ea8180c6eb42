//! The sizes of the terms of each output, by one forward sweep with the magnitudes of the partial derivatives.
//!
//! This is running error analysis (Wilkinson, 1963). For a node v = φ(a, b), each sum S of [`TermSizes`] follows
//!
//! ```text
//! S(v) = |∂φ/∂a| S(a) + |∂φ/∂b| S(b)
//! ```
//!
//! A derivative is valid only nearby. exp(x − 10⁹) has no zero, although its derivative says that a change of x by 10⁻⁹
//! of itself would reach one. So where the change of an operand that is in question would change φ noticeably, a secant
//! takes the place of the derivative.

use equipoise_linalg::TermSizes;
use equipoise_linalg::memory::{Result, filled, reserve};

use crate::derivative::junctions::finite_partial;
use crate::{Binary, Id, Leaf, Node, Program, Unary};

/// A derivative is trusted for changes of up to this fraction of the value.
const LINEAR_RANGE: f64 = 1e-3;
/// An operand counts as a constant if its constant terms make up this fraction of it. So x + 10⁻¹², where the constant
/// only guards a logarithm, counts as a variable.
const MOSTLY_CONSTANT: f64 = 1.0 / 16.0;
/// A point may be off by this multiple of the first-order bound on its rounding error.
const ROUNDING_MARGIN: f64 = 4.0;

/// The slope over which φ can be relied on to move in either direction, if its argument a moves by up to `reach`.
#[cold]
fn secant(function: impl Fn(f64) -> f64, a: f64, reach: f64) -> f64 {
    let reach = reach.max(ROUNDING_MARGIN * f64::EPSILON * a.abs());
    let value = function(a);
    let below = function(a - reach) - value;
    let above = function(a + reach) - value;
    let change = if below * above > 0.0 {
        // There is a turning point or a pole within reach. That of a square or of cosh is at zero.
        if a.abs() <= reach { (function(0.0) - value).abs() } else { 0.0 }
    } else {
        // This ignores a side on which φ is undefined.
        below.abs().min(above.abs())
    };
    if change.is_finite() { change / reach } else { 0.0 }
}

/// One operand of a node, with the node as a function of that operand alone.
struct Operand<F> {
    value: f64,
    sizes: TermSizes,
    partial: f64,
    function: F,
}

impl<F: Fn(f64) -> f64> Operand<F> {
    /// Adds what this operand contributes to a node with this value, the constant part aside.
    #[inline(always)]
    fn add_to(self, node: &mut TermSizes, value: f64, tol: f64) {
        let slope = self.partial.abs();
        if slope == 0.0 || self.sizes.rounding == 0.0 && self.sizes.varying == 0.0 {
            return;
        }
        let slope_over = |reach: f64, share: f64| match slope * reach <= LINEAR_RANGE * value.abs() {
            true => slope,
            false if reach > 0.0 => share * secant(&self.function, self.value, reach),
            false => 0.0,
        };
        // A function that decays changes by nearly all of its value without reaching zero, so only half counts.
        let varying_slope = slope_over(tol * self.sizes.varying, 0.5);
        node.varying += varying_slope * self.sizes.varying;
        node.net += varying_slope.copysign(self.partial) * self.sizes.net;
        node.rounding += slope_over(ROUNDING_MARGIN * self.sizes.rounding, 1.0) * self.sizes.rounding;
    }
}

/// The operand's value if it counts as a constant, and otherwise zero.
fn constant_part(value: f64, sizes: TermSizes) -> f64 {
    if sizes.constant >= MOSTLY_CONSTANT * value.abs() { value } else { 0.0 }
}

/// The constant part of a function, from its value and the value that it has at its operands' constant parts.
fn function_constant(value: f64, at_constants: f64) -> f64 {
    if at_constants.is_finite() { value.abs().min(at_constants.abs()) } else { 0.0 }
}

fn unary_sizes(operation: Unary, a: f64, of_a: TermSizes, value: f64, tol: f64) -> TermSizes {
    let mut own = TermSizes::default();
    if operation == Unary::Negative {
        own.add(-1.0, of_a);
        return own;
    }
    let function = |a| operation.value(a);
    Operand { value: a, sizes: of_a, partial: operation.derivative(a, value), function }
        .add_to(&mut own, value, tol);
    own.constant = match constant_part(a, of_a) {
        0.0 => function_constant(value, function(0.0)),
        _ => value.abs(),
    };
    if of_a.varying > 0.0 {
        own.nonlinear = value.abs() + own.varying;
    }
    own
}

impl Program {
    #[inline]
    fn binary_sizes(&self, slot: usize, values: &[f64], sizes: &[TermSizes], tol: f64) -> TermSizes {
        let mut own = TermSizes::default();
        let Node::Binary(operation, left, right) = self.nodes[slot] else { return own };
        let value = values[slot];
        let (a, of_a) = (values[left as usize], sizes[left as usize]);
        let (b, of_b) = (values[right as usize], sizes[right as usize]);
        let [by_a, by_b] = operation.partials(a, b, value, !self.is_fixed(right));
        match operation {
            Binary::Add | Binary::Subtract | Binary::Maximum | Binary::Gate => {
                own.add(finite_partial(by_a), of_a);
                own.add(finite_partial(by_b), of_b);
            }
            Binary::Multiply => {
                own.add(finite_partial(by_a), of_a);
                own.add(finite_partial(by_b), of_b);
                own.constant = of_a.constant * of_b.constant;
                // If both factors can pass through zero, the product need not change its sign.
                if tol * of_a.varying > a.abs() && tol * of_b.varying > b.abs() {
                    own.varying = own.varying.min(0.5 * value.abs() / tol);
                }
            }
            _ => {
                let function = |a| operation.value(a, b);
                Operand { value: a, sizes: of_a, partial: by_a, function }.add_to(&mut own, value, tol);
                let function = |b| operation.value(a, b);
                Operand { value: b, sizes: of_b, partial: by_b, function }.add_to(&mut own, value, tol);
                own.constant = match (operation, constant_part(a, of_a), constant_part(b, of_b)) {
                    (Binary::Divide | Binary::Ratio, _, 0.0) => 0.0,
                    (Binary::Divide | Binary::Ratio, ..) => of_a.constant / b.abs(),
                    (Binary::Power, 0.0, _) => 0.0,
                    (_, fixed_a, fixed_b) if (fixed_a, fixed_b) == (a, b) => value.abs(),
                    (_, fixed_a, fixed_b) => function_constant(value, operation.value(fixed_a, fixed_b)),
                };
                own.nonlinear = finite_partial(by_a).abs() * of_a.nonlinear;
            }
        }
        let is_nonlinear = match operation {
            Binary::Add | Binary::Subtract | Binary::Maximum | Binary::Gate => false,
            Binary::Multiply => of_a.varying > 0.0 && of_b.varying > 0.0,
            Binary::Divide | Binary::Ratio => of_b.varying > 0.0,
            _ => of_a.varying + of_b.varying > 0.0,
        };
        if is_nonlinear {
            own.nonlinear = value.abs() + own.varying;
        }
        own
    }

    /// Writes the sizes of the first outputs, from the `values` of a run and the sizes of the variables. `tol` is the
    /// fraction of their lengths over which the variables' effects must be valid. `nodes` is scratch space.
    pub fn term_sizes(
        &self,
        values: &[f64],
        of_variable: &dyn Fn(usize) -> TermSizes,
        tol: f64,
        nodes: &mut Vec<TermSizes>,
        out: &mut [TermSizes],
    ) -> Result<()> {
        nodes.clear();
        reserve(nodes, self.nodes.len(), usize::MAX)?;
        for (slot, (node, &value)) in self.nodes.iter().zip(values).enumerate() {
            let mut own = match *node {
                Node::Leaf(Leaf::Variable, index) => of_variable(index as usize),
                Node::Constant(..) | Node::Leaf(..) => TermSizes::default(),
                Node::Unary(operation, a) => {
                    unary_sizes(operation, values[a as usize], nodes[a as usize], value, tol)
                }
                Node::Binary(..) => self.binary_sizes(slot, values, nodes, tol),
                Node::Sum(start, len) => {
                    let (weights, operands) = self.terms(start, len);
                    let mut sum = TermSizes::default();
                    for (&weight, &id) in weights.iter().zip(operands) {
                        sum.add(weight, nodes[id as usize]);
                    }
                    sum
                }
            };
            own.rounding += f64::EPSILON * value.abs();
            if self.is_fixed(slot as Id) {
                own.constant = value.abs();
            }
            // An infinite datum, or a term that a zero has switched off, excuses nothing.
            let is_finite = (own.varying + own.constant + own.rounding).is_finite();
            nodes.push(if is_finite { own } else { TermSizes::default() });
        }
        for (out, &slot) in out.iter_mut().zip(&self.outputs) {
            *out = nodes[slot as usize];
            out.rounding *= ROUNDING_MARGIN;
        }
        Ok(())
    }

    /// Adds Σᵢ weightsᵢ |∂outputᵢ/∂xⱼ| to `out[j]`, with each occurrence of a variable counted by itself.
    pub fn add_influences(&self, values: &[f64], weights: &[f64], out: &mut [f64]) -> Result<()> {
        let mut adjoints = filled(self.nodes.len(), 0.0)?;
        for (&slot, weight) in self.outputs.iter().zip(weights) {
            adjoints[slot as usize] += weight;
        }
        for slot in (self.fixed_end()..self.nodes.len()).rev() {
            let adjoint = adjoints[slot];
            match self.nodes[slot] {
                _ if adjoint == 0.0 => {}
                Node::Leaf(Leaf::Variable, index) => out[index as usize] += adjoint,
                _ => self.for_partials(slot, values, |operand, partial| {
                    adjoints[operand] += adjoint * finite_partial(partial).abs()
                }),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ONE, Tape};

    /// The sizes of φ(x − y − shift) + 3.
    fn sizes_of(operation: Unary, shift: f64, point: [f64; 2]) -> TermSizes {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let argument = tape.sum([(1.0, x), (-1.0, y), (-shift, ONE)]).unwrap();
        let function = tape.unary(operation, argument).unwrap();
        let output = tape.sum([(1.0, function), (3.0, ONE)]).unwrap();
        let program = Program::new(&tape, &[output]).unwrap();
        let mut values = program.values().unwrap();
        program.run(Leaf::Variable, &point, &mut values);
        let mut out = [TermSizes::default()];
        let of_variable = |i: usize| TermSizes::of_variable(point[i]);
        program.term_sizes(&values, &of_variable, 1e-8, &mut Vec::new(), &mut out).unwrap();
        out[0]
    }

    #[test]
    fn terms_that_cancel_count_in_full_except_in_the_net_effect() {
        let sizes = sizes_of(Unary::Square, 0.0, [5.0, 4.0]);
        assert_eq!((sizes.varying, sizes.net, sizes.constant), (18.0, 2.0, 3.0));
    }

    #[test]
    fn an_offset_does_not_let_a_function_leave_its_range() {
        for operation in [Unary::Exp, Unary::Cosh, Unary::Square, Unary::Abs, Unary::Tanh] {
            let sizes = sizes_of(operation, 1e10, [1e10 + 0.5, 0.0]);
            assert!(1e-8 * sizes.varying < 1.0, "{operation:?}");
        }
        assert!(1e-8 * sizes_of(Unary::Sinh, 1e10, [1e10 + 0.5, 0.0]).varying > 1e6);
    }
}
