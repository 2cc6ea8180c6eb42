//! Copies between NumPy arrays and the core's vectors and matrices.

use equipoise_solver::{Dense, Matrix, Sparse, memory};
use numpy::prelude::*;
use numpy::{Element, PyArray, PyArray1, PyArray2};
use pyo3::exceptions::{PyMemoryError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// The entries of a C-contiguous array, lent to `read`, which must not run Python code.
#[inline]
pub fn with_entries<T: Element, D: numpy::ndarray::Dimension, R>(
    array: &Bound<PyArray<T, D>>,
    read: impl FnOnce(&[T]) -> R,
) -> Option<R> {
    // SAFETY: the GIL is held throughout, so nothing can free or resize the array meanwhile.
    array.is_c_contiguous().then(|| unsafe { array.as_slice() }.ok().map(read)).flatten()
}

pub fn copied<T: Element + Copy, D: numpy::ndarray::Dimension>(
    array: &Bound<PyArray<T, D>>,
) -> PyResult<Vec<T>> {
    let mut values = Vec::new();
    values
        .try_reserve_exact(array.len())
        .map_err(|_| PyMemoryError::new_err("no memory for a copy of an array"))?;
    with_entries(array, |entries| values.extend_from_slice(entries))
        .ok_or_else(|| PyValueError::new_err("an array is not contiguous"))?;
    Ok(values)
}

pub struct Vector(pub Vec<f64>);

impl<'py> FromPyObject<'_, 'py> for Vector {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(Self(copied(&*object.cast::<PyArray1<f64>>()?)?))
    }
}

pub fn slice(vector: &Option<Vector>) -> Option<&[f64]> {
    vector.as_ref().map(|vector| &vector.0[..])
}

pub struct Table(pub Dense);

impl<'py> FromPyObject<'_, 'py> for Table {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let array = object.cast::<PyArray2<f64>>()?;
        Ok(Self(Dense { rows: array.shape()[0], cols: array.shape()[1], values: copied(&array)? }))
    }
}

/// A two-dimensional array, or a dictionary with the `shape`, `indptr`, `indices` and `data` of compressed rows.
pub struct AnyMatrix(pub Matrix);

impl<'py> FromPyObject<'_, 'py> for AnyMatrix {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        if !object.is_instance_of::<PyDict>() {
            return Ok(Self(Matrix::Dense(object.extract::<Table>()?.0)));
        }
        let (rows, cols): (usize, usize) = object.get_item("shape")?.extract()?;
        let integers = |key: &str| copied(object.get_item(key)?.cast::<PyArray1<usize>>()?);
        let starts = integers("indptr")?;
        let indices = integers("indices")?;
        let Vector(values) = object.get_item("data")?.extract()?;
        let sparse = Sparse::from_unsorted(Sparse { rows, cols, starts, indices, values });
        Ok(Self(Matrix::Sparse(
            sparse.ok_or_else(|| PyValueError::new_err("a sparse matrix has invalid indices"))?,
        )))
    }
}

pub type Array<'py> = Bound<'py, PyArray1<f64>>;

#[inline]
pub fn array<'py>(py: Python<'py>, values: &[f64]) -> Array<'py> {
    PyArray1::from_slice(py, values)
}

/// In the forms that [`AnyMatrix`] reads.
pub fn matrix_object<'py>(py: Python<'py>, matrix: &Matrix) -> PyResult<Bound<'py, PyAny>> {
    match matrix {
        Matrix::Dense(dense) => Ok(array(py, &dense.values).reshape([dense.rows, dense.cols])?.into_any()),
        Matrix::Sparse(sparse) => {
            let parts = PyDict::new(py);
            parts.set_item("shape", (sparse.rows, sparse.cols))?;
            parts.set_item("indptr", PyArray1::from_slice(py, &sparse.starts))?;
            parts.set_item("indices", PyArray1::from_slice(py, &sparse.indices))?;
            parts.set_item("data", array(py, &sparse.values))?;
            Ok(parts.into_any())
        }
    }
}

/// A tidy copy in compressed rows, of a matrix that may be given by columns. `None` if its indices are invalid.
#[pyfunction]
pub fn compressed_rows<'py>(
    shape: (usize, usize),
    places: [Bound<'py, PyArray1<usize>>; 2],
    values: Vector,
    by_columns: bool,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    let [starts, indices] = places;
    let (rows, cols) = if by_columns { (shape.1, shape.0) } else { shape };
    let py = starts.py();
    memory::require::<f64>(if by_columns { cols.saturating_mul(3) } else { 0 })
        .map_err(|refusal| crate::calls::raise(refusal.into()))?;
    let given = Sparse { rows, cols, starts: copied(&starts)?, indices: copied(&indices)?, values: values.0 };
    let tidy = Sparse::from_unsorted(given).map(|tidy| if by_columns { tidy.transposed() } else { tidy });
    tidy.map(|tidy| matrix_object(py, &Matrix::Sparse(tidy))).transpose()
}
