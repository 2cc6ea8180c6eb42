//! The symbolic analysis of a sparse matrix: faer's AMD ordering and supernodes for A + Aᵀ.

use faer::Side;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};

use crate::pause::abandonable;
use crate::{Pause, Sparse, TooLarge};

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

pub(crate) struct Analysis {
    /// In postorder, so that a front's children are on top of the stack when it is reached.
    pub fronts: Vec<Front>,
    pub indices: Vec<u32>,
    /// Row, column and storage position of each entry, grouped by the front that takes it.
    pub entries: Vec<[u32; 3]>,
    /// The numbers in both factors.
    pub factor_len: usize,
}

/// Ordering more entries than this may take longer than a caller wants to wait.
const SLOW_TO_ORDER: usize = 200_000;

impl Analysis {
    /// `None` if `pause` stopped it.
    pub fn stoppable(a: &Sparse, pause: Pause) -> Option<Result<Self, TooLarge>> {
        if a.values.len() < SLOW_TO_ORDER {
            return Some(Self::new(a));
        }
        let copy = a.clone();
        abandonable(move || Self::new(&copy), pause)
    }

    pub fn new(a: &Sparse) -> Result<Self, TooLarge> {
        let (n, too_large) = (a.rows, TooLarge(a.values.len()));
        if a.values.len() + n > i32::MAX as usize / 4 {
            return Err(too_large);
        }
        let (starts, rows) = upper_pattern(a);
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            supernodal_params: SymbolicSupernodalParams { relax: Some(RELAX) },
            ..Default::default()
        };
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &rows);
        let symbolic = factorize_symbolic_cholesky(pattern, Side::Upper, SymmetricOrdering::Amd, params)
            .map_err(|_| too_large)?;
        let (SymbolicCholeskyRaw::Supernodal(nodes), Some(order)) = (symbolic.raw(), symbolic.perm()) else {
            return Ok(Self::diagonal(a));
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
        let (mut next, mut entries) = (offsets.clone(), vec![[0; 3]; a.values.len()]);
        for i in 0..n {
            for at in a.starts[i]..a.starts[i + 1] {
                let slot = &mut next[taker(i, a.indices[at])];
                entries[*slot] = [i as u32, a.indices[at] as u32, at as u32];
                *slot += 1;
            }
        }

        let mut children = vec![0; count + 1];
        parents.iter().for_each(|&parent| children[parent] += 1);
        let mut analysis = Self { fronts: Vec::new(), indices: Vec::new(), entries, factor_len: 0 };
        for node in postorder(&parents) {
            let (first, below) = (analysis.indices.len(), nodes.supernode(node).pattern());
            let members = pivots(node).chain(below.iter().map(|&i| i as usize));
            analysis.indices.extend(members.map(|i| original[i]));
            analysis.factor_len += pivots(node).len() * (pivots(node).len() + 2 * below.len());
            analysis.fronts.push(Front {
                span: first..analysis.indices.len(),
                pivots: pivots(node).len(),
                children: children[node],
                entries: offsets[node]..offsets[node + 1],
            });
        }
        Ok(analysis)
    }

    /// faer declines to build supernodes for a matrix with nothing off the diagonal.
    fn diagonal(a: &Sparse) -> Self {
        let front =
            |i| Front { span: i..i + 1, pivots: 1, children: 0, entries: a.starts[i]..a.starts[i + 1] };
        Self {
            fronts: (0..a.rows).map(front).collect(),
            indices: (0..a.rows as u32).collect(),
            entries: a.indices.iter().enumerate().map(|(at, &j)| [j as u32, j as u32, at as u32]).collect(),
            factor_len: a.rows,
        }
    }
}

/// The upper triangle of the pattern of A + Aᵀ + I, by columns.
fn upper_pattern(a: &Sparse) -> (Vec<u32>, Vec<u32>) {
    let flipped = a.transposed();
    let (mut starts, mut rows, mut column) = (vec![0], Vec::new(), Vec::new());
    for j in 0..a.rows {
        column.extend(a.row(j).chain(flipped.row(j)).filter(|entry| entry.0 < j).map(|entry| entry.0 as u32));
        column.sort_unstable();
        column.dedup();
        rows.append(&mut column);
        rows.push(j as u32);
        starts.push(rows.len() as u32);
    }
    (starts, rows)
}

/// Children before parents, each subtree contiguous. Roots have the parent `parents.len()`.
fn postorder(parents: &[usize]) -> Vec<usize> {
    let count = parents.len();
    let mut sizes = vec![1; count + 1];
    (0..count).for_each(|node| sizes[parents[node]] += sizes[node]);
    let (mut free_end, mut order) = (vec![count; count + 1], vec![0; count]);
    for node in (0..count).rev() {
        free_end[node] = free_end[parents[node]] - 1;
        order[free_end[node]] = node;
        free_end[parents[node]] -= sizes[node];
    }
    order
}
