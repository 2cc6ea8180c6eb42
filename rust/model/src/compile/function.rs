//! Expressions with their Jacobian.

use equipoise_expression::{Id, Jacobian, Leaf, Program, Scratch, Tape};
use equipoise_linalg::{Dense, Matrix, Sparse, memory, zeros};
use equipoise_problem::{Result, Watch};

/// Jacobians up to this order are dense, as are those with this share of nonzero entries.
const ALWAYS_DENSE: usize = 80;
const DENSE_SHARE: usize = 8;

/// Expressions, with their Jacobian in some leaves.
pub(crate) struct Function {
    pub program: Program,
    pub slopes: Slopes,
}

/// The Jacobian of a program's first outputs.
pub(crate) struct Slopes {
    pub jacobian: Jacobian,
    columns: usize,
}

/// The values of a function's nodes, and room for its Jacobian.
#[derive(Default)]
pub(crate) struct Evaluation {
    pub values: Vec<f64>,
    room: Scratch,
}

impl Function {
    /// The first `rows` outputs have a Jacobian.
    pub fn new(
        tape: &Tape,
        outputs: &[Id],
        [rows, columns]: [usize; 2],
        column: impl Fn(Leaf, usize) -> Option<usize>,
        watch: &Watch,
    ) -> Result<Self> {
        let program = Program::new(tape, outputs)?;
        Ok(Self { slopes: Slopes::new(&program, [rows, columns], column, watch)?, program })
    }

    pub fn of_variables(tape: &Tape, outputs: &[Id], shape: [usize; 2], watch: &Watch) -> Result<Self> {
        Self::new(
            tape,
            outputs,
            shape,
            |kind, i| (kind == Leaf::Variable && i < shape[1]).then_some(i),
            watch,
        )
    }

    /// Computes what depends on the parameters alone.
    pub fn load(&self, parameters: &[f64], at: &mut Evaluation) -> Result<()> {
        at.load(&self.program, parameters)
    }

    pub fn write_jacobian(&self, at: &mut Evaluation, entries: &mut [f64]) {
        self.slopes.write(&self.program, at, entries);
    }

    pub fn sparse_jacobian(&self, at: &mut Evaluation) -> Result<Sparse> {
        self.slopes.sparse(&self.program, at)
    }

    pub fn jacobian(&self, at: &mut Evaluation) -> Result<Matrix> {
        self.slopes.matrix(&self.program, at)
    }
}

impl Evaluation {
    /// Gives back what only a Jacobian needs.
    pub fn free_room(&mut self) {
        self.room = Scratch::default();
    }

    pub fn load(&mut self, program: &Program, parameters: &[f64]) -> Result<()> {
        if self.values.is_empty() {
            self.values = program.values()?;
        }
        program.run(Leaf::Parameter, parameters, &mut self.values);
        Ok(())
    }
}

impl Slopes {
    pub fn new(
        program: &Program,
        [rows, columns]: [usize; 2],
        column: impl Fn(Leaf, usize) -> Option<usize>,
        watch: &Watch,
    ) -> Result<Self> {
        Ok(Self { jacobian: watch.pausing(|pause| Jacobian::new(program, 0..rows, column, pause))?, columns })
    }

    fn write(&self, program: &Program, at: &mut Evaluation, entries: &mut [f64]) {
        self.jacobian.evaluate(program, &at.values, &mut at.room, entries);
    }

    pub fn sparse(&self, program: &Program, at: &mut Evaluation) -> Result<Sparse> {
        let Jacobian { starts, columns, .. } = &self.jacobian;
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
        let Jacobian { starts, columns, .. } = &self.jacobian;
        let (rows, cols) = (starts.len() - 1, self.columns);
        if !should_be_dense([rows, cols], columns.len()) {
            return self.sparse(program, at).map(Matrix::Sparse);
        }
        memory::require::<f64>(self.jacobian.scratch_size())?;
        let mut dense = Dense::zeros(rows, cols)?;
        self.write(program, at, &mut dense.values[..columns.len()]);
        // No entry's place is before its position, so from the last one on they can take their places in the same memory.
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

pub(crate) fn suitable(sparse: Sparse) -> Result<Matrix> {
    let is_dense = should_be_dense([sparse.rows, sparse.cols], sparse.values.len());
    let sparse = Matrix::Sparse(sparse);
    Ok(if is_dense { Matrix::Dense(sparse.to_dense()?) } else { sparse })
}
