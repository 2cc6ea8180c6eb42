//! Where the rows of a batch start.
//!
//! A warm start from the previous row's solution is fastest, but may lead to another solution than the row's own start.
//! So its result is kept only where monotonicity shows that the solution is unique.

use equipoise_linalg::inertia::is_semidefinite;
use equipoise_linalg::vector::max_abs;
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::error::require;
use equipoise_problem::linear::{Costs, JacobianChoice};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Error, Result, Status, Watch, check};

use crate::HasSolver;

/// M + Mᵀ, scaled to a unit diagonal, counts as definite if its eigenvalues exceed this, and as semidefinite if they
/// exceed its negative.
const DEFINITE_MARGIN: f64 = 1e-7;
/// With fewer rows, the factorizations that show monotonicity cost more than warm starts save.
const MIN_ROWS: usize = 32;

/// The caller's starts: none, one for all rows, or one for each.
#[derive(Clone, Copy)]
pub struct Starts<'a>(Option<&'a Dense>);

impl<'a> Starts<'a> {
    pub fn new(given: Option<&'a Dense>, count: usize, n: usize) -> Result<Self> {
        if let Some(Dense { rows, cols, values }) = given {
            require!(
                (*rows == 1 || *rows == count) && *cols == n,
                "x0 must have the shape ({n},) or ({count}, {n}), not ({rows}, {cols})"
            );
            check::finite("x0", values)?;
        }
        Ok(Self(given))
    }

    pub fn of(self, row: usize) -> Option<&'a [f64]> {
        self.0.map(|table| table.row(row.min(table.rows - 1)))
    }
}

/// When the result of a warm start from the previous row may be kept.
#[derive(Clone, Copy, PartialEq)]
pub enum WarmStartPolicy {
    /// The operator is strongly monotone.
    Always,
    /// It is monotone, so the solutions form a convex set, and an isolated solution is the only one.
    IfIsolated,
    Never,
}

impl WarmStartPolicy {
    /// For `count` rows that share this matrix, if the operator has one.
    pub fn of(matrix: Option<&Matrix>, count: usize) -> Result<Self> {
        let Some(matrix) = matrix.filter(|_| count >= MIN_ROWS) else { return Ok(Self::Never) };
        // The test would also cost too much if its factors fill in.
        if matches!(matrix, Matrix::Sparse(a) if Costs::of_matrix(a).cheapest() != JacobianChoice::Explicit) {
            return Ok(Self::Never);
        }
        let symmetric = matrix.plus(1.0, &matrix.transposed()?)?;
        let has_positive_diagonal =
            (0..matrix.rows()).all(|i| matrix.get(i, i) > ROUNDING * max_abs(matrix.row_values(i)));
        Ok(if has_positive_diagonal && is_semidefinite(&symmetric, -DEFINITE_MARGIN, 0.0)? {
            Self::Always
        } else if is_semidefinite(&symmetric, DEFINITE_MARGIN, ROUNDING)? {
            Self::IfIsolated
        } else {
            Self::Never
        })
    }

    /// Solves a row on a worker that may have solved others.
    pub fn solve<W: HasSolver>(
        self,
        worker: &mut W,
        start: Option<&[f64]>,
        watch: &Watch,
    ) -> Result<W::Answer> {
        if self != Self::Never && worker.solver().is_reusable {
            let answer = worker.solve_from(None, watch)?;
            let status = answer.as_ref().status;
            let is_isolated = |worker: &mut W| match worker.solver().caveat(watch) {
                Err(Error::Input(_) | Error::Halt(..)) => Ok(false),
                caveat => caveat.map(|caveat| caveat.is_none()),
            };
            if status == Status::Solved && (self == Self::Always || is_isolated(worker)?) {
                return Ok(answer);
            }
            // A row that has used up its time gets no more.
            if status == Status::TimeLimit {
                worker.solver().is_reusable = false;
                return Ok(answer);
            }
        }
        worker.forget(start)?;
        let answer = worker.solve_from(None, watch)?;
        worker.solver().is_reusable = answer.as_ref().status == Status::Solved;
        Ok(answer)
    }
}
