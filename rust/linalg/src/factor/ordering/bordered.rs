//! An ordering for blocks that only a border of well-connected unknowns links, as origins share a network's links.

use super::{Graph, Ordering, inverse};
use crate::partition::Partition;

/// No block has more than one part in this many of the unknowns.
const LEAST_BLOCKS: usize = 4;
/// A narrower border costs little in any ordering.
const NARROWEST: usize = 128;
/// The unknowns of the border that pass through a block together. Their numbers fill half the vector registers.
pub(crate) const PANEL: usize = 32;
/// Beside a multiplication in a large product: one in a block's factors, and one with a whole panel.
const COSTS: [f64; 2] = [6.0, 1.5 * PANEL as f64];

pub(crate) struct Blocks {
    /// It has the border last, and each block in subtrees. Its entries and its work are those of the blocks.
    pub ordering: Ordering,
    pub border: usize,
    /// The time of a symmetric factorization, in multiplications of a large product.
    pub effort: f64,
}

impl Graph {
    /// The groups that are left without the vertices above some degree, for the highest at which all are small.
    fn blocks(&self) -> Option<(Vec<usize>, usize)> {
        let n = self.len();
        let degree = |i: usize| self.of(i).len();
        let mut vertices: Vec<usize> = (0..n).collect();
        vertices.sort_by_key(|&i| degree(i));
        let mut partition = Partition::new(n);
        let mut sizes = vec![1; n];
        let mut most = None;
        'degrees: for alike in vertices.chunk_by(|&i, &j| degree(i) == degree(j)) {
            for &i in alike {
                for j in self.of(i).iter().map(|&j| j as usize).filter(|&j| degree(j) <= degree(i)) {
                    let roots = [partition.root(i), partition.root(j)];
                    if roots[0] != roots[1] {
                        partition.join(i, j);
                        let size = sizes[roots[0]] + sizes[roots[1]];
                        sizes[partition.root(i)] = size;
                        if LEAST_BLOCKS * size > n {
                            break 'degrees;
                        }
                    }
                }
            }
            most = Some(degree(alike[0]));
        }
        let most = most?;
        let mut partition = Partition::new(n);
        for i in (0..n).filter(|&i| degree(i) <= most) {
            self.of(i)
                .iter()
                .filter(|&&j| degree(j as usize) <= most)
                .for_each(|&j| partition.join(i, j as usize));
        }
        Some((partition.labels().0, most))
    }

    /// `None` if there is no border whose own factors take less than this work. Blocks with one pattern get one order.
    pub fn by_blocks(&self, most_work: f64) -> Option<Blocks> {
        let (labels, most) = self.blocks()?;
        let (mut inside, mut border): (Vec<u32>, Vec<u32>) =
            (0..self.len() as u32).partition(|&i| self.of(i as usize).len() <= most);
        let border_work = (border.len() as f64).powi(3) / 6.0;
        if border.len() < NARROWEST || border_work > most_work {
            return None;
        }
        inside.sort_by_key(|&i| labels[i as usize]);
        let mut original = Vec::with_capacity(self.len());
        let mut scratch = vec![u32::MAX; self.len()];
        let mut known: Option<(Graph, Ordering)> = None;
        let mut sizes = Vec::new();
        let mut work = 0.0;
        for block in inside.chunk_by(|&i, &j| labels[i as usize] == labels[j as usize]) {
            let own = self.among(block, &mut scratch);
            let (_, ordering) = match known.take() {
                Some(last) if last.0 == own => known.insert(last),
                _ => {
                    let order = own.by_subtrees(&own.minimum_degree().ok()?.original);
                    let ordering = own.counted(order, most_work)?;
                    known.insert((own, ordering))
                }
            };
            original.extend(ordering.original.iter().map(|&at| block[at as usize]));
            sizes.push((block.len(), ordering.entries));
            work += ordering.work;
        }
        // A panel then enters a block in few subtrees, and the later panels need ever less of it.
        (0..).zip(&original).for_each(|(at, &i)| scratch[i as usize] = at);
        border.sort_by_cached_key(|&i| self.of(i as usize).iter().map(|&j| scratch[j as usize]).min());
        original.extend(&border);
        let position = inverse(&original);

        let mut rest = &original[..];
        let mut last_block = vec![usize::MAX; border.len().div_ceil(PANEL)];
        let mut passes = 0.0;
        for (block, &(size, entries)) in sizes.iter().enumerate() {
            let (mut links, mut panels) = (0, 0);
            for &j in rest.split_off(..size)?.iter().flat_map(|&i| self.of(i as usize)) {
                let Some(at) = (position[j as usize] as usize).checked_sub(inside.len()) else { continue };
                links += 1;
                panels += usize::from(std::mem::replace(&mut last_block[at / PANEL], block) != block);
            }
            passes += panels as f64 * (entries + (size + links) as f64);
        }
        let entries = sizes.iter().map(|size| size.1).sum();
        let effort = border_work + COSTS[0] * work + COSTS[1] * passes / 2.0;
        Some(Blocks {
            ordering: Ordering { original, position, entries, work },
            border: border.len(),
            effort,
        })
    }
}
