//! How calls enter the core: with or without the GIL, interruptible, and with panics contained.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use equipoise_core::{Error, Interrupt, Result, Watch};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

/// Raises a pending `KeyboardInterrupt`, and lets other threads run if this one holds the GIL.
static CHECK_SIGNALS: LazyLock<Interrupt> = LazyLock::new(|| {
    Arc::new(|| {
        Python::attach(|py| {
            py.detach(|| ());
            py.check_signals().map_err(external)
        })
    })
});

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

/// Runs `work` with the GIL held. PyO3's own exception for a panic would escape `except Exception`.
#[inline]
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> PyResult<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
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
