//! Many sets of data for one model, solved on several threads.
//!
//! The rows are cut into chunks by their count alone, and each chunk starts afresh, so the answers
//! don't depend on the number of threads. Threads live for one call, which keeps `fork` safe.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use equipoise_linalg::{Dense, zeros};
use equipoise_problem::error::require;
use equipoise_problem::{Change, Error, Options, Result, Status, Watch};

use crate::Solver;

const NAMES: [&str; 5] = ["q", "b", "b_eq", "lower", "upper"];
const MAX_THREADS: usize = 256;

/// The answers, with `x` stored by rows.
pub struct Batch {
    pub x: Vec<f64>,
    /// The status, the residual and the iteration count of each row.
    pub rows: Vec<(Status, f64, usize)>,
}

/// One row per problem for q, b, b_eq, lower and upper, where given.
pub type BatchData = [Option<Dense>; 5];

fn change(data: &BatchData, row: usize) -> Change<'_> {
    let [q, b, b_eq, lower, upper] = data.each_ref().map(|table| table.as_ref().map(|table| table.row(row)));
    Change { q, b, b_eq, lower, upper }
}

impl Solver {
    /// Checks every row as an update would, and returns their number.
    pub fn check_batch(&self, data: &BatchData) -> Result<usize> {
        let mut given = NAMES.iter().zip(data).filter_map(|(name, table)| Some((name, table.as_ref()?.rows)));
        let (first, count) = given
            .next()
            .ok_or_else(|| Error::Input("give at least one of q, b, b_eq, lower and upper".into()))?;
        for (name, rows) in given {
            require!(
                rows == count,
                "{name} must have as many rows as {first}, which has {count}, not {rows}"
            );
        }
        let mut problem = self.problem.clone();
        for row in 0..count {
            problem
                .apply(change(data, row), true)
                .map_err(|error| Error::Input(format!("{error} (row {row})")))?;
        }
        Ok(count)
    }

    pub fn solve_batch(&self, data: &BatchData, plan: Plan) -> Result<Batch> {
        let count = self.check_batch(data)?;
        let problem = &self.problem;
        let stated = &self.stated;
        let start = self.start().0;
        let options = Options { history: false, callback: None, ..self.options.clone() };
        // Users' functions may keep state, and would only queue for the interpreter's lock.
        let calls_users =
            problem.f.has_callables() || problem.region.has_callables() || options.has_callables();
        let plan = if calls_users { Plan { threads: Some(1), ..plan } } else { plan };
        let fresh = || {
            let mut solver = Solver::of(problem.clone(), options.clone());
            solver.stated.clone_from(stated);
            start.iter().try_for_each(|start| solver.set_start(start, false)).map(|()| solver)
        };
        plan.run((count, problem.dim()), fresh, |solver, row, x, watch| {
            solver.restore_rows();
            solver.problem.apply(change(data, row), true)?;
            let outcome = solver.solve(None, watch)?;
            x.copy_from_slice(&outcome.x);
            Ok((outcome.status, outcome.residual, outcome.iterations))
        })
    }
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
    /// Fills `count` rows of `width` numbers, each chunk with a `fresh` worker.
    pub(crate) fn run<W>(
        self,
        (count, width): (usize, usize),
        fresh: impl Fn() -> Result<W> + Sync,
        each: impl Fn(&mut W, usize, &mut [f64], &Watch) -> Result<(Status, f64, usize)> + Sync,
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
            let mut worker = fresh()?;
            for (at, (out, row)) in outs.chunks_mut(width).zip(&mut *rows).enumerate() {
                *row = each(&mut worker, number * size + at, out, watch)?;
            }
            report(done.fetch_add(rows.len(), Relaxed) + rows.len())?;
        };
        let threads = threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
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
