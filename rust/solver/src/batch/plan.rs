//! Runs the rows of a batch on several threads.
//!
//! The rows are cut into chunks by their count alone, and each chunk starts afresh, so even the last digits
//! don't depend on the number of threads. Threads live for one call, which keeps `fork` safe.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use equipoise_linalg::{default_threads, zeros};
use equipoise_problem::error::require;
use equipoise_problem::{Error, Result, Status, Watch};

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
        let done = AtomicUsize::new(0);
        let chunks =
            Mutex::new(batch.x.chunks_mut(size * width.max(1)).zip(batch.rows.chunks_mut(size)).enumerate());
        let work = |watch: &Watch, report: &dyn Fn(usize) -> Result<()>| loop {
            let next = chunks.lock().unwrap_or_else(PoisonError::into_inner).next();
            let Some((number, (outs, rows))) = next else { return Ok(()) };
            let mut worker = fresh(number * size)?;
            for (at, (out, row)) in outs.chunks_mut(width.max(1)).zip(&mut *rows).enumerate() {
                *row = each(&mut worker, number * size + at, out, watch)?;
            }
            report(done.fetch_add(rows.len(), Relaxed) + rows.len())?;
        };
        let threads = threads.unwrap_or_else(default_threads);
        let threads = threads.min(count.div_ceil(size)).min(MAX_THREADS);
        if threads > 1 {
            let poll = || watch.interrupt.iter().try_for_each(|interrupt| interrupt());
            in_parallel(threads, &|watch| work(watch, &|_| Ok(())), &|| {
                poll().and_then(|()| progress(done.load(Relaxed)))
            })?;
        }
        // After threads, chunks are left only if the system refused every one.
        work(watch, progress)?;
        progress(count)?;
        Ok(batch)
    }
}

/// Runs `work` on new threads while this one polls. The first error stops them all.
fn in_parallel(
    threads: usize,
    work: &(dyn Fn(&Watch) -> Result<()> + Sync),
    poll: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let should_stop = Arc::new(AtomicBool::new(false));
    let (sender, receiver) = mpsc::channel();
    std::thread::scope(|scope| {
        for _ in 0..threads {
            let should_stop = should_stop.clone();
            let sender = sender.clone();
            let interrupt =
                move || if should_stop.load(Relaxed) { Err(Error::Input(String::new())) } else { Ok(()) };
            let worker = move || drop(sender.send(work(&Watch::new(Arc::new(interrupt)))));
            if std::thread::Builder::new().spawn_scoped(scope, worker).is_err() {
                break;
            }
        }
        drop(sender);
        loop {
            let news = match receiver.recv_timeout(Duration::from_millis(30)) {
                Ok(news) => news,
                Err(mpsc::RecvTimeoutError::Timeout) => poll(),
                Err(mpsc::RecvTimeoutError::Disconnected) => return Ok(()),
            };
            if news.is_err() {
                should_stop.store(true, Relaxed);
                return news;
            }
        }
    })
}
