//! The symbolic analysis of a sparse matrix: faer's supernodes for A + Aᵀ.

use faer::Side;
use faer::perm::PermRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};

use crate::ordering::{Graph, inverse, postorder};
use crate::{Sparse, TooLarge};

/// Pairs of (supernode width, tolerated share of zeros) for merging small supernodes.
const RELAX: &[(usize, f64)] = &[(4, 1.0), (12, 0.4), (48, 0.1), (usize::MAX, 0.03)];

/// A supernode. Its indices, pivots first, are `Analysis::indices[span]`.
pub(crate) struct Front {
    pub span: std::ops::Range<usize>,
    pub pivots: usize,
    pub children: usize,
    /// Its part of `Analysis::entries`.
    pub entries: std::ops::Range<usize>,
}

impl Front {
    /// The numbers in its part of the factors.
    pub fn stored(&self, is_symmetric: bool) -> usize {
        self.pivots * if is_symmetric { self.span.len() } else { 2 * self.span.len() - self.pivots }
    }

    /// The time that it takes, in multiplications of a large product.
    pub fn effort(&self) -> usize {
        /// That of moving one of its entries about, and of starting on it.
        const OVERHEADS: [usize; 2] = [10, 2000];
        let (k, f) = (self.pivots, self.span.len());
        (f.pow(3) - (f - k).pow(3)) / 6 + OVERHEADS[0] * f * f + OVERHEADS[1]
    }
}

pub(crate) struct Analysis {
    /// In postorder, so that a front's children are on top of the stack when it is reached.
    pub fronts: Vec<Front>,
    pub indices: Vec<u32>,
    /// Row, column and storage position of each entry, grouped by the front that takes it.
    pub entries: Vec<[u32; 3]>,
    effort: usize,
}

impl Analysis {
    /// For the ordering that lists the `original` index at each position.
    pub fn new(a: &Sparse, graph: &Graph, original: &[u32]) -> Result<Self, TooLarge> {
        let n = a.rows;
        let too_large = TooLarge(a.values.len());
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
            return Err(TooLarge(symbolic.len_val()));
        }
        let count = nodes.n_supernodes();
        let pivots =
            |node: usize| nodes.supernode_begin()[node] as usize..nodes.supernode_end()[node] as usize;
        let mut owner = vec![0; n];
        (0..count).for_each(|node| owner[pivots(node)].fill(node));
        let parents: Vec<usize> = (0..count)
            .map(|node| nodes.supernode(node).pattern().iter().min().map_or(count, |&i| owner[i as usize]))
            .collect();

        let taker = |i: usize, j: usize| owner[position[i].min(position[j]) as usize];
        let mut offsets = vec![0; count + 1];
        (0..n).for_each(|i| a.row(i).for_each(|(j, _)| offsets[taker(i, j) + 1] += 1));
        (0..count).for_each(|node| offsets[node + 1] += offsets[node]);
        let mut next = offsets.clone();
        let mut entries = vec![[0; 3]; a.values.len()];
        for i in 0..n {
            for at in a.starts[i]..a.starts[i + 1] {
                let slot = &mut next[taker(i, a.indices[at])];
                entries[*slot] = [i as u32, a.indices[at] as u32, at as u32];
                *slot += 1;
            }
        }

        let mut children = vec![0; count + 1];
        parents.iter().for_each(|&parent| children[parent] += 1);
        let mut analysis = Self { fronts: Vec::new(), indices: Vec::new(), entries, effort: 0 };
        for node in postorder(&parents) {
            let first = analysis.indices.len();
            let below = nodes.supernode(node).pattern();
            let mut members: Vec<usize> = pivots(node).chain(below.iter().map(|&i| i as usize)).collect();
            members.sort_unstable();
            analysis.indices.extend(members.into_iter().map(|i| original[i]));
            analysis.fronts.push(Front {
                span: first..analysis.indices.len(),
                pivots: pivots(node).len(),
                children: children[node],
                entries: offsets[node]..offsets[node + 1],
            });
        }
        analysis.effort = analysis.fronts.iter().map(Front::effort).sum();
        Ok(analysis)
    }

    /// That of all fronts.
    pub fn effort(&self) -> usize {
        self.effort
    }
}
