//! A program with each array written out as single nodes, in the same slots. A sparse Jacobian needs that, since each of
//! its rows visits a few entries of many arrays.

use equipoise_linalg::memory::{Result, reserve};

use super::Program;
use super::sums::push_merged;
use crate::array::ArrayFormula;
use crate::graph::Stretch;
use crate::{Graph, Id, Node};

/// It is empty for a program without arrays.
#[derive(Default)]
pub(crate) struct Expansion {
    nodes: Vec<Node>,
    /// Holds only the terms of the arrays' sums. Their starts count on from the program's own terms.
    terms: Graph,
}

impl Expansion {
    pub fn new(program: &Program) -> Result<Self> {
        let mut own = Self::default();
        if program.arrays.is_empty() {
            return Ok(own);
        }
        reserve(&mut own.nodes, program.node_count(), usize::MAX)?;
        let mut terms = Vec::new();
        for (span, stretch) in program.stretches() {
            let Stretch::Array(ArrayFormula::Sums(arrays)) = stretch else {
                stretch.for_nodes(|_, node| own.nodes.push(node));
                continue;
            };
            for k in 0..span.len() {
                terms.extend(arrays.iter().map(|array| array.get(k)));
                let (start, len) = push_merged(&mut terms, &mut own.terms)?;
                own.nodes.push(Node::Sum(program.operands.len() as u32 + start, len));
            }
        }
        Ok(own)
    }

    #[inline(always)]
    pub fn nodes<'a>(&'a self, program: &'a Program) -> &'a [Node] {
        if self.nodes.is_empty() { &program.singles } else { &self.nodes }
    }

    /// The weights and the operands of `Node::Sum(start, len)`.
    #[inline(always)]
    pub fn row<'a>(&'a self, program: &'a Program, start: u32, len: u32) -> (&'a [f64], &'a [Id]) {
        match start.checked_sub(program.operands.len() as u32) {
            Some(start) => self.terms.row(start, len),
            None => program.row(start, len),
        }
    }

    #[inline(always)]
    pub fn for_operands(&self, program: &Program, slot: usize, mut visit: impl FnMut(Id)) {
        match self.nodes(program)[slot] {
            Node::Constant(..) | Node::Leaf(..) => {}
            Node::Unary(_, a) => visit(a),
            Node::Binary(_, a, b) => [a, b].into_iter().for_each(visit),
            Node::Sum(start, len) => self.row(program, start, len).1.iter().copied().for_each(visit),
        }
    }
}
