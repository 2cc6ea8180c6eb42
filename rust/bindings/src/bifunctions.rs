//! Bifunctions: their constructors, and the evaluations that Python needs to check assumptions and certify a point.

use equipoise_solver::{Context, Error, Prox, Result, bifunction, certify, is_semidefinite};
use pyo3::prelude::*;

use crate::arrays::{AnyMatrix, Array, Table, Vector, array, matrix_object};
use crate::callables::UserFunction;
use crate::calls::{guarded, watched};
use crate::images::image;
use crate::kept::Kept;
use crate::sets::PyRegion;
use crate::terms::PyTerm;

/// A negative eigenvalue of this relative size is put down to rounding.
const SEMIDEFINITE_TOLERANCE: f64 = 1e-13;

#[pyclass(frozen, name = "Bifunction", module = "equipoise._core")]
pub struct PyBifunction(pub bifunction::Bifunction, Kept<Prox>);

impl PyBifunction {
    pub fn new(f: bifunction::Bifunction) -> Self {
        Self(f, Kept::default())
    }
}

/// Runs `work` within the region's bounds, or without any if there is no region.
fn evaluate<T: Send>(
    py: Python,
    n: usize,
    within: Option<&PyRegion>,
    work: impl FnOnce(Context) -> Result<T> + Send,
) -> PyResult<T> {
    let (lower, upper) = match within.filter(|region| region.0.dim == n) {
        Some(PyRegion(region, _)) => (region.lower.clone(), region.upper.clone()),
        None => (vec![f64::NEG_INFINITY; n], vec![f64::INFINITY; n]),
    };
    watched(py, false, |watch| work(Context { watch, lower: &lower, upper: &upper, length: 1.0 }))
}

#[pymethods]
impl PyBifunction {
    #[staticmethod]
    fn affine(m: AnyMatrix, q: Vector) -> PyResult<Self> {
        guarded(|| bifunction::affine(m.0, q.0)).map(Self::new)
    }

    #[staticmethod]
    fn quadratic(p: AnyMatrix, curvature: AnyMatrix, q: Vector) -> PyResult<Self> {
        guarded(|| bifunction::quadratic(p.0, &curvature.0, q.0)).map(Self::new)
    }

    #[staticmethod]
    fn quadratic_operator(
        p: UserFunction,
        jacobian: Option<UserFunction>,
        curvature: AnyMatrix,
        q: Vector,
    ) -> PyResult<Self> {
        guarded(|| {
            bifunction::quadratic_operator(p.vector(), jacobian.map(UserFunction::matrix), &curvature.0, q.0)
        })
        .map(Self::new)
    }

    #[staticmethod]
    fn operator(
        function: UserFunction,
        jacobian: Option<UserFunction>,
        sparsity: Option<AnyMatrix>,
    ) -> PyResult<Self> {
        guarded(|| {
            bifunction::operator(
                function.vector(),
                jacobian.map(UserFunction::matrix),
                sparsity.as_ref().map(|pattern| &pattern.0),
            )
        })
        .map(Self::new)
    }

    #[staticmethod]
    fn set_valued(map: UserFunction) -> Self {
        Self::new(bifunction::set_valued(image(map)))
    }

    #[staticmethod]
    fn fixed_point(map: UserFunction) -> Self {
        Self::new(bifunction::fixed_point(image(map)))
    }

    #[staticmethod]
    fn minimization(fun: UserFunction, grad: Option<UserFunction>, hessian: Option<UserFunction>) -> Self {
        Self::new(bifunction::minimization(
            fun.scalar(),
            grad.map(UserFunction::vector),
            hessian.map(UserFunction::matrix),
        ))
    }

    #[staticmethod]
    fn nash_game(
        sizes: Vec<usize>,
        losses: Vec<UserFunction>,
        gradient: Option<UserFunction>,
        jacobian: Option<UserFunction>,
    ) -> PyResult<Self> {
        let losses = losses.into_iter().map(UserFunction::scalar).collect();
        guarded(|| {
            bifunction::nash_game(
                &sizes,
                losses,
                gradient.map(UserFunction::vector),
                jacobian.map(UserFunction::matrix),
            )
        })
        .map(Self::new)
    }

    #[staticmethod]
    fn quadratic_game(sizes: Vec<usize>, hessians: Vec<AnyMatrix>, linear: Table) -> PyResult<Self> {
        let hessians: Vec<_> = hessians.into_iter().map(|hessian| hessian.0).collect();
        guarded(|| bifunction::quadratic_game(&sizes, &hessians, &linear.0)).map(Self::new)
    }

    #[staticmethod]
    fn saddle_point(
        sizes: [usize; 2],
        value: UserFunction,
        gradient: Option<UserFunction>,
    ) -> PyResult<Self> {
        guarded(|| bifunction::saddle_point(sizes, value.scalar(), gradient.map(UserFunction::vector)))
            .map(Self::new)
    }

    #[staticmethod]
    fn matrix_game(payoff: AnyMatrix) -> PyResult<Self> {
        guarded(|| bifunction::matrix_game(&payoff.0)).map(Self::new)
    }

    #[staticmethod]
    fn bimatrix_game(first: AnyMatrix, second: AnyMatrix) -> PyResult<Self> {
        guarded(|| bifunction::bimatrix_game(&first.0, &second.0)).map(Self::new)
    }

    #[staticmethod]
    fn general(value: UserFunction, subgradient: Option<UserFunction>, prox: Option<UserFunction>) -> Self {
        Self::new(bifunction::general(
            value.pair_scalar(),
            subgradient.map(UserFunction::pair_vector),
            prox.map(UserFunction::subproblem),
        ))
    }

    fn plus(&self, terms: Vec<Bound<PyTerm>>) -> PyResult<Self> {
        guarded(|| terms.iter().try_fold(self.0.clone(), |sum, term| sum.plus(term.get().0.clone())))
            .map(Self::new)
    }

    #[getter]
    fn dim(&self) -> Option<usize> {
        self.0.dim()
    }

    #[getter]
    fn has_callables(&self) -> bool {
        self.0.has_callables()
    }

    #[getter]
    fn is_differenced(&self) -> bool {
        self.0.is_differenced()
    }

    /// +∞ or NaN where the user's function is.
    fn value(&self, py: Python, x: Vector, y: Vector, within: Option<&PyRegion>) -> PyResult<f64> {
        evaluate(py, x.0.len(), within, |cx| match self.0.evaluate(&x.0, &y.0, cx) {
            Err(Error::Undefined { is_infinite, .. }) => {
                Ok(if is_infinite { f64::INFINITY } else { f64::NAN })
            }
            other => other,
        })
    }

    /// NaN where it is undefined.
    fn subgradient<'py>(
        &self,
        py: Python<'py>,
        x: Vector,
        y: Vector,
        within: Option<&PyRegion>,
    ) -> PyResult<Array<'py>> {
        let found = evaluate(py, x.0.len(), within, |cx| match self.0.subgradient(&x.0, &y.0, cx) {
            Err(Error::Undefined { .. }) => Ok(vec![f64::NAN; x.0.len()]),
            other => other,
        })?;
        Ok(array(py, &found))
    }

    fn prox<'py>(
        &self,
        py: Python<'py>,
        a: Vector,
        c: Vector,
        rho: f64,
        region: &PyRegion,
    ) -> PyResult<Array<'py>> {
        let is_small_matrix = self.0.matrix().is_some() && region.is_small();
        let release = !(self.0.has_callables() || region.0.has_callables() || is_small_matrix);
        let found = watched(py, release, |watch| {
            let mut prox = match self.1.take().filter(|prox| prox.is_over(&region.0)) {
                Some(prox) => prox,
                None => Box::new(Prox::new(self.0.clone(), region.0.clone())?),
            };
            let found = prox.solve(&a.0, &c.0, rho, watch)?;
            self.1.put_back(prox);
            Ok(found)
        })?;
        Ok(array(py, &found))
    }

    /// The operator's Jacobian at x times `direction`, if the user gave one and it is defined there.
    fn jacobian_times<'py>(
        &self,
        py: Python<'py>,
        x: Vector,
        direction: Vector,
    ) -> PyResult<Option<Array<'py>>> {
        let found = evaluate(py, x.0.len(), None, |cx| match self.0.jacobian(&x.0, cx) {
            Err(Error::Undefined { .. }) => Ok(None),
            other => Ok(other?.map(|jacobian| {
                (0..x.0.len()).map(|i| jacobian.row_dot(i, &direction.0)).collect::<Vec<_>>()
            })),
        })?;
        Ok(found.map(|product| array(py, &product)))
    }

    /// P − Q, or with `of_operator` P + Q, if the operator is affine.
    fn matrix<'py>(&self, py: Python<'py>, of_operator: bool) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.chosen_matrix(of_operator).map(|matrix| matrix_object(py, matrix)).transpose()
    }

    /// Whether that matrix's symmetric part, less `shift` times the identity, is positive semidefinite.
    fn is_semidefinite(&self, py: Python, of_operator: bool, shift: f64) -> PyResult<bool> {
        watched(py, true, |_| {
            let Some(matrix) = self.chosen_matrix(of_operator) else { return Ok(false) };
            let identity = equipoise_solver::Matrix::scalar(matrix.rows(), 1.0);
            Ok(is_semidefinite(
                &matrix.plus(1.0, &matrix.transposed()?)?.plus(-2.0 * shift, &identity)?,
                SEMIDEFINITE_TOLERANCE,
                0.0,
            )?)
        })
    }

    /// The infeasibility, the residual, the gap and the error bound.
    fn certify(
        &self,
        py: Python,
        region: &PyRegion,
        x: Vector,
        modulus: Option<f64>,
    ) -> PyResult<(f64, f64, f64, f64, Option<f64>)> {
        let release = !self.0.has_callables() && !region.0.has_callables();
        let found =
            watched(py, release, |watch| certify(self.0.clone(), region.0.clone(), &x.0, modulus, watch))?;
        Ok((found.infeasibility, found.residual, found.error, found.gap, found.error_bound))
    }
}

impl PyBifunction {
    fn chosen_matrix(&self, of_operator: bool) -> Option<&equipoise_solver::Matrix> {
        if of_operator { self.0.matrix() } else { self.0.coupling() }
    }
}
