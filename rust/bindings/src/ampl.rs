//! AMPL's .nl files.

use equipoise_ampl::{Goal, Part, PartKind, ReadError, Statement};
use equipoise_expression::{Id, ZERO};
use equipoise_model::{Constraint, Description, Player};
use equipoise_solver::Error;
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::calls::watched;
use crate::model::solve_once;
use crate::outcome::PyOutcome;
use crate::tape::PyTape;

/// The model that an .nl file states.
#[pyclass(frozen, module = "equipoise._core")]
pub struct NlFile {
    #[pyo3(get)]
    tape: Py<PyTape>,
    bounds: [Vec<Id>; 2],
    start: Vec<f64>,
    parts: Vec<Part>,
    goal: Option<Goal>,
    #[pyo3(get)]
    row_count: usize,
    /// The header's options and tolerance, which a .sol file repeats.
    #[pyo3(get)]
    options: (Vec<i64>, Option<f64>),
}

impl NlFile {
    fn description(&self) -> Description {
        // The objective belongs to the leader of an MPEC, or else to a single player.
        let optimizer = |is_leader: bool| {
            let goal = self.goal.as_ref().filter(|goal| goal.is_leading == is_leader)?;
            Some(Player { controls: goal.controls.clone(), loss: goal.loss, is_general: false })
        };
        let [lower, upper] = self.bounds.clone();
        let mut model = Description {
            tape: self.tape.get().lock().clone(),
            lower,
            upper,
            start: self.start.clone(),
            within: Vec::new(),
            forces: vec![ZERO; self.start.len()],
            players: optimizer(false).into_iter().collect(),
            constraints: Vec::new(),
            leader: optimizer(true),
            definitions: Vec::new(),
        };
        let player = model.leader.as_ref().map(|_| 0);
        for Part { kind, values, variables, .. } in &self.parts {
            let pairs = variables.iter().copied().zip(values.iter().copied());
            let is_equation = *kind == PartKind::Equation;
            match kind {
                PartKind::Complement => {
                    for (i, force) in pairs {
                        model.forces[i] = force;
                    }
                }
                PartKind::Definition => model.definitions.extend(pairs),
                PartKind::Equation | PartKind::Inequality => model
                    .constraints
                    .extend(values.iter().map(|&value| Constraint { value, is_equation, player })),
            }
        }
        model
    }
}

#[pymethods]
impl NlFile {
    #[new]
    fn new(py: Python, bytes: &[u8]) -> PyResult<Self> {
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
        Ok(Self { tape: Py::new(py, PyTape::from(tape))?, bounds, start, parts, goal, row_count, options })
    }

    /// The bounds, the start, the parts and the goal, by those names.
    fn statement<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let positions = |variables: &[usize]| PyArray1::from_iter(py, variables.iter().map(|&i| i as u32));
        let part = |Part { name, kind, values, variables, rows }: &Part| {
            let kind = match kind {
                PartKind::Complement => "complement",
                PartKind::Definition => "definition",
                PartKind::Equation => "equation",
                PartKind::Inequality => "inequality",
            };
            (*name, kind, PyArray1::from_slice(py, values), positions(variables), rows.clone())
        };
        let goal = self
            .goal
            .as_ref()
            .map(|goal| (positions(&goal.controls), goal.objective, goal.loss, goal.is_leading));
        let found = PyDict::new(py);
        found.set_item("bounds", self.bounds.each_ref().map(|ids| PyArray1::from_slice(py, ids)))?;
        found.set_item("start", PyArray1::from_slice(py, &self.start))?;
        found.set_item("parts", self.parts.iter().map(part).collect::<Vec<_>>())?;
        found.set_item("goal", goal)?;
        Ok(found)
    }

    /// Solves the model from the file's start.
    fn solve(&self, py: Python, options: &Bound<PyDict>) -> PyResult<PyOutcome> {
        let options = crate::options::parse(options)?;
        solve_once(py, self.description(), options)
    }
}
