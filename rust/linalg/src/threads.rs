//! Shares tasks among threads that live for one call, which keeps `fork` safe.
//!
//! No task depends on who does it or when, so the result has the same bits for any number of threads.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::Pause;

/// Starting a thread takes about as long as a tenth of this many multiplications.
const WORK_PER_THREAD: usize = 4_000_000;
/// How often the caller is asked whether to go on, while it only waits.
const PATIENCE: Duration = Duration::from_millis(10);

thread_local! {
    /// The most threads that work on this one may use. Zero stands for the machine's.
    static THREADS: Cell<usize> = const { Cell::new(1) };
}

/// Lets the factorizations within `work` use this many threads, or with `None` as many as the machine gives.
pub fn with_threads<T>(threads: Option<usize>, work: impl FnOnce() -> T) -> T {
    struct Restore(usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            THREADS.set(self.0);
        }
    }
    let _restore = Restore(THREADS.replace(threads.unwrap_or(0)));
    work()
}

/// As many as the machine gives, or as `OMP_NUM_THREADS` says, which those who run many processes set for NumPy's sake.
pub fn default_threads() -> usize {
    let wanted = std::env::var("OMP_NUM_THREADS").ok().and_then(|text| text.trim().parse().ok());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    wanted.unwrap_or(cores).clamp(1, cores)
}

/// The threads that this many multiplications are worth.
pub(crate) fn threads_for(work: usize) -> usize {
    let useful = work / WORK_PER_THREAD;
    if useful > 1 && THREADS.get() == 0 {
        THREADS.set(default_threads());
    }
    useful.min(THREADS.get()).max(1)
}

/// Does the tasks in their order, with one thread for each of the `rooms`. False if one has failed, or if `pause`
/// stopped them.
pub fn share<Task: Send, Scratch: Send>(
    tasks: impl Iterator<Item = Task> + Send,
    rooms: &mut [Scratch],
    work: impl Fn(Task, &mut Scratch, Pause) -> bool + Sync,
    pause: Pause,
) -> bool {
    let Some((own, others)) = rooms.split_first_mut() else { return false };
    if others.is_empty() {
        return { tasks }.all(|task| work(task, own, pause));
    }
    let tasks = Mutex::new(tasks);
    let is_going = AtomicBool::new(true);
    let go_on = |holds: bool| is_going.fetch_and(holds, Relaxed) && holds;
    let drain = |room: &mut Scratch, pause: Pause| {
        let next = || tasks.lock().unwrap_or_else(PoisonError::into_inner).next();
        while next().is_some_and(|task| go_on(work(task, room, pause))) {}
    };
    let caller = std::thread::current();
    let finished = AtomicUsize::new(0);
    let help = &|room: &mut Scratch| {
        drain(room, &|_| is_going.load(Relaxed));
        finished.fetch_add(1, Release);
        caller.unpark();
    };
    std::thread::scope(|scope| {
        // If the system refuses a thread, the others do its part.
        let start = |room| std::thread::Builder::new().spawn_scoped(scope, move || help(room)).ok();
        let helpers: Vec<_> = others.iter_mut().filter_map(start).collect();
        with_threads(Some(1), || drain(own, &|count| is_going.load(Relaxed) && go_on(pause(count))));
        while finished.load(Acquire) < helpers.len() && !helpers.iter().all(|helper| helper.is_finished()) {
            std::thread::park_timeout(PATIENCE);
            go_on(is_going.load(Relaxed) && pause(usize::MAX));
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
        let count = |count: &mut i32, _: &mut (), _: Pause| {
            *count += 1;
            true
        };
        assert!(share(counts.iter_mut(), &mut [(); 3], count, &|_| true));
        assert_eq!(counts, [1; 100]);
        assert!(!share(0.., &mut [(); 3], |task: u64, _, _| task != 50, &|_| true));
        assert_eq!(
            [Some(1), Some(3)].map(|threads| with_threads(threads, || threads_for(usize::MAX))),
            [1, 3]
        );
    }
}
