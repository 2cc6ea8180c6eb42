//! Parts of a model that are compiled when they are first needed.

use std::sync::OnceLock;

use equipoise_problem::Result;

/// `OnceLock::get_or_init` for a `make` that may fail. A failure is not stored.
pub(crate) fn once<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(made) => Ok(made),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}
