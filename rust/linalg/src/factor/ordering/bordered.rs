//! An ordering into bordered block diagonal form. The border consists of the vertices of high degree, and the blocks
//! are the connected components of the rest. In a traffic model, each origin has a block and the links are the border.

use super::{AdjacencyGraph, Ordering, inverse};
use crate::partition::Partition;

/// No block may have more than 1 / `MIN_BLOCKS` of the unknowns.
const MIN_BLOCKS: usize = 4;
/// A smaller border costs little in any ordering.
const MIN_BORDER: usize = 128;
/// The right-hand sides, one per border unknown, that a block solves for at once. They fill half the vector registers.
pub(crate) const PANEL: usize = 32;
/// The time of a multiplication in a block's factorization, relative to one in a large dense product.
const BLOCK_MULTIPLICATION_COST: f64 = 6.0;
/// The same for multiplying an entry of a block's factors by a whole panel.
const PANEL_MULTIPLICATION_COST: f64 = 1.5 * PANEL as f64;

pub(crate) struct BorderedOrdering {
    /// The border comes last, and each block is in postorder. The counts of entries and work leave the border out.
    pub ordering: Ordering,
    /// The number of unknowns in the border.
    pub border: usize,
    /// The time of a symmetric factorization, in multiplications of a large product.
    pub effort: f64,
}

struct BlockSize {
    unknowns: usize,
    factor_entries: f64,
}

impl AdjacencyGraph {
    /// Finds the highest degree such that the vertices up to that degree form only small connected components. Returns
    /// each vertex's component, and that degree.
    fn low_degree_components(&self) -> Option<(Vec<usize>, usize)> {
        let n = self.len();
        let degree = |i: usize| self.of(i).len();
        let mut vertices: Vec<usize> = (0..n).collect();
        vertices.sort_by_key(|&i| degree(i));
        let mut partition = Partition::new(n);
        let mut sizes = vec![1; n];
        let mut max_degree = None;
        'degrees: for alike in vertices.chunk_by(|&i, &j| degree(i) == degree(j)) {
            for &i in alike {
                for j in self.of(i).iter().map(|&j| j as usize).filter(|&j| degree(j) <= degree(i)) {
                    let roots = [partition.root(i), partition.root(j)];
                    if roots[0] != roots[1] {
                        partition.join(i, j);
                        let size = sizes[roots[0]] + sizes[roots[1]];
                        sizes[partition.root(i)] = size;
                        if MIN_BLOCKS * size > n {
                            break 'degrees;
                        }
                    }
                }
            }
            max_degree = Some(degree(alike[0]));
        }
        let max_degree = max_degree?;
        let mut partition = Partition::new(n);
        for i in (0..n).filter(|&i| degree(i) <= max_degree) {
            for &j in self.of(i).iter().filter(|&&j| degree(j as usize) <= max_degree) {
                partition.join(i, j as usize);
            }
        }
        Some((partition.labels().0, max_degree))
    }

    /// `None` if there is no suitable border, or if factoring it or one of the blocks would exceed `max_work`.
    pub fn bordered_ordering(&self, max_work: f64) -> Option<BorderedOrdering> {
        let (labels, max_degree) = self.low_degree_components()?;
        let (mut inside, mut border): (Vec<u32>, Vec<u32>) =
            (0..self.len() as u32).partition(|&i| self.of(i as usize).len() <= max_degree);
        let border_work = (border.len() as f64).powi(3) / 6.0;
        if border.len() < MIN_BORDER || border_work > max_work {
            return None;
        }
        inside.sort_by_key(|&i| labels[i as usize]);
        let mut original = Vec::with_capacity(self.len());
        let mut scratch = vec![u32::MAX; self.len()];
        // Consecutive blocks often have the same pattern, and then share one ordering.
        let mut previous: Option<(AdjacencyGraph, Ordering)> = None;
        let mut sizes = Vec::new();
        let mut work = 0.0;
        for block in inside.chunk_by(|&i, &j| labels[i as usize] == labels[j as usize]) {
            let own = self.subgraph(block, &mut scratch);
            let (_, ordering) = match previous.take() {
                Some(last) if last.0 == own => previous.insert(last),
                _ => {
                    let order = own.postordered(&own.minimum_degree().ok()?.original);
                    let ordering = own.count_fill(order, max_work)?;
                    previous.insert((own, ordering))
                }
            };
            original.extend(ordering.original.iter().map(|&at| block[at as usize]));
            sizes.push(BlockSize { unknowns: block.len(), factor_entries: ordering.entries });
            work += ordering.work;
        }
        // Sort the border by each vertex's first neighbour in the blocks. A panel then touches few subtrees of a block,
        // and later panels can skip more of its start.
        (0..).zip(&original).for_each(|(at, &i)| scratch[i as usize] = at);
        border.sort_by_cached_key(|&i| self.of(i as usize).iter().map(|&j| scratch[j as usize]).min());
        original.extend(&border);
        let position = inverse(&original);

        // Estimate the work of the Schur complement: each block is solved once for each panel that touches it.
        let mut rest = &original[..];
        let mut last_block = vec![usize::MAX; border.len().div_ceil(PANEL)];
        let mut panel_work = 0.0;
        for (block, size) in sizes.iter().enumerate() {
            let (mut links, mut panels) = (0, 0);
            for &j in rest.split_off(..size.unknowns)?.iter().flat_map(|&i| self.of(i as usize)) {
                let Some(at) = (position[j as usize] as usize).checked_sub(inside.len()) else { continue };
                links += 1;
                panels += usize::from(std::mem::replace(&mut last_block[at / PANEL], block) != block);
            }
            panel_work += panels as f64 * (size.factor_entries + (size.unknowns + links) as f64);
        }
        let entries = sizes.iter().map(|size| size.factor_entries).sum();
        let effort =
            border_work + BLOCK_MULTIPLICATION_COST * work + PANEL_MULTIPLICATION_COST * panel_work / 2.0;
        Some(BorderedOrdering {
            ordering: Ordering { original, position, entries, work },
            border: border.len(),
            effort,
        })
    }
}
