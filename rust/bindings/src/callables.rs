//! Users' functions as the core's closures.
//!
//! Rust holds weak references, and the Python objects that describe the problem hold the strong ones.
//! So the garbage collector sees every cycle.

use std::sync::Arc;

use equipoise_core::bifunction::{Image, ImageFn, MatrixFn, PairFn, ScalarFn, SubproblemFn, VectorFn};
use equipoise_core::term::ProxFn;
use equipoise_core::{Callback, Projector, Result};
use pyo3::call::PyCallArgs;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyTuple, PyWeakrefReference};

use crate::arrays::{AnyMatrix, Table, Vector, array};
use crate::calls::external;
use crate::sets::Region;

/// A function from `equipoise._functions`, whose `__name__` is that of the user's argument.
pub struct Function(Py<PyWeakrefReference>);

impl<'py> FromPyObject<'_, 'py> for Function {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(Self(PyWeakrefReference::new(&object)?.unbind()))
    }
}

fn attached<T>(work: impl FnOnce(Python) -> PyResult<T>) -> Result<T> {
    Python::attach(work).map_err(external)
}

impl Function {
    fn target<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.0
            .bind(py)
            .upgrade()
            .ok_or_else(|| PyRuntimeError::new_err("a function of the problem no longer exists"))
    }

    fn call<'py>(&self, py: Python<'py>, arguments: impl PyCallArgs<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.target(py)?.call1(arguments)
    }

    fn fill<'py>(&self, py: Python<'py>, arguments: impl PyCallArgs<'py>, out: &mut [f64]) -> PyResult<()> {
        let Vector(values) = self.call(py, arguments)?.extract()?;
        if values.len() != out.len() {
            let (name, n) = (self.target(py)?.getattr("__name__")?, out.len());
            return Err(PyValueError::new_err(format!(
                "{name} must return {n} numbers, not {}",
                values.len()
            )));
        }
        out.copy_from_slice(&values);
        Ok(())
    }

    pub fn scalar(self) -> ScalarFn {
        Arc::new(move |x| attached(|py| self.call(py, (array(py, x),))?.extract()))
    }

    pub fn vector(self) -> VectorFn {
        Arc::new(move |x, out| attached(|py| self.fill(py, (array(py, x),), out)))
    }

    pub fn matrix(self) -> MatrixFn {
        Arc::new(move |x| attached(|py| Ok(self.call(py, (array(py, x),))?.extract::<AnyMatrix>()?.0)))
    }

    pub fn pair_scalar(self) -> PairFn {
        Arc::new(move |x, y, out| {
            attached(|py| self.call(py, (array(py, x), array(py, y)))?.extract()).map(|value| out.fill(value))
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
        Arc::new(move |k| attached(|py| self.call(py, (k,))?.extract()))
    }

    pub fn callback(self) -> Callback {
        Arc::new(move |iteration, x, residual| {
            attached(|py| self.call(py, (iteration, array(py, x), residual))?.is_truthy())
        })
    }

    /// The function returns vertices, or a region together with the set that keeps its functions alive.
    pub fn image(self) -> ImageFn {
        Arc::new(move |x| {
            attached(|py| {
                let returned = self.call(py, (array(py, x),))?;
                if !returned.is_instance_of::<PyTuple>() {
                    return Ok(Image::Vertices(returned.extract::<Table>()?.0));
                }
                let (region, owner): (Bound<Region>, Py<PyAny>) = returned.extract()?;
                let (dim, mut projector) = (region.get().0.dim, Projector::new(region.get().0.clone()));
                let project = move |v: &mut [f64], watch: &_| {
                    let _keep_alive = &owner;
                    projector.project(v, watch)
                };
                Ok(Image::Set(dim, Box::new(project)))
            })
        })
    }
}
