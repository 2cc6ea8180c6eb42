//! A vector of expressions with its sparse Jacobian, by automatic differentiation.

use equipoise_expression::{Id, Leaf, Program, Scratch, SparseJacobian, Tape};
use equipoise_linalg::{Dense, Matrix, Sparse, memory, zeros};
use equipoise_problem::{Result, Watch};

/// Jacobians up to this order are stored dense.
const ALWAYS_DENSE: usize = 80;
/// So are those in which at least one in this many entries is nonzero.
const DENSE_SHARE: usize = 8;

/// Expressions, with their Jacobian in some leaves.
pub(crate) struct TapeFunction {
    pub program: Program,
    pub plan: JacobianPlan,
}

/// The pattern and the sweeps for the Jacobian of a program's first outputs.
pub(crate) struct JacobianPlan {
    pub jacobian: SparseJacobian,
    columns: usize,
}

/// The values of a function's nodes, and scratch space for its Jacobian.
#[derive(Default)]
pub(crate) struct Evaluation {
    pub values: Vec<f64>,
    pub scratch: Scratch,
}

impl TapeFunction {
    /// The first `rows` outputs have a Jacobian.
    pub fn new(
        tape: &Tape,
        outputs: &[Id],
        [rows, columns]: [usize; 2],
        column: impl Fn(Leaf, usize) -> Option<usize>,
        watch: &Watch,
    ) -> Result<Self> {
        let program = Program::new(tape, outputs)?;
        Ok(Self { plan: JacobianPlan::new(&program, [rows, columns], column, watch)?, program })
    }

    pub fn of_variables(tape: &Tape, outputs: &[Id], shape: [usize; 2], watch: &Watch) -> Result<Self> {
        let program = Program::new(tape, outputs)?;
        Ok(Self { plan: JacobianPlan::of_variables(&program, shape, watch)?, program })
    }

    /// Computes what depends on the parameters alone.
    pub fn load(&self, parameters: &[f64], at: &mut Evaluation) -> Result<()> {
        at.load(&self.program, parameters)
    }

    pub fn write_jacobian(&self, at: &mut Evaluation, entries: &mut [f64]) {
        self.plan.write(&self.program, at, entries);
    }

    pub fn sparse_jacobian(&self, at: &mut Evaluation) -> Result<Sparse> {
        self.plan.sparse(&self.program, at)
    }
}

impl Evaluation {
    /// Frees the memory that only a Jacobian needs.
    pub fn free_scratch(&mut self) {
        self.scratch = Scratch::default();
    }

    pub fn load(&mut self, program: &Program, parameters: &[f64]) -> Result<()> {
        if self.values.is_empty() {
            self.values = program.values()?;
        }
        program.run(Leaf::Parameter, parameters, &mut self.values);
        Ok(())
    }
}

impl JacobianPlan {
    pub fn new(
        program: &Program,
        [rows, columns]: [usize; 2],
        column: impl Fn(Leaf, usize) -> Option<usize>,
        watch: &Watch,
    ) -> Result<Self> {
        Ok(Self {
            jacobian: watch.pausing(|pause| SparseJacobian::new(program, 0..rows, column, pause))?,
            columns,
        })
    }

    /// In the first variables.
    pub fn of_variables(program: &Program, shape: [usize; 2], watch: &Watch) -> Result<Self> {
        Self::new(program, shape, |kind, i| (kind == Leaf::Variable && i < shape[1]).then_some(i), watch)
    }

    /// That of the first rows, without values.
    pub fn pattern(&self, rows: usize) -> Sparse {
        let starts = self.jacobian.starts[..=rows].to_vec();
        let indices = self.jacobian.columns[..starts[rows]].to_vec();
        Sparse { rows, cols: self.columns, starts, indices, values: Vec::new() }
    }

    pub fn write(&self, program: &Program, at: &mut Evaluation, entries: &mut [f64]) {
        self.jacobian.evaluate(program, &at.values, &mut at.scratch, entries);
    }

    pub fn sparse(&self, program: &Program, at: &mut Evaluation) -> Result<Sparse> {
        let SparseJacobian { starts, columns, .. } = &self.jacobian;
        memory::require::<f64>(self.jacobian.scratch_size() + 2 * columns.len())?;
        let mut values = zeros(columns.len())?;
        self.write(program, at, &mut values);
        Ok(Sparse {
            rows: starts.len() - 1,
            cols: self.columns,
            starts: starts.clone(),
            indices: columns.clone(),
            values,
        })
    }

    /// Dense or sparse, whichever suits it.
    pub fn matrix(&self, program: &Program, at: &mut Evaluation) -> Result<Matrix> {
        let SparseJacobian { starts, columns, .. } = &self.jacobian;
        let (rows, cols) = (starts.len() - 1, self.columns);
        if !should_be_dense([rows, cols], columns.len()) {
            return self.sparse(program, at).map(Matrix::Sparse);
        }
        memory::require::<f64>(self.jacobian.scratch_size())?;
        let mut dense = Dense::zeros(rows, cols)?;
        self.write(program, at, &mut dense.values[..columns.len()]);
        // The nonzeros are packed at the front. Each one's dense index is at least its packed index, so they can be
        // spread out in place, from the last to the first.
        for row in (0..rows).rev().filter(|_| columns.len() < rows * cols) {
            for at in (starts[row]..starts[row + 1]).rev() {
                dense.values[row * cols + columns[at]] = std::mem::take(&mut dense.values[at]);
            }
        }
        Ok(Matrix::Dense(dense))
    }
}

fn should_be_dense([rows, cols]: [usize; 2], entries: usize) -> bool {
    rows.max(cols) <= ALWAYS_DENSE || DENSE_SHARE * entries >= rows * cols
}

/// Converts to dense storage if the matrix is small or full enough.
pub(crate) fn with_best_storage(sparse: Sparse) -> Result<Matrix> {
    let is_dense = should_be_dense([sparse.rows, sparse.cols], sparse.values.len());
    let sparse = Matrix::Sparse(sparse);
    Ok(if is_dense { Matrix::Dense(sparse.to_dense()?) } else { sparse })
}
