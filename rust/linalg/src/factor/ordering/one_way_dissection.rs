//! An ordering for a long and thin graph, as of a model in time. Minimum degree would follow each quantity through
//! all periods. Here the graph is cut first, wherever it is narrowest within a slab of its distances from one end.

use super::Graph;
use crate::interrupt::Pause;

const NONE: u32 = u32::MAX;
/// What comes before the first vertex of a path.
const SOURCE: u32 = u32::MAX - 1;
/// The levels in the thinnest slab, and the least number of slabs.
const THINNEST: usize = 8;
const LEAST_SLABS: usize = 4;
/// Slabs are made twice as thick while that leaves less than this share of a cut.
const NARROWER: f64 = 0.8;
/// A vertex with this multiple of the root of their number for neighbours is left out, as it would tie all stages.
const CROWDED: usize = 10;

/// The vertices by their distance from one of them.
struct Levels {
    vertices: Vec<u32>,
    starts: Vec<usize>,
    /// Each vertex's position among them.
    places: Vec<u32>,
}

impl Levels {
    fn new(graph: &Graph, first: u32, is_crowded: impl Fn(u32) -> bool) -> Self {
        let mut own = Self { vertices: vec![first], starts: vec![0], places: vec![NONE; graph.len()] };
        own.places[first as usize] = 0;
        let mut done = 0;
        while done < own.vertices.len() {
            let end = own.vertices.len();
            for at in std::mem::replace(&mut done, end)..end {
                for &j in graph.of(own.vertices[at] as usize) {
                    if own.places[j as usize] == NONE && !is_crowded(j) {
                        own.places[j as usize] = own.vertices.len() as u32;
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

    /// The fewest vertices that part a slab's first level from its last, by a maximum flow through them.
    fn narrowest(&self, graph: &Graph, first: usize, thickness: usize, keep_going: Pause) -> Vec<u32> {
        let offset = self.starts[first];
        let slab = &self.vertices[offset..self.starts[first + thickness]];
        let sources = (self.starts[first + 1] - offset) as u32;
        let first_sink = (self.starts[first + thickness - 1] - offset) as u32;
        // Vertex v has the entrance 2v and the exit 2v + 1. A path uses it if there is something `before` it.
        let mut before = vec![NONE; slab.len()];
        loop {
            // Once the caller has stopped, any cut will do.
            if !keep_going(slab.len()) {
                return slab.to_vec();
            }
            // A forest of searches, of which each tree gives at most one path.
            let mut parents = vec![NONE; 2 * slab.len()];
            let mut has_path = vec![false; sources as usize];
            let mut waiting: std::collections::VecDeque<[u32; 2]> =
                (0..sources).map(|v| [2 * v, v]).collect();
            (0..sources).for_each(|v| parents[2 * v as usize] = SOURCE);
            let mut ends = Vec::new();
            while let Some([door, tree]) = waiting.pop_front() {
                let v = door / 2;
                let mut reach = |next: u32| {
                    if parents[next as usize] == NONE {
                        parents[next as usize] = door;
                        waiting.push_back([next, tree]);
                    }
                };
                match (door % 2 == 1, before[v as usize]) {
                    _ if has_path[tree as usize] => {}
                    (false, NONE) => reach(door + 1),
                    (false, SOURCE) => {}
                    (false, earlier) => reach(2 * earlier + 1),
                    (true, _) if v >= first_sink => {
                        has_path[tree as usize] = true;
                        ends.push(door);
                    }
                    (true, earlier) => {
                        let places =
                            graph.of(slab[v as usize] as usize).iter().map(|&j| self.places[j as usize]);
                        let inside = places
                            .map(|at| at.wrapping_sub(offset as u32))
                            .filter(|&u| (u as usize) < slab.len());
                        inside.chain((earlier != NONE).then_some(v)).for_each(|u| reach(2 * u));
                    }
                }
            }
            if ends.is_empty() {
                let is_cut = |v: &usize| parents[2 * v] != NONE && parents[2 * v + 1] == NONE;
                return (0..slab.len()).filter(is_cut).map(|v| slab[v]).collect();
            }
            for mut door in ends {
                while door != SOURCE {
                    let parent = parents[door as usize];
                    if door % 2 == 0 {
                        before[door as usize / 2] = match parent {
                            SOURCE => SOURCE,
                            _ if parent == door + 1 => NONE,
                            _ => parent / 2,
                        };
                    }
                    door = parent;
                }
            }
        }
    }
}

impl Graph {
    /// The original index at each position, with the cuts last. `None` unless the graph is long.
    pub fn by_stages(&self, keep_going: Pause) -> Option<Vec<u32>> {
        let degree = |i: &u32| self.of(*i as usize).len();
        let is_crowded = |i: u32| degree(&i) > CROWDED * self.len().isqrt();
        let all = 0..self.len() as u32;
        let inner = all.clone().filter(|&i| !is_crowded(i)).max_by_key(degree)?;
        let end = *Levels::new(self, inner, is_crowded).vertices.last()?;
        let levels = Levels::new(self, end, is_crowded);
        let width = |thickness: usize| {
            let fits = LEAST_SLABS * thickness <= levels.count();
            fits.then(|| levels.narrowest(self, levels.count() / 2, thickness, keep_going).len() as f64)
        };
        // No slab helps where the cut is as wide as a level, as in a grid.
        let mut narrowest = NARROWER * width(1)?;
        let mut best = None;
        for thickness in (0..).map(|power| THINNEST << power) {
            match width(thickness) {
                Some(width) if width < narrowest => (narrowest, best) = (NARROWER * width, Some(thickness)),
                Some(_) if best.is_none() && thickness < 4 * THINNEST => {}
                _ => break,
            }
        }
        let thickness = best?;
        let slabs = (0..levels.count() / thickness)
            .map(|slab| levels.narrowest(self, slab * thickness, thickness, keep_going));
        let last: Vec<u32> = slabs.skip(1).flatten().chain(all.clone().filter(|&i| is_crowded(i))).collect();
        let mut is_last = vec![false; self.len()];
        last.iter().for_each(|&i| is_last[i as usize] = true);
        let inside: Vec<u32> = all.filter(|&i| !is_last[i as usize]).collect();
        let order = self.among(&inside, &mut vec![NONE; self.len()]).minimum_degree().ok()?;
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
    fn chain(periods: usize) -> Graph {
        let size = SIDE * SIDE;
        let mut a = Sparse::with_cols(size * periods);
        for i in 0..size * periods {
            let is_tied = i >= size && (0..TIES).any(|k| i % size == 31 * k + 3);
            let steps = [(i % SIDE > 0, 1), (i % size >= SIDE, SIDE), (is_tied, size)];
            a.push_row(&mut steps.iter().filter(|step| step.0).map(|step| (i - step.1, 1.0)).collect());
        }
        Graph::new(&a)
    }

    #[test]
    fn a_chain_is_cut_between_its_periods() {
        let graph = chain(300);
        let levels = Levels::new(&graph, 0, |_| false);
        assert!(levels.narrowest(&graph, 100, 1, &|_| true).len() > 10 * TIES);
        assert_eq!(levels.narrowest(&graph, 100, 32, &|_| true).len(), TIES);
        let mut order = graph.by_stages(&|_| true).unwrap();
        assert!(order[order.len() - TIES..].iter().all(|i| (i % 100) % 31 == 3));
        order.sort_unstable();
        assert!(order.into_iter().eq(0..graph.len() as u32));
    }

    #[test]
    fn a_grid_has_no_stages() {
        assert!(chain(1).by_stages(&|_| true).is_none());
    }
}
