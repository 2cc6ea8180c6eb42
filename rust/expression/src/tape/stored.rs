//! A tape as plain data: one node after the other, and the terms of the sums. Its arrays are found again when it is
//! loaded, so the format need not know of them.

use std::sync::Arc;

use equipoise_linalg::memory::{Result, reserve};

use super::Tape;
use super::arrays::elementwise;
use crate::array::{ArrayFormula, SHORTEST_ARRAY, TermArray};
use crate::{Binary, Id, MAX_NODES, MAX_TERMS, Node, Term, Unary};

fn terms_of(node: Node, terms: &[Term]) -> Option<&[Term]> {
    let Node::Sum(start, len) = node else { return Some(&[]) };
    terms.get(start as usize..start as usize + len as usize)
}

/// Whether all operands of a node exist, and have lower ids than `end`.
fn has_operands_before(node: Node, terms: &[Term], end: Id) -> bool {
    terms_of(node, terms).is_some_and(|own| own.iter().all(|term| term.1 < end))
        && node.operands().iter().all(|id| *id < end)
}

impl Tape {
    pub fn parts(&self) -> Result<(Vec<Node>, Vec<Term>)> {
        let (mut nodes, mut terms) = (Vec::new(), Vec::new());
        reserve(&mut nodes, self.node_count(), MAX_NODES)?;
        for id in 0..self.node_count() as Id {
            nodes.push(match self.node(id) {
                Node::Sum(_, len) => {
                    reserve(&mut terms, len as usize, MAX_TERMS)?;
                    terms.extend(self.terms(id));
                    Node::Sum(terms.len() as u32 - len, len)
                }
                node => node,
            });
        }
        Ok((nodes, terms))
    }

    /// The inverse of [`Self::parts`]. `None` unless every node comes after its operands.
    pub fn from_parts(nodes: &[Node], terms: &[Term]) -> Option<Self> {
        let mut tape = Self::default();
        if !nodes.starts_with(&tape.parts().ok()?.0) {
            return None;
        }
        while let rest @ [first, ..] = &nodes[tape.node_count()..] {
            let is_ready = |node: Node| has_operands_before(node, terms, tape.node_count() as Id);
            let count =
                rest.iter().take_while(|node| is_ready(**node) && tape.are_alike(*first, **node)).count();
            if !is_ready(*first) {
                return None;
            }
            let alike = &rest[..count.max(1)];
            match tape.as_array(alike, terms) {
                Some(formula) => drop(tape.push_array(formula).ok()?),
                None => alike.iter().try_for_each(|node| tape.push_stored(*node, terms)).ok()?,
            }
        }
        Some(tape)
    }

    /// Whether two nodes could be in one array. The operands of both must be on the tape.
    fn are_alike(&self, first: Node, other: Node) -> bool {
        match (first, other) {
            (Node::Constant(..), _) => {
                [first, other].iter().all(|node| node.as_constant().is_some_and(f64::is_finite))
            }
            (Node::Leaf(kind, _), Node::Leaf(other, _)) => kind == other,
            (Node::Sum(_, len), Node::Sum(_, other)) => len == other,
            // All calls of one depth are evaluated together, as single nodes.
            (Node::Unary(Unary::Call, _) | Node::Binary(Binary::Pack | Binary::Slope, ..), _) => false,
            _ => self.kind_of(first) == self.kind_of(other),
        }
    }

    fn as_array(&self, alike: &[Node], terms: &[Term]) -> Option<ArrayFormula> {
        let &first = alike.first().filter(|_| alike.len() >= SHORTEST_ARRAY)?;
        Some(match first {
            Node::Constant(..) => ArrayFormula::Constants(Arc::new(
                alike.iter().filter_map(|node| node.as_constant()).collect(),
            )),
            Node::Leaf(kind, _) => {
                let index = |node: &Node| if let Node::Leaf(_, index) = *node { index } else { 0 };
                ArrayFormula::Leaves(kind, alike.iter().map(index).collect())
            }
            Node::Sum(_, len) => {
                let across = |k: usize| alike.iter().map(|node| Some(terms_of(*node, terms)?[k])).collect();
                let arrays: Vec<TermArray> = (0..len as usize).map(across).collect::<Option<_>>()?;
                self.are_summed_across(&arrays).then_some(ArrayFormula::Sums(arrays))?
            }
            _ => elementwise(
                first,
                [0, 1].map(|side| alike.iter().map(|node| node.operands()[side]).collect()),
            ),
        })
    }

    /// Stores a node even if an equal one is there, so that it keeps its id.
    fn push_stored(&mut self, mut node: Node, terms: &[Term]) -> Result<()> {
        self.reserve_single()?;
        if let Node::Sum(_, len) = node {
            let own = terms_of(node, terms).unwrap_or_default();
            node = Node::Sum(self.operands.len() as u32, len);
            self.graph.push_terms(own)?;
        }
        self.find_or_register(node)?;
        self.push_single(node);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_tape_must_be_in_order() {
        let mut nodes = Tape::default().parts().unwrap().0;
        nodes.push(Node::Unary(Unary::Exp, 2));
        assert!(Tape::from_parts(&nodes, &[]).is_none());
    }
}
