//! One block of a Jacobian, in forward mode: the derivatives of some outputs in one player's variables. The sweep for
//! each variable visits only the nodes that this player can change, and skips the bundles that this variable leaves alone.

use std::ops::Range;
use std::sync::Arc;

use equipoise_linalg::memory::{Result, reserve};
use equipoise_linalg::vector::{dot, simd, total};

use super::partials::{self, ArraySide, constant_partials};
use crate::array::{ArrayFormula, IdList, TermArray, TermWeights};
use crate::eval::{EMPTY_BUFFERS, WindowBuffers, WindowFactors, add_products, finite_partial};
use crate::graph::subgraph::{BundleEdge, SweepStep};
use crate::{Id, Node, Program, Subgraph, VaryingNodes};

/// A node's *place* is the index of its tangent. The places are in the order of the sweep.
enum BlockStep {
    /// With its column, if it has one.
    Leaf(Option<usize>),
    /// A single node, with its range in [`DiagonalBlock::operands`].
    Single(Range<u32>),
    /// A bundle or a long sum, with its number of places and its range in [`DiagonalBlock::edges`].
    Many { count: u32, edges: Range<u32>, is_read_singly: bool },
}

/// One side of some entries of an array, or some terms of a long sum.
struct BlockEdges {
    formula: ArrayFormula,
    slots: IdList,
    side: usize,
    /// Among the places of its step.
    positions: IdList,
    /// Their places, and the step that computes them if they are a bundle.
    operands: IdList,
    source: Option<usize>,
}

#[derive(Default)]
pub struct DiagonalBlock {
    steps: Vec<BlockStep>,
    /// The place of each operand of the single nodes, and the partial in it if that is a weight.
    operands: Vec<u32>,
    weights: Vec<f64>,
    /// The slot and the side of each other operand, after its index in those two.
    operations: Vec<(u32, Id, usize)>,
    edges: Vec<BlockEdges>,
    place_count: usize,
    /// The place of each row, unless it is constant.
    rows: Vec<Option<u32>>,
    columns: usize,
}

struct BlockPlanner<'a> {
    block: DiagonalBlock,
    program: &'a Program,
    subgraph: &'a Subgraph,
    /// The place of each single node so far, and the step and the first place of each bundle.
    singles: Vec<u32>,
    bundles: Vec<(usize, usize)>,
}

impl BlockPlanner<'_> {
    fn place_of(&self, slot: Id) -> Option<u32> {
        self.subgraph.position(slot).map(|at| self.singles[at])
    }

    fn add_edges(
        &mut self,
        edge: &BundleEdge,
        (formula, side): (ArrayFormula, usize),
        slots: IdList,
        positions: IdList,
    ) {
        let (source, operands) = match edge.target.map(|bundle| self.bundles[bundle]) {
            Some((step, first)) => (Some(step), IdList::consecutive(first..first + positions.len())),
            None => (None, edge.operands.map(|slot| self.place_of(slot).unwrap_or(0))),
        };
        self.block.edges.push(BlockEdges { formula, slots, side, positions, operands, source });
    }

    fn bundle(&mut self, index: usize) -> BlockStep {
        let (bundle, first) = (&self.subgraph.bundles[index], self.block.edges.len() as u32);
        let array = &self.program.arrays[bundle.array];
        for edge in &bundle.edges {
            let slots = bundle.ids.select(&edge.positions);
            let own = array.formula.select_side(edge.side, &slots.moved(array.first, 0));
            self.add_edges(edge, own, slots, edge.positions.clone());
        }
        self.bundles[index] = (self.block.steps.len(), self.block.place_count);
        self.singles.extend((self.block.place_count as u32..).take(self.subgraph.singles_of(bundle).len()));
        BlockStep::Many {
            count: bundle.ids.len() as u32,
            edges: first..self.block.edges.len() as u32,
            is_read_singly: bundle.is_gathered,
        }
    }

    fn long_sum(&mut self, slot: Id, edges: &[BundleEdge]) -> BlockStep {
        let first = self.block.edges.len() as u32;
        let all: TermArray =
            self.program.terms(slot).map(|(weight, id)| (finite_partial(weight), id)).collect();
        for edge in edges {
            let [slots, positions] = [slot, 0].map(|id| IdList::repeated(id, edge.positions.len()));
            self.add_edges(
                edge,
                (ArrayFormula::Sums(vec![all.select(&edge.positions)]), 0),
                slots,
                positions,
            );
        }
        BlockStep::Many { count: 1, edges: first..self.block.edges.len() as u32, is_read_singly: true }
    }

    fn single(&mut self, slot: Id, own: &[usize]) -> Result<BlockStep> {
        let first = self.block.operands.len() as u32;
        let node = self.program.node(slot);
        let count = match (node, self.subgraph.long_sum(slot)) {
            (Node::Leaf(_, index), _) => {
                return Ok(BlockStep::Leaf(own.iter().position(|&i| i == index as usize)));
            }
            (_, Some(edges)) => return Ok(self.long_sum(slot, edges)),
            (Node::Sum(_, len), _) => len as usize,
            (Node::Binary(..), _) => 2,
            _ => 1,
        };
        reserve(&mut self.block.weights, count, u32::MAX as usize)?;
        let Self { block, subgraph, singles, .. } = self;
        let mut add = |weight: f64, operand: Id, side: Option<usize>| {
            let Some(at) = subgraph.position(operand) else { return };
            block.operations.extend(side.map(|side| (block.operands.len() as u32, slot, side)));
            block.operands.push(singles[at]);
            block.weights.push(finite_partial(weight));
        };
        match node {
            Node::Sum(..) => {
                self.program.terms(slot).for_each(|(weight, operand)| add(weight, operand, None))
            }
            _ => (0..count).for_each(|side| add(0.0, node.operands()[side], Some(side))),
        }
        Ok(BlockStep::Single(first..self.block.operands.len() as u32))
    }
}

impl BlockEdges {
    fn partials(&self, values: &[f64], buffers: &mut WindowBuffers) -> TermWeights {
        let Self { formula, slots, side, .. } = self;
        if let Some(constant) = constant_partials(formula, *side) {
            return constant.clone();
        }
        let mut partials = vec![0.0; slots.len()];
        ArraySide { formula, slots, side: *side }.write(values, buffers, &mut partials);
        TermWeights::Each(Arc::new(partials))
    }

    /// Adds the products of these edges to the tangents of their step. The first products replace those.
    #[inline(always)]
    fn add_to(&self, is_first: bool, partials: &TermWeights, earlier: &[f64], own: &mut [f64]) {
        let partials = WindowFactors::of(partials, &(0..self.slots.len()));
        if self.positions.is_whole(own.len()) {
            return add_products(is_first, partials, &self.operands, 0, earlier, own);
        }
        if is_first {
            own.fill(0.0);
        }
        match (own, self.operands.as_consecutive(), partials) {
            ([sum], Some(span), WindowFactors::Each(partials)) => *sum += dot(partials, &earlier[span]),
            ([sum], Some(span), WindowFactors::Same(partial)) => *sum += partial * total(&earlier[span]),
            (own, ..) => self.positions.for_each(|k, at| {
                own[at as usize] += partials.get(k) * earlier[self.operands.get(k) as usize]
            }),
        }
    }
}

impl DiagonalBlock {
    /// For these outputs and the variables `own`, on which only the `varying` nodes depend. `subgraph` is scratch.
    pub fn new(
        program: &Program,
        outputs: &[usize],
        own: &[usize],
        subgraph: &mut Subgraph,
        varying: VaryingNodes,
    ) -> Result<Self> {
        let roots: Vec<Id> = outputs.iter().map(|&i| program.outputs[i]).collect();
        subgraph.find(program, &roots, varying, |_| true)?;
        let block = Self { columns: own.len(), ..Self::default() };
        let bundles = vec![(0, 0); subgraph.bundles.len()];
        let mut planner = BlockPlanner { block, program, subgraph, singles: Vec::new(), bundles };
        reserve(&mut planner.block.steps, subgraph.order.len(), usize::MAX)?;
        for step in subgraph.steps() {
            let step = match step {
                SweepStep::Bundle(index) => planner.bundle(index),
                SweepStep::Single(at) => {
                    planner.singles.push(planner.block.place_count as u32);
                    planner.single(subgraph.order[at], own)?
                }
            };
            planner.block.place_count +=
                if let BlockStep::Many { count, .. } = step { count as usize } else { 1 };
            planner.block.steps.push(step);
        }
        let rows = roots.into_iter().map(|root| planner.place_of(root)).collect();
        Ok(Self { rows, ..planner.block })
    }

    /// The entries, row by row, at the point where the nodes have these values. `tangents` is scratch.
    pub fn evaluate(&self, program: &Program, values: &[f64], tangents: &mut Vec<f64>) -> Result<Vec<f64>> {
        equipoise_linalg::memory::require::<f64>(2 * self.place_count + self.weights.len())?;
        tangents.resize(self.place_count.max(tangents.len()), 0.0);
        let mut of_singles = self.weights.clone();
        for &(at, slot, side) in &self.operations {
            of_singles[at as usize] =
                partials::of_single(program.node(slot), values[slot as usize], values, program.fixed_end())
                    [side];
        }
        let mut buffers = EMPTY_BUFFERS;
        let of_edges: Vec<TermWeights> =
            self.edges.iter().map(|edges| edges.partials(values, &mut buffers)).collect();
        let mut entries = vec![0.0; self.rows.len() * self.columns];
        for column in 0..self.columns {
            simd(
                #[inline(always)]
                || self.sweep(column, &of_singles, &of_edges, tangents),
            );
            for (row, place) in entries.chunks_exact_mut(self.columns).zip(&self.rows) {
                row[column] = place.map_or(0.0, |place| tangents[place as usize]);
            }
        }
        Ok(entries)
    }

    /// The tangents of a bundle that doesn't move are neither written nor read, unless single nodes read them.
    #[inline(always)]
    fn sweep(&self, column: usize, of_singles: &[f64], of_edges: &[TermWeights], tangents: &mut [f64]) {
        let mut moves = vec![false; if self.edges.is_empty() { 0 } else { self.steps.len() }];
        let mut place = 0;
        for (number, step) in self.steps.iter().enumerate() {
            let (earlier, own) = tangents.split_at_mut(place);
            place += 1;
            match step {
                BlockStep::Leaf(own_column) => own[0] = f64::from(*own_column == Some(column)),
                BlockStep::Single(span) => {
                    let span = span.start as usize..span.end as usize;
                    let pairs = of_singles[span.clone()].iter().zip(&self.operands[span]);
                    own[0] =
                        pairs.fold(0.0, |sum, (partial, &operand)| sum + partial * earlier[operand as usize]);
                }
                BlockStep::Many { count, edges: span, is_read_singly } => {
                    place += *count as usize - 1;
                    own[..if *is_read_singly { *count as usize } else { 0 }].fill(0.0);
                    let span = span.start as usize..span.end as usize;
                    for (edges, partials) in self.edges[span.clone()].iter().zip(&of_edges[span]) {
                        let is_moving = match edges.source {
                            Some(step) => moves[step],
                            None => {
                                edges.operands.as_repeated().is_none_or(|only| earlier[only as usize] != 0.0)
                            }
                        };
                        if is_moving {
                            let is_first = !std::mem::replace(&mut moves[number], true);
                            edges.add_to(is_first, partials, earlier, &mut own[..*count as usize]);
                        }
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Owners;
    use crate::derivative::tangent::tests::{N, example};

    #[test]
    fn it_has_the_entries_of_the_jacobian() {
        let (program, values, entries) = example();
        let own = [30, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];
        let owners = Owners::new(&program, |i| Some(usize::from(own.contains(&i)))).unwrap();
        let block = DiagonalBlock::new(&program, &own, &own, &mut Subgraph::default(), owners.of(1)).unwrap();
        let found = block.evaluate(&program, &values, &mut Vec::new()).unwrap();
        let wanted = own.iter().flat_map(|i| own.map(|j| entries[i * N + j]));
        assert!(wanted.zip(found).all(|(wanted, found)| (wanted - found).abs() < 1e-14));
    }
}
