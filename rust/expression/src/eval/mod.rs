//! Evaluation of the nodes that some outputs need.
//!
//! A program renumbers them, and a node's new number is its *slot*. The constants come first. Then comes one *level*
//! for each kind of leaf, so that a change of the variables recomputes nothing that depends only on parameters. Within
//! a level, nodes are sorted by depth and then by operation, so that an array operation becomes one loop.

mod calls;
mod layout;
mod propagation;
mod runs;
mod sums;
pub(crate) mod vectorized;

use std::ops::Range;

use equipoise_linalg::memory::{Result, filled};

pub(crate) use self::runs::{NodeRun, operands};
pub(crate) use self::sums::{are_consecutive, sum, weighted_sum};
use crate::function::Functions;
use crate::{Binary, Graph, Id, Leaf, Node, Unary};

/// A call of a user's code counts as this many operations.
const CALL_WORK: usize = 20_000;

/// The level of a node is the last kind of leaf that it depends on.
pub type Level = Leaf;

/// Some outputs of a tape, compiled for evaluation.
pub struct Program {
    pub(crate) nodes: Vec<Node>,
    /// The terms of the sums. Within one sum the operands ascend.
    pub(crate) weights: Vec<f64>,
    operands: Vec<Id>,
    /// The slot at which the constants end, and then that of each level.
    pub(crate) ends: [usize; Leaf::ALL.len() + 1],
    /// For each level.
    pub(crate) runs: [Vec<NodeRun>; Leaf::ALL.len()],
    pub(crate) outputs: Vec<Id>,
    /// If so, a parameter of zero may multiply an undefined term. See [`Self::propagate_zeros`].
    has_parameters: bool,
    functions: Functions,
    /// The runs of `Call` nodes, ascending.
    call_runs: Vec<Range<usize>>,
}

impl Graph for Program {
    #[inline]
    fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    #[inline]
    fn operands(&self, start: u32, len: u32) -> impl Iterator<Item = Id> {
        self.terms(start, len).1.iter().copied()
    }
}

impl Program {
    /// The slots below this hold the constants.
    #[inline]
    pub(crate) fn constants_end(&self) -> usize {
        self.ends[0]
    }

    /// The slots below this hold the *fixed* nodes, which depend only on constants and parameters.
    #[inline]
    pub(crate) fn fixed_end(&self) -> usize {
        self.ends[Level::Parameter as usize + 1]
    }

    #[inline]
    pub(crate) fn is_fixed(&self, slot: Id) -> bool {
        (slot as usize) < self.fixed_end()
    }

    /// Scratch for the value of each node, with the constants in place.
    pub fn values(&self) -> Result<Vec<f64>> {
        let mut values = filled(self.nodes.len(), f64::NAN)?;
        for (value, node) in values.iter_mut().zip(&self.nodes[..self.constants_end()]) {
            *value = node.as_constant().unwrap_or(f64::NAN);
        }
        Ok(values)
    }

    /// The weights and the operands of a sum.
    #[inline]
    pub(crate) fn terms(&self, start: u32, len: u32) -> (&[f64], &[Id]) {
        let span = start as usize..start as usize + len as usize;
        (&self.weights[span.clone()], &self.operands[span])
    }

    /// An estimate of the operations in one evaluation of all levels.
    pub fn work(&self) -> usize {
        let calls = if self.has_callables() { self.call_runs.len() } else { 0 };
        8 * self.nodes.len() + self.weights.len() + CALL_WORK * calls
    }

    /// Computes one level from its leaves. The earlier levels must be up to date. A missing leaf is NaN.
    pub fn run(&self, level: Level, leaves: &[f64], values: &mut [f64]) {
        for run in &self.runs[level as usize] {
            if let Node::Unary(Unary::Call, _) = self.nodes[run.span().start] {
                let found = self.evaluate_calls(run.span(), |id| values[id as usize]);
                values[run.span()].copy_from_slice(&found.values);
            } else {
                run.compute(&self.nodes, &self.weights, &self.operands, leaves, values);
            }
        }
        let end = self.ends[level as usize + 1];
        if self.has_parameters
            && self.outputs.iter().any(|&slot| (slot as usize) < end && values[slot as usize].is_nan())
        {
            self.propagate_zeros(end, values);
        }
    }

    /// Copies the values of the outputs from `first` on.
    pub fn read(&self, values: &[f64], first: usize, out: &mut [f64]) {
        for (out, &slot) in out.iter_mut().zip(&self.outputs[first..]) {
            *out = values[slot as usize];
        }
    }

    /// One output's entry in an array over the nodes.
    pub fn output<T: Copy>(&self, of_nodes: &[T], output: usize) -> T {
        of_nodes[self.outputs[output] as usize]
    }

    /// The nodes that are not fixed, and are a denominator or the base of a negative power.
    pub fn divisors(&self) -> Vec<Id> {
        let is_negative = |id: Id| self.nodes[id as usize].as_constant().is_some_and(|power| power < 0.0);
        let divisor = |node: &Node| match *node {
            Node::Binary(Binary::Divide | Binary::Ratio, _, denominator) => Some(denominator),
            Node::Binary(Binary::Power, base, power) if is_negative(power) => Some(base),
            _ => None,
        };
        let mut found: Vec<Id> =
            self.nodes.iter().filter_map(divisor).filter(|&id| !self.is_fixed(id)).collect();
        found.sort_unstable();
        found.dedup();
        found
    }

    pub fn output_count(&self) -> usize {
        self.outputs.len()
    }
}
