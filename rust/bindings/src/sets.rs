//! The feasible set K: its constructors, and the projection onto it.

use std::sync::Arc;

use equipoise_solver::set::{self, Cone};
use equipoise_solver::{Error, Projector, Result, Status};
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyInt};

use crate::arrays::{AnyMatrix, Array, Vector, array, matrix_object};
use crate::callables::UserFunction;
use crate::calls::{guarded, watched};
use crate::kept::Kept;

/// Up to this many variables and rows, a projection is too short to be worth releasing the GIL.
const SMALL_PROJECTION: usize = 100;

#[pyclass(frozen, name = "Region", module = "equipoise._core")]
pub struct PyRegion(pub Arc<set::Region>, pub Kept<Projector>);

impl PyRegion {
    pub fn new(region: Arc<set::Region>) -> Self {
        Self(region, Kept::default())
    }

    pub fn is_small(&self) -> bool {
        self.0.dim + self.0.row_count() <= SMALL_PROJECTION
    }
}

/// A lower or upper bound: an array, or one number for all variables.
struct BoundArgument(set::Limit);

impl<'py> FromPyObject<'_, 'py> for BoundArgument {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let is_number = object.is_instance_of::<PyFloat>() || object.is_instance_of::<PyInt>();
        Ok(Self(if is_number {
            set::Limit::All(object.extract()?)
        } else {
            set::Limit::Each(object.extract::<Vector>()?.0)
        }))
    }
}

fn region(build: impl FnOnce() -> Result<set::Region>) -> PyResult<PyRegion> {
    guarded(build).map(|built| PyRegion::new(Arc::new(built)))
}

#[pymethods]
impl PyRegion {
    #[staticmethod]
    fn uniform(n: usize, lower: f64, upper: f64) -> PyResult<Self> {
        region(|| set::uniform_bounds(n, lower, upper))
    }

    #[staticmethod]
    fn polyhedron(
        a: Option<AnyMatrix>,
        b: Option<Vector>,
        a_eq: Option<AnyMatrix>,
        b_eq: Option<Vector>,
        lower: Option<BoundArgument>,
        upper: Option<BoundArgument>,
    ) -> PyResult<Self> {
        let [ineq, eq] =
            [(a, b), (a_eq, b_eq)].map(|(matrix, rhs)| (matrix.map(|m| m.0), rhs.map(|rhs| rhs.0)));
        region(|| set::polyhedron(ineq, eq, [lower, upper].map(|limit| limit.map(|limit| limit.0))))
    }

    #[staticmethod]
    fn simplex(n: usize, total: f64) -> PyResult<Self> {
        region(|| set::simplex(n, total))
    }

    #[staticmethod]
    fn ball(center: Vector, radius: f64) -> PyResult<Self> {
        region(|| set::ball(center.0, radius))
    }

    #[staticmethod]
    fn ellipsoid(shape: AnyMatrix, center: Vector) -> PyResult<Self> {
        region(|| set::ellipsoid(&shape.0, center.0))
    }

    #[staticmethod]
    fn second_order(n: usize, slope: f64) -> PyResult<Self> {
        region(|| set::second_order(n, slope))
    }

    #[staticmethod]
    fn opaque(n: usize, project: UserFunction) -> PyResult<Self> {
        region(|| set::opaque(n, project.vector()))
    }

    /// `cones` gives the second-order cones' lengths, the number of exponential cones and the power cones' exponents.
    #[staticmethod]
    fn conic(
        n: usize,
        a: AnyMatrix,
        b: Vector,
        linear: [usize; 2],
        cones: (Vec<usize>, usize, Vec<f64>),
    ) -> PyResult<Self> {
        let (second_order_lengths, exponential_count, power_exponents) = cones;
        let mut all: Vec<Cone> = second_order_lengths.into_iter().map(Cone::SecondOrder).collect();
        all.extend(std::iter::repeat_n(Cone::Exponential, exponential_count.min(b.0.len())));
        all.extend(power_exponents.into_iter().map(Cone::Power));
        let [zeros, nonnegatives] = linear;
        region(|| set::conic(n, &a.0, &b.0, zeros, nonnegatives, &all))
    }

    #[staticmethod]
    fn product(sets: Vec<Bound<Self>>) -> PyResult<Self> {
        region(|| set::product(&sets.iter().map(|set| &*set.get().0).collect::<Vec<_>>()))
    }

    #[staticmethod]
    fn intersection(sets: Vec<Bound<Self>>) -> PyResult<Self> {
        region(|| set::intersection(&sets.iter().map(|set| &*set.get().0).collect::<Vec<_>>()))
    }

    #[getter]
    fn dim(&self) -> usize {
        self.0.dim
    }

    /// Rows E with E (x − y) = 0 for all x and y in the set.
    fn stated_equations<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        matrix_object(py, &self.0.stated_equations())
    }

    /// The nearest point and an estimate of its error. `None` if the set is empty.
    fn project<'py>(&self, py: Python<'py>, x: Vector) -> PyResult<Option<(Array<'py>, f64)>> {
        let Vector(mut x) = x;
        let release = !(self.0.has_callables() || self.is_small());
        let error = watched(py, release, |watch| {
            let mut projector = self.1.take().unwrap_or_else(|| Box::new(Projector::new(self.0.clone())));
            match projector.project(&mut x, watch) {
                Err(Error::Halt(Status::Infeasible, _)) => return Ok(None),
                done => done?,
            }
            let error = projector.error();
            self.1.put_back(projector);
            Ok(Some(error))
        })?;
        Ok(error.map(|error| (array(py, &x), error)))
    }
}
