//! Lets a caller interrupt a long computation, as for Ctrl-C or a time limit.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A callback that checks for an interrupt, and returns false if the computation should stop.
///
/// Its argument is roughly the number of operations since the last call, so that it can space out expensive checks.
/// Code that has waited, and so has no such count, passes `usize::MAX`.
pub type InterruptCheck<'a> = &'a dyn Fn(usize) -> bool;

/// A large matrix product is computed in strips of this many columns. One strip takes a fraction of a second at any
/// size, so interrupts are noticed between strips. Strips are also the tasks that threads divide among them.
pub(crate) const STRIP_WIDTH: usize = 192;

/// How often [`run_abandonable`] checks for an interrupt while it waits.
const CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// Runs `job` on a thread of its own, for jobs that call libraries which can't be interrupted.
///
/// On an interrupt this returns `None` at once, and abandons the thread. The callback that `job` was given returns
/// false from then on, so the thread ends after its current library call.
pub(crate) fn run_abandonable<T: Send + 'static>(
    job: impl FnOnce(InterruptCheck) -> Option<T> + Send + 'static,
    keep_going: InterruptCheck,
) -> Option<T> {
    let (sender, receiver) = channel();
    // The job is shared so that it can still run on this thread if the system refuses a new one.
    let job = Arc::new(Mutex::new(Some(job)));
    // Dropped when this function returns, which tells the job that nobody waits for it.
    let caller = Arc::new(());
    let waiting = Arc::downgrade(&caller);
    let run = move || {
        let mut slot = job.lock().ok()?;
        let job = slot.take()?;
        job(&|_| waiting.strong_count() > 0)
    };
    let run_here = run.clone();
    if std::thread::Builder::new().spawn(move || drop(sender.send(run()))).is_err() {
        return run_here();
    }
    loop {
        match receiver.recv_timeout(CHECK_INTERVAL) {
            Err(RecvTimeoutError::Timeout) if keep_going(usize::MAX) => {}
            other => return other.ok().flatten(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn abandoned_work_ends() {
        let (sender, receiver) = channel();
        let endless = move |keep_going: InterruptCheck| {
            while keep_going(1) {
                std::thread::yield_now();
            }
            sender.send(()).ok()
        };
        assert_eq!(run_abandonable(endless, &|_| false), None);
        assert_eq!(receiver.recv_timeout(Duration::from_secs(60)), Ok(()));
    }
}
