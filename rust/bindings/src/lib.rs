//! The extension module `equipoise._core`: conversion, the GIL, signals and errors, and no mathematics.
//!
//! It takes only the forms that `equipoise._arrays` produces, and checks them again. A class `X` in Python is the type
//! `PyX` here if it wraps the core's `X`. Tuples in the signatures of Python methods are the form in which Python sends
//! or receives those values.

#[cfg(target_os = "linux")]
mod allocator;
mod ampl;
mod arrays;
mod bifunctions;
mod callables;
mod calls;
mod images;
mod kept;
mod model;
mod options;
mod outcome;
mod sets;
mod solver;
mod statement;
mod tape;
mod terms;

// The array conversions rely on the GIL.
#[pyo3::pymodule(gil_used = true)]
mod _core {
    #[pymodule_export]
    use super::{
        ampl::NlFile, arrays::compressed_rows, bifunctions::PyBifunction, model::PyModelSolver,
        outcome::PyOutcome, sets::PyRegion, solver::PySolver, statement::PyStatement, tape::PyTape,
        terms::PyTerm,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Loads NumPy's C API and detects the processor's vector instructions. Done lazily, each would take longer than a
    /// small solve, and would be repeated in every forked worker. The command does without NumPy, and so without this.
    #[pyo3::pyfunction]
    fn prepare(py: pyo3::Python) -> pyo3::PyResult<()> {
        equipoise_solver::simd(|| ());
        super::arrays::copied(&numpy::PyArray1::from_vec(py, vec![0.0])).map(drop)
    }
}
