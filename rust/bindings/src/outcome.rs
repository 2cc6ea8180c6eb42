//! The outcome of a solve. Its arrays are made when they are asked for.

use pyo3::prelude::*;

use crate::arrays::{Array, array};

#[pyclass(frozen, module = "equipoise._core")]
pub struct Outcome(pub equipoise_core::Outcome, pub Option<ModelValues>);

/// A model's multipliers, and the parameters that it was solved for.
type ModelValues = (Vec<f64>, std::sync::Arc<Vec<f64>>);

#[pymethods]
impl Outcome {
    #[getter]
    fn x<'py>(&self, py: Python<'py>) -> Array<'py> {
        array(py, &self.0.x)
    }

    #[getter]
    fn model_values<'py>(&self, py: Python<'py>) -> Option<(Array<'py>, Array<'py>)> {
        self.1.as_ref().map(|(prices, parameters)| (array(py, prices), array(py, parameters)))
    }

    /// The position in `equipoise.Status`.
    #[getter]
    fn code(&self) -> u8 {
        self.0.status as u8
    }

    #[getter]
    fn message(&self) -> &str {
        &self.0.message
    }

    #[getter]
    fn residual(&self) -> f64 {
        self.0.residual
    }

    #[getter]
    fn iterations(&self) -> usize {
        self.0.iterations
    }

    #[getter]
    fn evaluations(&self) -> usize {
        self.0.evaluations
    }

    #[getter]
    fn solve_time(&self) -> f64 {
        self.0.solve_time
    }

    /// ineq, eq, lower and upper.
    #[getter]
    fn multipliers<'py>(&self, py: Python<'py>) -> Option<[Array<'py>; 4]> {
        self.0
            .multipliers
            .as_ref()
            .map(|m| [m.ineq(), m.eq(), &m.lower(), &m.upper()].map(|values| array(py, values)))
    }

    /// x, y, rho, residual, z, g, sigma and gamma, each flat.
    #[getter]
    fn history<'py>(&self, py: Python<'py>) -> Option<[Array<'py>; 8]> {
        let h = self.0.history.as_ref()?;
        Some(
            [&h.x, &h.y, &h.rho, &h.residual, &h.z, &h.g, &h.sigma, &h.gamma].map(|values| array(py, values)),
        )
    }

    #[getter]
    fn ray<'py>(&self, py: Python<'py>) -> Option<Array<'py>> {
        self.0.ray.as_ref().map(|ray| array(py, ray))
    }
}
