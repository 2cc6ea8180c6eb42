//! Duff and Reid's multifrontal method (1983): sparse L U or L D Lᵀ with static pivoting, on faer's symbolic analysis.
//!
//! Each supernode has a dense frontal matrix F, or *front*. The fronts are factored in a postorder of their tree:
//!
//! ```text
//! F = the supernode's rows and columns of A + the update matrices of its children        (extend-add)
//! F₁₁ = L₁₁ U₁₁,   U₁₂ = L₁₁⁻¹ F₁₂,   L₂₁ = F₂₁ U₁₁⁻¹
//! update matrix = F₂₂ − L₂₁ U₁₂
//! ```
//!
//! A regularized monotone matrix has a positive definite symmetric part, so it needs no row exchanges
//! and can keep a symmetric ordering. faer's own sparse LU orders for AᵀA, which one dense row fills in.

mod analysis;
mod extend_add;
mod segment;
mod worker;

use std::ops::Range;

pub(super) use self::analysis::Analysis;
use self::segment::{FrontShape, Segment};
use self::worker::{FrontWorker, FrontalInput};
use super::pivot::PivotRule;
use crate::InterruptCheck;
use crate::factor::kernels::triangular::{backward, forward};
use crate::memory::{TooLarge, require_matrix};
use crate::threads::{run_tasks, threads_for};
use crate::vector::simd;

/// Each thread gets about this many subtrees, so that none waits long for the last.
const SUBTREES_PER_THREAD: usize = 8;

/// The fronts that will make up one [`Segment`].
struct SegmentPlan {
    span: Range<usize>,
    /// The effort of these fronts if they are whole subtrees, and `None` if they depend on other segments.
    effort: Option<usize>,
}

pub(crate) struct Multifrontal {
    analysis: Analysis,
    is_symmetric: bool,
    /// All fronts, in postorder.
    segments: Vec<Segment>,
    /// The number of threads that the segments were planned for.
    threads: usize,
    workers: Vec<FrontWorker>,
    pinned: Vec<usize>,
    work: Vec<f64>,
    pub negative_pivots: usize,
}

impl Multifrontal {
    pub fn new(analysis: Analysis, is_symmetric: bool) -> Self {
        let max_order = analysis.fronts.iter().map(|front| front.span.len()).max().unwrap_or(0);
        Self {
            analysis,
            is_symmetric,
            segments: Vec::new(),
            threads: 0,
            workers: Vec::new(),
            pinned: Vec::new(),
            work: vec![0.0; max_order],
            negative_pivots: 0,
        }
    }

    /// Divides the fronts into segments. Small subtrees are independent, and are factored in parallel. The fronts above
    /// them are factored in order afterwards.
    fn plan_segments(&mut self, threads: usize) -> Result<(), TooLarge> {
        let fronts = &self.analysis.fronts;
        let max_order = self.work.len();
        let stored: usize = fronts.iter().map(|front| front.stored(self.is_symmetric)).sum();
        require_matrix(stored)?;
        require_matrix(max_order * max_order)?;
        let max_effort = self.analysis.effort() / (SUBTREES_PER_THREAD * threads);
        // The first front and the effort of each subtree whose parent is still to come.
        let mut subtrees = Vec::<(usize, usize)>::new();
        let mut plans = Vec::<SegmentPlan>::new();
        for (at, front) in fronts.iter().enumerate() {
            let mut first = at;
            let mut effort = front.effort();
            for (child_first, child_effort) in subtrees.drain(subtrees.len() - front.children..) {
                first = first.min(child_first);
                effort += child_effort;
            }
            subtrees.push((first, effort));
            if threads > 1 && effort <= max_effort {
                // This subtree replaces those of its children.
                plans.truncate(plans.partition_point(|plan| plan.span.start < first));
                plans.push(SegmentPlan { span: first..at + 1, effort: Some(effort) });
            } else {
                plans.push(SegmentPlan { span: at..at + 1, effort: None });
            }
        }
        // Merge neighbours that are both dependent, or both independent and small enough together.
        plans.dedup_by(|next, plan| {
            let effort = plan.effort.zip(next.effort).map(|(a, b)| a + b);
            let are_merged = effort.map_or(plan.effort == next.effort, |effort| effort <= max_effort);
            if are_merged {
                *plan = SegmentPlan { span: plan.span.start..next.span.end, effort };
            }
            are_merged
        });
        self.threads = 0;
        self.segments.clear();
        for SegmentPlan { span, effort } in plans {
            self.segments.push(Segment::new(fronts, span, effort.is_some(), self.is_symmetric)?);
        }
        self.workers.resize_with(threads, FrontWorker::default);
        self.threads = threads;
        Ok(())
    }

    /// With `weights`, computes the L D Lᵀ of the matrix with its rows weighted. False if a pivot is NaN, or if it was
    /// interrupted.
    pub fn factor(
        &mut self,
        values: &[f64],
        shift: &[f64],
        weights: Option<&[f64]>,
        rule: PivotRule,
        keep_going: InterruptCheck,
    ) -> Result<bool, TooLarge> {
        let threads = threads_for(self.analysis.effort());
        if threads != self.threads {
            self.plan_segments(threads)?;
        }
        let input = FrontalInput { analysis: &self.analysis, values, shift, weights, rule };
        self.pinned.clear();
        self.pinned.extend((0..shift.len()).filter(|&i| !shift[i].is_finite()));
        self.segments.iter_mut().for_each(Segment::clear);
        self.workers.iter_mut().for_each(|worker| worker.reset(shift));
        let factor_subtrees = |segment: &mut Segment,
                               worker: &mut FrontWorker,
                               keep_going: InterruptCheck| {
            segment.updates =
                if worker.factor(segment, input, keep_going) { worker.take_updates() } else { Vec::new() };
            segment.is_done()
        };
        let independent = self.segments.iter_mut().filter(|segment| segment.is_independent);
        let mut is_done = run_tasks(independent, &mut self.workers, factor_subtrees, keep_going);
        let worker = &mut self.workers[0];
        for segment in &mut self.segments {
            let updates = std::mem::take(&mut segment.updates);
            is_done = is_done
                && if segment.is_independent {
                    worker.receive(updates)
                } else {
                    worker.factor(segment, input, keep_going)
                };
        }
        if let Some(failure) = self.workers.iter_mut().find_map(|worker| worker.failure.take()) {
            return Err(failure);
        }
        self.negative_pivots = self.segments.iter().map(|segment| segment.negative_pivots).sum();
        Ok(is_done && !self.segments.iter().any(|segment| segment.has_nan_pivot))
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { segments, work, pinned, is_symmetric, .. } = self;
        let is_symmetric = *is_symmetric;
        let stored = |k: usize, f: usize| if is_symmetric { k * f } else { k * (2 * f - k) };
        simd(
            #[inline(always)]
            || {
                for Segment { shapes, indices, factors, .. } in segments.iter() {
                    let mut at = 0;
                    let mut first = 0;
                    for &FrontShape { pivots: k, order: f } in shapes {
                        let members = &indices[first..first + f];
                        let t = &mut work[..f];
                        t.iter_mut().zip(members).for_each(|(t, &i)| *t = x[i as usize]);
                        forward(&factors[at..], k, t, transposed || is_symmetric);
                        if is_symmetric {
                            // With U = D Lᵀ the factors are Uᵀ D⁻¹ U, so D is applied between the two solves.
                            (0..k).for_each(|p| t[p] *= factors[at + p * f + p]);
                        }
                        t.iter().zip(members).for_each(|(t, &i)| x[i as usize] = *t);
                        at += stored(k, f);
                        first += f;
                    }
                }
                for Segment { shapes, indices, factors, factors_len, indices_len, .. } in
                    segments.iter().rev()
                {
                    let mut at = *factors_len;
                    let mut first = *indices_len;
                    for &FrontShape { pivots: k, order: f } in shapes.iter().rev() {
                        at -= stored(k, f);
                        first -= f;
                        let members = &indices[first..first + f];
                        let t = &mut work[..f];
                        t.iter_mut().zip(members).for_each(|(t, &i)| *t = x[i as usize]);
                        backward(&factors[at..], k, t, transposed && !is_symmetric);
                        t[..k].iter().zip(members).for_each(|(t, &i)| x[i as usize] = *t);
                    }
                }
            },
        );
        pinned.iter().for_each(|&i| x[i] = 0.0);
    }
}
