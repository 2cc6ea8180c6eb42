//! An ordering for blocks that only a border of well-connected unknowns links, as origins share a network's links.

use super::Graph;
use crate::partition::Partition;

/// No block has more than one part in this many of the unknowns.
const LEAST_BLOCKS: usize = 4;
/// A narrower border costs little in any ordering.
const NARROWEST: usize = 128;
/// The blocks of one size that are counted on to share the cost of an order.
const MOST_ALIKE: usize = 16;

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

    /// The original index at each position, and how many of the last are the border. `None` if there is none whose
    /// own factors take less than this work. Blocks with one pattern get one order.
    pub fn by_blocks(&self, most_work: f64) -> Option<(Vec<u32>, usize)> {
        let (labels, most) = self.blocks()?;
        let (mut inside, border): (Vec<u32>, Vec<u32>) =
            (0..self.len() as u32).partition(|&i| self.of(i as usize).len() <= most);
        if border.len() < NARROWEST || (border.len() as f64).powi(3) / 6.0 > most_work {
            return None;
        }
        inside.sort_by_key(|&i| labels[i as usize]);
        let mut original = Vec::with_capacity(self.len());
        let mut room = vec![u32::MAX; self.len()];
        let mut known: Option<(Graph, Vec<u32>)> = None;
        let blocks: Vec<&[u32]> =
            inside.chunk_by(|&i, &j| labels[i as usize] == labels[j as usize]).collect();
        for (at, block) in blocks.iter().enumerate() {
            let own = self.among(block, &mut room);
            let (_, order) = match known.take() {
                Some(last) if last.0 == own => known.insert(last),
                _ => {
                    let alike = blocks[at..]
                        .iter()
                        .take_while(|other| other.len() == block.len())
                        .take(MOST_ALIKE)
                        .count();
                    // A front carries the border of all that lies below it, so even parts matter more than fill.
                    let dissected =
                        own.dissection(most_work * (alike * block.len()) as f64 / self.len() as f64);
                    let order = dissected.or_else(|| Some(own.minimum_degree().ok()?.original))?;
                    known.insert((own, order))
                }
            };
            original.extend(order.iter().map(|&at| block[at as usize]));
        }
        original.extend(&border);
        Some((original, border.len()))
    }
}
