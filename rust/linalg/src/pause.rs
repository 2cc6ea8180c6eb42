//! How long computations let their caller stop them.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Is told how many operations were just done, and returns whether to go on.
pub type Pause<'a> = &'a dyn Fn(usize) -> bool;

/// Columns per matrix product, so that one product takes a fraction of a second at any size, and several threads
/// find work in a front.
pub(crate) const STRIP: usize = 192;

/// Runs `work` on a thread of its own, since it makes calls into libraries that can't be interrupted.
///
/// If the caller wants to stop, the result is `None` at once. `work` learns that from its own pause, and so ends when
/// the library call that it is in returns.
pub(crate) fn abandonable<T: Send + 'static>(
    work: impl FnOnce(Pause) -> Option<T> + Send + 'static,
    pause: Pause,
) -> Option<T> {
    let (sender, receiver) = channel();
    let work = Arc::new(Mutex::new(Some(work)));
    let caller = Arc::new(());
    let waiting = Arc::downgrade(&caller);
    let run = move || work.lock().ok()?.take()?(&|_| waiting.strong_count() > 0);
    let run_here = run.clone();
    if std::thread::Builder::new().spawn(move || drop(sender.send(run()))).is_err() {
        return run_here();
    }
    loop {
        match receiver.recv_timeout(Duration::from_millis(20)) {
            Err(RecvTimeoutError::Timeout) if pause(usize::MAX) => {}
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
        let endless = move |pause: Pause| {
            while pause(1) {
                std::thread::yield_now();
            }
            sender.send(()).ok()
        };
        assert_eq!(abandonable(endless, &|_| false), None);
        assert_eq!(receiver.recv_timeout(Duration::from_secs(60)), Ok(()));
    }
}
