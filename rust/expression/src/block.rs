//! One diagonal block of a Jacobian: the slopes of a player's forces in its own variables. It takes one forward sweep
//! for several variables at once, over the nodes that this player can change.

use equipoise_linalg::vector::simd;

use crate::room::{Result, reserve};
use crate::tangent::constant_slopes;
use crate::{Id, Node, Program, Subgraph, Tangent};

const LANES: usize = 8;
/// An edge's first two bits name the table that has its slope, and the others its place there.
const TABLE_SHIFT: u32 = 30;
const WEIGHTS: u32 = 2 << TABLE_SHIFT;
const SIGNS: u32 = 3 << TABLE_SHIFT;

pub struct Block {
    /// The first nodes are variables. These are their positions in the block.
    leaves: Vec<Option<usize>>,
    /// For each further node, where its edges end. An edge has an earlier node and a slope.
    ends: Vec<u32>,
    edges: Vec<[u32; 2]>,
    /// The node of each row, unless that is the same for all these variables.
    rows: Vec<Option<usize>>,
}

/// Room for the rates of a block's nodes.
#[derive(Default)]
pub struct BlockRoom(Vec<Lanes>);

/// One line of the cache.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Lanes([f64; LANES]);

impl Block {
    /// For the outputs and the variables with these numbers. Only nodes that `may_vary` depend on them.
    pub fn new(
        program: &Program,
        own: &[usize],
        (part, may_vary): (&mut Subgraph, impl Fn(Id) -> bool),
    ) -> Result<Self> {
        let roots: Vec<Id> = own.iter().map(|&i| program.outputs[i]).collect();
        part.find(program, &roots, may_vary)?;
        let rows = roots.iter().map(|&root| part.place(root)).collect();
        let mut block = Self { leaves: Vec::new(), ends: Vec::new(), edges: Vec::new(), rows };
        reserve(&mut block.ends, part.order.len(), usize::MAX)?;
        for &slot in &part.order {
            let node = program.nodes[slot as usize];
            reserve(
                &mut block.edges,
                if let Node::Sum(_, len) = node { len as usize } else { 2 },
                u32::MAX as usize,
            )?;
            let mut link = |operand: Id, slope: u32| {
                if let Some(from) = part.place(operand) {
                    block.edges.push([from as u32, slope]);
                }
            };
            let slope = |side: usize| match constant_slopes(node) {
                Some(slopes) => SIGNS | u32::from(slopes[side] < 0.0),
                None => (side as u32) << TABLE_SHIFT | slot,
            };
            match node {
                Node::Leaf(_, index) => {
                    block.leaves.push(own.iter().position(|&i| i == index as usize));
                    continue;
                }
                Node::Unary(_, a) => link(a, slope(0)),
                Node::Binary(_, a, b) => {
                    [a, b].into_iter().enumerate().for_each(|(side, id)| link(id, slope(side)))
                }
                Node::Sum(start, len) => {
                    (start..).zip(program.terms(start, len).1).for_each(|(at, &id)| link(id, WEIGHTS | at))
                }
                Node::Constant(..) => {}
            }
            block.ends.push(block.edges.len() as u32);
        }
        Ok(block)
    }

    /// The entries, by rows.
    pub fn evaluate(
        &self,
        program: &Program,
        tangent: &Tangent,
        BlockRoom(rates): &mut BlockRoom,
    ) -> Result<Vec<f64>> {
        let n = self.rows.len();
        let tables = [&tangent.slopes[0][..], &tangent.slopes[1], &program.weights, &[1.0, -1.0]];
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
                            let slope = tables[(slope >> TABLE_SHIFT) as usize][(slope & !SIGNS) as usize];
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
    use crate::tangent::tests::{N, example};

    #[test]
    fn it_has_the_entries_of_the_jacobian() {
        let (program, values, entries) = example();
        let own = [30, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];
        let owners = Owners::new(&program, |i| Some(usize::from(own.contains(&i)))).unwrap();
        let block =
            Block::new(&program, &own, (&mut Subgraph::default(), |id| owners.may_depend(id, 1))).unwrap();
        let mut tangent = Tangent::default();
        tangent.linearize(&program, &values).unwrap();
        let found = block.evaluate(&program, &tangent, &mut BlockRoom::default()).unwrap();
        let wanted = own.iter().flat_map(|i| own.map(|j| entries[i * N + j]));
        assert!(wanted.zip(found).all(|(wanted, found)| (wanted - found).abs() < 1e-14));
    }
}
