//! Parses Python's keyword options into [`Options`].

use equipoise_solver::{HasSolver, Method, Options, Projection, Schedule, Stop, Subsolver};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyString};

use crate::callables::UserFunction;
use crate::calls::guarded;

const NAMES: &str = "method, rho, tol, atol, stop, alpha, theta, gamma, projection, subsolver, max_iter, time_limit, threads, history, callback, verbose";

pub const METHODS: [(&str, Method); 3] =
    [("auto", Method::Auto), ("extragradient", Method::Extragradient), ("linesearch", Method::LineSearch)];

fn choice<T: Clone>(name: &str, value: &Bound<PyAny>, choices: &[(&str, T)]) -> PyResult<T> {
    let text = value.cast::<PyString>().ok().and_then(|text| text.to_str().ok());
    choices.iter().find(|choice| Some(choice.0) == text).map(|choice| choice.1.clone()).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|choice| choice.0).collect();
        PyValueError::new_err(format!("{name} must be one of {words:?}, not {value:?}"))
    })
}

fn number(name: &str, value: &Bound<PyAny>) -> PyResult<f64> {
    let found = value.extract().ok().filter(|_| !value.is_instance_of::<PyBool>());
    found.ok_or_else(|| PyTypeError::new_err(format!("{name} must be a number, not {value:?}")))
}

fn optional_number(name: &str, value: &Bound<PyAny>) -> PyResult<Option<f64>> {
    (!value.is_none()).then(|| number(name, value)).transpose()
}

fn schedule(name: &str, value: &Bound<PyAny>) -> PyResult<Schedule> {
    Ok(if value.is_callable() {
        Schedule::Sequence(value.extract::<UserFunction>()?.sequence())
    } else {
        Schedule::Constant(number(name, value)?)
    })
}

fn whole_number(name: &str, value: &Bound<PyAny>) -> PyResult<Option<usize>> {
    match optional_number(name, value)? {
        None => Ok(None),
        Some(number) if number >= 0.0 && number.floor() == number => Ok(Some(number as usize)),
        Some(number) => {
            Err(PyValueError::new_err(format!("{name} must be a whole number, zero or more, not {number}")))
        }
    }
}

pub fn parse(given: &Bound<PyDict>) -> PyResult<Options> {
    changed(Options::default(), given)
}

/// Runs `solve` with some options changed for that call alone.
pub fn with_limits<S: HasSolver, T>(
    solver: &mut S,
    limits: Option<&Bound<PyDict>>,
    solve: impl FnOnce(&mut S) -> PyResult<T>,
) -> PyResult<T> {
    let Some(limits) = limits else { return solve(solver) };
    let options = changed(solver.solver().options.clone(), limits)?;
    guarded(|| options.validate())?;
    let own = std::mem::replace(&mut solver.solver().options, options);
    let found = solve(solver);
    solver.solver().options = own;
    found
}

fn changed(mut options: Options, given: &Bound<PyDict>) -> PyResult<Options> {
    for (key, value) in given {
        let name = key.cast::<PyString>()?.to_str()?;
        let value = &value;
        match name {
            "method" => options.method = choice(name, value, &METHODS)?,
            "rho" => options.rho = (!value.is_none()).then(|| schedule(name, value)).transpose()?,
            "tol" => options.tol = number(name, value)?,
            "atol" => options.atol = number(name, value)?,
            "stop" => {
                options.stop = choice(name, value, &[("residual", Stop::Residual), ("step", Stop::Step)])?
            }
            "alpha" => options.alpha = number(name, value)?,
            "theta" => options.theta = number(name, value)?,
            "gamma" => options.gamma = schedule(name, value)?,
            "projection" if value.is_callable() => {
                options.projection = Projection::Custom(value.extract::<UserFunction>()?.vector())
            }
            "projection" => {
                options.projection =
                    choice(name, value, &[("cut", Projection::Cut), ("plain", Projection::Plain)])?
            }
            "subsolver" => {
                options.subsolver =
                    choice(name, value, &[("auto", Subsolver::Auto), ("clarabel", Subsolver::Clarabel)])?
            }
            "max_iter" => options.max_iter = whole_number(name, value)?.unwrap_or(options.max_iter),
            "threads" => options.threads = whole_number(name, value)?,
            "time_limit" => options.time_limit = optional_number(name, value)?,
            "history" => {
                options.history =
                    value.extract().map_err(|_| PyTypeError::new_err("history must be True or False"))?
            }
            "callback" => {
                options.callback = value.extract::<Option<UserFunction>>()?.map(UserFunction::callback)
            }
            "_without" => options.switched_off = value.extract()?,
            _ => {
                return Err(PyTypeError::new_err(format!(
                    "{name} is not an option; the options are {NAMES}"
                )));
            }
        }
    }
    Ok(options)
}
