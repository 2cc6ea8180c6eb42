//! Runs the rows of a batch on several threads.
//!
//! The rows are cut into chunks by their count alone, and each chunk starts afresh, so even the last digits
//! don't depend on the number of threads.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use equipoise_linalg::threads::run_tasks;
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
pub struct BatchPlan<'a> {
    pub threads: Option<usize>,
    pub watch: &'a Watch,
    /// Gets the number of finished rows now and then, on the calling thread.
    pub progress: &'a dyn Fn(usize) -> Result<()>,
}

impl BatchPlan<'_> {
    /// Fills `count` rows of `width` numbers. Each chunk gets a worker from `new_worker`, which is told the index of the
    /// chunk's first row. `solve_row` takes the worker, the index of a row and its output.
    pub fn run<W>(
        self,
        count: usize,
        width: usize,
        new_worker: impl Fn(usize) -> Result<W> + Sync,
        solve_row: impl Fn(&mut W, usize, &mut [f64], &Watch) -> Result<Summary> + Sync,
    ) -> Result<Batch> {
        let Self { threads, watch, progress } = self;
        require!(threads != Some(0), "threads must be at least 1");
        let mut batch = Batch {
            x: zeros(count.saturating_mul(width))?,
            rows: vec![(Status::Stopped, f64::NAN, 0); count],
        };
        let chunk_len = (count / 16).clamp(1, 128);
        let threads =
            threads.unwrap_or_else(default_threads).min(count.div_ceil(chunk_len)).clamp(1, MAX_THREADS);
        let done = AtomicUsize::new(0);
        let failure = Arc::new(FirstError::default());
        // Python delivers signals to the calling thread alone, which is the first of the team.
        let mut interrupts = vec![failure.interrupt(None); threads];
        interrupts[0] = failure.interrupt(watch.interrupt.clone());
        let chunks = batch.x.chunks_mut(chunk_len * width.max(1)).zip(batch.rows.chunks_mut(chunk_len));
        let solve_chunk = |first: usize, outs: &mut [f64], rows: &mut [Summary], watch: &Watch| {
            let mut worker = new_worker(first)?;
            for (at, (out, row)) in outs.chunks_mut(width.max(1)).zip(&mut *rows).enumerate() {
                *row = solve_row(&mut worker, first + at, out, watch)?;
            }
            done.fetch_add(rows.len(), Relaxed);
            Ok(())
        };
        let report = || {
            watch.interrupt.iter().try_for_each(|interrupt| interrupt())?;
            progress(done.load(Relaxed))
        };
        run_tasks(
            chunks.enumerate(),
            &mut interrupts,
            |(number, (outs, rows)), interrupt, pause| {
                failure.record(solve_chunk(number * chunk_len, outs, rows, &Watch::new(interrupt.clone())))
                    && pause(usize::MAX)
            },
            &|_| failure.record(report()),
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
struct FirstError(Mutex<Option<Error>>);

impl FirstError {
    fn lock(&self) -> MutexGuard<'_, Option<Error>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the error if it is the first. Returns whether `result` is `Ok`.
    fn record(&self, result: Result<()>) -> bool {
        let Err(error) = result else { return true };
        self.lock().get_or_insert(error);
        false
    }

    /// Ends a row once any thread has failed, or if the `outer` interrupt does.
    fn interrupt(self: &Arc<Self>, outer: Option<Interrupt>) -> Interrupt {
        let first_error = self.clone();
        Arc::new(move || {
            if first_error.lock().is_some() {
                return Err(Error::External("another row has failed".into()));
            }
            outer.iter().try_for_each(|interrupt| interrupt())
        })
    }
}
