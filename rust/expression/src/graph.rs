//! Graph algorithms for both tapes and programs: whose variables a node depends on, and what some roots reach.

use equipoise_linalg::memory::{Result, filled, reserve};

use crate::{Id, Leaf, Node};

pub trait Graph {
    fn nodes(&self) -> &[Node];

    /// The operands of `Node::Sum(start, len)`.
    fn operands(&self, start: u32, len: u32) -> impl Iterator<Item = Id>;

    #[inline]
    fn for_operands(&self, id: Id, mut visit: impl FnMut(Id)) {
        match self.nodes()[id as usize] {
            Node::Constant(..) | Node::Leaf(..) => {}
            Node::Unary(_, a) => visit(a),
            Node::Binary(_, a, b) => [a, b].into_iter().for_each(visit),
            Node::Sum(start, len) => self.operands(start, len).for_each(visit),
        }
    }

    /// For each node, the `join` of `of_variable` over the variables that it depends on, or `none` without any.
    fn gather<T: Copy>(
        &self,
        none: T,
        of_variable: impl Fn(usize) -> T,
        join: impl Fn(T, T) -> T,
    ) -> Result<Vec<T>> {
        let mut found = filled(self.nodes().len(), none)?;
        for (id, node) in (0..).zip(self.nodes()) {
            let mut own =
                if let Node::Leaf(Leaf::Variable, i) = *node { of_variable(i as usize) } else { none };
            self.for_operands(id, |operand| own = join(own, found[operand as usize]));
            found[id as usize] = own;
        }
        Ok(found)
    }
}

pub(crate) const NO_OWNER: u32 = u32::MAX;
pub(crate) const MANY_OWNERS: u32 = u32::MAX - 1;

/// The owner of a node whose operands have the owners `a` and `b`.
#[inline]
pub(crate) fn common_owner(a: u32, b: u32) -> u32 {
    if a == b || a.max(b) == NO_OWNER { a.min(b) } else { MANY_OWNERS }
}

/// For each node, the one owner of all its variables, if there is one. With it, the work for each of many players is
/// in proportion to what that player can change.
#[derive(Default)]
pub struct Owners(pub(crate) Vec<u32>);

impl Owners {
    pub fn new(graph: &impl Graph, owner: impl Fn(usize) -> Option<usize>) -> Result<Self> {
        graph.gather(NO_OWNER, |i| owner(i).map_or(NO_OWNER, |owner| owner as u32), common_owner).map(Self)
    }

    /// Whether a node may depend on a variable of `owner`. True for nodes recorded after [`Self::new`].
    #[inline]
    pub fn may_depend(&self, id: Id, owner: usize) -> bool {
        self.0.get(id as usize).is_none_or(|&own| own == MANY_OWNERS || own as usize == owner)
    }
}

/// A set of nodes in ascending order, with the position of each. Callers reuse it, so that a search takes time in
/// proportion to the nodes found, and not to the whole graph.
#[derive(Default)]
pub struct Subgraph {
    pub(crate) order: Vec<Id>,
    /// For each node, one more than its position, or zero.
    marks: Vec<u32>,
}

impl Subgraph {
    /// Replaces the set by the nodes that the roots reach through `wanted` nodes only.
    pub(crate) fn find(
        &mut self,
        graph: &impl Graph,
        roots: &[Id],
        wanted: impl Fn(Id) -> bool,
    ) -> Result<()> {
        /// Reading this many marks costs about as much as sorting one node.
        const MARKS_PER_SORT: usize = 32;
        let Self { order, marks } = self;
        let count = graph.nodes().len();
        for id in order.drain(..) {
            marks[id as usize] = 0;
        }
        reserve(marks, count.saturating_sub(marks.len()), usize::MAX)?;
        marks.resize(count, 0);
        reserve(order, count, usize::MAX)?;
        let mut visit = |id: Id, order: &mut Vec<Id>| {
            if wanted(id) && std::mem::replace(&mut marks[id as usize], 1) == 0 {
                order.push(id);
            }
        };
        for &root in roots {
            visit(root, order);
        }
        let mut done = 0;
        while let Some(&id) = order.get(done) {
            graph.for_operands(id, |operand| visit(operand, order));
            done += 1;
        }
        if order.len() * MARKS_PER_SORT < count {
            order.sort_unstable();
        } else {
            order.clear();
            for (first, chunk) in (0..).step_by(MARKS_PER_SORT).zip(marks.chunks(MARKS_PER_SORT)) {
                if chunk.iter().fold(0, |any, mark| any | mark) != 0 {
                    order.extend((first..).zip(chunk).filter(|(_, mark)| **mark != 0).map(|(id, _)| id));
                }
            }
        }
        for (mark, &id) in (1..).zip(&*order) {
            marks[id as usize] = mark;
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn position(&self, id: Id) -> Option<usize> {
        (*self.marks.get(id as usize)? as usize).checked_sub(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Tape, Unary};

    #[test]
    fn a_players_part_leaves_out_what_only_others_change() {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let [own, other] = [x, y].map(|leaf| tape.unary(Unary::Exp, leaf).unwrap());
        let total = tape.sum([(1.0, own), (1.0, other)]).unwrap();
        let owners = Owners::new(&tape, Some).unwrap();
        let mut subgraph = Subgraph::default();
        for (player, nodes) in [[x, own, total], [y, other, total]].into_iter().enumerate() {
            subgraph.find(&tape, &[total], |id| owners.may_depend(id, player)).unwrap();
            assert_eq!(subgraph.order, nodes);
        }
        assert_eq!([own, other].map(|id| subgraph.position(id)), [None, Some(1)]);
    }
}
