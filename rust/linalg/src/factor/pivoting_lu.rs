//! Sparse LU with threshold partial pivoting, for matrices whose diagonal can't serve as pivots. It is the left-looking
//! method of Gilbert and Peierls (1988), on faer's COLAMD ordering.
//!
//! The factors are those of Aᵀ, so each pivot is chosen within one equation, whose scale then doesn't matter. Step k
//! takes an equation a, a column of Aᵀ:
//!
//! ```text
//! solve L x = a        with the k columns of L so far; a depth-first search finds the pattern of x
//! column k of U        the entries of x at the unknowns of earlier pivots
//! column k of L        the other entries of x, divided by the one that is chosen as the pivot
//! ```

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::colamd;

use crate::{InterruptCheck, MAX_ENTRIES, Sparse, TooLarge};

/// An entry of at least this fraction of the largest may be the pivot. The diagonal entry is preferred, and then the
/// one with the sparsest column.
const PIVOT_THRESHOLD: f64 = 0.1;
/// A linearly dependent equation leaves no pivot. Any pivot up to the square of this is replaced by it.
const REPLACEMENT_PIVOT: f64 = 1e-13;
/// A shift this small is dropped. In an equilibrated matrix it would only add fill.
const NEGLIGIBLE_SHIFT: f64 = 1e-14;
const NONE: usize = usize::MAX;

#[derive(Default)]
struct SparseColumns {
    ends: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

impl SparseColumns {
    fn of(&self, k: usize) -> &[(usize, f64)] {
        &self.entries[if k == 0 { 0 } else { self.ends[k - 1] }..self.ends[k]]
    }
}

#[derive(Clone, Copy)]
struct EliminationStep {
    equation: usize,
    unknown: usize,
    pivot: f64,
}

pub(crate) struct PivotingLu {
    /// The equations, in the order of their elimination.
    order: Vec<usize>,
    column_counts: Vec<usize>,
    steps: Vec<EliminationStep>,
    /// The columns of L and U. The entries of L are indexed by unknown, and those of U by step.
    lower: SparseColumns,
    upper: SparseColumns,
}

impl PivotingLu {
    pub fn new(a: &Sparse) -> Result<Self, TooLarge> {
        let n = a.rows;
        let too_large = TooLarge::of::<f64>(a.values.len());
        let mut order = vec![0; n];
        let mut column_counts = vec![0; n];
        let mut scratch = MemBuffer::try_new(colamd::order_scratch::<usize>(n, n, a.values.len()))
            .map_err(|_| too_large)?;
        // Zeros that are stored on the diagonal only for the shift are left out. They would link unrelated equations.
        let mut starts = vec![0];
        let mut indices = Vec::with_capacity(a.indices.len());
        for i in 0..n {
            indices.extend(a.row(i).filter(|&(j, value)| j != i || value != 0.0).map(|(j, _)| j));
            starts.push(indices.len());
        }
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &indices);
        colamd::order(&mut order, &mut vec![0; n], pattern, Default::default(), MemStack::new(&mut scratch))
            .map_err(|_| too_large)?;
        a.indices.iter().for_each(|&j| column_counts[j] += 1);
        Ok(Self {
            order,
            column_counts,
            steps: Vec::new(),
            lower: SparseColumns::default(),
            upper: SparseColumns::default(),
        })
    }

    pub fn factor(
        &mut self,
        a: &Sparse,
        values: &[f64],
        shift: &[f64],
        keep_going: InterruptCheck,
    ) -> Result<bool, TooLarge> {
        let n = a.rows;
        let Self { order, column_counts, steps, lower, upper } = self;
        steps.clear();
        (*lower, *upper) = Default::default();
        let mut step_of = vec![NONE; n];
        let mut seen = vec![NONE; n];
        let mut row = vec![0.0; n];
        let mut reached = Vec::new();
        let mut stack = Vec::new();
        let mut unused = 0;
        for &i in order.iter().filter(|&&i| shift[i].is_finite()) {
            let entries = (a.starts[i]..a.starts[i + 1])
                .map(|at| (a.indices[at], values[at]))
                .chain((shift[i].abs() > NEGLIGIBLE_SHIFT).then_some((i, shift[i])));
            // Find the pattern of x. It is left in `reached`, in reverse topological order.
            for (j, value) in entries.filter(|&(j, value)| shift[j].is_finite() && value != 0.0) {
                row[j] += value;
                stack.extend((std::mem::replace(&mut seen[j], i) != i).then_some((j, 0)));
                while let Some((at, next)) = stack.pop() {
                    let children = if step_of[at] == NONE { &[] } else { &lower.of(step_of[at])[next..] };
                    match children.iter().position(|&(child, _)| std::mem::replace(&mut seen[child], i) != i)
                    {
                        Some(offset) => stack.extend([(at, next + offset + 1), (children[offset].0, 0)]),
                        None => reached.push(at),
                    }
                }
            }
            let total = lower.entries.len() + upper.entries.len();
            if 2 * total > MAX_ENTRIES
                || lower.entries.try_reserve(reached.len()).is_err()
                || upper.entries.try_reserve(reached.len()).is_err()
            {
                return Err(TooLarge::of::<f64>(2 * total));
            }
            // Solve L x = a.
            let mut work = reached.len();
            for &j in reached.iter().rev().filter(|&&j| step_of[j] != NONE) {
                let value = std::mem::take(&mut row[j]);
                let column = lower.of(step_of[j]);
                column.iter().for_each(|&(other, entry)| row[other] -= entry * value);
                upper.entries.push((step_of[j], value));
                work += 4 * column.len();
            }
            // Choose the pivot. If the equation has no entry left, take any unknown that is still free.
            reached.retain(|&j| step_of[j] == NONE);
            let largest = reached.iter().map(|&j| row[j].abs()).fold(0.0, crate::vector::max_or_nan);
            if !(largest.is_finite() && keep_going(work)) {
                steps.clear();
                return Ok(false);
            }
            let candidates = reached.iter().copied().filter(|&j| row[j].abs() >= PIVOT_THRESHOLD * largest);
            let unknown = candidates.min_by_key(|&j| (j != i, column_counts[j])).unwrap_or_else(|| {
                unused = (unused..n).find(|&j| step_of[j] == NONE && shift[j].is_finite()).unwrap_or(i);
                unused
            });
            let entry = std::mem::take(&mut row[unknown]);
            let pivot =
                if entry.abs() > REPLACEMENT_PIVOT * REPLACEMENT_PIVOT { entry } else { REPLACEMENT_PIVOT };
            for j in reached.drain(..) {
                let entry = std::mem::take(&mut row[j]) / pivot;
                if entry != 0.0 {
                    lower.entries.push((j, entry));
                }
            }
            step_of[unknown] = steps.len();
            steps.push(EliminationStep { equation: i, unknown, pivot });
            lower.ends.push(lower.entries.len());
            upper.ends.push(upper.entries.len());
        }
        Ok(true)
    }

    pub fn solve(&self, x: &mut [f64], transposed: bool) {
        let steps = || self.steps.iter().enumerate();
        let mut work = vec![0.0; self.steps.len()];
        if transposed {
            for (k, &EliminationStep { unknown, .. }) in steps() {
                work[k] = x[unknown];
                self.lower.of(k).iter().for_each(|&(j, entry)| x[j] -= entry * work[k]);
            }
            x.fill(0.0);
            for (k, &EliminationStep { equation, pivot, .. }) in steps().rev() {
                x[equation] = work[k] / pivot;
                self.upper.of(k).iter().for_each(|&(step, entry)| work[step] -= entry * x[equation]);
            }
            return;
        }
        for (k, &EliminationStep { equation, pivot, .. }) in steps() {
            let known: f64 = self.upper.of(k).iter().map(|&(step, entry)| entry * work[step]).sum();
            work[k] = (x[equation] - known) / pivot;
        }
        x.fill(0.0);
        for (k, &EliminationStep { unknown, .. }) in steps().rev() {
            x[unknown] = work[k] - self.lower.of(k).iter().map(|&(j, entry)| entry * x[j]).sum::<f64>();
        }
    }
}
