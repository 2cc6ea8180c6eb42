//! Passes that carry one small value per node, from the leaves up or from the roots down.

use equipoise_linalg::memory::{Result, filled};

use super::{Graph, Stretch};
use crate::array::{ArrayFormula, IdList};
use crate::{Id, Leaf, Node};

impl Graph {
    /// For each node up to the last of the roots, the `join` of `of_variable` over the variables that it depends on,
    /// or `none` without any.
    pub fn gather<T: Copy>(
        &self,
        roots: &[Id],
        none: T,
        of_variable: impl Fn(usize) -> T,
        join: impl Fn(T, T) -> T,
    ) -> Result<Vec<T>> {
        self.gather_and(roots, none, of_variable, join, |_, _| {})
    }

    /// The same, where `revise` may change the result of each node before other nodes take it up.
    pub(crate) fn gather_and<T: Copy>(
        &self,
        roots: &[Id],
        none: T,
        of_variable: impl Fn(usize) -> T,
        join: impl Fn(T, T) -> T,
        mut revise: impl FnMut(usize, &mut T),
    ) -> Result<Vec<T>> {
        let end = roots.iter().max().map_or(0, |last| *last as usize + 1);
        let mut found = filled(end, none)?;
        for (span, stretch) in self.stretches().take_while(|(span, _)| span.start < end) {
            let span = span.start..span.end.min(end);
            match stretch {
                Stretch::Array(formula) if !matches!(formula, ArrayFormula::Leaves(Leaf::Variable, _)) => {
                    let (earlier, own) = found[..span.end].split_at_mut(span.start);
                    for ids in formula.operands() {
                        ids.gather(0, earlier, own, |own, theirs| *own = join(*own, theirs));
                    }
                    span.zip(own).for_each(|(id, own)| revise(id, own));
                }
                _ => {
                    for id in span {
                        let node = self.node(id as Id);
                        let mut own = if let Node::Leaf(Leaf::Variable, i) = node {
                            of_variable(i as usize)
                        } else {
                            none
                        };
                        self.for_operands(id as Id, |operand| own = join(own, found[operand as usize]));
                        revise(id, &mut own);
                        found[id] = own;
                    }
                }
            }
        }
        Ok(found)
    }

    /// From the last node to the first, calls `pass` with the entry of each operand and that of the node itself.
    pub(crate) fn spread<T: Copy>(&self, table: &mut [T], pass: impl Fn(&mut T, T)) {
        for (span, stretch) in self.stretches().rev() {
            if let Stretch::Array(formula) = stretch {
                let (earlier, own) = table[..span.end].split_at_mut(span.start);
                formula.operands().for_each(|ids| ids.scatter(0, own, earlier, &pass));
                continue;
            }
            for id in span.rev() {
                let own = table[id];
                self.for_operands(id as Id, |operand| pass(&mut table[operand as usize], own));
            }
        }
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
    pub fn new(graph: &Graph, owner: impl Fn(usize) -> Option<usize>) -> Result<Self> {
        let all = [graph.node_count().saturating_sub(1) as Id];
        graph
            .gather(&all, NO_OWNER, |i| owner(i).map_or(NO_OWNER, |owner| owner as u32), common_owner)
            .map(Self)
    }

    pub fn of(&self, owner: usize) -> VaryingNodes<'_> {
        VaryingNodes { owners: &self.0, owner: owner as u32 }
    }
}

/// The nodes that may depend on the variables of one owner. Those recorded after [`Owners::new`] count among them.
#[derive(Clone, Copy)]
pub struct VaryingNodes<'a> {
    owners: &'a [u32],
    owner: u32,
}

impl VaryingNodes<'_> {
    pub const ALL: Self = Self { owners: &[], owner: 0 };

    #[inline(always)]
    fn is_shared_with(self, owner: u32) -> bool {
        (owner == MANY_OWNERS) | (owner == self.owner)
    }

    #[inline]
    pub fn contains(self, id: Id) -> bool {
        self.owners.get(id as usize).is_none_or(|&owner| self.is_shared_with(owner))
    }

    /// Their positions in a list. A sum over all players' terms is searched once for each, so a miss must be quick.
    pub(crate) fn positions_in(self, ids: &IdList) -> IdList {
        let count = match ids.as_consecutive().and_then(|span| self.owners.get(span)) {
            Some(owners) => {
                owners.iter().map(|&owner| u32::from(self.is_shared_with(owner))).sum::<u32>() as usize
            }
            None if self.owners.is_empty() => ids.len(),
            None => return ids.positions_where(|id| self.contains(id)),
        };
        if count == 0 || count == ids.len() {
            IdList::consecutive(0..count)
        } else {
            ids.positions_where(|id| self.contains(id))
        }
    }
}
