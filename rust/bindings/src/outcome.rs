//! The outcome of a solve. Its arrays are made when they are asked for.

use std::sync::Arc;

use equipoise_model::{ModelOutcome, MultiplierPlace};
use equipoise_solver::{Solutions, Status};
use pyo3::prelude::*;

use crate::arrays::{Array, array};
use crate::options::METHODS;

#[pyclass(frozen, name = "Outcome", module = "equipoise._core")]
pub struct PyOutcome {
    outcome: equipoise_solver::Outcome,
    model: Option<ModelValues>,
}

/// What the outcome of a model has in addition.
struct ModelValues {
    multipliers: Vec<f64>,
    kink_weights: Vec<f64>,
    /// The parameters that it was solved for.
    parameters: Arc<Vec<f64>>,
    /// The constraint that each multiplier belongs to.
    places: Arc<[MultiplierPlace]>,
}

/// For each constraint, what messages call it: "A", "A_eq", "F" or "leader", with an index.
pub fn constraint_places(places: &[MultiplierPlace]) -> Vec<(&'static str, usize)> {
    let label = |place: &MultiplierPlace| match *place {
        MultiplierPlace::Inequality(row) => ("A", row),
        MultiplierPlace::Equation(row) => ("A_eq", row),
        MultiplierPlace::Unknown(unknown) => ("F", unknown),
        MultiplierPlace::Leader(number) => ("leader", number),
    };
    places.iter().map(label).collect()
}

impl From<equipoise_solver::Outcome> for PyOutcome {
    fn from(outcome: equipoise_solver::Outcome) -> Self {
        Self { outcome, model: None }
    }
}

impl From<ModelOutcome> for PyOutcome {
    fn from(found: ModelOutcome) -> Self {
        let model = ModelValues {
            multipliers: found.multipliers,
            kink_weights: found.kink_weights,
            parameters: found.parameters,
            places: found.multiplier_places,
        };
        Self { outcome: found.outcome, model: Some(model) }
    }
}

impl PyOutcome {
    pub fn point(&self) -> &[f64] {
        &self.outcome.x
    }

    /// The variables, the multipliers and the kinks' unknowns, if it is the solution of a model.
    pub fn solution(&self) -> Option<[&[f64]; 3]> {
        let model = self.model.as_ref().filter(|_| self.outcome.status == Status::Solved)?;
        Some([&self.outcome.x, &model.multipliers, &model.kink_weights])
    }
}

/// The solutions, the failure from the given start, and whether time ran out.
pub type AllSolutions = (Vec<PyOutcome>, Option<PyOutcome>, bool);

pub fn all_solutions<T: Into<PyOutcome>>(
    Solutions { found, failure, is_out_of_time }: Solutions<T>,
) -> AllSolutions {
    (found.into_iter().map(T::into).collect(), failure.map(T::into), is_out_of_time)
}

#[pymethods]
impl PyOutcome {
    #[getter]
    fn x<'py>(&self, py: Python<'py>) -> Array<'py> {
        array(py, &self.outcome.x)
    }

    #[getter]
    fn model_values<'py>(&self, py: Python<'py>) -> Option<(Array<'py>, Array<'py>)> {
        self.model.as_ref().map(|model| (array(py, &model.multipliers), array(py, &model.parameters)))
    }

    #[getter]
    fn kink_weights<'py>(&self, py: Python<'py>) -> Array<'py> {
        array(py, self.model.as_ref().map_or(&[], |model| &model.kink_weights))
    }

    #[getter]
    fn constraint_places(&self) -> Vec<(&'static str, usize)> {
        self.model.as_ref().map_or(Vec::new(), |model| constraint_places(&model.places))
    }

    /// The position in `equipoise.Status`.
    #[getter]
    fn code(&self) -> u8 {
        self.outcome.status as u8
    }

    /// Whether there is nothing to warn of.
    #[getter]
    fn is_quiet(&self) -> bool {
        matches!(self.outcome.status, Status::Solved | Status::Stopped) && self.outcome.caveat.is_none()
    }

    /// The method's name and the tolerance.
    #[getter]
    fn settings(&self) -> Option<(&str, f64)> {
        let (method, tol) = self.outcome.settings;
        METHODS.iter().find(|&&(_, listed)| listed == method).map(|&(name, _)| (name, tol))
    }

    #[getter]
    fn caveat(&self) -> Option<&str> {
        self.outcome.caveat
    }

    #[getter]
    fn message(&self) -> &str {
        &self.outcome.message
    }

    #[getter]
    fn residual(&self) -> f64 {
        self.outcome.residual
    }

    #[getter]
    fn error(&self) -> f64 {
        self.outcome.error
    }

    #[getter]
    fn iterations(&self) -> usize {
        self.outcome.iterations
    }

    #[getter]
    fn evaluations(&self) -> usize {
        self.outcome.evaluations
    }

    #[getter]
    fn solve_time(&self) -> f64 {
        self.outcome.solve_time
    }

    /// ineq, eq, lower and upper.
    #[getter]
    fn multipliers<'py>(&self, py: Python<'py>) -> Option<[Array<'py>; 4]> {
        self.outcome
            .multipliers
            .as_ref()
            .map(|m| [m.ineq(), m.eq(), &m.lower(), &m.upper()].map(|values| array(py, values)))
    }

    /// x, y, rho, residual, z, g, sigma, gamma, time, evaluations and error, each flat.
    #[getter]
    fn history<'py>(&self, py: Python<'py>) -> Option<[Array<'py>; 11]> {
        let h = self.outcome.history.as_ref()?;
        Some(
            [
                &h.x,
                &h.y,
                &h.rho,
                &h.residual,
                &h.z,
                &h.g,
                &h.sigma,
                &h.gamma,
                &h.time,
                &h.evaluations,
                &h.error,
            ]
            .map(|values| array(py, values)),
        )
    }

    #[getter]
    fn ray<'py>(&self, py: Python<'py>) -> Option<Array<'py>> {
        self.outcome.ray.as_ref().map(|ray| array(py, ray))
    }
}
