//! Runs the rows of a batch on several threads.
//!
//! The rows are cut into chunks by their count alone, and each chunk starts afresh, so even the last digits
//! don't depend on the number of threads.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use equipoise_linalg::threads::share;
use equipoise_linalg::{default_threads, zeros};
use equipoise_problem::error::require;
use equipoise_problem::{Error, Interrupt, Result, Status, Watch};

const MAX_THREADS: usize = 256;

/// A row's status, residual and iteration count.
pub type Summary = (Status, f64, usize);

/// The answers, with `x` stored by rows.
pub struct Batch {
    pub x: Vec<f64>,
    pub rows: Vec<Summary>,
}

/// How a batch is run.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub threads: Option<usize>,
    pub watch: &'a Watch,
    /// Gets the number of finished rows now and then, on the calling thread.
    pub progress: &'a dyn Fn(usize) -> Result<()>,
}

impl Plan<'_> {
    /// Fills `count` rows of `width` numbers, each chunk with a worker that is `fresh` for its first row.
    pub fn run<W>(
        self,
        (count, width): (usize, usize),
        fresh: impl Fn(usize) -> Result<W> + Sync,
        each: impl Fn(&mut W, usize, &mut [f64], &Watch) -> Result<Summary> + Sync,
    ) -> Result<Batch> {
        let Self { threads, watch, progress } = self;
        require!(threads != Some(0), "threads must be at least 1");
        let mut batch = Batch {
            x: zeros(count.saturating_mul(width))?,
            rows: vec![(Status::Stopped, f64::NAN, 0); count],
        };
        let size = (count / 16).clamp(1, 128);
        let threads = threads.unwrap_or_else(default_threads).min(count.div_ceil(size)).clamp(1, MAX_THREADS);
        let done = AtomicUsize::new(0);
        let failure = Arc::new(Failure::default());
        // Python delivers signals to the calling thread alone, which is the first of the team.
        let mut interrupts = vec![failure.interrupt(None); threads];
        interrupts[0] = failure.interrupt(watch.interrupt.clone());
        let chunks = batch.x.chunks_mut(size * width.max(1)).zip(batch.rows.chunks_mut(size));
        let solve_chunk = |first: usize, outs: &mut [f64], rows: &mut [Summary], watch: &Watch| {
            let mut worker = fresh(first)?;
            for (at, (out, row)) in outs.chunks_mut(width.max(1)).zip(&mut *rows).enumerate() {
                *row = each(&mut worker, first + at, out, watch)?;
            }
            done.fetch_add(rows.len(), Relaxed);
            Ok(())
        };
        let report = || {
            watch.interrupt.iter().try_for_each(|interrupt| interrupt())?;
            progress(done.load(Relaxed))
        };
        share(
            chunks.enumerate(),
            &mut interrupts,
            |(number, (outs, rows)), interrupt, pause| {
                failure.note(solve_chunk(number * size, outs, rows, &Watch::new(interrupt.clone())))
                    && pause(usize::MAX)
            },
            &|_| failure.note(report()),
        );
        if let Some(error) = failure.lock().take() {
            return Err(error);
        }
        progress(count)?;
        Ok(batch)
    }
}

/// The first error of any thread, which stops them all.
#[derive(Default)]
struct Failure(Mutex<Option<Error>>);

impl Failure {
    fn lock(&self) -> MutexGuard<'_, Option<Error>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether it was a success.
    fn note(&self, result: Result<()>) -> bool {
        result.map_err(|error| _ = self.lock().get_or_insert(error)).is_ok()
    }

    /// Ends a row once any thread has failed, or if the `outer` interrupt does.
    fn interrupt(self: &Arc<Self>, outer: Option<Interrupt>) -> Interrupt {
        let own = self.clone();
        Arc::new(move || {
            if own.lock().is_some() {
                return Err(Error::External("another row has failed".into()));
            }
            outer.iter().try_for_each(|interrupt| interrupt())
        })
    }
}
