//! Evaluation: the nodes behind some outputs, renumbered and sorted by how often they change.
//!
//! Within a stage they are sorted by depth and then by operation, which gathers each operation on an array into runs.

mod layout;
mod runs;
mod sums;
mod switches;
pub(crate) mod vectorized;

use equipoise_linalg::memory::{Result, filled};

pub(crate) use self::runs::{Run, operands};
pub(crate) use self::sums::{are_neighbours, sum, weighted_sum};
use crate::{Binary, Graph, Id, Leaf, Node};

/// The nodes that must be computed again when the leaves of this kind change, and not before.
pub type Level = Leaf;

pub struct Program {
    pub(crate) nodes: Vec<Node>,
    /// The terms of the sums. Those of one sum have rising operands.
    pub(crate) weights: Vec<f64>,
    operands: Vec<Id>,
    /// Where the constants end, and then each stage.
    pub(crate) ends: [usize; 4],
    /// For each stage.
    pub(crate) runs: [Vec<Run>; 3],
    pub(crate) outputs: Vec<Id>,
    /// Whether a parameter may switch a term off.
    has_switches: bool,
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
    /// Scratch for the value of each node, with the constants in place.
    pub fn values(&self) -> Result<Vec<f64>> {
        let mut values = filled(self.nodes.len(), f64::NAN)?;
        values
            .iter_mut()
            .zip(&self.nodes[..self.ends[0]])
            .for_each(|(value, node)| *value = node.as_constant().unwrap_or(f64::NAN));
        Ok(values)
    }

    /// The weights and the operands of a sum.
    #[inline]
    pub(crate) fn terms(&self, start: u32, len: u32) -> (&[f64], &[Id]) {
        let span = start as usize..start as usize + len as usize;
        (&self.weights[span.clone()], &self.operands[span])
    }

    /// The arithmetic in one run of all stages.
    pub fn work(&self) -> usize {
        8 * self.nodes.len() + self.weights.len()
    }

    /// Computes one stage from its leaves. The earlier stages must be up to date. A missing leaf is NaN.
    pub fn run(&self, stage: Level, leaves: &[f64], values: &mut [f64]) {
        for run in &self.runs[stage as usize] {
            run.compute(&self.nodes, &self.weights, &self.operands, leaves, values);
        }
        let end = self.ends[stage as usize + 1];
        if self.has_switches
            && self.outputs.iter().any(|&slot| (slot as usize) < end && values[slot as usize].is_nan())
        {
            self.switch_off(end, values);
        }
    }

    /// The outputs from `first` on.
    pub fn read(&self, values: &[f64], first: usize, out: &mut [f64]) {
        out.iter_mut().zip(&self.outputs[first..]).for_each(|(out, &slot)| *out = values[slot as usize]);
    }

    /// The nodes that vary, and that another is divided by.
    pub fn divisors(&self) -> Vec<Id> {
        let is_negative = |id: Id| self.nodes[id as usize].as_constant().is_some_and(|power| power < 0.0);
        let divisor = |node: &Node| match *node {
            Node::Binary(Binary::Divide | Binary::Ratio, _, under) => Some(under),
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
