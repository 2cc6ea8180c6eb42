//! AMPL's .nl files.

use equipoise_ampl::{Instance, ReadError};
use equipoise_core::Error;
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::calls::watched;
use crate::tape::Tape;

/// The parts of a file, by name. Each has the file's order, and a row without a partner has −1.
#[pyfunction]
pub fn read_nl<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyDict>> {
    let instance = watched(py, true, |_| {
        equipoise_ampl::read(bytes).map_err(|error| match error {
            ReadError::Refused(reason) => Error::Input(reason),
            ReadError::TooLarge => Error::ModelTooLarge,
        })
    })?;
    let Instance { tape, bounds, start, bodies, limits, partners, objective, helpers, options } = instance;
    let parts = PyDict::new(py);
    parts.set_item("tape", Tape(tape.into()))?;
    parts.set_item("bounds", PyArray1::from_slice(py, bounds.as_flattened()))?;
    parts.set_item("start", PyArray1::from_vec(py, start))?;
    parts.set_item("bodies", PyArray1::from_vec(py, bodies))?;
    parts.set_item("limits", PyArray1::from_slice(py, limits.as_flattened()))?;
    parts.set_item(
        "partners",
        PyArray1::from_iter(py, partners.iter().map(|own| own.map_or(-1, |i| i as i64))),
    )?;
    parts.set_item("objective", objective.map(|objective| (objective.value, objective.is_maximized)))?;
    let helpers = helpers.iter().flat_map(|helper| [helper.variable as u32, helper.row as u32, helper.value]);
    parts.set_item("helpers", PyArray1::from_iter(py, helpers))?;
    parts.set_item("options", options)?;
    Ok(parts)
}
