//! The outcome of a solve. Its arrays are made when they are asked for.

use std::sync::Arc;

use equipoise_model::{ModelOutcome, Price};
use equipoise_solver::{Solutions, Status};
use pyo3::prelude::*;

use crate::arrays::{Array, array};
use crate::options::METHODS;

#[pyclass(frozen, module = "equipoise._core")]
pub struct Outcome(equipoise_solver::Outcome, Option<ModelValues>);

/// A model's multipliers, the parameters that it was solved for, and the multipliers' places.
type ModelValues = (Vec<f64>, Arc<Vec<f64>>, Arc<[Price]>);

/// For each constraint, what messages call it: "A", "A_eq", "F" or "leader", with an index.
pub fn constraint_places(prices: &[Price]) -> Vec<(&'static str, usize)> {
    let place = |price: &Price| match *price {
        Price::Inequality(row) => ("A", row),
        Price::Equation(row) => ("A_eq", row),
        Price::Unknown(unknown) => ("F", unknown),
        Price::Leader(number) => ("leader", number),
    };
    prices.iter().map(place).collect()
}

impl From<equipoise_solver::Outcome> for Outcome {
    fn from(outcome: equipoise_solver::Outcome) -> Self {
        Self(outcome, None)
    }
}

impl From<ModelOutcome> for Outcome {
    fn from(found: ModelOutcome) -> Self {
        Self(found.outcome, Some((found.prices, found.parameters, found.places)))
    }
}

/// The solutions, the failure from the given start, and whether time ran out.
pub type Several = (Vec<Outcome>, Option<Outcome>, bool);

pub fn several<T: Into<Outcome>>(Solutions { found, failure, is_out_of_time }: Solutions<T>) -> Several {
    (found.into_iter().map(T::into).collect(), failure.map(T::into), is_out_of_time)
}

#[pymethods]
impl Outcome {
    #[getter]
    fn x<'py>(&self, py: Python<'py>) -> Array<'py> {
        array(py, &self.0.x)
    }

    #[getter]
    fn model_values<'py>(&self, py: Python<'py>) -> Option<(Array<'py>, Array<'py>)> {
        self.1.as_ref().map(|(prices, parameters, _)| (array(py, prices), array(py, parameters)))
    }

    #[getter]
    fn constraint_places(&self) -> Vec<(&'static str, usize)> {
        self.1.as_ref().map_or(Vec::new(), |(.., places)| constraint_places(places))
    }

    /// The position in `equipoise.Status`.
    #[getter]
    fn code(&self) -> u8 {
        self.0.status as u8
    }

    /// Whether there is nothing to warn of.
    #[getter]
    fn is_quiet(&self) -> bool {
        matches!(self.0.status, Status::Solved | Status::Stopped) && self.0.caveat.is_none()
    }

    /// The method's name and the tolerance.
    #[getter]
    fn settings(&self) -> Option<(&str, f64)> {
        let (method, tol) = self.0.settings;
        METHODS.iter().find(|named| named.1 == method).map(|named| (named.0, tol))
    }

    #[getter]
    fn caveat(&self) -> Option<&str> {
        self.0.caveat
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

    /// x, y, rho, residual, z, g, sigma, gamma, time and evaluations, each flat.
    #[getter]
    fn history<'py>(&self, py: Python<'py>) -> Option<[Array<'py>; 10]> {
        let h = self.0.history.as_ref()?;
        Some(
            [&h.x, &h.y, &h.rho, &h.residual, &h.z, &h.g, &h.sigma, &h.gamma, &h.time, &h.evaluations]
                .map(|values| array(py, values)),
        )
    }

    #[getter]
    fn ray<'py>(&self, py: Python<'py>) -> Option<Array<'py>> {
        self.0.ray.as_ref().map(|ray| array(py, ray))
    }
}
