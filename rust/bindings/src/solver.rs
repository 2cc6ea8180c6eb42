//! The solver of a problem that is given as a bifunction and a set, and the helpers that the model's solver shares.

use std::sync::{Mutex, MutexGuard, TryLockError};

use equipoise_solver::{Batch, BatchData, BatchPlan, Caveat, Change, Method, solve_all};
use numpy::PyArray1;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Array, Table, Vector, array, slice, with_entries};
use crate::bifunctions::PyBifunction;
use crate::callables::attached;
use crate::calls::{call_through_exit, guarded, watched};
use crate::outcome::{AllSolutions, PyOutcome, all_solutions};
use crate::sets::PyRegion;

/// Up to this many variables and rows, a solve takes less time than reacquiring the GIL can.
const TINY: usize = 40;
/// The same for a problem that needs the GIL for each evaluation.
const TINY_WITH_CALLABLES: usize = 500;

pub type BatchArrays<'py> = (Array<'py>, Bound<'py, PyArray1<u8>>, Array<'py>, Bound<'py, PyArray1<i64>>);

#[pyclass(frozen, name = "Solver", module = "equipoise._core")]
pub struct PySolver(Mutex<equipoise_solver::Solver>);

/// Never waits for the lock: a callback that uses its own solver would deadlock.
#[inline]
pub fn lock_or_raise<T>(solver: &Mutex<T>) -> PyResult<MutexGuard<'_, T>> {
    match solver.try_lock() {
        Ok(solver) => Ok(solver),
        Err(TryLockError::Poisoned(poisoned)) => Ok(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => Err(PyRuntimeError::new_err(
            "this Solver is already in use, by another thread or by the solve that called this function; \
             give each its own Solver",
        )),
    }
}

pub fn should_release_gil(solver: &equipoise_solver::Solver) -> bool {
    let size = solver.region().dim + solver.region().row_count();
    if solver.has_callables() {
        size > TINY_WITH_CALLABLES
    } else {
        size > TINY || solver.options().method != Method::Auto
    }
}

/// The rows of numbers, flat, and each row's status code, residual and iteration count.
pub fn run_batch<'py>(
    py: Python<'py>,
    release: bool,
    threads: Option<usize>,
    progress: Option<Py<PyAny>>,
    work: impl FnOnce(BatchPlan) -> equipoise_solver::Result<Batch> + Send,
) -> PyResult<BatchArrays<'py>> {
    let report = |done: usize| {
        let Some(progress) = &progress else { return Ok(()) };
        attached(|py| call_through_exit(progress.bind(py), &(done,).into_pyobject(py)?).map(drop))
    };
    let batch = watched(py, release, |watch| work(BatchPlan { threads, watch, progress: &report }))?;
    Ok((
        PyArray1::from_vec(py, batch.x),
        PyArray1::from_iter(py, batch.rows.iter().map(|&(status, ..)| status as u8)),
        PyArray1::from_iter(py, batch.rows.iter().map(|&(_, residual, _)| residual)),
        PyArray1::from_iter(py, batch.rows.iter().map(|&(.., iterations)| iterations as i64)),
    ))
}

fn batch_data(tables: [Option<Table>; 5]) -> BatchData {
    let [q, b, b_eq, lower, upper] = tables.map(|table| table.map(|table| table.0));
    BatchData { q, b, b_eq, lower, upper }
}

#[pymethods]
impl PySolver {
    #[new]
    fn new(f: &PyBifunction, region: &PyRegion, options: &Bound<PyDict>) -> PyResult<Self> {
        let options = crate::options::parse(options)?;
        guarded(|| equipoise_solver::Solver::new(f.0.clone(), region.0.clone(), options))
            .map(|solver| Self(solver.into()))
    }

    #[pyo3(signature = (start, limits=None))]
    fn solve(
        &self,
        py: Python,
        start: Option<Vector>,
        limits: Option<&Bound<PyDict>>,
    ) -> PyResult<PyOutcome> {
        crate::options::with_limits(&mut *lock_or_raise(&self.0)?, limits, |solver| {
            watched(py, should_release_gil(solver), |watch| solver.solve(slice(&start), watch))
                .map(PyOutcome::from)
        })
    }

    fn solve_all(&self, py: Python, start: Option<Vector>, limit: usize) -> PyResult<AllSolutions> {
        let solver = &mut *lock_or_raise(&self.0)?;
        watched(py, !solver.has_callables(), |watch| solve_all(solver, slice(&start), limit, watch))
            .map(all_solutions)
    }

    /// Updates straight from plain arrays. False if one of them needs converting first.
    fn update_plain(&self, q: &Bound<PyAny>, b: &Bound<PyAny>, b_eq: &Bound<PyAny>) -> PyResult<bool> {
        let plain = |value: &Bound<PyAny>| match value.cast_exact::<PyArray1<f64>>() {
            Ok(array) => with_entries(array, <[f64]>::to_vec).map(Some),
            Err(_) => value.is_none().then_some(None),
        };
        let (Some(q), Some(b), Some(b_eq)) = (plain(q), plain(b), plain(b_eq)) else { return Ok(false) };
        let change = Change { q: q.as_deref(), b: b.as_deref(), b_eq: b_eq.as_deref(), ..Change::default() };
        let mut solver = lock_or_raise(&self.0)?;
        guarded(|| solver.update(None, change)).map(|()| true)
    }

    /// `data` is q, b, b_eq, lower and upper.
    fn update(&self, f: Option<&PyBifunction>, data: [Option<Vector>; 5]) -> PyResult<()> {
        let mut solver = lock_or_raise(&self.0)?;
        let [q, b, b_eq, lower, upper] = data.each_ref().map(slice);
        guarded(|| solver.update(f.map(|f| f.0.clone()), Change { q, b, b_eq, lower, upper }))
    }

    /// The present q, b, b_eq, lower and upper, the next start, and whether that start solves them.
    fn state<'py>(&self, py: Python<'py>) -> PyResult<([Array<'py>; 5], Option<Array<'py>>, bool)> {
        let solver = lock_or_raise(&self.0)?;
        let region = solver.region();
        let (start, is_solved) = solver.start();
        let lower = &region.lower[..region.dim];
        let upper = &region.upper[..region.dim];
        let data = [&solver.bifunction().q[..], &region.ineq.rhs, &region.eq.rhs, lower, upper];
        Ok((data.map(|values| array(py, values)), start.map(|start| array(py, start)), is_solved))
    }

    fn set_start(&self, start: Vector, is_solved: bool) -> PyResult<()> {
        let mut solver = lock_or_raise(&self.0)?;
        guarded(|| solver.set_start(&start.0, is_solved))
    }

    fn check_batch(&self, data: [Option<Table>; 5]) -> PyResult<usize> {
        let solver = lock_or_raise(&self.0)?;
        guarded(|| solver.check_batch(&batch_data(data)))
    }

    /// `rows` is the data and the starts. It returns x, flat, and each row's status code, residual and iteration count.
    fn solve_batch<'py>(
        &self,
        py: Python<'py>,
        rows: ([Option<Table>; 5], Option<Table>),
        threads: Option<usize>,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<BatchArrays<'py>> {
        let solver = &mut *lock_or_raise(&self.0)?;
        let (tables, starts) = rows;
        let data = batch_data(tables);
        let starts = starts.map(|starts| starts.0);
        let release = should_release_gil(solver) || !solver.bifunction().has_callables();
        run_batch(py, release, threads, progress, move |plan| {
            solver.solve_batch(&data, starts.as_ref(), plan)
        })
    }

    /// `data` is the change of q, b and b_eq. The text, if any, is a caveat.
    fn derivative<'py>(
        &self,
        py: Python<'py>,
        data: [Option<Vector>; 3],
    ) -> PyResult<(Array<'py>, Option<&'static str>)> {
        let solver = &mut *lock_or_raise(&self.0)?;
        let [q, b, b_eq] = data.each_ref().map(slice);
        let found = watched(py, should_release_gil(solver), |watch| {
            solver.derivative(Change { q, b, b_eq, ..Change::default() }, watch)
        })?;
        Ok((array(py, &found.values), found.caveat.map(Caveat::text)))
    }

    /// The gradients for q, b and b_eq. The text, if any, is a caveat.
    fn adjoint<'py>(
        &self,
        py: Python<'py>,
        weights: Vector,
    ) -> PyResult<([Array<'py>; 3], Option<&'static str>)> {
        let solver = &mut *lock_or_raise(&self.0)?;
        let found = watched(py, should_release_gil(solver), |watch| solver.adjoint(&weights.0, watch))?;
        let (q, rows) = found.values.split_at(solver.region().dim);
        let (b, b_eq) = rows.split_at(solver.region().ineq.rhs.len());
        Ok(([q, b, b_eq].map(|values| array(py, values)), found.caveat.map(Caveat::text)))
    }
}
