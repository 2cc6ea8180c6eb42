//! What tapes and programs share as graphs: whose variables each node depends on, and the nodes below some roots.

use equipoise_linalg::memory::{Result, filled, reserve};

use crate::{Id, Leaf, Node};

pub trait Graph {
    fn nodes(&self) -> &[Node];

    /// Those of a sum.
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

    /// For each node: what its variables have, all joined.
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

pub(crate) const NOBODY: u32 = u32::MAX;
pub(crate) const MANY: u32 = u32::MAX - 1;

#[inline]
pub(crate) fn joined(a: u32, b: u32) -> u32 {
    if a == b || a.max(b) == NOBODY { a.min(b) } else { MANY }
}

/// For each node, the one owner of all its variables, if there is one. With it, the work for each of many players is
/// in proportion to what that player can change.
#[derive(Default)]
pub struct Owners(pub(crate) Vec<u32>);

impl Owners {
    pub fn new(graph: &impl Graph, owner: impl Fn(usize) -> Option<usize>) -> Result<Self> {
        graph.gather(NOBODY, |i| owner(i).map_or(NOBODY, |owner| owner as u32), joined).map(Self)
    }

    /// A node that is newer than these marks may depend on anybody.
    #[inline]
    pub fn may_depend(&self, id: Id, owner: usize) -> bool {
        self.0.get(id as usize).is_none_or(|&own| own == MANY || own as usize == owner)
    }
}

/// Some nodes in rising order, with the position of each. It is kept, so that a search costs only what it finds.
#[derive(Default)]
pub struct Subgraph {
    pub(crate) order: Vec<Id>,
    /// For each node, one more than its position, or zero.
    marks: Vec<u32>,
}

impl Subgraph {
    /// Becomes the roots and the nodes below them, as far as they are `wanted`.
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
        order.drain(..).for_each(|id| marks[id as usize] = 0);
        reserve(marks, count.saturating_sub(marks.len()), usize::MAX)?;
        marks.resize(count, 0);
        reserve(order, count, usize::MAX)?;
        let mut note = |id: Id, order: &mut Vec<Id>| {
            if wanted(id) && std::mem::replace(&mut marks[id as usize], 1) == 0 {
                order.push(id);
            }
        };
        roots.iter().for_each(|&root| note(root, order));
        let mut done = 0;
        while let Some(&id) = order.get(done) {
            graph.for_operands(id, |operand| note(operand, order));
            done += 1;
        }
        if order.len() * MARKS_PER_SORT < count {
            order.sort_unstable();
        } else {
            order.clear();
            for (first, some) in (0..).step_by(MARKS_PER_SORT).zip(marks.chunks(MARKS_PER_SORT)) {
                if some.iter().fold(0, |any, mark| any | mark) != 0 {
                    order.extend((first..).zip(some).filter(|(_, mark)| **mark != 0).map(|(id, _)| id));
                }
            }
        }
        (1..).zip(&*order).for_each(|(mark, &id)| marks[id as usize] = mark);
        Ok(())
    }

    #[inline]
    pub(crate) fn place(&self, id: Id) -> Option<usize> {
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
        let mut part = Subgraph::default();
        for (player, nodes) in [[x, own, total], [y, other, total]].into_iter().enumerate() {
            part.find(&tape, &[total], |id| owners.may_depend(id, player)).unwrap();
            assert_eq!(part.order, nodes);
        }
        assert_eq!([own, other].map(|id| part.place(id)), [None, Some(1)]);
    }
}
