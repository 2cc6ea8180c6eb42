//! A variant of George's one-way dissection, for long and thin graphs such as those of multiperiod models. Minimum
//! degree would follow each quantity through all periods, which causes much fill.
//!
//! 1. A breadth-first search from one end of the graph sorts the vertices into levels.
//! 2. The levels are grouped into slabs of equal thickness, and a minimum vertex separator is found in each.
//! 3. The separators are ordered last, and the other vertices by minimum degree.

use super::AdjacencyGraph;
use crate::interrupt::InterruptCheck;

const NONE: u32 = u32::MAX;
/// The predecessor of the first vertex of a path.
const SOURCE: u32 = u32::MAX - 1;
/// The number of levels in the thinnest slab.
const MIN_THICKNESS: usize = 8;
const MIN_SLABS: usize = 4;
/// Slabs are doubled in thickness while that shrinks the separator to less than this fraction.
const REQUIRED_SHRINKAGE: f64 = 0.8;
/// A vertex with more than this times √n neighbours is ordered last. It would put all periods within two levels.
const DENSE_DEGREE: usize = 10;

/// A rooted level structure: the vertices, sorted by their distance from the root.
struct LevelStructure {
    vertices: Vec<u32>,
    starts: Vec<usize>,
    /// Each vertex's position in `vertices`, or `NONE` if the search didn't reach it.
    positions: Vec<u32>,
}

impl LevelStructure {
    fn new(graph: &AdjacencyGraph, first: u32, is_dense: impl Fn(u32) -> bool) -> Self {
        let mut own = Self { vertices: vec![first], starts: vec![0], positions: vec![NONE; graph.len()] };
        own.positions[first as usize] = 0;
        let mut done = 0;
        while done < own.vertices.len() {
            let end = own.vertices.len();
            for at in std::mem::replace(&mut done, end)..end {
                for &j in graph.of(own.vertices[at] as usize) {
                    if own.positions[j as usize] == NONE && !is_dense(j) {
                        own.positions[j as usize] = own.vertices.len() as u32;
                        own.vertices.push(j);
                    }
                }
            }
            own.starts.push(end);
        }
        own
    }

    fn count(&self) -> usize {
        self.starts.len() - 1
    }

    /// A smallest set of vertices that separates a slab's first level from its last. By Menger's theorem it is the
    /// minimum cut of a maximum flow in which each vertex has capacity one. The flow is found by augmenting paths.
    fn min_separator(
        &self,
        graph: &AdjacencyGraph,
        first: usize,
        thickness: usize,
        keep_going: InterruptCheck,
    ) -> Vec<u32> {
        let offset = self.starts[first];
        let slab = &self.vertices[offset..self.starts[first + thickness]];
        let sources = (self.starts[first + 1] - offset) as u32;
        let first_sink = (self.starts[first + thickness - 1] - offset) as u32;
        // Vertex v is split into an entry node 2v and an exit node 2v + 1. `before[v]` is its predecessor on the path
        // of the flow that uses it, if one does.
        let mut before = vec![NONE; slab.len()];
        loop {
            // After an interrupt the result is discarded, so any separator will do.
            if !keep_going(slab.len()) {
                return slab.to_vec();
            }
            // Search the residual graph breadth first from all sources. Each source's tree gives at most one path.
            let mut parents = vec![NONE; 2 * slab.len()];
            let mut has_path = vec![false; sources as usize];
            let mut queue: std::collections::VecDeque<[u32; 2]> = (0..sources).map(|v| [2 * v, v]).collect();
            (0..sources).for_each(|v| parents[2 * v as usize] = SOURCE);
            let mut ends = Vec::new();
            while let Some([node, tree]) = queue.pop_front() {
                let v = node / 2;
                let mut reach = |next: u32| {
                    if parents[next as usize] == NONE {
                        parents[next as usize] = node;
                        queue.push_back([next, tree]);
                    }
                };
                match (node % 2 == 1, before[v as usize]) {
                    _ if has_path[tree as usize] => {}
                    (false, NONE) => reach(node + 1),
                    (false, SOURCE) => {}
                    (false, earlier) => reach(2 * earlier + 1),
                    (true, _) if v >= first_sink => {
                        has_path[tree as usize] = true;
                        ends.push(node);
                    }
                    (true, earlier) => {
                        let positions =
                            graph.of(slab[v as usize] as usize).iter().map(|&j| self.positions[j as usize]);
                        let inside = positions
                            .map(|at| at.wrapping_sub(offset as u32))
                            .filter(|&u| (u as usize) < slab.len());
                        inside.chain((earlier != NONE).then_some(v)).for_each(|u| reach(2 * u));
                    }
                }
            }
            if ends.is_empty() {
                // The flow is maximal. The cut consists of the vertices whose entry was reached, but not their exit.
                let is_cut = |v: &usize| parents[2 * v] != NONE && parents[2 * v + 1] == NONE;
                return (0..slab.len()).filter(is_cut).map(|v| slab[v]).collect();
            }
            // Augment the flow along each path.
            for mut node in ends {
                while node != SOURCE {
                    let parent = parents[node as usize];
                    if node % 2 == 0 {
                        before[node as usize / 2] = match parent {
                            SOURCE => SOURCE,
                            _ if parent == node + 1 => NONE,
                            _ => parent / 2,
                        };
                    }
                    node = parent;
                }
            }
        }
    }
}

impl AdjacencyGraph {
    /// The original index at each position, with the separators last. `None` unless the graph is long and thin.
    pub fn one_way_dissection(&self, keep_going: InterruptCheck) -> Option<Vec<u32>> {
        let degree = |i: &u32| self.of(*i as usize).len();
        let is_dense = |i: u32| degree(&i) > DENSE_DEGREE * self.len().isqrt();
        let all = 0..self.len() as u32;
        let inner = all.clone().filter(|&i| !is_dense(i)).max_by_key(degree)?;
        let end = *LevelStructure::new(self, inner, is_dense).vertices.last()?;
        let levels = LevelStructure::new(self, end, is_dense);
        let width = |thickness: usize| {
            let fits = MIN_SLABS * thickness <= levels.count();
            fits.then(|| levels.min_separator(self, levels.count() / 2, thickness, keep_going).len() as f64)
        };
        // Choose the thickness by trials in the middle of the graph. In a grid none beats a single level.
        let mut width_to_beat = REQUIRED_SHRINKAGE * width(1)?;
        let mut best = None;
        for thickness in (0..).map(|power| MIN_THICKNESS << power) {
            match width(thickness) {
                Some(width) if width < width_to_beat => {
                    width_to_beat = REQUIRED_SHRINKAGE * width;
                    best = Some(thickness);
                }
                Some(_) if best.is_none() && thickness < 4 * MIN_THICKNESS => {}
                _ => break,
            }
        }
        let thickness = best?;
        let slabs = (0..levels.count() / thickness)
            .map(|slab| levels.min_separator(self, slab * thickness, thickness, keep_going));
        let last: Vec<u32> = slabs.skip(1).flatten().chain(all.clone().filter(|&i| is_dense(i))).collect();
        let mut is_last = vec![false; self.len()];
        last.iter().for_each(|&i| is_last[i as usize] = true);
        let inside: Vec<u32> = all.filter(|&i| !is_last[i as usize]).collect();
        let order = self.subgraph(&inside, &mut vec![NONE; self.len()]).minimum_degree().ok()?;
        Some(order.original.iter().map(|&at| inside[at as usize]).chain(last).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Sparse;

    const SIDE: usize = 10;
    const TIES: usize = 4;

    /// A grid for each period, of which a few scattered nodes are tied to the next one's.
    fn chain(periods: usize) -> AdjacencyGraph {
        let size = SIDE * SIDE;
        let mut a = Sparse::with_cols(size * periods);
        for i in 0..size * periods {
            let is_tied = i >= size && (0..TIES).any(|k| i % size == 31 * k + 3);
            let steps = [(i % SIDE > 0, 1), (i % size >= SIDE, SIDE), (is_tied, size)];
            a.push_row(&mut steps.iter().filter(|step| step.0).map(|step| (i - step.1, 1.0)).collect());
        }
        AdjacencyGraph::new(&a)
    }

    #[test]
    fn a_chain_is_cut_between_its_periods() {
        let graph = chain(300);
        let levels = LevelStructure::new(&graph, 0, |_| false);
        assert!(levels.min_separator(&graph, 100, 1, &|_| true).len() > 10 * TIES);
        assert_eq!(levels.min_separator(&graph, 100, 32, &|_| true).len(), TIES);
        let mut order = graph.one_way_dissection(&|_| true).unwrap();
        assert!(order[order.len() - TIES..].iter().all(|i| (i % 100) % 31 == 3));
        order.sort_unstable();
        assert!(order.into_iter().eq(0..graph.len() as u32));
    }

    #[test]
    fn a_grid_is_not_dissected() {
        assert!(chain(1).one_way_dissection(&|_| true).is_none());
    }
}
