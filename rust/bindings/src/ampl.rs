//! AMPL's .nl files.

use equipoise_ampl::{Goal, Kind, Part, ReadError, Statement};
use equipoise_core::Error;
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::calls::watched;
use crate::tape::Tape;

/// The statement of a file, by name, and what a .sol file needs to know of it.
#[pyfunction]
pub fn read_nl<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyDict>> {
    let read = || {
        let instance = equipoise_ampl::read(bytes)?;
        let facts = (instance.bodies.len(), instance.options.clone());
        Ok((facts, instance.into_statement()?))
    };
    let ((row_count, options), statement) = watched(py, true, |_| {
        read().map_err(|error| match error {
            ReadError::Refused(reason) => Error::Input(reason),
            ReadError::TooLarge(refusal) => refusal.into(),
        })
    })?;
    let Statement { tape, bounds, start, parts, goal } = statement;
    let positions = |variables: Vec<usize>| PyArray1::from_iter(py, variables.into_iter().map(|i| i as u32));
    let part = |Part { name, kind, values, variables, rows }| {
        let kind = match kind {
            Kind::Complement => "complement",
            Kind::Definition => "definition",
            Kind::Equation => "equation",
            Kind::Inequality => "inequality",
        };
        (name, kind, PyArray1::from_vec(py, values), positions(variables), rows)
    };
    let goal = goal.map(|Goal { controls, objective, loss, is_leading }| {
        (positions(controls), objective, loss, is_leading)
    });
    let found = PyDict::new(py);
    found.set_item("tape", Tape(tape.into()))?;
    found.set_item("bounds", bounds.map(|ids| PyArray1::from_vec(py, ids)))?;
    found.set_item("start", PyArray1::from_vec(py, start))?;
    found.set_item("parts", parts.into_iter().map(part).collect::<Vec<_>>())?;
    found.set_item("goal", goal)?;
    found.set_item("row_count", row_count)?;
    found.set_item("options", options)?;
    Ok(found)
}
