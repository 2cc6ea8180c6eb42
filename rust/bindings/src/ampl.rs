//! AMPL's .nl files.

use equipoise_ampl::{Helper, Part, PartKind, ReadError};
use equipoise_expression::ZERO;
use equipoise_model::{Constraint, Description, Player};
use equipoise_solver::Error;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::calls::watched;
use crate::model::solve_once;
use crate::outcome::PyOutcome;
use crate::statement::{DualLists, PyStatement, as_lists};
use crate::tape::PyTape;

/// The model that an .nl file states. Nothing here needs NumPy, which takes longer to load than most files to solve.
#[pyclass(frozen, module = "equipoise._core")]
pub struct NlFile {
    #[pyo3(get)]
    tape: Py<PyTape>,
    #[pyo3(get)]
    statement: Py<PyStatement>,
    /// That of the file's variables, and then of the stand-ins.
    #[pyo3(get)]
    start: Vec<f64>,
    #[pyo3(get)]
    variable_count: usize,
    #[pyo3(get)]
    defined_count: usize,
    #[pyo3(get)]
    row_count: usize,
    #[pyo3(get)]
    has_pairs: bool,
    /// The header's options and tolerance, which a .sol file repeats.
    #[pyo3(get)]
    options: (Vec<i64>, Option<f64>),
    helpers: Vec<Helper>,
}

impl NlFile {
    fn description(&self) -> Description {
        let stated = &self.statement.get().0.model;
        // The objective belongs to the leader of an MPEC, or else to a single player.
        let optimizer = |is_leader: bool| {
            let goal = stated.goal.as_ref().filter(|goal| goal.is_leading == is_leader)?;
            Some(Player { controls: goal.controls.clone(), loss: goal.loss, is_general: false })
        };
        let [lower, upper] = stated.bounds.clone();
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
        for Part { kind, values, variables, .. } in &stated.parts {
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
                    .extend(values.iter().map(|&value| Constraint::new(value, is_equation, player))),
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
            let mut instance = equipoise_ampl::read(bytes)?;
            Ok((instance.state()?, instance))
        };
        let ((statement, start), instance) = watched(py, true, |_| {
            read().map_err(|error| match error {
                ReadError::Refused(reason) => Error::Input(reason),
                ReadError::TooLarge(refusal) => refusal.into(),
            })
        })?;
        Ok(Self {
            tape: Py::new(py, PyTape::from(instance.tape))?,
            statement: Py::new(py, PyStatement(statement))?,
            start,
            variable_count: instance.bounds.len(),
            defined_count: instance.defined_count,
            row_count: instance.bodies.len(),
            has_pairs: instance.partners.iter().any(Option::is_some),
            options: instance.options,
            helpers: instance.helpers,
        })
    }

    /// Solves the model from the file's start.
    fn solve(&self, py: Python, options: &Bound<PyDict>) -> PyResult<PyOutcome> {
        Ok(solve_once(py, self.description(), crate::options::parse(options)?)?.0)
    }

    /// The same, with the point as a list, and the duals if there is an objective and it has any.
    fn answer(
        &self,
        py: Python,
        options: &Bound<PyDict>,
    ) -> PyResult<(PyOutcome, Vec<f64>, Option<DualLists>)> {
        let (found, solver) = solve_once(py, self.description(), crate::options::parse(options)?)?;
        let statement = self.statement.get();
        let is_priced = statement.0.optimizes || statement.is_program();
        let mut duals = match solver.filter(|_| is_priced) {
            Some(mut solver) => {
                watched(py, true, |watch| statement.duals_of(&mut solver, &found, self.row_count, watch))?
            }
            None => None,
        };
        if let Some(duals) = &mut duals {
            // A pair's dual is for its limit, which moves against its body.
            self.helpers
                .iter()
                .for_each(|helper| duals.rows[helper.row] = -helper.slope * duals.rows[helper.pair]);
        }
        let x = found.point().to_vec();
        Ok((found, x, duals.map(as_lists)))
    }
}
