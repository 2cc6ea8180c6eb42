//! The extension module `equipoise._core`: conversion, the GIL, signals and errors, and no mathematics.
//!
//! It takes only the forms that `equipoise._arrays` produces, and checks them again.

#[cfg(target_os = "linux")]
mod allocator;
mod ampl;
mod arrays;
mod bifunctions;
mod callables;
mod calls;
mod images;
mod model;
mod options;
mod outcome;
mod sets;
mod solver;
mod tape;
mod terms;

// The array conversions rely on the GIL.
#[pyo3::pymodule(gil_used = true)]
mod _core {
    #[pymodule_export]
    use super::{
        ampl::NlFile, arrays::compressed_rows, bifunctions::Bifunction, model::ModelSolver, outcome::Outcome,
        sets::Region, solver::Solver, tape::Tape, terms::Term,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// The first array loads NumPy's interface, and the first vector code asks the processor what it can do. Either takes
    /// longer than a small solve, and would again in each forked worker.
    #[pymodule_init]
    fn init(module: &pyo3::Bound<pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        equipoise_solver::simd(|| ());
        super::arrays::copied(&numpy::PyArray1::from_vec(module.py(), vec![0.0])).map(drop)
    }
}
