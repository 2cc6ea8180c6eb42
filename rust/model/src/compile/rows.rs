//! The shared linear constraints as rows of K.

use equipoise_expression::{Id, Leaf, Program, Tape};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::{Result, Watch};

use super::aggregates::{Aggregated, DerivativePlan};
use super::function::{Evaluation, with_best_storage};

/// The inequalities, and the equations.
pub(crate) struct LinearRows {
    pub programs: [Program; 2],
    plans: [DerivativePlan; 2],
    n: usize,
}

impl LinearRows {
    pub fn new(tape: &Tape, rows: &[Vec<Id>; 2], n: usize, may_augment: bool, watch: &Watch) -> Result<Self> {
        let programs = [Program::new(tape, &rows[0])?, Program::new(tape, &rows[1])?];
        let plan = |program: &Program| {
            let aggregated = if may_augment { Aggregated::of_rows(program, n, watch)? } else { None };
            DerivativePlan::new(program, [program.output_count(), n], aggregated, watch)
        };
        Ok(Self { plans: [plan(&programs[0])?, plan(&programs[1])?], programs, n })
    }

    fn aggregates_of(&self, block: usize) -> usize {
        if let DerivativePlan::Augmented(aggregated) = &self.plans[block] {
            aggregated.size().aggregates
        } else {
            0
        }
    }

    /// Those of the inequalities come first. The equations that define them follow the stated ones.
    pub fn aggregate_count(&self) -> usize {
        self.aggregates_of(0) + self.aggregates_of(1)
    }

    /// Evaluates one block at the origin, and returns its right sides.
    pub fn right_sides(&self, block: usize, parameters: &[f64], at: &mut Evaluation) -> Result<Vec<f64>> {
        let program = &self.programs[block];
        let mut rhs = vec![0.0; program.output_count()];
        if !rhs.is_empty() {
            at.load(program, parameters)?;
            program.run(Leaf::Variable, &vec![0.0; self.n], &mut at.values);
            program.read(&at.values, 0, &mut rhs);
            rhs.iter_mut().for_each(|rhs| *rhs = 0.0 - *rhs);
        }
        Ok(rhs)
    }

    /// Both matrices, after [`Self::right_sides`]. An aggregate stands for its node less that node's value at the origin,
    /// so its equation has the right side zero.
    pub fn matrices(&self, at: &mut [Evaluation; 2]) -> Result<[Matrix; 2]> {
        let width = self.n + self.aggregate_count();
        let mut block = |block: usize| {
            let (program, at) = (&self.programs[block], &mut at[block]);
            match &self.plans[block] {
                _ if program.output_count() == 0 => Ok(Matrix::without_rows(self.n)),
                DerivativePlan::Explicit(plan) => plan.matrix(program, at),
                DerivativePlan::Augmented(own) => {
                    own.matrix(program, &at.values, &mut at.scratch).map(Matrix::Sparse)
                }
            }
        };
        let own = [block(0)?, block(1)?];
        if width == self.n {
            return Ok(own);
        }
        let mut entries = Vec::new();
        let mut append = |to: &mut Sparse, block: usize, rows: std::ops::Range<usize>| {
            let shift = block * self.aggregates_of(0);
            for row in rows {
                own[block].for_row(row, |j, entry| {
                    entries.extend((entry != 0.0).then_some((if j < self.n { j } else { j + shift }, entry)))
                });
                to.push_row(&mut entries);
            }
        };
        let stated = self.programs.each_ref().map(Program::output_count);
        let [mut ineq, mut eq] = [(); 2].map(|()| Sparse::with_cols(width));
        append(&mut ineq, 0, 0..stated[0]);
        append(&mut eq, 1, 0..stated[1]);
        (0..2).for_each(|block| append(&mut eq, block, stated[block]..own[block].rows()));
        Ok([with_best_storage(ineq)?, with_best_storage(eq)?])
    }
}
