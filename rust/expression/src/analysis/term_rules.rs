//! The rules for the sizes of a node's terms, from those of its operands and the magnitudes of its partial derivatives.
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
//!
//! With `IS_QUICK`, a rule calls no function and so takes vector instructions. It gives NaN where it would have to.

use equipoise_linalg::TermSizes;

use crate::eval::finite_partial;
use crate::{Binary, Unary};

/// A derivative is trusted for changes of up to this fraction of the value.
const LINEAR_RANGE: f64 = 1e-3;
/// An operand counts as a constant if its constant terms make up this fraction of it. So x + 10⁻¹², where the constant
/// only guards a logarithm, counts as a variable.
const MOSTLY_CONSTANT: f64 = 1.0 / 16.0;
/// A point may be off by this multiple of the first-order bound on its rounding error.
pub(super) const ROUNDING_MARGIN: f64 = 4.0;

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
    fn add_to<const IS_QUICK: bool>(self, node: &mut TermSizes, value: f64, tol: f64) {
        let slope = self.partial.abs();
        if !IS_QUICK && (slope == 0.0 || self.sizes.rounding == 0.0 && self.sizes.varying == 0.0) {
            return;
        }
        let slope_over = |reach: f64, share: f64| match slope * reach <= LINEAR_RANGE * value.abs() {
            true => slope,
            false if IS_QUICK => f64::NAN,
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
#[inline(always)]
fn constant_part(value: f64, sizes: TermSizes) -> f64 {
    if sizes.constant >= MOSTLY_CONSTANT * value.abs() { value } else { 0.0 }
}

/// The constant part of a function, from its value and the value that it has at its operands' constant parts.
#[inline(always)]
fn function_constant(value: f64, at_constants: f64) -> f64 {
    if at_constants.is_finite() { value.abs().min(at_constants.abs()) } else { 0.0 }
}

/// `at_zero` is the operation's value at zero.
#[inline(always)]
pub(super) fn unary_sizes<const IS_QUICK: bool>(
    operation: Unary,
    at_zero: impl Fn() -> f64,
    (a, of_a): (f64, TermSizes),
    value: f64,
    tol: f64,
) -> TermSizes {
    let mut own = TermSizes::default();
    if operation == Unary::Negative {
        own.add(-1.0, of_a);
        return own;
    }
    let function = |a| operation.value(a);
    Operand { value: a, sizes: of_a, partial: operation.derivative(a, value), function }
        .add_to::<IS_QUICK>(&mut own, value, tol);
    own.constant = match constant_part(a, of_a) {
        0.0 => function_constant(value, at_zero()),
        _ => value.abs(),
    };
    if of_a.varying > 0.0 {
        own.nonlinear = value.abs() + own.varying;
    }
    own
}

/// Each operand comes as its value and its sizes.
#[inline(always)]
pub(super) fn binary_sizes<const IS_QUICK: bool>(
    operation: Binary,
    [(a, of_a), (b, of_b)]: [(f64, TermSizes); 2],
    value: f64,
    [by_a, by_b]: [f64; 2],
    tol: f64,
) -> TermSizes {
    let mut own = TermSizes::default();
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
            Operand { value: a, sizes: of_a, partial: by_a, function }
                .add_to::<IS_QUICK>(&mut own, value, tol);
            let function = |b| operation.value(a, b);
            Operand { value: b, sizes: of_b, partial: by_b, function }
                .add_to::<IS_QUICK>(&mut own, value, tol);
            own.constant = match (operation, constant_part(a, of_a), constant_part(b, of_b)) {
                (Binary::Divide | Binary::Ratio, _, 0.0) => 0.0,
                (Binary::Divide | Binary::Ratio, ..) => of_a.constant / b.abs(),
                (Binary::Power, 0.0, _) => 0.0,
                (_, fixed_a, fixed_b) if (fixed_a, fixed_b) == (a, b) => value.abs(),
                _ if IS_QUICK => f64::NAN,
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

/// Adds what a node has of its own to what it takes from its operands.
#[inline(always)]
pub(super) fn completed(own: TermSizes, value: f64, is_fixed: bool) -> TermSizes {
    let constant = if is_fixed { value.abs() } else { own.constant };
    TermSizes { constant, rounding: own.rounding + f64::EPSILON * value.abs(), ..own }
}

#[inline(always)]
pub(super) fn are_finite(sizes: TermSizes) -> bool {
    sizes.varying + sizes.constant + sizes.rounding < f64::INFINITY
}
