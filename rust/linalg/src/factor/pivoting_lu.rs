//! Sparse LU with exchanges, for matrices whose diagonal can't serve as pivots: Gilbert and Peierls's method on
//! faer's column ordering. The rows of A are read as the columns of Aᵀ, so that their units don't matter.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::colamd;

use crate::{MAX_ENTRIES, Pause, Sparse, TooLarge};

/// Any entry above this share of the largest may be the pivot, and the one with the sparsest column is.
const THRESHOLD: f64 = 0.1;
/// What stands in for the pivot of an equation that depends on the others.
const SINGULAR: f64 = 1e-13;
/// A shift this small beside equilibrated entries would only add fill.
const NEGLIGIBLE: f64 = 1e-14;
const NONE: usize = usize::MAX;

#[derive(Default)]
struct Columns {
    ends: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

impl Columns {
    fn of(&self, k: usize) -> &[(usize, f64)] {
        &self.entries[if k == 0 { 0 } else { self.ends[k - 1] }..self.ends[k]]
    }
}

pub(crate) struct Pivoting {
    order: Vec<usize>,
    column_counts: Vec<usize>,
    /// For each step: its equation, its unknown and its pivot.
    steps: Vec<(usize, usize, f64)>,
    /// Entries of L by unknown, and of U by step.
    lower: Columns,
    upper: Columns,
}

impl Pivoting {
    pub fn new(a: &Sparse) -> Result<Self, TooLarge> {
        let n = a.rows;
        let too_large = TooLarge::of::<f64>(a.values.len());
        let mut order = vec![0; n];
        let mut column_counts = vec![0; n];
        let mut scratch = MemBuffer::try_new(colamd::order_scratch::<usize>(n, n, a.values.len()))
            .map_err(|_| too_large)?;
        // Scratch that is merely reserved on the diagonal would tie unrelated equations together.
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
            lower: Columns::default(),
            upper: Columns::default(),
        })
    }

    pub fn factor(
        &mut self,
        a: &Sparse,
        values: &[f64],
        shift: &[f64],
        keep_going: Pause,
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
                .chain((shift[i].abs() > NEGLIGIBLE).then_some((i, shift[i])));
            // A depth-first search finds the unknowns that this equation comes to hold, in reverse order of need.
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
                || [&mut *lower, &mut *upper]
                    .iter_mut()
                    .any(|part| part.entries.try_reserve(reached.len()).is_err())
            {
                return Err(TooLarge::of::<f64>(2 * total));
            }
            let mut work = reached.len();
            for &j in reached.iter().rev().filter(|&&j| step_of[j] != NONE) {
                let value = std::mem::take(&mut row[j]);
                let column = lower.of(step_of[j]);
                column.iter().for_each(|&(other, entry)| row[other] -= entry * value);
                upper.entries.push((step_of[j], value));
                work += 4 * column.len();
            }
            reached.retain(|&j| step_of[j] == NONE);
            let largest = reached.iter().map(|&j| row[j].abs()).fold(0.0, crate::vector::worst);
            if !(largest.is_finite() && keep_going(work)) {
                steps.clear();
                return Ok(false);
            }
            let candidates = reached.iter().copied().filter(|&j| row[j].abs() >= THRESHOLD * largest);
            let unknown = candidates.min_by_key(|&j| (j != i, column_counts[j])).unwrap_or_else(|| {
                unused = (unused..n).find(|&j| step_of[j] == NONE && shift[j].is_finite()).unwrap_or(i);
                unused
            });
            let pivot = Some(std::mem::take(&mut row[unknown]))
                .filter(|pivot| pivot.abs() > SINGULAR * SINGULAR)
                .unwrap_or(SINGULAR);
            lower.entries.extend(
                reached
                    .drain(..)
                    .map(|j| (j, std::mem::take(&mut row[j]) / pivot))
                    .filter(|entry| entry.1 != 0.0),
            );
            step_of[unknown] = steps.len();
            steps.push((i, unknown, pivot));
            [&mut *lower, &mut *upper].into_iter().for_each(|part| part.ends.push(part.entries.len()));
        }
        Ok(true)
    }

    pub fn solve(&self, x: &mut [f64], transposed: bool) {
        let steps = || self.steps.iter().enumerate();
        let mut work = vec![0.0; self.steps.len()];
        if transposed {
            for (k, &(_, unknown, _)) in steps() {
                work[k] = x[unknown];
                self.lower.of(k).iter().for_each(|&(j, entry)| x[j] -= entry * work[k]);
            }
            x.fill(0.0);
            for (k, &(equation, _, pivot)) in steps().rev() {
                x[equation] = work[k] / pivot;
                self.upper.of(k).iter().for_each(|&(step, entry)| work[step] -= entry * x[equation]);
            }
            return;
        }
        for (k, &(equation, _, pivot)) in steps() {
            work[k] = (x[equation]
                - self.upper.of(k).iter().map(|&(step, entry)| entry * work[step]).sum::<f64>())
                / pivot;
        }
        x.fill(0.0);
        for (k, &(_, unknown, _)) in steps().rev() {
            x[unknown] = work[k] - self.lower.of(k).iter().map(|&(j, entry)| entry * x[j]).sum::<f64>();
        }
    }
}
