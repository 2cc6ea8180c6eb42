//! Convex terms.

use std::sync::Arc;

use equipoise_solver::term;
use pyo3::prelude::*;

use crate::arrays::{AnyMatrix, Table, Vector};
use crate::callables::UserFunction;
use crate::calls::guarded;

#[pyclass(frozen, name = "Term", module = "equipoise._core")]
pub struct PyTerm(pub Arc<dyn term::Term>);

#[pymethods]
impl PyTerm {
    #[staticmethod]
    fn l1_norm(weights: Vector) -> PyResult<Self> {
        guarded(|| term::l1_norm(weights.0)).map(Self)
    }

    #[staticmethod]
    fn l2_norm(weight: f64) -> PyResult<Self> {
        guarded(|| term::l2_norm(weight)).map(Self)
    }

    #[staticmethod]
    fn max_affine(a: AnyMatrix, b: Vector) -> PyResult<Self> {
        guarded(|| term::max_affine(a.0, b.0)).map(Self)
    }

    #[staticmethod]
    fn max_quadratic(c: Vec<AnyMatrix>, d: Table, e: Vector) -> PyResult<Self> {
        guarded(|| term::max_quadratic(&c.into_iter().map(|c| c.0).collect::<Vec<_>>(), d.0, e.0)).map(Self)
    }

    #[staticmethod]
    fn callable(value: UserFunction, subgradient: UserFunction, prox: Option<UserFunction>) -> Self {
        Self(term::callable(value.scalar(), subgradient.vector(), prox.map(UserFunction::prox)))
    }
}
