//! Detects kinks and infinite derivatives that a perturbation of the leaves meets at once. A JVP in that direction is
//! then not a derivative.

use equipoise_linalg::memory::{Result, filled};
use equipoise_linalg::vector::all_finite;

use crate::eval::finite_partial;
use crate::{Binary, Id, Leaf, Level, Node, Program, Unary};

/// A point counts as on a kink if a step of this length along the perturbation reaches it.
const KINK_DISTANCE: f64 = 1e-8;
/// A tangent below this share of its terms' magnitudes counts as zero, since it is the error of a linear solve.
const NOISE: f64 = 1e-9;

/// Why an output has no derivative.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Nonsmoothness {
    Kink,
    InfiniteSlope,
}

/// The effect of the perturbation on one node.
#[derive(Clone, Copy, Default)]
struct Perturbation {
    tangent: f64,
    /// The sum of the magnitudes of the terms of the tangent.
    magnitude: f64,
    /// Whether it changes, if only at a higher order.
    is_moving: bool,
}

impl Program {
    /// False if every operation has a derivative at these values, however the leaves are perturbed.
    pub fn may_be_nonsmooth(&self, values: &[f64]) -> bool {
        use Binary::*;
        use Unary::*;
        let lacks_derivative_somewhere = |node| {
            matches!(
                node,
                Node::Unary(
                    Abs | Sign | Step | AtMostZero | Floor | Norm | Sqrt | Cbrt | Asin | Acos | Acosh,
                    _
                ) | Node::Binary(Maximum | Power | TimesLog | Ratio | Divide, ..)
            )
        };
        let mut is_smooth = all_finite(&values[self.constants_end()..]);
        self.for_operations(Level::Parameter, lacks_derivative_somewhere, |slot, node| {
            let [a, b] = node.operands().map(|id| values[id as usize]);
            is_smooth &= match node {
                Node::Binary(Divide, ..) => b != 0.0,
                Node::Binary(Power, _, exponent) => {
                    let has_smooth_exponent = a > 0.0 || (exponent as usize) < self.constants_end();
                    has_smooth_exponent && !(0.0 < b && b < 1.0) && (b * values[slot] / a).is_finite()
                }
                _ => false,
            }
        });
        !is_smooth
    }

    /// The flaw, if any, between the perturbed leaves and the outputs for which `is_relevant` holds. `of_leaf` gives
    /// the tangent of a leaf, and the magnitude of the numbers that it was computed from.
    pub fn nonsmoothness(
        &self,
        values: &[f64],
        of_leaf: impl Fn(Leaf, usize) -> [f64; 2],
        is_relevant: impl Fn(usize) -> bool,
    ) -> Result<Option<Nonsmoothness>> {
        let perturbations = self.perturbations(values, of_leaf)?;
        let mut reaches_output = filled(self.node_count(), false)?;
        for (k, &slot) in self.outputs.iter().enumerate() {
            reaches_output[slot as usize] |= is_relevant(k);
        }
        for slot in (self.constants_end()..self.node_count()).rev() {
            if !reaches_output[slot] {
                continue;
            }
            if let Some(flaw) = self.flaw_at(slot, values, &perturbations) {
                return Ok(Some(flaw));
            }
            self.for_partials(slot, values, |operand, partial| reaches_output[operand] |= partial != 0.0);
            // A jump in one factor changes the product as soon as the other factor leaves zero.
            if let Node::Binary(operation @ (Binary::Multiply | Binary::Gate), a, b) = self.node(slot as Id) {
                reaches_output[a as usize] |=
                    perturbations[b as usize].is_moving || operation == Binary::Gate;
                reaches_output[b as usize] |= perturbations[a as usize].is_moving;
            }
        }
        Ok(None)
    }

    fn perturbations(
        &self,
        values: &[f64],
        of_leaf: impl Fn(Leaf, usize) -> [f64; 2],
    ) -> Result<Vec<Perturbation>> {
        let mut perturbations = filled(self.node_count(), Perturbation::default())?;
        for slot in self.constants_end()..self.node_count() {
            let mut own = Perturbation::default();
            if let Node::Leaf(kind, index) = self.node(slot as Id) {
                [own.tangent, own.magnitude] = of_leaf(kind, index as usize);
            }
            let is_curved = matches!(
                self.node(slot as Id),
                Node::Unary(Unary::Square, _) | Node::Binary(Binary::Power, ..)
            );
            self.for_partials(slot, values, |operand, partial| {
                let Perturbation { tangent, magnitude, is_moving } = perturbations[operand];
                own.tangent += finite_partial(partial) * tangent;
                own.magnitude += finite_partial(partial).abs() * magnitude;
                own.is_moving |= is_moving && if partial == 0.0 { is_curved } else { tangent == 0.0 };
            });
            own.tangent = if own.tangent.abs() > NOISE * own.magnitude { own.tangent } else { 0.0 };
            own.is_moving |= own.tangent != 0.0;
            perturbations[slot] = own;
        }
        Ok(perturbations)
    }

    fn flaw_at(&self, slot: usize, values: &[f64], perturbations: &[Perturbation]) -> Option<Nonsmoothness> {
        use Unary::*;
        let value = |id: Id| values[id as usize];
        let perturbation = |id: Id| perturbations[id as usize];
        let leaves_zero = |id: Id| {
            perturbation(id).is_moving && value(id).abs() <= KINK_DISTANCE * perturbation(id).tangent.abs()
        };
        let mut has_infinite_partial = false;
        self.for_partials(slot, values, |operand, partial| {
            has_infinite_partial |= !partial.is_finite() && perturbations[operand].is_moving
        });
        match self.node(slot as Id) {
            Node::Unary(Abs | Sign | Step | AtMostZero | Norm, a) if leaves_zero(a) => {
                Some(Nonsmoothness::Kink)
            }
            Node::Unary(Floor, a) => {
                let is_at_step =
                    (value(a) - value(a).round()).abs() <= KINK_DISTANCE * perturbation(a).tangent.abs();
                (perturbation(a).is_moving && is_at_step).then_some(Nonsmoothness::Kink)
            }
            Node::Binary(Binary::Maximum, a, b) => {
                let relative_tangent = (perturbation(a).tangent - perturbation(b).tangent).abs();
                let are_separating =
                    relative_tangent > NOISE * (perturbation(a).magnitude + perturbation(b).magnitude);
                (are_separating && (value(a) - value(b)).abs() <= KINK_DISTANCE * relative_tangent)
                    .then_some(Nonsmoothness::Kink)
            }
            Node::Unary(Sqrt | Cbrt, a) if leaves_zero(a) => Some(Nonsmoothness::InfiniteSlope),
            Node::Binary(Binary::Power, a, b) if value(b) > 0.0 && value(b) < 1.0 && leaves_zero(a) => {
                Some(Nonsmoothness::InfiniteSlope)
            }
            _ => has_infinite_partial.then_some(Nonsmoothness::InfiniteSlope),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Tape;

    fn flaw_of(operation: Unary, tangents: [f64; 2]) -> Option<Nonsmoothness> {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let root = tape.binary(Binary::Subtract, x, y).and_then(|gap| tape.unary(operation, gap)).unwrap();
        let program = Program::new(&tape, &[root]).unwrap();
        let mut values = program.values().unwrap();
        program.run(Leaf::Variable, &[3.0, 3.0], &mut values);
        program.nonsmoothness(&values, |_, i| [tangents[i], 1.0], |_| true).unwrap()
    }

    #[test]
    fn a_kink_counts_only_if_the_change_leaves_it() {
        assert_eq!(flaw_of(Unary::Abs, [1.0, 0.0]), Some(Nonsmoothness::Kink));
        assert_eq!(flaw_of(Unary::Cbrt, [1.0, 0.0]), Some(Nonsmoothness::InfiniteSlope));
        assert_eq!(flaw_of(Unary::Abs, [1.0, 1.0]), None);
        assert_eq!(flaw_of(Unary::Exp, [1.0, 0.0]), None);
    }
}
