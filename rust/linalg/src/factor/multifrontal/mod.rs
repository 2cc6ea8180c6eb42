//! Sparse LU or L D Lᵀ with diagonal pivots, front by front, on faer's symbolic analysis and dense kernels.
//!
//! A regularized monotone matrix has a positive definite symmetric part, so it needs no row exchanges
//! and can keep a symmetric ordering. faer's own sparse LU orders for AᵀA, which one dense row fills in.

mod analysis;
mod extend_add;
mod segment;
mod worker;

use std::ops::Range;

pub(super) use self::analysis::Analysis;
use self::segment::{Piece, Remainder};
use self::worker::{Data, Workshop};
use super::pivot::PivotRule;
use crate::Pause;
use crate::factor::kernels::triangular::{backward, forward};
use crate::memory::{TooLarge, require_matrix};
use crate::threads::{share, threads_for};
use crate::vector::simd;

/// Each thread gets about this many subtrees, so that none waits long for the last.
const SUBTREES_PER_THREAD: usize = 8;

pub(crate) struct Multifrontal {
    analysis: Analysis,
    is_symmetric: bool,
    /// The fronts in their order, in runs that are done at once.
    pieces: Vec<Piece>,
    /// The threads that those were cut for.
    threads: usize,
    workshops: Vec<Workshop>,
    pinned: Vec<usize>,
    work: Vec<f64>,
    pub negative_pivots: usize,
}

impl Multifrontal {
    pub fn new(analysis: Analysis, is_symmetric: bool) -> Self {
        let widest = analysis.fronts.iter().map(|front| front.span.len()).max().unwrap_or(0);
        Self {
            analysis,
            is_symmetric,
            pieces: Vec::new(),
            threads: 0,
            workshops: Vec::new(),
            pinned: Vec::new(),
            work: vec![0.0; widest],
            negative_pivots: 0,
        }
    }

    /// Makes pieces of whole subtrees, which need nothing from each other, and of the fronts above those.
    fn cut(&mut self, threads: usize) -> Result<(), TooLarge> {
        let fronts = &self.analysis.fronts;
        let widest = self.work.len();
        let stored: usize = fronts.iter().map(|front| front.stored(self.is_symmetric)).sum();
        require_matrix(stored)?;
        require_matrix(widest * widest)?;
        let most = self.analysis.effort() / (SUBTREES_PER_THREAD * threads);
        // For each finished subtree, its first front and its effort.
        let mut waiting = Vec::<(usize, usize)>::new();
        let mut runs = Vec::<(Range<usize>, Option<usize>)>::new();
        for (at, front) in fronts.iter().enumerate() {
            let children = waiting.drain(waiting.len() - front.children..);
            let (first, effort) =
                children.fold((at, front.effort()), |all, own| (all.0.min(own.0), all.1 + own.1));
            waiting.push((first, effort));
            let is_small = threads > 1 && effort <= most;
            runs.truncate(if is_small {
                runs.partition_point(|run| run.0.start < first)
            } else {
                runs.len()
            });
            runs.push(if is_small { (first..at + 1, Some(effort)) } else { (at..at + 1, None) });
        }
        runs.dedup_by(|next, run| {
            let joint = run.1.zip(next.1).map(|(a, b)| a + b);
            let are_joined = joint.map_or(run.1 == next.1, |joint| joint <= most);
            if are_joined {
                *run = (run.0.start..next.0.end, joint);
            }
            are_joined
        });
        self.threads = 0;
        self.pieces.clear();
        for (span, effort) in runs {
            self.pieces.push(Piece::new(fronts, span, effort.is_some(), self.is_symmetric)?);
        }
        self.workshops.resize_with(threads, Workshop::default);
        self.threads = threads;
        Ok(())
    }

    /// Symmetric factors are those of the matrix with its rows weighted.
    pub fn factor(
        &mut self,
        values: &[f64],
        shift: &[f64],
        weights: Option<&[f64]>,
        rule: PivotRule,
        keep_going: Pause,
    ) -> Result<bool, TooLarge> {
        let threads = threads_for(self.analysis.effort());
        if threads != self.threads {
            self.cut(threads)?;
        }
        let data = Data { analysis: &self.analysis, values, shift, weights, rule };
        self.pinned.clear();
        self.pinned.extend((0..shift.len()).filter(|&i| !shift[i].is_finite()));
        self.pieces.iter_mut().for_each(Piece::clear);
        self.workshops.iter_mut().for_each(|workshop| workshop.open(shift));
        let apart = |piece: &mut Piece, workshop: &mut Workshop, keep_going: Pause| {
            piece.remainders = if workshop.factor(piece, data, keep_going) {
                workshop.take_remainders()
            } else {
                Vec::new()
            };
            piece.is_done()
        };
        let mut is_done = share(
            self.pieces.iter_mut().filter(|piece| piece.is_apart),
            &mut self.workshops,
            apart,
            keep_going,
        );
        let workshop = &mut self.workshops[0];
        for piece in &mut self.pieces {
            let remainders: Vec<Remainder> = std::mem::take(&mut piece.remainders);
            is_done = is_done
                && if piece.is_apart {
                    workshop.receive(remainders)
                } else {
                    workshop.factor(piece, data, keep_going)
                };
        }
        self.workshops.iter_mut().find_map(|workshop| workshop.failure.take()).map_or(Ok(()), Err)?;
        self.negative_pivots = self.pieces.iter().map(|piece| piece.negative_pivots).sum();
        Ok(is_done && !self.pieces.iter().any(|piece| piece.has_nan_pivot))
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { pieces, work, pinned, is_symmetric, .. } = self;
        let is_symmetric = *is_symmetric;
        let stored = |k: usize, f: usize| if is_symmetric { k * f } else { k * (2 * f - k) };
        simd(
            #[inline(always)]
            || {
                for Piece { shapes, indices, factors, .. } in pieces.iter() {
                    let mut at = 0;
                    let mut first = 0;
                    for &(k, f) in shapes {
                        let members = &indices[first..first + f];
                        let t = &mut work[..f];
                        t.iter_mut().zip(members).for_each(|(t, &i)| *t = x[i as usize]);
                        forward(&factors[at..], k, t, transposed || is_symmetric);
                        // With U = D Lᵀ, a solve with Uᵀ, a product with D and a solve with U make the whole.
                        (0..k).filter(|_| is_symmetric).for_each(|p| t[p] *= factors[at + p * f + p]);
                        t.iter().zip(members).for_each(|(t, &i)| x[i as usize] = *t);
                        at += stored(k, f);
                        first += f;
                    }
                }
                for Piece { shapes, indices, factors, used, .. } in pieces.iter().rev() {
                    let [mut at, mut first] = *used;
                    for &(k, f) in shapes.iter().rev() {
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
