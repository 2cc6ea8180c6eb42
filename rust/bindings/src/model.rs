//! The solver of a model.

use std::collections::HashMap;
use std::sync::Mutex;

use equipoise_expression::Id;
use equipoise_model::{self as model, Constraint, Description, ParameterRows, Player};
use equipoise_solver::linear::JacobianChoice;
use equipoise_solver::{Caveat, HasSolver, Options, solve_all};
use numpy::PyArrayDyn;
use numpy::prelude::*;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFloat, PyString};

use crate::arrays::{Array, Table, Vector, array, slice, with_entries};
use crate::bifunctions::PyBifunction;
use crate::calls::{guarded, watched};
use crate::outcome::{AllSolutions, PyOutcome, all_solutions, constraint_places};
use crate::sets::PyRegion;
use crate::solver::{BatchArrays, lock_or_raise, run_batch, should_release_gil};
use crate::tape::{Ids, PyTape};

/// Compiling more nodes than this takes long enough to let other threads run.
const LARGE_TAPE: usize = 10_000;

/// What `equipoise._model` hands over, by attribute.
#[derive(FromPyObject)]
pub struct Parts<'py> {
    tape: Bound<'py, PyTape>,
    lower: Ids,
    upper: Ids,
    start: Vector,
    within: Vec<(usize, Bound<'py, PyRegion>)>,
    forces: Ids,
    /// The controls, the loss, and whether that is a general bifunction.
    players: Vec<(Ids, Id, bool)>,
    /// The values, whether they are equations, the player, and whether they are moving.
    constraints: Vec<(Ids, bool, Option<usize>, bool)>,
    leader: Option<(Ids, Id)>,
    /// Variables, and their values.
    definitions: Vec<(Ids, Ids)>,
    values: Vector,
    /// Each parameter's first position among the values, and its shape.
    places: HashMap<String, (usize, Vec<usize>)>,
}

/// The fields of [`ParameterRows`].
type Tables = (usize, Vec<(Ids, Table)>);

fn to_rows(count: usize, tables: Vec<(Ids, Table)>) -> ParameterRows {
    ParameterRows {
        count,
        tables: tables.into_iter().map(|(places, table)| (indices(places), table.0)).collect(),
    }
}

/// The errors of the conditions, which variables are fixed, the errors of the constraints, and the unused and the
/// undetermined variables.
type Checked<'py> = (Array<'py>, Vec<bool>, Array<'py>, Vec<usize>, Vec<usize>);

fn indices(ids: Ids) -> Vec<usize> {
    ids.0.into_iter().map(|index| index as usize).collect()
}

impl Parts<'_> {
    fn description(self) -> (Description, Vec<f64>) {
        let players = self.players.into_iter().map(|(controls, loss, is_general)| Player {
            controls: indices(controls),
            loss,
            is_general,
        });
        let constraints =
            self.constraints.into_iter().flat_map(|(values, is_equation, player, is_moving)| {
                values.0.into_iter().map(move |value| Constraint {
                    value,
                    is_equation,
                    player,
                    moving: is_moving.then_some(value),
                })
            });
        let description = Description {
            tape: self.tape.get().lock().clone(),
            lower: self.lower.0,
            upper: self.upper.0,
            start: self.start.0,
            within: self.within.iter().map(|(first, set)| (*first, set.get().0.clone())).collect(),
            forces: self.forces.0,
            players: players.collect(),
            constraints: constraints.collect(),
            leader: self.leader.map(|(controls, loss)| Player {
                controls: indices(controls),
                loss,
                is_general: false,
            }),
            definitions: self
                .definitions
                .into_iter()
                .flat_map(|(variables, values)| indices(variables).into_iter().zip(values.0))
                .collect(),
        };
        (description, self.values.0)
    }
}

fn is_large(description: &Description) -> bool {
    description.tape.node_count() > LARGE_TAPE
}

/// Compiles a model without parameters and solves it, both within the time limit. There is no solver if compiling has
/// used that up.
pub fn solve_once(
    py: Python,
    description: Description,
    options: Options,
) -> PyResult<(PyOutcome, Option<model::ModelSolver>)> {
    let compile = watched(py, is_large(&description), |watch| {
        model::ModelSolver::in_time(description, Vec::new(), options, watch)
    });
    match compile? {
        Ok(mut solver) => {
            let found = watched(py, should_release_gil(solver.solver()), |watch| {
                solver.solve_and_explain(None, watch)
            })?;
            Ok((found.into(), Some(solver)))
        }
        Err(outcome) => Ok((outcome.into(), None)),
    }
}

#[pyclass(frozen, name = "ModelSolver", module = "equipoise._core")]
pub struct PyModelSolver {
    pub solver: Mutex<model::ModelSolver>,
    places: HashMap<String, (usize, Vec<usize>)>,
}

impl PyModelSolver {
    /// Copies a float or a plain array of the right shape into the parameter's part of `values`.
    /// False for anything else, or if it holds NaN.
    fn copy_parameter(&self, name: &Bound<PyAny>, value: &Bound<PyAny>, values: &mut [f64]) -> bool {
        let name = name.cast::<PyString>().ok().and_then(|name| name.to_str().ok());
        let Some((first, shape)) = name.and_then(|name| self.places.get(name)) else { return false };
        let mut copy = |given: &[f64]| {
            values.get_mut(*first..first + given.len()).map(|out| out.copy_from_slice(given)).is_some()
                && !given.iter().any(|value| value.is_nan())
        };
        match (value.cast::<PyFloat>(), value.cast_exact::<PyArrayDyn<f64>>()) {
            (Ok(number), _) => shape.is_empty() && copy(&[number.value()]),
            (_, Ok(given)) => given.shape() == shape && with_entries(given, copy) == Some(true),
            _ => false,
        }
    }
}

#[pymethods]
impl PyModelSolver {
    #[new]
    fn new(py: Python, mut parts: Parts, options: &Bound<PyDict>) -> PyResult<Self> {
        let options: Options = crate::options::parse(options)?;
        let places = std::mem::take(&mut parts.places);
        let (description, values) = parts.description();
        let is_large = is_large(&description);
        let solver =
            watched(py, is_large, |watch| model::ModelSolver::new(description, values, options, watch))?;
        Ok(Self { solver: solver.into(), places })
    }

    /// A solver for one solve, or the outcome if compiling has used up the time limit.
    #[staticmethod]
    fn in_time(py: Python, mut parts: Parts, options: &Bound<PyDict>) -> PyResult<Py<PyAny>> {
        let options: Options = crate::options::parse(options)?;
        let places = std::mem::take(&mut parts.places);
        let (description, values) = parts.description();
        let is_large = is_large(&description);
        match watched(py, is_large, |watch| model::ModelSolver::in_time(description, values, options, watch))?
        {
            Ok(solver) => Self { solver: solver.into(), places }.into_py_any(py),
            Err(outcome) => PyOutcome::from(outcome).into_py_any(py),
        }
    }

    /// The model's own bifunction and set.
    #[staticmethod]
    fn problem(py: Python, parts: Parts) -> PyResult<(PyBifunction, PyRegion)> {
        let (description, values) = parts.description();
        let (f, region) =
            watched(py, false, |watch| model::ModelSolver::problem(description, values, watch))?;
        Ok((PyBifunction::new(f), PyRegion::new(region)))
    }

    #[pyo3(signature = (start, limits=None))]
    fn solve(
        &self,
        py: Python,
        start: Option<Vector>,
        limits: Option<&Bound<PyDict>>,
    ) -> PyResult<PyOutcome> {
        crate::options::with_limits(&mut *lock_or_raise(&self.solver)?, limits, |solver| {
            let release = should_release_gil(solver.solver());
            watched(py, release, |watch| solver.solve_and_explain(slice(&start), watch)).map(PyOutcome::from)
        })
    }

    fn check<'py>(&self, py: Python<'py>, x: Option<Vector>, others: Vector) -> PyResult<Checked<'py>> {
        let solver = &mut *lock_or_raise(&self.solver)?;
        let (found, unused, undetermined) =
            watched(py, true, move |watch| solver.check(slice(&x), &others.0, watch))?;
        Ok((
            array(py, &found.conditions),
            found.is_fixed,
            array(py, &found.constraints),
            unused,
            undetermined,
        ))
    }

    fn marginals<'py>(&self, py: Python<'py>, x: Vector, others: Vector) -> PyResult<Array<'py>> {
        let solver = &mut *lock_or_raise(&self.solver)?;
        Ok(array(py, &watched(py, true, move |watch| solver.marginals(&x.0, &others.0, watch))?))
    }

    fn solve_all(&self, py: Python, start: Option<Vector>, limit: usize) -> PyResult<AllSolutions> {
        let solver = &mut *lock_or_raise(&self.solver)?;
        watched(py, !solver.solver().has_callables(), |watch| solve_all(solver, slice(&start), limit, watch))
            .map(all_solutions)
    }

    /// False, with nothing changed, if some value needs checking or converting first.
    fn update(&self, given: &Bound<PyAny>) -> PyResult<bool> {
        let mut solver = lock_or_raise(&self.solver)?;
        let mut values = solver.parameters().to_vec();
        let is_plain = given.cast::<PyDict>().is_ok_and(|given| {
            given.iter().all(|(name, value)| self.copy_parameter(&name, &value, &mut values))
        });
        if !is_plain {
            return Ok(false);
        }
        let old = solver.solver().has_callables().then(|| solver.parameters().to_vec());
        let done = guarded(|| solver.update(&values));
        // The core doesn't see an exception in a user's function, and may have taken the new values.
        if let Some(old) = old.filter(|old| done.is_err() && old != solver.parameters()) {
            guarded(|| solver.update(&old))?;
        }
        done.map(|()| true)
    }

    /// The parameters, the next start of all unknowns, and whether that start is a solution.
    fn state<'py>(&self, py: Python<'py>) -> PyResult<(Array<'py>, Option<Array<'py>>, bool)> {
        let mut solver = lock_or_raise(&self.solver)?;
        let parameters = array(py, solver.parameters());
        let (start, is_solved) = solver.solver().start();
        Ok((parameters, start.map(|start| array(py, start)), is_solved))
    }

    /// The form in which Newton steps take the Jacobian.
    fn jacobian_form(&self) -> PyResult<&'static str> {
        Ok(match lock_or_raise(&self.solver)?.solver().problem.jacobian_form() {
            JacobianChoice::Explicit => "explicit",
            JacobianChoice::Augmented => "augmented",
            JacobianChoice::Iterative { .. } => "products",
        })
    }

    /// The length of a row of `solve_batch`.
    fn width(&self) -> PyResult<usize> {
        let mut solver = lock_or_raise(&self.solver)?;
        Ok(solver.solver().region().dim + solver.multiplier_places().len())
    }

    fn set_start(&self, start: Vector, is_solved: bool) -> PyResult<()> {
        let mut solver = lock_or_raise(&self.solver)?;
        guarded(|| solver.solver().set_start(&start.0, is_solved))
    }

    fn constraint_places(&self) -> PyResult<Vec<(&'static str, usize)>> {
        Ok(constraint_places(lock_or_raise(&self.solver)?.multiplier_places()))
    }

    /// `rows` is the parameters and the starts. Each row of the answer has the unknowns and then the multipliers.
    fn solve_batch<'py>(
        &self,
        py: Python<'py>,
        rows: (Tables, Option<Table>),
        threads: Option<usize>,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<BatchArrays<'py>> {
        let solver = &mut *lock_or_raise(&self.solver)?;
        let ((count, tables), starts) = rows;
        let rows = to_rows(count, tables);
        let starts = starts.map(|starts| starts.0);
        run_batch(py, true, threads, progress, move |plan| solver.solve_batch(&rows, starts.as_ref(), plan))
    }

    /// [`Self::sensitivity`] for each row that `solve_batch` has found, in the parameters at `places` alone. A row's
    /// caveat stands in place of its iteration count, as a position in [`Self::caveats`].
    fn differentiate_batch<'py>(
        &self,
        py: Python<'py>,
        rows: (Tables, Table),
        places: Ids,
        given: Table,
        outputs: (Bound<PyTape>, Ids),
        is_adjoint: bool,
    ) -> PyResult<BatchArrays<'py>> {
        let solver = &mut *lock_or_raise(&self.solver)?;
        let ((count, tables), Table(found)) = rows;
        let rows = to_rows(count, tables);
        let places = indices(places);
        let (tape, Ids(ids)) = (outputs.0.get().lock().clone(), outputs.1);
        run_batch(py, true, None, None, move |plan| {
            let outputs = solver.outputs(tape, &ids)?;
            let request =
                model::BatchDerivative { given: &given.0, places: &places, outputs: &outputs, is_adjoint };
            solver.differentiate_batch(&rows, &found, request, plan)
        })
    }

    #[staticmethod]
    fn caveats() -> Vec<&'static str> {
        [""].into_iter().chain(Caveat::ALL.map(Caveat::text)).collect()
    }

    /// The JVP: the change of the outputs and then of all multipliers. With `is_adjoint`, the VJP: the gradient of their
    /// weighted sum in the parameters. The text, if any, is a caveat.
    fn sensitivity<'py>(
        &self,
        py: Python<'py>,
        given: Vector,
        outputs: (Bound<PyTape>, Ids),
        is_adjoint: bool,
    ) -> PyResult<(Array<'py>, Option<&'static str>)> {
        let solver = &mut *lock_or_raise(&self.solver)?;
        let (tape, Ids(ids)) = (outputs.0.get().lock().clone(), outputs.1);
        let found = watched(py, should_release_gil(solver.solver()), |watch| {
            let outputs = solver.outputs(tape, &ids)?;
            match is_adjoint {
                true => solver.adjoint(&given.0, &outputs, &|_| true, watch),
                false => solver.derivative(&given.0, &outputs, watch),
            }
        })?;
        Ok((array(py, &found.values), found.caveat.map(Caveat::text)))
    }

    fn regrets(&self, py: Python) -> PyResult<Vec<f64>> {
        let solver = &mut *lock_or_raise(&self.solver)?;
        watched(py, true, move |watch| solver.regrets(watch))
    }
}
