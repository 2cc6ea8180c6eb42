//! Many sets of data for one problem. Each row's answer depends on that row and its start alone.

mod plan;
mod starts;

use equipoise_linalg::Dense;
use equipoise_problem::error::require;
use equipoise_problem::{Change, Error, Result};

pub use self::plan::{Batch, BatchPlan, Summary};
pub use self::starts::{Starts, WarmStartPolicy};
use crate::Solver;

/// The data that differ between the problems of a batch. Each table that is given has one row per problem.
pub struct BatchData {
    pub q: Option<Dense>,
    pub b: Option<Dense>,
    pub b_eq: Option<Dense>,
    pub lower: Option<Dense>,
    pub upper: Option<Dense>,
}

impl BatchData {
    fn named_tables(&self) -> [(&'static str, &Option<Dense>); 5] {
        [("q", &self.q), ("b", &self.b), ("b_eq", &self.b_eq), ("lower", &self.lower), ("upper", &self.upper)]
    }

    fn change(&self, row: usize) -> Change<'_> {
        let [q, b, b_eq, lower, upper] =
            self.named_tables().map(|(_, table)| table.as_ref().map(|table| table.row(row)));
        Change { q, b, b_eq, lower, upper }
    }
}

impl Solver {
    /// Checks every row as an update would, and returns their number.
    pub fn check_batch(&self, data: &BatchData) -> Result<usize> {
        let mut given =
            data.named_tables().into_iter().filter_map(|(name, table)| Some((name, table.as_ref()?.rows)));
        let (first, count) = given
            .next()
            .ok_or_else(|| Error::Input("give at least one of q, b, b_eq, lower and upper".into()))?;
        for (name, rows) in given {
            require!(
                rows == count,
                "{name} must have as many rows as {first}, which has {count}, not {rows}"
            );
        }
        let mut problem = self.problem.clone();
        for row in 0..count {
            problem
                .apply(data.change(row), true)
                .map_err(|error| Error::Input(format!("{error} (row {row})")))?;
        }
        Ok(count)
    }

    pub fn solve_batch(&self, data: &BatchData, starts: Option<&Dense>, plan: BatchPlan) -> Result<Batch> {
        let count = self.check_batch(data)?;
        let problem = &self.problem;
        let stated = &self.stated;
        let starts = Starts::new(starts, count, problem.dim())?;
        let default_start = self.start().0;
        let neighbours = WarmStartPolicy::of(problem.f.matrix(), count)?;
        let options = self.options.for_batch_member();
        // Users' functions may keep state, and would only queue for the interpreter's lock.
        let has_callables =
            problem.f.has_callables() || problem.region.has_callables() || options.has_callables();
        let plan = if has_callables { BatchPlan { threads: Some(1), ..plan } } else { plan };
        let new_worker = |_| {
            let mut solver = Solver::of(problem.clone(), options.clone());
            solver.stated.clone_from(stated);
            Ok(solver)
        };
        plan.run(count, problem.dim(), new_worker, |solver, row, x, watch| {
            solver.restore_rows();
            solver.problem.apply(data.change(row), true)?;
            let start = starts.of(row).or(default_start);
            let outcome = neighbours.solve(solver, start, watch)?;
            x.copy_from_slice(&outcome.x);
            Ok((outcome.status, outcome.residual, outcome.iterations))
        })
    }
}
