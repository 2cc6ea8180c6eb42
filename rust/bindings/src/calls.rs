//! How calls enter the core: with or without the GIL, interruptible, and with panics contained.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use equipoise_solver::{Error, Interrupt, Result, Watch};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

thread_local! {
    /// An exception from a function on a model's tape. The tape's evaluation can't fail, so the exception waits here for
    /// the next check for signals, or for the end of the call. Models with such functions run on one thread.
    static DEFERRED: RefCell<Option<PyErr>> = const { RefCell::new(None) };
}

/// Runs `work` unless an exception is waiting, and defers its own.
pub fn deferring(work: impl FnOnce(Python) -> PyResult<()>) {
    if DEFERRED.with_borrow(Option::is_none)
        && let Err(error) = Python::attach(work)
    {
        DEFERRED.set(Some(error));
    }
}

/// Raises a pending `KeyboardInterrupt`, and lets other threads run if this one holds the GIL.
static CHECK_SIGNALS: LazyLock<Interrupt> = LazyLock::new(|| {
    Arc::new(|| {
        if DEFERRED.with_borrow(Option::is_some) {
            return Err(Error::External("a function has raised an exception".into()));
        }
        Python::attach(|py| {
            py.detach(|| ());
            py.check_signals().map_err(external)
        })
    })
});

/// Calls a Python function, which may be running when the interpreter exits.
///
/// CPython then ends a daemon thread by unwinding its stack, which aborts the process if it reaches Rust's
/// frames. So the thread is put to sleep for good instead, as CPython itself does from 3.14 on.
pub fn call_through_exit<'py>(
    function: &Bound<'py, PyAny>,
    arguments: &Bound<'py, PyTuple>,
) -> PyResult<Bound<'py, PyAny>> {
    type Object = *mut pyo3::ffi::PyObject;
    type Call = unsafe extern "C" fn(Object, Object) -> Object;
    type UnwindingCall = unsafe extern "C-unwind" fn(Object, Object) -> Object;
    struct ParkOnUnwind;
    impl Drop for ParkOnUnwind {
        fn drop(&mut self) {
            loop {
                std::thread::park();
            }
        }
    }
    let guard = ParkOnUnwind;
    // SAFETY: the two function types differ only in whether the callee may unwind. The GIL is held, both
    // objects are alive, and the result is a new reference or null with an exception set.
    unsafe {
        let call =
            std::hint::black_box(std::mem::transmute::<Call, UnwindingCall>(pyo3::ffi::PyObject_CallObject));
        let returned = call(function.as_ptr(), arguments.as_ptr());
        std::mem::forget(guard);
        Bound::from_owned_ptr_or_err(function.py(), returned)
    }
}

/// Wraps a Python exception, so that it passes through the core and [`raise`] can restore it.
pub fn external(error: PyErr) -> Error {
    Error::External(Box::new(error))
}

pub fn raise(error: Error) -> PyErr {
    match error {
        Error::External(error) => match error.downcast::<PyErr>() {
            Ok(error) => *error,
            Err(other) => PyRuntimeError::new_err(other.to_string()),
        },
        Error::TooLarge(_) => PyMemoryError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

/// Runs `work`, and turns its errors and panics into Python exceptions. A panic becomes a `RuntimeError`, since PyO3's
/// own exception for it would escape `except Exception`.
#[inline]
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> PyResult<T> {
    let done = catch_unwind(AssertUnwindSafe(work));
    if let Some(error) = DEFERRED.take() {
        return Err(error);
    }
    match done {
        Ok(done) => done.map_err(raise),
        Err(_) => {
            Err(PyRuntimeError::new_err("internal error in equipoise; please report it with the input"))
        }
    }
}

/// Runs `work` under a watch for signals, without the GIL if `release` is set.
#[inline]
pub fn watched<T: Send>(
    py: Python,
    release: bool,
    work: impl FnOnce(&Watch) -> Result<T> + Send,
) -> PyResult<T> {
    let run = || guarded(|| work(&Watch::new(CHECK_SIGNALS.clone())));
    if release { py.detach(run) } else { run() }
}
