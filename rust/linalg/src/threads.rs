//! Runs tasks in parallel, on threads that live for one call. A persistent pool would hang in a forked child.
//!
//! No task may depend on which thread runs it, or when. The result then has the same bits for any number of threads.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::InterruptCheck;

/// The multiplications that justify one thread. Starting it takes about a tenth as long as they do.
const MULTIPLICATIONS_PER_THREAD: usize = 4_000_000;
/// How often the calling thread checks for an interrupt while it waits for the others.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

thread_local! {
    /// The most threads that a computation started on this thread may use. Zero stands for [`default_threads`], which
    /// is looked up only when a computation is large enough to need it.
    static THREAD_LIMIT: Cell<usize> = const { Cell::new(1) };
}

/// Lets the factorizations within `job` use this many threads, or with `None` the [`default_threads`].
pub fn with_threads<T>(threads: Option<usize>, job: impl FnOnce() -> T) -> T {
    struct Restore(usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            THREAD_LIMIT.set(self.0);
        }
    }
    let _restore = Restore(THREAD_LIMIT.replace(threads.unwrap_or(0)));
    job()
}

/// The number of cores, or `OMP_NUM_THREADS` if that is less. Users who run many processes already set that variable
/// to restrain NumPy.
pub fn default_threads() -> usize {
    let wanted = std::env::var("OMP_NUM_THREADS").ok().and_then(|text| text.trim().parse().ok());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    wanted.unwrap_or(cores).clamp(1, cores)
}

/// The number of threads to use for this many multiplications: at least one, and at most the limit.
pub(crate) fn threads_for(multiplications: usize) -> usize {
    let useful = multiplications / MULTIPLICATIONS_PER_THREAD;
    if useful > 1 && THREAD_LIMIT.get() == 0 {
        THREAD_LIMIT.set(default_threads());
    }
    useful.min(THREAD_LIMIT.get()).max(1)
}

/// Runs `job` on each task, starting them in order. There is one thread for each of the `scratches`, and the calling
/// thread is the first. False if a task returned false, if `keep_going` did, or if `scratches` is empty.
///
/// Only the calling thread calls `keep_going`. The others learn of an interrupt or a failure through a shared flag.
pub fn run_tasks<Task: Send, Scratch: Send>(
    tasks: impl Iterator<Item = Task> + Send,
    scratches: &mut [Scratch],
    job: impl Fn(Task, &mut Scratch, InterruptCheck) -> bool + Sync,
    keep_going: InterruptCheck,
) -> bool {
    let Some((own, others)) = scratches.split_first_mut() else { return false };
    if others.is_empty() {
        return { tasks }.all(|task| job(task, own, keep_going));
    }
    let tasks = Mutex::new(tasks);
    let is_going = AtomicBool::new(true);
    // Clears the flag on a failure, and returns whether it is still set.
    let record = |is_ok: bool| is_going.fetch_and(is_ok, Relaxed) && is_ok;
    let drain = |scratch: &mut Scratch, keep_going: InterruptCheck| {
        let next = || tasks.lock().unwrap_or_else(PoisonError::into_inner).next();
        while next().is_some_and(|task| record(job(task, scratch, keep_going))) {}
    };
    let caller = std::thread::current();
    let finished = AtomicUsize::new(0);
    let help = &|scratch: &mut Scratch| {
        drain(scratch, &|_| is_going.load(Relaxed));
        finished.fetch_add(1, Release);
        caller.unpark();
    };
    std::thread::scope(|scope| {
        // If the system refuses a thread, the others take its tasks.
        let start = |scratch| std::thread::Builder::new().spawn_scoped(scope, move || help(scratch)).ok();
        let helpers: Vec<_> = others.iter_mut().filter_map(start).collect();
        let check = |count: usize| is_going.load(Relaxed) && record(keep_going(count));
        // Tasks must not start threads of their own. On the new threads the limit is one already.
        with_threads(Some(1), || drain(own, &check));
        // A helper that panics is never counted in `finished`, hence the second condition.
        while finished.load(Acquire) < helpers.len() && !helpers.iter().all(|helper| helper.is_finished()) {
            std::thread::park_timeout(CHECK_INTERVAL);
            record(is_going.load(Relaxed) && keep_going(usize::MAX));
        }
    });
    is_going.into_inner()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_task_is_done_once_unless_one_fails() {
        let mut counts = [0; 100];
        let count = |count: &mut i32, _: &mut (), _: InterruptCheck| {
            *count += 1;
            true
        };
        assert!(run_tasks(counts.iter_mut(), &mut [(); 3], count, &|_| true));
        assert_eq!(counts, [1; 100]);
        assert!(!run_tasks(0.., &mut [(); 3], |task: u64, _, _| task != 50, &|_| true));
        assert_eq!(
            [Some(1), Some(3)].map(|threads| with_threads(threads, || threads_for(usize::MAX))),
            [1, 3]
        );
    }
}
