//! Sets.

use std::sync::Arc;

use equipoise_core::set::{self, Cone};
use equipoise_core::{Error, Projector, Result, Status};
use pyo3::prelude::*;

use crate::arrays::{AnyMatrix, Array, Vector, array};
use crate::callables::Function;
use crate::calls::{guarded, watched};

#[pyclass(frozen, module = "equipoise._core")]
pub struct Region(pub Arc<set::Region>);

fn region(build: impl FnOnce() -> Result<set::Region>) -> PyResult<Region> {
    guarded(build).map(|built| Region(Arc::new(built)))
}

#[pymethods]
impl Region {
    #[staticmethod]
    fn uniform(n: usize, lower: f64, upper: f64) -> PyResult<Self> {
        region(|| set::uniform_bounds(n, lower, upper))
    }

    /// A bound of length one serves all `n` variables.
    #[staticmethod]
    fn polyhedron(
        n: usize,
        ineq: Option<(AnyMatrix, Vector)>,
        eq: Option<(AnyMatrix, Vector)>,
        lower: Vector,
        upper: Vector,
    ) -> PyResult<Self> {
        let [ineq, eq] = [ineq, eq].map(|rows| rows.map(|(matrix, rhs)| (matrix.0, rhs.0)));
        region(|| set::polyhedron(n, ineq, eq, lower.0, upper.0))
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
    fn opaque(n: usize, project: Function) -> PyResult<Self> {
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
        let exponential = std::iter::repeat_n(Cone::Exponential, cones.1.min(b.0.len()));
        let all = cones
            .0
            .into_iter()
            .map(Cone::SecondOrder)
            .chain(exponential)
            .chain(cones.2.into_iter().map(Cone::Power));
        region(|| set::conic(n, &a.0, &b.0, linear, &all.collect::<Vec<_>>()))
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

    /// `None` if the set is empty.
    fn project<'py>(&self, py: Python<'py>, x: Vector) -> PyResult<Option<Array<'py>>> {
        let (Vector(mut x), set) = (x, &self.0);
        let release = !set.has_callables() && set.dim + set.row_count() > 100;
        let is_found =
            watched(py, release, |watch| match Projector::new(set.clone()).project(&mut x, watch) {
                Err(Error::Halt(Status::Infeasible, _)) => Ok(false),
                other => other.map(|()| true),
            })?;
        Ok(is_found.then(|| array(py, &x)))
    }
}
