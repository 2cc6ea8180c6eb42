//! Fill-reducing orderings of A + Aᵀ, and the elimination tree.
//!
//! The default is Amestoy, Davis and Duff's approximate minimum degree (AMD), from faer. Where that leaves much work,
//! nested dissection, [`one_way_dissection`] and the [`bordered`] ordering are tried too.

mod bordered;
mod one_way_dissection;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

pub(crate) use self::bordered::{BorderedOrdering, PANEL};
use crate::{Sparse, TooLarge};

/// Nested dissection is tried above this many multiplications per entry of A, which take a few times as long as it
/// does.
const MIN_WORK_FOR_DISSECTION: f64 = 2000.0;

/// The pattern of A + Aᵀ without its diagonal, with sorted rows.
#[derive(PartialEq)]
pub(crate) struct AdjacencyGraph {
    pub starts: Vec<u32>,
    pub neighbours: Vec<u32>,
}

pub(crate) struct Ordering {
    /// The original index at each position, and the position of each original index.
    pub original: Vec<u32>,
    pub position: Vec<u32>,
    /// The entries of the symmetric factor, and the multiplications that make it.
    pub entries: f64,
    pub work: f64,
}

impl AdjacencyGraph {
    pub fn new(a: &Sparse) -> Self {
        let transposed = a.transposed();
        let mut starts = vec![0];
        let mut neighbours = Vec::with_capacity(a.indices.len());
        for i in 0..a.rows {
            let [mut own, mut other] =
                [a, &transposed].map(|side| &side.indices[side.starts[i]..side.starts[i + 1]]);
            while let Some(&j) = [own.first(), other.first()].into_iter().flatten().min() {
                neighbours.extend((j != i).then_some(j as u32));
                own = &own[usize::from(own.first() == Some(&j))..];
                other = &other[usize::from(other.first() == Some(&j))..];
            }
            starts.push(neighbours.len() as u32);
        }
        Self { starts, neighbours }
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn of(&self, i: usize) -> &[u32] {
        &self.neighbours[self.starts[i] as usize..self.starts[i + 1] as usize]
    }

    /// The subgraph induced by these sorted vertices. `scratch` holds `u32::MAX` for each vertex, before and after.
    fn subgraph(&self, vertices: &[u32], scratch: &mut [u32]) -> Self {
        (0..).zip(vertices).for_each(|(at, &i)| scratch[i as usize] = at);
        let mut part = Self { starts: vec![0], neighbours: Vec::new() };
        for &i in vertices {
            part.neighbours.extend(
                self.of(i as usize).iter().map(|&j| scratch[j as usize]).filter(|&at| at != u32::MAX),
            );
            part.starts.push(part.neighbours.len() as u32);
        }
        vertices.iter().for_each(|&i| scratch[i as usize] = u32::MAX);
        part
    }

    /// Counts the entries and the work of the factor for this order. `None` if the work is `max_work` or more.
    ///
    /// Row k of L consists of the paths in the elimination tree from the entries in row k of A up to k.
    pub fn count_fill(&self, original: Vec<u32>, max_work: f64) -> Option<Ordering> {
        let n = self.len();
        let position = inverse(&original);
        let parents = self.elimination_tree(&original, &position);
        let mut last_row = vec![n; n];
        let mut counts = vec![0; n];
        let (mut entries, mut work) = (0usize, 0usize);
        for (k, &i) in original.iter().enumerate() {
            for mut at in self.of(i as usize).iter().map(|&j| position[j as usize] as usize) {
                while at < k && std::mem::replace(&mut last_row[at], k) != k {
                    counts[at] += 1;
                    entries += 1;
                    work += counts[at];
                    at = parents[at];
                }
            }
            if work as f64 >= max_work {
                return None;
            }
        }
        Some(Ordering { original, position, entries: entries as f64, work: work as f64 })
    }

    pub fn pattern(&self) -> SymbolicSparseColMatRef<'_, u32> {
        SymbolicSparseColMatRef::new_checked(self.len(), self.len(), &self.starts, None, &self.neighbours)
    }

    pub fn minimum_degree(&self) -> Result<Ordering, TooLarge> {
        let n = self.len();
        let too_large = TooLarge::of::<f64>(self.neighbours.len());
        let mut original = vec![0; n];
        let mut position = vec![0; n];
        let mut scratch =
            MemBuffer::try_new(amd::order_scratch::<u32>(n, self.neighbours.len())).map_err(|_| too_large)?;
        let counts = amd::order(
            &mut original,
            &mut position,
            self.pattern(),
            Default::default(),
            MemStack::new(&mut scratch),
        );
        let counts = counts.map_err(|_| too_large)?;
        Ok(Ordering { original, position, entries: counts.n_div, work: counts.n_mult_subs_ldl })
    }

    /// The order by nested dissection. `None` if `work`, that of the best ordering so far, is too small to justify it.
    pub fn nested_dissection(&self, work: f64) -> Option<Vec<u32>> {
        if work < MIN_WORK_FOR_DISSECTION * (self.neighbours.len() + 8 * self.len()) as f64 {
            return None;
        }
        let [starts, neighbours] = [&self.starts, &self.neighbours]
            .map(|numbers| numbers.iter().map(|&i| i as i32).collect::<Vec<_>>());
        let order =
            feral_metis::metis_order(&feral_metis::CscPattern::new(self.len(), &starts, &neighbours)?)
                .ok()?;
        let original: Vec<u32> = order.into_iter().map(|i| i as u32).collect();
        // Supernodes need each subtree's indices to be consecutive.
        Some(self.postordered(&original))
    }

    /// The postorder of the elimination tree. It has the same fill, and each subtree's indices are consecutive.
    fn postordered(&self, original: &[u32]) -> Vec<u32> {
        postorder(&self.elimination_tree(original, &inverse(original)))
            .into_iter()
            .map(|at| original[at])
            .collect()
    }

    /// The parent of each position in the elimination tree. Roots have the parent `original.len()`.
    pub fn elimination_tree(&self, original: &[u32], position: &[u32]) -> Vec<usize> {
        let n = original.len();
        let mut parents = vec![n; n];
        let mut ancestors = vec![n; n];
        for (k, &i) in original.iter().enumerate() {
            for mut at in self.of(i as usize).iter().map(|&j| position[j as usize] as usize) {
                while at < k {
                    let next = std::mem::replace(&mut ancestors[at], k);
                    parents[at] = if next == n { k } else { parents[at] };
                    at = next;
                }
            }
        }
        parents
    }
}

pub(crate) fn inverse(order: &[u32]) -> Vec<u32> {
    let mut inverse = vec![0; order.len()];
    (0..).zip(order).for_each(|(at, &i)| inverse[i as usize] = at);
    inverse
}

/// Children before parents, each subtree contiguous. Roots have the parent `parents.len()`.
pub(crate) fn postorder(parents: &[usize]) -> Vec<usize> {
    let count = parents.len();
    let mut sizes = vec![1; count + 1];
    (0..count).for_each(|node| sizes[parents[node]] += sizes[node]);
    let mut free_end = vec![count; count + 1];
    let mut order = vec![0; count];
    for node in (0..count).rev() {
        free_end[node] = free_end[parents[node]] - 1;
        order[free_end[node]] = node;
        free_end[parents[node]] -= sizes[node];
    }
    order
}
