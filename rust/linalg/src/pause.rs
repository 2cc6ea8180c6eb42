//! How long computations let their caller stop them.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Is told how many operations were just done, and returns whether to go on.
pub type Pause<'a> = &'a dyn Fn(usize) -> bool;

/// Columns per matrix product, so that one product takes a fraction of a second at any size, and several threads
/// find work in a front.
pub(crate) const STRIP: usize = 192;

/// Runs `work`, which can't be interrupted, on a thread of its own. If the caller wants to stop, the thread
/// is left to finish alone, and the result is `None`.
pub(crate) fn abandonable<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
    pause: Pause,
) -> Option<T> {
    let (sender, receiver) = channel();
    let work = Arc::new(Mutex::new(Some(work)));
    let run = move || work.lock().ok().and_then(|mut slot| slot.take()).map(|work| work());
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
