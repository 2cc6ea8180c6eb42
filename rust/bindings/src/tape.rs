//! The expression tape for automatic differentiation. Python holds arrays of node ids, and each call here records a
//! whole array of operations.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use equipoise_expression::{
    self as expression, BeyondBreaks, Binary, Function, Id, IdList, Leaf, Node, Program, SHORTEST_ARRAY,
    SharedTape, Spline, TermArray, Unary,
};
use equipoise_solver::{Error, Matrix, Result, TooLarge, zeros};
use numpy::{PyArray1, PyArrayDyn};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

use crate::arrays::{AnyMatrix, Array, Table, Vector, copied, with_entries};
use crate::callables::UserFunction;
use crate::calls::guarded;

/// The entries of a C-contiguous array of ids, of any shape.
pub struct Ids(pub Vec<Id>);

impl<'py> FromPyObject<'_, 'py> for Ids {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(Self(copied(&*object.cast::<PyArrayDyn<Id>>()?)?))
    }
}

type IdArray<'py> = Bound<'py, PyArray1<Id>>;
type Recorded<T> = std::result::Result<T, TooLarge>;

/// The first of the four numbers of a stored node.
mod tag {
    pub const CONSTANT: u32 = 0;
    pub const LEAF: u32 = 1;
    pub const UNARY: u32 = 2;
    pub const BINARY: u32 = 3;
    pub const SUM: u32 = 4;
}

#[pyclass(frozen, name = "Tape", module = "equipoise._core")]
#[derive(Default)]
pub struct PyTape {
    tape: Mutex<SharedTape>,
    /// What Python knows each of the tape's functions by. The tape itself refers to a user's code weakly.
    functions: Mutex<Vec<Py<PyAny>>>,
}

/// A spline's breaks, its coefficients and whether it extrapolates, or `None` if it is periodic; or else a user's code.
#[derive(FromPyObject)]
enum GivenFunction {
    Spline(Vector, Vector, Option<bool>),
    Code(UserFunction),
}

impl GivenFunction {
    fn into_function(self) -> PyResult<Arc<dyn Function>> {
        let (breaks, coefficients, extrapolation) = match self {
            Self::Code(function) => return Ok(Arc::new(function)),
            Self::Spline(breaks, coefficients, None) => (breaks, coefficients, BeyondBreaks::Periodic),
            Self::Spline(breaks, coefficients, Some(true)) => {
                (breaks, coefficients, BeyondBreaks::Polynomial)
            }
            Self::Spline(breaks, coefficients, Some(false)) => {
                (breaks, coefficients, BeyondBreaks::Undefined)
            }
        };
        let spline = Spline::new(breaks.0, coefficients.0, extrapolation);
        Ok(Arc::new(spline.ok_or_else(|| PyValueError::new_err("the breaks of the spline f must rise"))?))
    }
}

impl From<expression::Tape> for PyTape {
    fn from(tape: expression::Tape) -> Self {
        Self { tape: Mutex::new(tape.into()), ..Self::default() }
    }
}

/// Python names the kinds of leaves by their positions.
fn leaf(kind: usize) -> Leaf {
    Leaf::ALL[kind % Leaf::ALL.len()]
}

fn unknown_operation(name: &str) -> PyErr {
    PyValueError::new_err(format!("{name} is not an operation of the tape"))
}

impl PyTape {
    pub fn lock(&self) -> MutexGuard<'_, SharedTape> {
        self.tape.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The lock is released before the program runs, since that may call Python.
    fn program(&self, ids: &[Id]) -> Result<Program> {
        let tape = self.lock();
        check_ids(&tape, &[ids])?;
        Ok(Program::new(&tape, ids)?)
    }

    /// Records an array of `count` nodes, which may use the given operands.
    fn record<'py>(
        &self,
        py: Python<'py>,
        count: usize,
        operands: &[&[Id]],
        array: impl FnOnce(&mut expression::Tape) -> Recorded<Vec<Id>>,
    ) -> PyResult<IdArray<'py>> {
        let ids = guarded(|| {
            let mut tape = self.lock();
            check_ids(&tape, operands)?;
            expression::Tape::require_capacity::<(Node, [Id; 2])>(count)?;
            Ok(array(tape.make_mut()?)?)
        })?;
        Ok(PyArray1::from_vec(py, ids))
    }

    /// The same, one node at a time.
    fn record_each<'py>(
        &self,
        py: Python<'py>,
        count: usize,
        operands: &[&[Id]],
        mut node: impl FnMut(&mut expression::Tape, usize) -> Recorded<Id>,
    ) -> PyResult<IdArray<'py>> {
        self.record(py, count, operands, |tape| (0..count).map(|at| node(tape, at)).collect())
    }
}

fn check_ids(tape: &expression::Tape, operands: &[&[Id]]) -> Result<()> {
    let is_known = |ids: &&[Id]| (ids.iter().fold(0, |last, id| last.max(*id)) as usize) < tape.node_count();
    if operands.iter().all(is_known) {
        Ok(())
    } else {
        Err(Error::Input("an expression belongs to another model".into()))
    }
}

/// Combines some lists entry by entry. log Σ exp goes by pairs, so that rounding errors and the depth of the derivatives
/// grow slowly.
fn combined(tape: &mut expression::Tape, operation: Binary, lists: &[IdList]) -> Recorded<IdList> {
    if operation == Binary::LogAddExp && lists.len() > 1 {
        let (first, second) = lists.split_at(lists.len() / 2);
        let (first, second) = (combined(tape, operation, first)?, combined(tape, operation, second)?);
        return tape.binaries(operation, &first, &second);
    }
    lists[1..].iter().try_fold(lists[0].clone(), |all, next| tape.binaries(operation, &all, next))
}

#[pymethods]
impl PyTape {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    fn constants<'py>(&self, py: Python<'py>, values: Vector) -> PyResult<IdArray<'py>> {
        self.record(py, values.0.len(), &[], |tape| Ok(tape.constants(&values.0)?.to_vec()))
    }

    fn leaves<'py>(&self, py: Python<'py>, kind: usize, indices: Ids) -> PyResult<IdArray<'py>> {
        self.record(py, indices.0.len(), &[], |tape| {
            Ok(tape.leaves_of(leaf(kind), &indices.0[..].into())?.to_vec())
        })
    }

    /// The index of each id that is a variable, and −1 for any other.
    fn variable_indices<'py>(&self, py: Python<'py>, ids: Ids) -> Bound<'py, PyArray1<i64>> {
        let tape = self.lock();
        let index = |id: &Id| match ((*id as usize) < tape.node_count()).then(|| tape.node(*id)) {
            Some(Node::Leaf(Leaf::Variable, index)) => i64::from(index),
            _ => -1,
        };
        PyArray1::from_iter(py, ids.0.iter().map(index))
    }

    /// The indices of the leaves of this kind that the expressions depend on.
    fn leaves_in(&self, ids: Ids, kind: usize) -> PyResult<Vec<usize>> {
        let tape = self.lock();
        guarded(|| check_ids(&tape, &[&ids.0]).and_then(|()| Ok(tape.leaves(&ids.0, leaf(kind))?)))
    }

    /// The values of expressions of the parameters alone. The parameters are not copied, so that many calls
    /// stay cheap.
    fn fixed_values<'py>(
        &self,
        py: Python<'py>,
        ids: Ids,
        parameters: &Bound<PyArray1<f64>>,
    ) -> PyResult<Array<'py>> {
        let program = guarded(|| self.program(&ids.0))?;
        // Lent entries must not see Python code run.
        let copy = program.has_callables().then(|| copied(parameters)).transpose()?;
        let found = guarded(|| {
            let mut values = program.values()?;
            let mut out = zeros(ids.0.len())?;
            let mut run = |parameters: &[f64]| program.run(Leaf::Parameter, parameters, &mut values);
            match &copy {
                Some(parameters) => run(parameters),
                None => drop(with_entries(parameters, run)),
            }
            program.read(&values, 0, &mut out);
            Ok(out)
        })?;
        Ok(PyArray1::from_vec(py, found))
    }

    fn unary<'py>(&self, py: Python<'py>, name: &str, a: Ids) -> PyResult<IdArray<'py>> {
        let operation = Unary::named(name).ok_or_else(|| unknown_operation(name))?;
        self.record(py, a.0.len(), &[&a.0], |tape| Ok(tape.unaries(operation, &a.0[..].into())?.to_vec()))
    }

    /// An operand with one entry is broadcast.
    fn binary<'py>(&self, py: Python<'py>, name: &str, a: Ids, b: Ids) -> PyResult<IdArray<'py>> {
        let operation = Binary::named(name).ok_or_else(|| unknown_operation(name))?;
        let Ids(a) = a;
        let Ids(b) = b;
        let count = if a.is_empty() || b.is_empty() { 0 } else { a.len().max(b.len()) };
        let spread = |ids: &[Id]| {
            if ids.len() == count {
                ids.into()
            } else {
                IdList::repeated(ids.first().copied().unwrap_or(0), count)
            }
        };
        self.record(py, count, &[&a, &b], |tape| {
            Ok(tape.binaries(operation, &spread(&a), &spread(&b))?.to_vec())
        })
    }

    /// The number of the function that `owner` stands for. It is added as `given`, unless it is known.
    fn function_number(&self, owner: Bound<PyAny>, given: GivenFunction) -> PyResult<usize> {
        let function = given.into_function()?;
        let mut owners = self.functions.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(number) = owners.iter().position(|known| known.is(&owner)) {
            return Ok(number);
        }
        let number = guarded(|| Ok(self.lock().make_mut()?.add_function(function)))?;
        owners.push(owner.unbind());
        Ok(number)
    }

    fn functions(&self, py: Python) -> Vec<Py<PyAny>> {
        self.functions
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .map(|owner| owner.clone_ref(py))
            .collect()
    }

    fn __traverse__(&self, visit: PyVisit) -> std::result::Result<(), PyTraverseError> {
        self.functions
            .try_lock()
            .map_or(Ok(()), |owners| owners.iter().try_for_each(|owner| visit.call(owner)))
    }

    fn call<'py>(&self, py: Python<'py>, function: usize, arguments: Vec<Ids>) -> PyResult<IdArray<'py>> {
        let all: Vec<&[Id]> = arguments.iter().map(|ids| &ids.0[..]).collect();
        let count = all.iter().map(|ids| ids.len()).min().unwrap_or(0);
        self.record_each(py, count, &all, |tape, at| {
            tape.call(function, &all.iter().map(|ids| ids[at]).collect::<Vec<_>>())
        })
    }

    /// The partial derivatives of `root` in these leaves. At a kink they are those of the active piece.
    fn gradient<'py>(&self, py: Python<'py>, root: Id, leaves: Ids) -> PyResult<IdArray<'py>> {
        let found = guarded(|| {
            let mut tape = self.lock();
            check_ids(&tape, &[&[root], &leaves.0])?;
            Ok(tape.make_mut()?.gradient(&[(1.0, root)], &leaves.0, &mut |_, _| Ok(None))?)
        })?;
        Ok(PyArray1::from_vec(py, found))
    }

    /// For each id, whether a constant in it is NaN.
    fn have_nan(&self, ids: Ids) -> PyResult<Vec<bool>> {
        let tape = self.lock();
        guarded(|| check_ids(&tape, &[&ids.0]).and_then(|()| Ok(tape.have_nan(&ids.0)?)))
    }

    /// `first` where a gate is one, and `second` where it is zero.
    fn select<'py>(&self, py: Python<'py>, gates: Ids, first: Ids, second: Ids) -> PyResult<IdArray<'py>> {
        let all = [&gates.0[..], &first.0, &second.0];
        let count = all.iter().map(|ids| ids.len()).min().unwrap_or(0);
        self.record_each(py, count, &all, |tape, at| tape.choose(all[0][at], all[1][at], all[2][at]))
    }

    /// Reduces each of `count` equal runs of the ids: to their "sum", their "norm", or by a binary operation.
    fn reduce<'py>(&self, py: Python<'py>, name: &str, ids: Ids, count: usize) -> PyResult<IdArray<'py>> {
        let width = ids.0.len() / count.max(1);
        let operation = Binary::named(name);
        let run = |at: usize| &ids.0[at * width..][..width];
        // For each k, the k-th entries of all runs.
        let across = || -> Vec<IdList> {
            (0..width).map(|k| ids.0[k..].iter().copied().step_by(width).collect()).collect()
        };
        match operation {
            None if name == "norm" => self.record_each(py, count, &[&ids.0], |tape, at| tape.norm(run(at))),
            None if count < SHORTEST_ARRAY => {
                self.record_each(py, count, &[&ids.0], |tape, at| tape.total(run(at)))
            }
            None => self.record(py, count, &[&ids.0], |tape| Ok(tape.totals(across(), count)?.to_vec())),
            Some(_) if width == 0 => self.record_each(py, count, &[], |_, _| Ok(expression::ONE)),
            Some(operation) => {
                self.record(py, count, &[&ids.0], |tape| Ok(combined(tape, operation, &across())?.to_vec()))
            }
        }
    }

    /// A constant matrix times a matrix of ids with this many columns.
    fn product<'py>(
        &self,
        py: Python<'py>,
        matrix: AnyMatrix,
        ids: Ids,
        columns: usize,
    ) -> PyResult<IdArray<'py>> {
        let matrix: Matrix = matrix.0;
        if matrix.cols().checked_mul(columns) != Some(ids.0.len()) {
            return Err(PyValueError::new_err("the shapes of a matrix product don't match"));
        }
        let count = matrix.rows().saturating_mul(columns);
        if columns < SHORTEST_ARRAY {
            let mut terms = Vec::new();
            return self.record_each(py, count, &[&ids.0], |tape, at| {
                matrix.for_row(at / columns, |j, weight| {
                    terms.push((weight, ids.0[j * columns + at % columns]))
                });
                tape.sum(terms.drain(..))
            });
        }
        let lists: Vec<IdList> = ids.0.chunks(columns).map(IdList::from).collect();
        self.record(py, count, &[&ids.0], |tape| {
            let mut found = Vec::with_capacity(count);
            for row in 0..matrix.rows() {
                let mut terms = Vec::new();
                matrix.for_row(row, |j, weight| terms.push(TermArray::of(weight, lists[j].clone())));
                found.extend(tape.sums(terms, columns)?.to_vec());
            }
            Ok(found)
        })
    }

    /// The values of the ids, flat, for each row of the variables and the prices. The parameters have one row, or as many.
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        ids: Ids,
        parameters: Table,
        variables: Table,
        prices: Table,
    ) -> PyResult<Array<'py>> {
        let Table(parameters) = parameters;
        let Table(variables) = variables;
        let found = guarded(|| {
            let program = self.program(&ids.0)?;
            let mut out = zeros(ids.0.len().saturating_mul(variables.rows))?;
            let mut values = program.values()?;
            for (row, out) in out.chunks_exact_mut(ids.0.len().max(1)).enumerate() {
                if row < parameters.rows {
                    program.run(Leaf::Parameter, parameters.row(row), &mut values);
                }
                program.run(Leaf::Variable, variables.row(row), &mut values);
                if row < prices.0.rows {
                    program.run(Leaf::Price, prices.0.row(row), &mut values);
                }
                program.read(&values, 0, out);
            }
            Ok(out)
        })?;
        Ok(PyArray1::from_vec(py, found))
    }

    /// Plain data: four numbers for each node, and the weights and operands of the sums' terms.
    fn store<'py>(&self, py: Python<'py>) -> PyResult<(IdArray<'py>, Array<'py>, IdArray<'py>)> {
        let (nodes, terms) = guarded(|| Ok(self.lock().parts()?))?;
        let numbers = nodes.iter().flat_map(|node| match *node {
            Node::Constant(high, low) => [tag::CONSTANT, 0, high, low],
            Node::Leaf(kind, index) => [tag::LEAF, kind as u32, index, 0],
            Node::Unary(operation, a) => [tag::UNARY, operation as u32, a, 0],
            Node::Binary(operation, a, b) => [tag::BINARY, operation as u32, a, b],
            Node::Sum(start, len) => [tag::SUM, 0, start, len],
        });
        let weights = terms.iter().map(|term| term.0);
        let operands = terms.iter().map(|term| term.1);
        Ok((
            PyArray1::from_iter(py, numbers),
            PyArray1::from_iter(py, weights),
            PyArray1::from_iter(py, operands),
        ))
    }

    #[staticmethod]
    fn load(nodes: Ids, weights: Vector, operands: Ids) -> PyResult<Self> {
        let node = |&[kind, which, a, b]: &[u32; 4]| match kind {
            tag::CONSTANT => Some(Node::Constant(a, b)),
            tag::LEAF => Some(Node::Leaf(*Leaf::ALL.get(which as usize)?, a)),
            tag::UNARY => Some(Node::Unary(*Unary::ALL.get(which as usize)?, a)),
            tag::BINARY => Some(Node::Binary(*Binary::ALL.get(which as usize)?, a, b)),
            tag::SUM => Some(Node::Sum(a, b)),
            _ => None,
        };
        let nodes: Option<Vec<Node>> = nodes.0.as_chunks::<4>().0.iter().map(node).collect();
        let tape = nodes.and_then(|nodes| {
            expression::Tape::from_parts(&nodes, &weights.0.into_iter().zip(operands.0).collect::<Vec<_>>())
        });
        tape.map(Self::from).ok_or_else(|| PyValueError::new_err("this stored model is damaged"))
    }
}
