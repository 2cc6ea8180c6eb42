//! A single JVP (forward mode) or VJP (reverse mode) in any leaves, parameters included.
//!
//! These sweep over all nodes and need no setup. For many products at one point, [`crate::MatrixFreeJacobian`] is faster.

use equipoise_linalg::memory::{Result, filled};

use crate::derivative::junctions::{finite_partial, scatter_adjoint};
use crate::eval::{are_consecutive, operands};
use crate::{Binary, Id, Leaf, Node, Program};

impl Program {
    /// Visits each operand of a node with the partial derivative in it, which may be infinite.
    #[inline(always)]
    pub(crate) fn for_partials(&self, slot: usize, values: &[f64], mut visit: impl FnMut(usize, f64)) {
        let value = |id: Id| values[id as usize];
        match self.nodes[slot] {
            Node::Constant(..) | Node::Leaf(..) => {}
            Node::Unary(operation, a) => visit(a as usize, operation.derivative(value(a), values[slot])),
            Node::Binary(operation, a, b) => {
                let partials =
                    operation.partials(value(a), value(b), values[slot], b as usize >= self.constants_end());
                visit(a as usize, partials[0]);
                visit(b as usize, partials[1]);
            }
            Node::Sum(start, len) => {
                let (weights, operands) = self.terms(start, len);
                for (weight, &id) in weights.iter().zip(operands) {
                    visit(id as usize, *weight);
                }
            }
        }
    }

    /// The tangents of the outputs, from those of the leaves.
    pub fn jvp(&self, values: &[f64], of_leaf: impl Fn(Leaf, usize) -> f64) -> Result<Vec<f64>> {
        let mut tangents = filled(self.nodes.len(), 0.0)?;
        for slot in self.constants_end()..self.nodes.len() {
            let mut tangent = if let Node::Leaf(kind, index) = self.nodes[slot] {
                of_leaf(kind, index as usize)
            } else {
                0.0
            };
            self.for_partials(slot, values, |operand, partial| {
                tangent += finite_partial(partial) * tangents[operand]
            });
            tangents[slot] = tangent;
        }
        Ok(self.outputs.iter().map(|&slot| tangents[slot as usize]).collect())
    }

    /// Calls `to_leaf` with each nonzero derivative of Σ weight · output in a leaf.
    pub fn vjp(
        &self,
        values: &[f64],
        weights: &[f64],
        mut to_leaf: impl FnMut(Leaf, usize, f64),
    ) -> Result<()> {
        let mut adjoints = filled(self.nodes.len(), 0.0)?;
        for (&slot, weight) in self.outputs.iter().zip(weights) {
            adjoints[slot as usize] += weight;
        }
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
                    earlier[a] += adjoint * finite_partial(values[b]);
                    earlier[b] += adjoint * finite_partial(values[a]);
                }),
                _ => reached.for_each(|((node, adjoint), slot)| match *node {
                    Node::Sum(start, len) => {
                        let (weights, operands) = self.terms(start, len);
                        scatter_adjoint(*adjoint, weights, operands, are_consecutive(operands), earlier)
                    }
                    _ => self.for_partials(slot, values, |id, partial| {
                        earlier[id] += adjoint * finite_partial(partial)
                    }),
                }),
            }
        }
        Ok(())
    }
}
