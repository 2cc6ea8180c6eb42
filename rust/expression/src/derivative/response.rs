//! How outputs respond to small changes of the leaves, in either direction, and where they have no derivative.

use equipoise_linalg::memory::{Result, filled};
use equipoise_linalg::vector::all_finite;

use crate::derivative::jacobian::spread;
use crate::derivative::junctions::finite;
use crate::eval::{are_neighbours, operands};
use crate::{Binary, Id, Leaf, Node, Program, Unary};

/// A kink is at hand if this share of a change reaches it.
const AT_HAND: f64 = 1e-8;
/// A change below this share of what went into it is the error of a linear solve.
const NOISE: f64 = 1e-9;

/// Why an output has no derivative.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Flaw {
    Kink,
    InfiniteSlope,
}

/// What a change does to a node.
#[derive(Clone, Copy, Default)]
struct Motion {
    rate: f64,
    /// The magnitudes that went into the rate.
    terms: f64,
    /// Whether it changes, if only at a higher order.
    is_moving: bool,
}

impl Program {
    /// Visits a node's operands with its slopes in them, which may be infinite.
    #[inline(always)]
    fn for_slopes(&self, slot: usize, values: &[f64], mut visit: impl FnMut(usize, f64)) {
        let value = |id: Id| values[id as usize];
        match self.nodes[slot] {
            Node::Constant(..) | Node::Leaf(..) => {}
            Node::Unary(operation, a) => visit(a as usize, operation.slope(value(a), values[slot])),
            Node::Binary(operation, a, b) => {
                let slopes = operation.slopes(value(a), value(b), values[slot], b as usize >= self.ends[0]);
                visit(a as usize, slopes[0]);
                visit(b as usize, slopes[1]);
            }
            Node::Sum(start, len) => {
                let (weights, operands) = self.terms(start, len);
                weights.iter().zip(operands).for_each(|(weight, &id)| visit(id as usize, *weight));
            }
        }
    }

    /// The outputs' rates of change, from those of the leaves.
    pub fn jvp(&self, values: &[f64], of_leaf: impl Fn(Leaf, usize) -> f64) -> Result<Vec<f64>> {
        let mut rates = filled(self.nodes.len(), 0.0)?;
        for slot in self.ends[0]..self.nodes.len() {
            let mut rate = if let Node::Leaf(kind, index) = self.nodes[slot] {
                of_leaf(kind, index as usize)
            } else {
                0.0
            };
            self.for_slopes(slot, values, |operand, slope| rate += finite(slope) * rates[operand]);
            rates[slot] = rate;
        }
        Ok(self.outputs.iter().map(|&slot| rates[slot as usize]).collect())
    }

    /// Hands each leaf its slope in the outputs' weighted sum.
    pub fn vjp(
        &self,
        values: &[f64],
        weights: &[f64],
        mut to_leaf: impl FnMut(Leaf, usize, f64),
    ) -> Result<()> {
        let mut adjoints = filled(self.nodes.len(), 0.0)?;
        self.outputs.iter().zip(weights).for_each(|(&slot, weight)| adjoints[slot as usize] += weight);
        for run in self.runs.iter().flatten().rev() {
            let (earlier, own) = adjoints.split_at_mut(run.span().start);
            let nodes = &self.nodes[run.span()];
            let reached =
                nodes.iter().zip(&*own).zip(run.span()).filter(|((_, adjoint), _)| **adjoint != 0.0);
            // The commonest kinds have loops of their own, which need not ask each node what it is.
            match nodes[0] {
                Node::Leaf(..) => reached.for_each(|((node, adjoint), _)| {
                    if let Node::Leaf(kind, index) = *node {
                        to_leaf(kind, index as usize, *adjoint)
                    }
                }),
                Node::Binary(Binary::Multiply, ..) => reached.for_each(|((node, adjoint), _)| {
                    let [a, b] = operands(*node).map(|id| id as usize);
                    earlier[a] += adjoint * finite(values[b]);
                    earlier[b] += adjoint * finite(values[a]);
                }),
                _ => reached.for_each(|((node, adjoint), slot)| match *node {
                    Node::Sum(start, len) => {
                        let terms = self.terms(start, len);
                        spread(*adjoint, terms, are_neighbours(terms.1), earlier)
                    }
                    _ => self.for_slopes(slot, values, |id, slope| earlier[id] += adjoint * finite(slope)),
                }),
            }
        }
        Ok(())
    }

    /// Whether a value is undefined, or an operation lacks a derivative somewhere in its domain.
    pub fn may_have_flaws(&self, values: &[f64]) -> bool {
        use Unary::*;
        let mut kinds = self.runs.iter().flatten().map(|run| self.nodes[run.span().start]);
        !all_finite(&values[self.ends[0]..])
            || kinds.any(|node| match node {
                Node::Unary(operation, _) => {
                    matches!(
                        operation,
                        Abs | Sign | Step | AtMostZero | Floor | Norm | Sqrt | Cbrt | Asin | Acos | Acosh
                    )
                }
                Node::Binary(operation, ..) => {
                    matches!(operation, Binary::Maximum | Binary::Power | Binary::TimesLog | Binary::Ratio)
                }
                _ => false,
            })
    }

    /// What a change meets at once on its way to the outputs that `matter`. `of_leaf` gives a leaf's rate, and the
    /// size of the numbers that this was computed from.
    pub fn flaw(
        &self,
        values: &[f64],
        of_leaf: impl Fn(Leaf, usize) -> [f64; 2],
        matter: impl Fn(usize) -> bool,
    ) -> Result<Option<Flaw>> {
        let motions = self.motions(values, of_leaf)?;
        let mut is_felt = filled(self.nodes.len(), false)?;
        (0..self.outputs.len()).for_each(|k| is_felt[self.outputs[k] as usize] |= matter(k));
        for slot in (self.ends[0]..self.nodes.len()).rev() {
            if !is_felt[slot] {
                continue;
            }
            if let Some(flaw) = self.flaw_at(slot, values, &motions) {
                return Ok(Some(flaw));
            }
            self.for_slopes(slot, values, |operand, slope| is_felt[operand] |= slope != 0.0);
            // A jump in one factor is felt as soon as the other leaves zero.
            if let Node::Binary(operation @ (Binary::Multiply | Binary::Gate), a, b) = self.nodes[slot] {
                is_felt[a as usize] |= motions[b as usize].is_moving || operation == Binary::Gate;
                is_felt[b as usize] |= motions[a as usize].is_moving;
            }
        }
        Ok(None)
    }

    fn motions(&self, values: &[f64], of_leaf: impl Fn(Leaf, usize) -> [f64; 2]) -> Result<Vec<Motion>> {
        let mut motions = filled(self.nodes.len(), Motion::default())?;
        for slot in self.ends[0]..self.nodes.len() {
            let mut own = Motion::default();
            if let Node::Leaf(kind, index) = self.nodes[slot] {
                [own.rate, own.terms] = of_leaf(kind, index as usize);
            }
            let is_curved =
                matches!(self.nodes[slot], Node::Unary(Unary::Square, _) | Node::Binary(Binary::Power, ..));
            self.for_slopes(slot, values, |operand, slope| {
                let Motion { rate, terms, is_moving } = motions[operand];
                own.rate += finite(slope) * rate;
                own.terms += finite(slope).abs() * terms;
                own.is_moving |= is_moving && if slope == 0.0 { is_curved } else { rate == 0.0 };
            });
            own.rate = if own.rate.abs() > NOISE * own.terms { own.rate } else { 0.0 };
            own.is_moving |= own.rate != 0.0;
            motions[slot] = own;
        }
        Ok(motions)
    }

    fn flaw_at(&self, slot: usize, values: &[f64], motions: &[Motion]) -> Option<Flaw> {
        use Unary::*;
        let value = |id: Id| values[id as usize];
        let motion = |id: Id| motions[id as usize];
        let leaves_zero = |id: Id| motion(id).is_moving && value(id).abs() <= AT_HAND * motion(id).rate.abs();
        let mut is_steep = false;
        self.for_slopes(slot, values, |operand, slope| {
            is_steep |= !slope.is_finite() && motions[operand].is_moving
        });
        match self.nodes[slot] {
            Node::Unary(Abs | Sign | Step | AtMostZero | Norm, a) if leaves_zero(a) => Some(Flaw::Kink),
            Node::Unary(Floor, a) => {
                let is_at_step = (value(a) - value(a).round()).abs() <= AT_HAND * motion(a).rate.abs();
                (motion(a).is_moving && is_at_step).then_some(Flaw::Kink)
            }
            Node::Binary(Binary::Maximum, a, b) => {
                let lead = (motion(a).rate - motion(b).rate).abs();
                let is_parting = lead > NOISE * (motion(a).terms + motion(b).terms);
                (is_parting && (value(a) - value(b)).abs() <= AT_HAND * lead).then_some(Flaw::Kink)
            }
            Node::Unary(Sqrt | Cbrt, a) if leaves_zero(a) => Some(Flaw::InfiniteSlope),
            Node::Binary(Binary::Power, a, b) if value(b) > 0.0 && value(b) < 1.0 && leaves_zero(a) => {
                Some(Flaw::InfiniteSlope)
            }
            _ => is_steep.then_some(Flaw::InfiniteSlope),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Tape;

    fn flaw_of(operation: Unary, rates: [f64; 2]) -> Option<Flaw> {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let root = tape.binary(Binary::Subtract, x, y).and_then(|gap| tape.unary(operation, gap)).unwrap();
        let program = Program::new(&tape, &[root]).unwrap();
        let mut values = program.values().unwrap();
        program.run(Leaf::Variable, &[3.0, 3.0], &mut values);
        program.flaw(&values, |_, i| [rates[i], 1.0], |_| true).unwrap()
    }

    #[test]
    fn a_kink_counts_only_if_the_change_leaves_it() {
        assert_eq!(flaw_of(Unary::Abs, [1.0, 0.0]), Some(Flaw::Kink));
        assert_eq!(flaw_of(Unary::Cbrt, [1.0, 0.0]), Some(Flaw::InfiniteSlope));
        assert_eq!(flaw_of(Unary::Abs, [1.0, 1.0]), None);
        assert_eq!(flaw_of(Unary::Exp, [1.0, 0.0]), None);
    }
}
