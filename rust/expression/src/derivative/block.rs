//! One diagonal block of a Jacobian: the slopes of a player's forces in its own variables. It takes one forward sweep
//! for several variables at once, over the junctions that this player can change.

use equipoise_linalg::memory::{Result, reserve};
use equipoise_linalg::vector::simd;

use crate::derivative::junctions::{Kind, NONE};
use crate::{Graph, Id, Node, Program, Scratch, Subgraph, Tangent};

const LANES: usize = 8;
/// Marks a slope that is among the program's weights, and not in the tangent's room.
const IS_WEIGHT: u32 = 1 << 31;

pub struct Block {
    /// The first nodes are variables. These are their positions in the block.
    leaves: Vec<Option<usize>>,
    /// For each further node, where its edges end. An edge has an earlier node and a slope.
    ends: Vec<u32>,
    edges: Vec<[u32; 2]>,
    /// The node of each row, unless that is the same for all these variables.
    rows: Vec<Option<usize>>,
}

/// Scratch for the rates of a block's nodes.
#[derive(Default)]
pub struct BlockScratch(Vec<Lanes>);

/// One line of the cache.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Lanes([f64; LANES]);

/// A program in which each junction has the ends of its edges as operands.
struct OfJunctions<'a>(&'a Program, &'a Tangent);

impl Graph for OfJunctions<'_> {
    fn nodes(&self) -> &[Node] {
        &self.0.nodes
    }

    fn operands(&self, start: u32, len: u32) -> impl Iterator<Item = Id> {
        self.0.operands(start, len)
    }

    fn for_operands(&self, id: Id, visit: impl FnMut(Id)) {
        self.1.junctions.operands(self.0, self.1.junction(id)).iter().copied().for_each(visit);
    }
}

impl Block {
    /// For the outputs and the variables with these numbers. Only nodes that `may_vary` depend on them.
    pub fn new(
        (program, tangent): (&Program, &Tangent),
        own: &[usize],
        (part, may_vary): (&mut Subgraph, impl Fn(Id) -> bool),
    ) -> Result<Self> {
        let roots: Vec<Id> = own.iter().map(|&i| program.outputs[i]).collect();
        let is_wanted = |id: Id| tangent.numbers[id as usize] != NONE && may_vary(id);
        part.find(&OfJunctions(program, tangent), &roots, is_wanted)?;
        let rows = roots.iter().map(|&root| part.place(root)).collect();
        let mut block = Self { leaves: Vec::new(), ends: Vec::new(), edges: Vec::new(), rows };
        reserve(&mut block.ends, part.order.len(), usize::MAX)?;
        for junction in part.order.iter().map(|&slot| tangent.junction(slot)) {
            if junction.kind == Kind::Leaf {
                block.leaves.push(own.iter().position(|&i| i == junction.start as usize));
                continue;
            }
            let first = junction.start | if junction.kind == Kind::Terms { IS_WEIGHT } else { 0 };
            let edges = (first..).zip(tangent.junctions.operands(program, junction));
            reserve(&mut block.edges, junction.len as usize, u32::MAX as usize)?;
            block.edges.extend(edges.filter_map(|(slope, &id)| Some([part.place(id)? as u32, slope])));
            block.ends.push(block.edges.len() as u32);
        }
        Ok(block)
    }

    /// The entries, by rows.
    pub fn evaluate(
        &self,
        program: &Program,
        room: &mut Scratch,
        BlockScratch(rates): &mut BlockScratch,
    ) -> Result<Vec<f64>> {
        let n = self.rows.len();
        let tables = [room.parts(program).1, &program.weights];
        let mut entries = vec![0.0; n * n];
        let count = self.leaves.len() + self.ends.len();
        reserve(rates, count.saturating_sub(rates.len()), usize::MAX)?;
        rates.resize(count.max(rates.len()), Lanes([0.0; LANES]));
        let rates = &mut rates[..];
        for first in (0..n).step_by(LANES) {
            for (rates, &own) in rates.iter_mut().zip(&self.leaves) {
                rates.0 = std::array::from_fn(|lane| f64::from(own == Some(first + lane)));
            }
            simd(
                #[inline(always)]
                || {
                    let mut start = 0;
                    for (at, &end) in (self.leaves.len()..).zip(&self.ends) {
                        let mut own = [0.0; LANES];
                        for &[from, slope] in
                            &self.edges[std::mem::replace(&mut start, end as usize)..end as usize]
                        {
                            let slope =
                                tables[usize::from(slope >= IS_WEIGHT)][(slope & !IS_WEIGHT) as usize];
                            let from = rates[from as usize].0;
                            (0..LANES).for_each(|lane| own[lane] += slope * from[lane]);
                        }
                        rates[at].0 = own;
                    }
                },
            );
            for (row, node) in entries.chunks_exact_mut(n).zip(&self.rows) {
                row[first..]
                    .iter_mut()
                    .zip(node.map_or([0.0; LANES], |at| rates[at].0))
                    .for_each(|(out, rate)| *out = rate);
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
        let (tangent, mut room) = (Tangent::new(&program, N).unwrap(), Scratch::default());
        let block =
            Block::new((&program, &tangent), &own, (&mut Subgraph::default(), |id| owners.may_depend(id, 1)))
                .unwrap();
        tangent.linearize(&program, &values, &mut room);
        let found = block.evaluate(&program, &mut room, &mut BlockScratch::default()).unwrap();
        let wanted = own.iter().flat_map(|i| own.map(|j| entries[i * N + j]));
        assert!(wanted.zip(found).all(|(wanted, found)| (wanted - found).abs() < 1e-14));
    }
}
