//! The part of a graph that one player can change, for the passes that run once for each player.
//!
//! Where a long sum takes many entries of an array, those stay together as a *bundle*, and so do their operands in turn.
//! A pass then handles each bundle as a whole, however the array lies in memory. Bundles may overlap each other and the
//! single nodes. That repeats work but changes no result, since derivatives add up over paths.
//!
//! Many entries of one array that single nodes use, as kinks or short sums do, are *gathered* into a bundle too.

use std::collections::{BTreeMap, HashMap};

use std::ops::Range;

use equipoise_linalg::memory::{Result, require};

use super::Graph;
use super::owners::VaryingNodes;
use crate::array::{ArrayFormula, IdList, SHORTEST_ARRAY};
use crate::{Id, Node, Unary};

/// The bundles of an array may together be this many times as long as it is. Further entries go one by one, which
/// merges them.
const MOST_OVERLAP: usize = 4;

pub(crate) struct Bundle {
    pub array: usize,
    pub ids: IdList,
    pub edges: Vec<BundleEdge>,
    /// If so, its entries are among the single nodes, but have no steps of their own.
    pub is_gathered: bool,
}

/// Some operands of a bundle, or some terms of a long sum.
pub(crate) struct BundleEdge {
    /// See [`ArrayFormula::operands`].
    pub side: usize,
    /// Among the bundle's entries, or the sum's terms.
    pub positions: IdList,
    pub operands: IdList,
    /// The bundle that these operands make up. Without one, they are single nodes of the subgraph.
    pub target: Option<usize>,
}

#[derive(Clone, Copy)]
pub(crate) enum SweepStep {
    /// By its position.
    Single(usize),
    Bundle(usize),
}

/// Callers reuse it, so that a search takes time in proportion to the nodes found, and not to the whole graph.
#[derive(Default)]
pub struct Subgraph {
    /// The single nodes, ascending.
    pub(crate) order: Vec<Id>,
    /// For each node, one more than its position, or zero.
    marks: Vec<u32>,
    pub(crate) bundles: Vec<Bundle>,
    /// The edges of each single sum that has a bundle among its terms.
    long_sums: HashMap<Id, Vec<BundleEdge>>,
    /// In ascending order of the arrays.
    schedule: Vec<ScheduledBundle>,
}

struct ScheduledBundle {
    index: usize,
    /// The positions of the single nodes that it stands for. The span is empty unless it is gathered.
    singles: Range<usize>,
}

struct SubgraphSearch<'a, MayBundle> {
    graph: &'a Graph,
    found: &'a mut Subgraph,
    wanted: VaryingNodes<'a>,
    may_bundle: MayBundle,
    indices: HashMap<IdList, usize>,
    /// For each array, the length of all its bundles.
    bundled: HashMap<usize, usize>,
    /// For each array, the single nodes in it that may yet be gathered.
    waiting: BTreeMap<usize, Vec<Id>>,
}

impl<MayBundle: Fn(&IdList) -> bool> SubgraphSearch<'_, MayBundle> {
    #[inline]
    fn add_single(&mut self, id: Id) {
        if self.wanted.contains(id) && std::mem::replace(&mut self.found.marks[id as usize], 1) == 0 {
            self.found.order.push(id);
        }
    }

    /// The index of the bundle of these ids, if they can be one.
    fn add_bundle(&mut self, ids: &IdList) -> Option<usize> {
        if ids.len() < SHORTEST_ARRAY || ids.as_repeated().is_some() {
            return None;
        }
        if let Some(&known) = self.indices.get(ids) {
            return Some(known);
        }
        let array = self.graph.common_array(ids)?;
        let formula = &self.graph.arrays[array].formula;
        let bundled = self.bundled.entry(array).or_default();
        let has_room = *bundled + ids.len() <= MOST_OVERLAP * formula.len();
        if !has_room || matches!(formula, ArrayFormula::Leaves(..)) || !(self.may_bundle)(ids) {
            return None;
        }
        *bundled += ids.len();
        self.indices.insert(ids.clone(), self.found.bundles.len());
        self.found.bundles.push(Bundle { array, ids: ids.clone(), edges: Vec::new(), is_gathered: false });
        Some(self.found.bundles.len() - 1)
    }

    /// Splits the wanted ones of these operands into bundles and single nodes.
    fn add_edges(&mut self, side: usize, ids: &IdList, edges: &mut Vec<BundleEdge>) {
        for span in ids.stretches(SHORTEST_ARRAY) {
            let stretch = IdList::consecutive(span);
            let wanted = self.wanted.positions_in(&ids.select(&stretch));
            if wanted.is_empty() {
                continue;
            }
            for positions in self.by_array(ids, stretch.select(&wanted)) {
                let operands = ids.select(&positions);
                let target = self.add_bundle(&operands);
                match (target, operands.as_repeated()) {
                    (Some(_), _) => {}
                    (None, Some(only)) => self.add_single(only),
                    (None, None) => operands.for_each(|_, id| self.add_single(id)),
                }
                edges.push(BundleEdge { side, positions, operands, target });
            }
        }
    }

    /// Groups some positions by the array that their ids are in.
    fn by_array(&self, ids: &IdList, positions: IdList) -> Vec<IdList> {
        let own = ids.select(&positions);
        if own.as_repeated().is_some() || self.graph.common_array(&own).is_some() {
            return vec![positions];
        }
        let mut keyed = Vec::with_capacity(own.len());
        own.for_each(|k, id| keyed.push((self.graph.array_of(id), positions.get(k))));
        keyed.sort_by_key(|(array, _)| *array);
        keyed.chunk_by(|a, b| a.0 == b.0).map(|alike| alike.iter().map(|(_, k)| *k).collect()).collect()
    }

    /// The array that a node is in, unless that is one of constants or leaves.
    #[inline]
    fn computed_array(&self, id: Id) -> Option<usize> {
        self.graph.array_of(id).filter(|&array| self.graph.arrays[array].formula.operands().next().is_some())
    }

    /// Expands the waiting nodes of the last array. No other can join them, since all that is still to come lies below.
    fn gather_last(&mut self) -> bool {
        let Some((array, mut ids)) = self.waiting.pop_last() else { return false };
        ids.sort_unstable();
        let ids = IdList::from(ids);
        if ids.len() >= SHORTEST_ARRAY && (self.may_bundle)(&ids) {
            self.found.bundles.push(Bundle { array, ids, edges: Vec::new(), is_gathered: true });
        } else {
            ids.for_each(|_, id| self.expand_single(id));
        }
        true
    }

    fn expand_single(&mut self, id: Id) {
        let graph = self.graph;
        // A gradient may go from a norm straight to the entries under its squares, which must then be single nodes.
        if let Node::Unary(Unary::Norm, total) = graph.node(id) {
            graph.for_operands(total, |square| graph.for_operands(square, |entry| self.add_single(entry)));
        }
        let is_long = matches!(graph.node(id), Node::Sum(_, len) if len as usize >= SHORTEST_ARRAY);
        if !(is_long && graph.terms(id).any(|(_, operand)| self.computed_array(operand).is_some())) {
            return graph.for_operands(id, |operand| self.add_single(operand));
        }
        let mut edges = Vec::new();
        self.add_edges(0, &graph.terms(id).map(|(_, operand)| operand).collect(), &mut edges);
        if edges.iter().any(|edge| edge.target.is_some()) {
            self.found.long_sums.insert(id, edges);
        }
    }

    fn expand_bundle(&mut self, index: usize) {
        let Bundle { array, ids, .. } = &self.found.bundles[index];
        let array = &self.graph.arrays[*array];
        let positions = ids.moved(array.first, 0);
        let mut edges = Vec::new();
        for (side, operands) in array.formula.operands().enumerate() {
            self.add_edges(side, &operands.select(&positions), &mut edges);
        }
        self.found.bundles[index].edges = edges;
    }
}

impl Subgraph {
    /// Replaces the set by the nodes that the roots reach through `wanted` nodes only. Entries of an array stay together
    /// if `may_bundle` allows it.
    pub(crate) fn find(
        &mut self,
        graph: &Graph,
        roots: &[Id],
        wanted: VaryingNodes,
        may_bundle: impl Fn(&IdList) -> bool,
    ) -> Result<()> {
        self.clear(graph, roots.iter().max().map_or(0, |last| *last as usize + 1))?;
        let (indices, bundled, waiting) = Default::default();
        let mut search = SubgraphSearch { graph, found: self, wanted, may_bundle, indices, bundled, waiting };
        roots.iter().for_each(|&root| search.add_single(root));
        let (mut singles_done, mut bundles_done) = (0, 0);
        loop {
            if let Some(&id) = search.found.order.get(singles_done) {
                match search.computed_array(id) {
                    Some(array) => search.waiting.entry(array).or_default().push(id),
                    None => search.expand_single(id),
                }
                singles_done += 1;
            } else if bundles_done < search.found.bundles.len() {
                search.expand_bundle(bundles_done);
                bundles_done += 1;
            } else if !search.gather_last() {
                break;
            }
        }
        self.sort(graph);
        Ok(())
    }

    fn clear(&mut self, graph: &Graph, count: usize) -> Result<()> {
        for id in self.order.drain(..) {
            self.marks[id as usize] = 0;
        }
        self.bundles.clear();
        self.long_sums.clear();
        if self.marks.len() < count {
            // All marks are zero now, so none need be copied. The order is at most as long as they are.
            require::<[Id; 2]>(graph.node_count())?;
            self.marks = vec![0; graph.node_count()];
        }
        Ok(())
    }

    fn sort(&mut self, graph: &Graph) {
        /// Reading this many marks costs about as much as sorting one node.
        const MARKS_PER_SORT: usize = 32;
        let Self { order, marks, bundles, schedule, .. } = self;
        if order.len() * MARKS_PER_SORT < marks.len() {
            order.sort_unstable();
        } else {
            order.clear();
            let chunks = marks.chunks(MARKS_PER_SORT);
            for (first, chunk) in (0..).step_by(MARKS_PER_SORT).zip(chunks) {
                if chunk.iter().fold(0, |any, mark| any | mark) != 0 {
                    order.extend((first..).zip(chunk).filter(|(_, mark)| **mark != 0).map(|(id, _)| id));
                }
            }
        }
        for (mark, &id) in (1..).zip(&*order) {
            marks[id as usize] = mark;
        }
        let scheduled = |(index, bundle): (usize, &Bundle)| {
            let first = order.partition_point(|id| *id < graph.arrays[bundle.array].first);
            ScheduledBundle {
                index,
                singles: first..first + if bundle.is_gathered { bundle.ids.len() } else { 0 },
            }
        };
        *schedule = bundles.iter().enumerate().map(scheduled).collect();
        schedule.sort_by_key(|own| (bundles[own.index].array, own.singles.end));
    }

    /// Each comes after its operands.
    pub(crate) fn steps(&self) -> impl DoubleEndedIterator<Item = SweepStep> {
        (0..=self.schedule.len()).flat_map(|at| {
            let start = at.checked_sub(1).map_or(0, |before| self.schedule[before].singles.end);
            let own = self.schedule.get(at);
            let singles = start..own.map_or(self.order.len(), |own| own.singles.start);
            singles.map(SweepStep::Single).chain(own.map(|own| SweepStep::Bundle(own.index)))
        })
    }

    /// The positions of a gathered bundle's entries among the single nodes. They are none for any other bundle.
    pub(crate) fn singles_of(&self, bundle: &Bundle) -> Range<usize> {
        let first = self.position(bundle.ids.get(0)).filter(|_| bundle.is_gathered);
        first.map_or(0..0, |first| first..first + bundle.ids.len())
    }

    /// Among the single nodes.
    #[inline]
    pub(crate) fn position(&self, id: Id) -> Option<usize> {
        (*self.marks.get(id as usize)? as usize).checked_sub(1)
    }

    /// The edges of a single sum, if some of its terms are bundled.
    #[inline]
    pub(crate) fn long_sum(&self, id: Id) -> Option<&[BundleEdge]> {
        if self.long_sums.is_empty() { None } else { self.long_sums.get(&id).map(Vec::as_slice) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Leaf, Owners, Tape, Unary};

    #[test]
    fn a_players_part_leaves_out_what_only_others_change() {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let [own, other] = [x, y].map(|leaf| tape.unary(Unary::Exp, leaf).unwrap());
        let total = tape.sum([(1.0, own), (1.0, other)]).unwrap();
        let owners = Owners::new(&tape, Some).unwrap();
        let mut subgraph = Subgraph::default();
        for (player, nodes) in [[x, own, total], [y, other, total]].into_iter().enumerate() {
            subgraph.find(&tape, &[total], owners.of(player), |_| true).unwrap();
            assert_eq!(subgraph.order, nodes);
        }
        assert_eq!([own, other].map(|id| subgraph.position(id)), [None, Some(1)]);
    }
}
