//! One diagonal block of a Jacobian, in vector forward mode: the derivatives of a player's forces in its own variables.
//! Each sweep carries several unit directions, and visits only the junctions that this player can change.

use equipoise_linalg::memory::{Result, reserve};
use equipoise_linalg::vector::simd;

use crate::derivative::junctions::{JunctionKind, NO_JUNCTION};
use crate::{Graph, Id, MatrixFreeJacobian, Node, Program, Scratch, Subgraph};

/// The directions in one sweep.
const LANES: usize = 8;
/// Set in the index of a partial derivative that is among the program's weights, and not in the [`Scratch`].
const IS_WEIGHT: u32 = 1 << 31;

#[derive(Clone, Copy)]
struct BlockEdge {
    /// An earlier node of the block.
    operand: u32,
    /// The index of the partial derivative in that node.
    partial: u32,
}

pub struct DiagonalBlock {
    /// The block's first nodes are variables. This is the column of each, if it has one.
    leaves: Vec<Option<usize>>,
    /// For each further node, where its edges end.
    ends: Vec<u32>,
    edges: Vec<BlockEdge>,
    /// The node of each row, or `None` if the row depends on none of the block's variables.
    rows: Vec<Option<usize>>,
}

/// Scratch for the tangents of a block's nodes.
#[derive(Default)]
pub struct DiagonalBlockScratch(Vec<Lanes>);

/// The tangents of one node, which fill one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Lanes([f64; LANES]);

/// A program in which each junction has the ends of its edges as operands.
struct JunctionGraph<'a> {
    program: &'a Program,
    tangent: &'a MatrixFreeJacobian,
}

impl Graph for JunctionGraph<'_> {
    fn nodes(&self) -> &[Node] {
        &self.program.nodes
    }

    fn operands(&self, start: u32, len: u32) -> impl Iterator<Item = Id> {
        self.program.operands(start, len)
    }

    fn for_operands(&self, id: Id, visit: impl FnMut(Id)) {
        self.tangent
            .junctions
            .operands(self.program, self.tangent.junction(id))
            .iter()
            .copied()
            .for_each(visit);
    }
}

impl DiagonalBlock {
    /// For the rows and columns `own`. Only nodes that `may_vary` depend on those variables. `subgraph` is scratch.
    pub fn new(
        program: &Program,
        tangent: &MatrixFreeJacobian,
        own: &[usize],
        subgraph: &mut Subgraph,
        may_vary: impl Fn(Id) -> bool,
    ) -> Result<Self> {
        let roots: Vec<Id> = own.iter().map(|&i| program.outputs[i]).collect();
        let is_wanted = |id: Id| tangent.junction_of[id as usize] != NO_JUNCTION && may_vary(id);
        subgraph.find(&JunctionGraph { program, tangent }, &roots, is_wanted)?;
        let rows = roots.iter().map(|&root| subgraph.position(root)).collect();
        let mut block = Self { leaves: Vec::new(), ends: Vec::new(), edges: Vec::new(), rows };
        reserve(&mut block.ends, subgraph.order.len(), usize::MAX)?;
        for junction in subgraph.order.iter().map(|&slot| tangent.junction(slot)) {
            if junction.kind == JunctionKind::Leaf {
                block.leaves.push(own.iter().position(|&i| i == junction.start as usize));
                continue;
            }
            let first = junction.start | if junction.kind == JunctionKind::Sum { IS_WEIGHT } else { 0 };
            let edges = (first..).zip(tangent.junctions.operands(program, junction));
            reserve(&mut block.edges, junction.len as usize, u32::MAX as usize)?;
            for (partial, &id) in edges {
                if let Some(operand) = subgraph.position(id) {
                    block.edges.push(BlockEdge { operand: operand as u32, partial });
                }
            }
            block.ends.push(block.edges.len() as u32);
        }
        Ok(block)
    }

    /// The entries, row by row. [`MatrixFreeJacobian::linearize`] must have filled `scratch`.
    pub fn evaluate(
        &self,
        program: &Program,
        scratch: &mut Scratch,
        DiagonalBlockScratch(tangents): &mut DiagonalBlockScratch,
    ) -> Result<Vec<f64>> {
        let n = self.rows.len();
        let tables = [scratch.parts(program).1, &program.weights];
        let mut entries = vec![0.0; n * n];
        let count = self.leaves.len() + self.ends.len();
        reserve(tangents, count.saturating_sub(tangents.len()), usize::MAX)?;
        tangents.resize(count.max(tangents.len()), Lanes([0.0; LANES]));
        let tangents = &mut tangents[..];
        for first in (0..n).step_by(LANES) {
            for (tangents, &own) in tangents.iter_mut().zip(&self.leaves) {
                tangents.0 = std::array::from_fn(|lane| f64::from(own == Some(first + lane)));
            }
            simd(
                #[inline(always)]
                || {
                    let mut start = 0;
                    for (at, &end) in (self.leaves.len()..).zip(&self.ends) {
                        let mut own = [0.0; LANES];
                        for &BlockEdge { operand, partial } in
                            &self.edges[std::mem::replace(&mut start, end as usize)..end as usize]
                        {
                            let partial =
                                tables[usize::from(partial >= IS_WEIGHT)][(partial & !IS_WEIGHT) as usize];
                            let from = tangents[operand as usize].0;
                            (0..LANES).for_each(|lane| own[lane] += partial * from[lane]);
                        }
                        tangents[at].0 = own;
                    }
                },
            );
            for (row, node) in entries.chunks_exact_mut(n).zip(&self.rows) {
                let lanes = node.map_or([0.0; LANES], |at| tangents[at].0);
                for (entry, tangent) in row[first..].iter_mut().zip(lanes) {
                    *entry = tangent;
                }
            }
        }
        Ok(entries)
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
        let (tangent, mut scratch) = (MatrixFreeJacobian::new(&program, N).unwrap(), Scratch::default());
        let block = DiagonalBlock::new(&program, &tangent, &own, &mut Subgraph::default(), |id| {
            owners.may_depend(id, 1)
        })
        .unwrap();
        tangent.linearize(&program, &values, &mut scratch);
        let found = block.evaluate(&program, &mut scratch, &mut DiagonalBlockScratch::default()).unwrap();
        let wanted = own.iter().flat_map(|i| own.map(|j| entries[i * N + j]));
        assert!(wanted.zip(found).all(|(wanted, found)| (wanted - found).abs() < 1e-14));
    }
}
