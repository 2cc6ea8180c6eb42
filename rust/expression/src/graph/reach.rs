//! The nodes that some roots are made of.

use equipoise_linalg::memory::{Result, filled, reserve};
use hashbrown::HashTable;

use super::{Graph, Stretch};
use crate::array::{IdList, SHORTEST_ARRAY};
use crate::{Id, Leaf, Node};

/// Up to this many nodes are found with a hash set, which saves a mark for each node of a long graph.
const FEW: usize = 4096;

/// Many entries of one array.
pub(crate) struct ArrayPart {
    pub array: usize,
    /// Ascending.
    pub positions: IdList,
}

/// A set of nodes. Both lists ascend, and no array is in both.
#[derive(Default)]
pub(crate) struct Reach {
    pub singles: Vec<Id>,
    pub parts: Vec<ArrayPart>,
}

impl Reach {
    pub fn len(&self) -> usize {
        self.singles.len() + self.parts.iter().map(|part| part.positions.len()).sum::<usize>()
    }

    /// In ascending order: each part with the single nodes before it, and at last the remaining ones.
    pub fn pieces<'a>(&'a self, graph: &'a Graph) -> impl Iterator<Item = (&'a [Id], Option<&'a ArrayPart>)> {
        let mut singles = &self.singles[..];
        self.parts.iter().map(Some).chain([None]).map(move |part| {
            let end = part.map_or(Id::MAX, |part| graph.arrays[part.array].first);
            let before;
            (before, singles) = singles.split_at(singles.partition_point(|id| *id < end));
            (before, part)
        })
    }

    /// All ids, ascending.
    pub fn ids(&self, graph: &Graph) -> Result<Vec<Id>> {
        let mut ids = Vec::new();
        reserve(&mut ids, self.len(), usize::MAX)?;
        for (singles, part) in self.pieces(graph) {
            ids.extend_from_slice(singles);
            ids.extend(part.into_iter().flat_map(|part| graph.ids_of(part).to_vec()));
        }
        Ok(ids)
    }
}

impl Graph {
    pub(crate) fn ids_of(&self, part: &ArrayPart) -> IdList {
        part.positions.moved(0, self.arrays[part.array].first)
    }

    /// The nodes that the roots are made of, in ascending order.
    pub fn reachable(&self, roots: &[Id]) -> Result<Vec<Id>> {
        self.reach(roots)?.ids(self)
    }

    /// The same, but only those with an operation or a kind of leaf that is `wanted`.
    pub(crate) fn reachable_where(&self, roots: &[Id], wanted: impl Fn(Node) -> bool) -> Result<Vec<Id>> {
        let mut reach = self.reach(roots)?;
        reach.singles.retain(|&id| wanted(self.node(id)));
        reach.parts.retain(|part| wanted(self.arrays[part.array].formula.node(0)));
        reach.ids(self)
    }

    /// The indices of the leaves of one kind that the roots depend on.
    pub fn leaves(&self, roots: &[Id], kind: Leaf) -> Result<Vec<usize>> {
        let found = self.reachable_where(roots, |node| matches!(node, Node::Leaf(own, _) if own == kind))?;
        let index =
            |id: Id| if let Node::Leaf(_, index) = self.node(id) { Some(index as usize) } else { None };
        Ok(found.into_iter().filter_map(index).collect())
    }

    pub(crate) fn reach(&self, roots: &[Id]) -> Result<Reach> {
        if let Some(ids) = self.reachable_if_few(roots) {
            return Ok(self.grouped(&ids));
        }
        let mut is_reached = filled(roots.iter().max().map_or(0, |last| *last as usize + 1), false)?;
        for &root in roots {
            is_reached[root as usize] = true;
        }
        let mut reach = Reach::default();
        for (span, stretch) in self.stretches().rev() {
            let span = span.start..span.end.min(is_reached.len());
            let Some(own) = is_reached.get(span.clone()) else { continue };
            if let (Stretch::Array(formula), Some(array)) = (stretch, self.array_of(span.start as Id)) {
                let count = own.iter().map(|&is_reached| usize::from(is_reached)).sum();
                if count >= SHORTEST_ARRAY {
                    let all = IdList::consecutive(0..own.len());
                    let positions =
                        if count == own.len() { all } else { all.positions_where(|k| own[k as usize]) };
                    for ids in formula.operands() {
                        ids.select(&positions)
                            .scatter(0, &vec![(); count], &mut is_reached, |mark, ()| *mark = true);
                    }
                    reach.parts.push(ArrayPart { array, positions });
                }
                if count == 0 || count >= SHORTEST_ARRAY {
                    continue;
                }
            }
            for id in span.rev() {
                if is_reached[id] {
                    reserve(&mut reach.singles, 1, usize::MAX)?;
                    reach.singles.push(id as Id);
                    self.for_operands(id as Id, |operand| is_reached[operand as usize] = true);
                }
            }
        }
        reach.singles.reverse();
        reach.parts.reverse();
        Ok(reach)
    }

    /// The set of these ascending ids.
    fn grouped(&self, ids: &[Id]) -> Reach {
        let mut reach = Reach::default();
        for alike in ids.chunk_by(|a, b| self.array_of(*a) == self.array_of(*b)) {
            match self.array_of(alike[0]).filter(|_| alike.len() >= SHORTEST_ARRAY) {
                Some(array) => {
                    let positions = alike.iter().map(|id| id - self.arrays[array].first).collect();
                    reach.parts.push(ArrayPart { array, positions })
                }
                None => reach.singles.extend_from_slice(alike),
            }
        }
        reach
    }

    fn reachable_if_few(&self, roots: &[Id]) -> Option<Vec<Id>> {
        /// This many marks take as long as one node in the hash set.
        const MARKS_PER_NODE: usize = 64;
        let most = FEW.min(self.node_count() / MARKS_PER_NODE);
        if roots.len() > most {
            return None;
        }
        let hash = |id: &Id| u64::from(*id).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let mut seen = HashTable::new();
        let mut visit = |id: Id, found: &mut Vec<Id>| {
            if found.len() <= most && seen.find(hash(&id), |other| *other == id).is_none() {
                seen.insert_unique(hash(&id), id, hash);
                found.push(id);
            }
        };
        let mut found = Vec::new();
        for &root in roots {
            visit(root, &mut found);
        }
        let mut done = 0;
        while done < found.len() {
            self.for_operands(found[done], |id| visit(id, &mut found));
            if found.len() > most {
                return None;
            }
            done += 1;
        }
        found.sort_unstable();
        Some(found)
    }
}
