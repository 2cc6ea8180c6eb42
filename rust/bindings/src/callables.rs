//! Users' functions as the core's closures.
//!
//! Rust holds weak references, and the Python objects that describe the problem hold the strong ones.
//! So the garbage collector sees every cycle.

use std::sync::Arc;

use equipoise_expression::Function;
use equipoise_solver::bifunction::{PairFn, SubproblemFn};
use equipoise_solver::function::{MatrixFn, ScalarFn, VectorFn};
use equipoise_solver::term::ProxFn;
use equipoise_solver::{Callback, Matrix, Result};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyTuple, PyWeakrefReference};

use crate::arrays::{AnyMatrix, Vector, array};
use crate::calls::{call_through_exit, deferring, external};

/// A function from `equipoise._functions`, whose `__name__` is that of the user's argument.
/// It returns `None` where the user's function is undefined.
pub struct UserFunction(Py<PyWeakrefReference>);

impl<'py> FromPyObject<'_, 'py> for UserFunction {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(Self(PyWeakrefReference::new(&object)?.unbind()))
    }
}

/// Runs `work` with the GIL held, and wraps its exception as an error of the core.
pub fn attached<T>(work: impl FnOnce(Python) -> PyResult<T>) -> Result<T> {
    Python::attach(work).map_err(external)
}

impl UserFunction {
    fn target<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.0
            .bind(py)
            .upgrade()
            .ok_or_else(|| PyRuntimeError::new_err("a function of the problem no longer exists"))
    }

    pub fn call<'py>(
        &self,
        py: Python<'py>,
        arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        call_through_exit(&self.target(py)?, &arguments.into_pyobject_or_pyerr(py)?)
    }

    fn fill<'py>(
        &self,
        py: Python<'py>,
        arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
        out: &mut [f64],
    ) -> PyResult<()> {
        let Some(Vector(values)) = self.call(py, arguments)?.extract()? else {
            out.fill(f64::NAN);
            return Ok(());
        };
        if values.len() != out.len() {
            let name = self.target(py)?.getattr("__name__")?;
            let n = out.len();
            return Err(PyValueError::new_err(format!(
                "{name} must return {n} numbers, not {}",
                values.len()
            )));
        }
        out.copy_from_slice(&values);
        Ok(())
    }

    fn number<'py>(
        &self,
        py: Python<'py>,
        arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>>,
    ) -> PyResult<f64> {
        Ok(self.call(py, arguments)?.extract::<Option<f64>>()?.unwrap_or(f64::NAN))
    }

    pub fn scalar(self) -> ScalarFn {
        Arc::new(move |x| attached(|py| self.number(py, (array(py, x),))))
    }

    pub fn vector(self) -> VectorFn {
        Arc::new(move |x, out| attached(|py| self.fill(py, (array(py, x),), out)))
    }

    pub fn matrix(self) -> MatrixFn {
        Arc::new(move |x| {
            attached(|py| {
                Ok(self
                    .call(py, (array(py, x),))?
                    .extract::<Option<AnyMatrix>>()?
                    .map_or_else(|| Matrix::scalar(x.len(), f64::NAN), |matrix| matrix.0))
            })
        })
    }

    pub fn pair_scalar(self) -> PairFn {
        Arc::new(move |x, y, out| {
            attached(|py| self.number(py, (array(py, x), array(py, y)))).map(|value| out.fill(value))
        })
    }

    pub fn pair_vector(self) -> PairFn {
        Arc::new(move |x, y, out| attached(|py| self.fill(py, (array(py, x), array(py, y)), out)))
    }

    pub fn prox(self) -> ProxFn {
        Arc::new(move |x, rho, out| attached(|py| self.fill(py, (array(py, x), rho), out)))
    }

    pub fn subproblem(self) -> SubproblemFn {
        Arc::new(move |a, c, rho, out| attached(|py| self.fill(py, (array(py, a), array(py, c), rho), out)))
    }

    pub fn sequence(self) -> Arc<dyn Fn(usize) -> Result<f64> + Send + Sync> {
        Arc::new(move |k| attached(|py| self.number(py, (k,))))
    }

    pub fn callback(self) -> Callback {
        Arc::new(move |seen| {
            attached(|py| {
                let shown = (seen.error, seen.seconds, seen.stage);
                self.call(py, (seen.iteration, array(py, seen.x), seen.residual, shown))?.is_truthy()
            })
        })
    }
}

/// The function takes the orders and the flat arguments, and returns the values and their errors.
impl Function for UserFunction {
    fn evaluate(&self, orders: &[usize], arguments: &[f64], values: &mut [f64], errors: &mut [f64]) {
        deferring(|py| {
            let found: [Vector; 2] = self.call(py, (orders.to_vec(), array(py, arguments)))?.extract()?;
            for (out, Vector(given)) in [values, errors].into_iter().zip(found) {
                out.iter_mut().zip(given).for_each(|(out, number)| *out = number);
            }
            Ok(())
        });
    }

    fn is_native(&self) -> bool {
        false
    }
}
