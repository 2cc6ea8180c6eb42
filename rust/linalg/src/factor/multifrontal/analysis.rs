//! The symbolic phase: faer's relaxed supernodes for A + Aᵀ, the amalgamation of siblings, and the assembly tree.

use faer::Side;
use faer::perm::PermRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};

use crate::factor::ordering::{AdjacencyGraph, inverse, postorder};
use crate::{Sparse, TooLarge};

/// Pairs of (supernode width, tolerated share of zeros) for merging small supernodes.
const RELAX: &[(usize, f64)] = &[(4, 1.0), (12, 0.4), (48, 0.1), (usize::MAX, 0.03)];
/// The growth of storage that counts as little when siblings are merged. Each solve reads all of it.
const MAX_STORAGE_GROWTH: f64 = 1.25;

/// The time to move one entry of a front, and to set up one front, in multiplications of a large dense product.
const OVERHEAD_PER_ENTRY: usize = 10;
const OVERHEAD_PER_FRONT: usize = 2000;

/// An entry of A that is assembled into a front.
#[derive(Clone, Copy, Default)]
pub(crate) struct FrontEntry {
    pub row: u32,
    pub column: u32,
    /// Its index in the values of A.
    pub source: u32,
}

/// A supernode. Its indices, pivots first, are `Analysis::indices[span]`.
pub(crate) struct Front {
    pub span: std::ops::Range<usize>,
    pub pivots: usize,
    pub children: usize,
    /// Its part of `Analysis::entries`.
    pub entries: std::ops::Range<usize>,
}

impl Front {
    /// The number of entries in its part of the factors.
    pub fn stored(&self, is_symmetric: bool) -> usize {
        self.pivots * if is_symmetric { self.span.len() } else { 2 * self.span.len() - self.pivots }
    }

    pub fn effort(&self) -> usize {
        effort(self.pivots, self.span.len())
    }
}

/// The time that a front of order f with k pivots takes, in multiplications of a large product.
fn effort(k: usize, f: usize) -> usize {
    (f.pow(3) - (f - k).pow(3)) / 6 + OVERHEAD_PER_ENTRY * f * f + OVERHEAD_PER_FRONT
}

/// The sorted positions of a front's pivots, and of the rows below them.
#[derive(Default)]
struct FrontPattern {
    pivots: Vec<u32>,
    below: Vec<u32>,
    /// The entries that its supernodes would store if they weren't merged.
    unmerged_entries: usize,
}

impl FrontPattern {
    fn new(pivots: Vec<u32>, below: Vec<u32>) -> Self {
        Self { unmerged_entries: pivots.len() * (pivots.len() + below.len()), pivots, below }
    }

    fn effort(&self) -> usize {
        effort(self.pivots.len(), self.pivots.len() + self.below.len())
    }

    /// One front for this and a later sibling, if that is quicker. It must store little more, or less than the update
    /// matrix that it saves.
    fn merged(&self, later: &Self) -> Option<Self> {
        let k = self.pivots.len() + later.pivots.len();
        let unmerged_entries = self.unmerged_entries + later.unmerged_entries;
        let is_worthwhile = |below: usize| {
            let stored = k * (k + below);
            (stored as f64 <= MAX_STORAGE_GROWTH * unmerged_entries as f64 || stored <= below * below)
                && effort(k, k + below) < self.effort() + later.effort()
        };
        // The union is at least as large as either pattern, so most pairs are rejected without forming it.
        if !is_worthwhile(self.below.len().max(later.below.len())) {
            return None;
        }
        let mut below = [&self.below[..], &later.below].concat();
        below.sort();
        below.dedup();
        is_worthwhile(below.len()).then(|| Self {
            pivots: [&self.pivots[..], &later.pivots].concat(),
            below,
            unmerged_entries,
        })
    }
}

/// The front that has each of n positions for a pivot, and each front's parent. Roots have the parent `fronts.len()`.
fn assembly_tree(fronts: &[FrontPattern], n: usize) -> (Vec<usize>, Vec<usize>) {
    let mut owner = vec![0; n];
    for (node, front) in fronts.iter().enumerate() {
        front.pivots.iter().for_each(|&i| owner[i as usize] = node);
    }
    let parent = |front: &FrontPattern| front.below.first().map_or(fronts.len(), |&i| owner[i as usize]);
    let parents = fronts.iter().map(parent).collect();
    (owner, parents)
}

/// Merges sibling fronts. Scenarios or samples give a parent many children with few pivots each, and every one of them
/// would pass it a full update matrix.
fn merge_siblings(mut fronts: Vec<FrontPattern>, n: usize) -> Vec<FrontPattern> {
    let mut last_child = vec![None; fronts.len() + 1];
    for (node, parent) in assembly_tree(&fronts, n).1.into_iter().enumerate() {
        if let Some(sibling) = last_child[parent].replace(node)
            && let Some(merged) = FrontPattern::merged(&fronts[sibling], &fronts[node])
        {
            fronts[sibling] = FrontPattern::default();
            fronts[node] = merged;
        }
    }
    fronts.retain(|front| !front.pivots.is_empty());
    fronts
}

pub(crate) struct Analysis {
    /// In postorder, so that a front's children are on top of the stack when it is reached.
    pub fronts: Vec<Front>,
    pub indices: Vec<u32>,
    /// The entries of A, grouped by the front that they are assembled into.
    pub entries: Vec<FrontEntry>,
    effort: usize,
}

impl Analysis {
    /// For the ordering that lists the `original` index at each position.
    pub fn new(a: &Sparse, graph: &AdjacencyGraph, original: &[u32]) -> Result<Self, TooLarge> {
        let n = a.rows;
        let too_large = TooLarge::of::<f64>(a.values.len());
        let position = inverse(original);
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            supernodal_params: SymbolicSupernodalParams { relax: Some(RELAX) },
            ..Default::default()
        };
        let ordering = SymmetricOrdering::Custom(PermRef::new_checked(original, &position, n));
        let symbolic = factorize_symbolic_cholesky(graph.pattern(), Side::Upper, ordering, params)
            .map_err(|_| too_large)?;
        let (SymbolicCholeskyRaw::Supernodal(nodes), Some(order)) = (symbolic.raw(), symbolic.perm()) else {
            return Err(too_large);
        };
        let (original, position) = order.arrays();
        if symbolic.len_val() > crate::MAX_ENTRIES {
            return Err(TooLarge::of::<f64>(symbolic.len_val()));
        }
        let members = |node: usize| {
            let mut below = nodes.supernode(node).pattern().to_vec();
            below.sort_unstable();
            FrontPattern::new((nodes.supernode_begin()[node]..nodes.supernode_end()[node]).collect(), below)
        };
        let nodes = merge_siblings((0..nodes.n_supernodes()).map(members).collect(), n);
        let count = nodes.len();
        let (owner, parents) = assembly_tree(&nodes, n);

        // An entry belongs to the front that eliminates the earlier of its row and its column.
        let front_of = |i: usize, j: usize| owner[position[i].min(position[j]) as usize];
        let mut offsets = vec![0; count + 1];
        (0..n).for_each(|i| a.row(i).for_each(|(j, _)| offsets[front_of(i, j) + 1] += 1));
        (0..count).for_each(|node| offsets[node + 1] += offsets[node]);
        let mut next = offsets.clone();
        let mut entries = vec![FrontEntry::default(); a.values.len()];
        for i in 0..n {
            for at in a.starts[i]..a.starts[i + 1] {
                let slot = &mut next[front_of(i, a.indices[at])];
                entries[*slot] =
                    FrontEntry { row: i as u32, column: a.indices[at] as u32, source: at as u32 };
                *slot += 1;
            }
        }

        let mut children = vec![0; count + 1];
        parents.iter().for_each(|&parent| children[parent] += 1);
        let mut analysis = Self { fronts: Vec::new(), indices: Vec::new(), entries, effort: 0 };
        for node in postorder(&parents) {
            let first = analysis.indices.len();
            let FrontPattern { pivots, below, .. } = &nodes[node];
            analysis.indices.extend(pivots.iter().chain(below).map(|&i| original[i as usize]));
            analysis.fronts.push(Front {
                span: first..analysis.indices.len(),
                pivots: pivots.len(),
                children: children[node],
                entries: offsets[node]..offsets[node + 1],
            });
        }
        analysis.effort = analysis.fronts.iter().map(Front::effort).sum();
        Ok(analysis)
    }

    /// The sum of the fronts' efforts.
    pub fn effort(&self) -> usize {
        self.effort
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thin_fronts_with_one_border_are_joined() {
        let (samples, border) = (1000, 100);
        let mut a = Sparse::with_cols(samples + border);
        for i in 0..samples + border {
            a.push_row(&mut (samples..samples + border).chain([i]).map(|j| (j, 1.0)).collect());
        }
        let analysis =
            Analysis::new(&a, &AdjacencyGraph::new(&a), &Vec::from_iter(0..a.rows as u32)).unwrap();
        assert!(analysis.fronts.len() < samples / 20);
        assert_eq!(analysis.fronts.iter().map(|front| front.pivots).sum::<usize>(), a.rows);
    }
}
