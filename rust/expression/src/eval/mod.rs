//! Evaluation of the nodes that some outputs need.
//!
//! A program renumbers them, and a node's new number is its *slot*. The constants come first. Then comes one *level*
//! for each kind of leaf, so that a change of the variables recomputes nothing that depends only on parameters. Within
//! a level, single nodes are sorted by depth and then by operation, so that many are computed in one loop.

mod calls;
pub(crate) mod expansion;
mod layout;
mod propagation;
mod runs;
mod sums;
mod vectorized;

use std::ops::{Deref, Range};
use std::sync::OnceLock;

use equipoise_linalg::memory::{Result, zeros};

pub(crate) use self::runs::{EMPTY_BUFFERS, WindowBuffers, read_operands};
use self::runs::{compute_array, compute_singles};
pub(crate) use self::sums::{WindowFactors, add_products, finite_partial, sum};
use crate::array::ArrayFormula;
use crate::function::Functions;
use crate::graph::Stretch;
use crate::graph::places::ScratchPlaces;
use crate::{Binary, Graph, Id, Leaf, Node, Unary};

/// A call of a user's code counts as this many operations.
const CALL_WORK: usize = 20_000;

/// The level of a node is the last kind of leaf that it depends on.
pub type Level = Leaf;

/// Some outputs of a tape, compiled for evaluation.
pub struct Program {
    /// Within each single sum the operands ascend.
    graph: Graph,
    /// The slot at which the constants end, and then that of each level.
    ends: [usize; Leaf::ALL.len() + 1],
    /// Those of all levels, ascending, and the index at which each level's begin. The last index is their number.
    runs: Vec<Range<usize>>,
    first_runs: [usize; Leaf::ALL.len() + 1],
    /// The terms of all sums.
    term_count: usize,
    pub(crate) outputs: Vec<Id>,
    /// If so, a parameter of zero may multiply an undefined term. See [`Self::propagate_zeros`].
    has_parameters: bool,
    functions: Functions,
    /// The runs of `Call` nodes, ascending.
    call_runs: Vec<Range<usize>>,
    pub(crate) scratch_places: OnceLock<ScratchPlaces>,
}

impl Deref for Program {
    type Target = Graph;

    fn deref(&self) -> &Graph {
        &self.graph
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

    /// The first slot of a level.
    pub(crate) fn start_of(&self, level: Level) -> usize {
        self.ends[level as usize]
    }

    pub(crate) fn runs_of(&self, level: Level) -> &[Range<usize>] {
        &self.runs[self.first_runs[level as usize]..self.first_runs[level as usize + 1]]
    }

    /// Those of this level and the later ones.
    pub(crate) fn runs_from(&self, level: Level) -> &[Range<usize>] {
        &self.runs[self.first_runs[level as usize]..]
    }

    /// Scratch for the value of each node, with the constants in place. An output is NaN until its level has run.
    pub fn values(&self) -> Result<Vec<f64>> {
        let mut values = zeros(self.node_count())?;
        self.outputs.iter().for_each(|&slot| values[slot as usize] = f64::NAN);
        for (span, stretch) in self.stretches().take_while(|(span, _)| span.start < self.constants_end()) {
            match stretch {
                Stretch::Array(ArrayFormula::Constants(constants)) => values[span].copy_from_slice(constants),
                Stretch::Array(_) => {}
                Stretch::Singles(nodes) => {
                    let constants = nodes.iter().map_while(|node| node.as_constant());
                    values[span].iter_mut().zip(constants).for_each(|(value, constant)| *value = constant)
                }
            }
        }
        Ok(values)
    }

    /// An estimate of the operations in one evaluation of all levels.
    pub fn work(&self) -> usize {
        let calls = if self.has_callables() { self.call_runs.len() } else { 0 };
        8 * self.node_count() + self.term_count + CALL_WORK * calls
    }

    /// Computes one level from its leaves. The earlier levels must be up to date. A missing leaf is NaN.
    pub fn run(&self, level: Level, leaves: &[f64], values: &mut [f64]) {
        // A small program has no arrays, and so clears no buffers.
        let (mut buffers, empty_buffers) = (None, || EMPTY_BUFFERS);
        for span in self.runs_of(level) {
            let (earlier, out) = values[..span.end].split_at_mut(span.start);
            match self.stretch(span) {
                Stretch::Array(formula) => {
                    compute_array(formula, leaves, earlier, out, buffers.get_or_insert_with(empty_buffers))
                }
                Stretch::Singles([Node::Unary(Unary::Call, _), ..]) => {
                    out.copy_from_slice(&self.evaluate_calls(span.clone(), |id| earlier[id as usize]).values)
                }
                Stretch::Singles(nodes) => compute_singles(self, nodes, leaves, earlier, out),
            }
        }
        let end = self.ends[level as usize + 1];
        if self.has_parameters && self.has_undefined_outputs(end, values) {
            self.propagate_zeros(end, &|_| false, values);
        }
    }

    /// Copies the values of the outputs from `first` on.
    pub fn read(&self, values: &[f64], first: usize, out: &mut [f64]) {
        for (out, &slot) in out.iter_mut().zip(&self.outputs[first..]) {
            *out = values[slot as usize];
        }
    }

    pub fn slot_of(&self, output: usize) -> Id {
        self.outputs[output]
    }

    /// One output's entry in an array over the nodes.
    pub fn output<T: Copy>(&self, of_nodes: &[T], output: usize) -> T {
        of_nodes[self.outputs[output] as usize]
    }

    /// Visits the slot and the node of each operation that is `wanted`, on this level and the later ones.
    #[inline(always)]
    pub(crate) fn for_operations(
        &self,
        level: Level,
        wanted: impl Fn(Node) -> bool,
        mut visit: impl FnMut(usize, Node),
    ) {
        for span in self.runs_from(level).iter().filter(|span| wanted(self.stretch(span).first())) {
            self.stretch(span).for_nodes(|k, node| visit(span.start + k, node));
        }
    }

    /// The node that an operation divides by: a denominator, or the base of a negative power.
    #[inline]
    pub(crate) fn divisor_of(&self, node: Node) -> Option<Id> {
        let is_negative = |id: Id| self.node(id).as_constant().is_some_and(|power| power < 0.0);
        match node {
            Node::Binary(Binary::Divide | Binary::Ratio, _, denominator) => Some(denominator),
            Node::Binary(Binary::Power, base, power) if is_negative(power) => Some(base),
            _ => None,
        }
    }

    /// All such nodes that are not fixed.
    pub fn divisors(&self) -> Vec<Id> {
        let mut found = Vec::new();
        let may_divide =
            |node| matches!(node, Node::Binary(Binary::Divide | Binary::Ratio | Binary::Power, ..));
        self.for_operations(Level::Variable, may_divide, |_, node| {
            found.extend(self.divisor_of(node).filter(|&id| !self.is_fixed(id)))
        });
        found.sort_unstable();
        found.dedup();
        found
    }

    pub fn output_count(&self) -> usize {
        self.outputs.len()
    }
}
