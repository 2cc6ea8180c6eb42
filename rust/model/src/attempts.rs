//! One solve of a model, as attempts on ever more costly forms of it. They share the limits and the history.

use std::time::Instant;

use equipoise_problem::{Error, Options, Outcome, Result, Status, Watch, check};

use crate::presolve::{Relaxed, TRIAL_ITERATIONS};
use crate::solver::{ModelOutcome, ModelSolver};

struct Attempts {
    options: Options,
    began: Instant,
    /// The failed attempts, as one.
    failed: Option<Outcome>,
}

impl Attempts {
    /// The options for the next attempt, which may take at most these iterations.
    fn rest(&self, most_iterations: usize) -> Options {
        let spent = self.failed.as_ref().map_or(0, |failed| failed.iterations);
        let rest = self.options.after(spent, self.began.elapsed().as_secs_f64());
        Options { max_iter: rest.max_iter.min(most_iterations), ..rest }
    }

    /// The failure that has used up a limit of the whole solve.
    fn at_limit(&self) -> Option<&Outcome> {
        self.failed.as_ref().filter(|failed| {
            matches!(failed.status, Status::TimeLimit | Status::Stopped)
                || failed.iterations >= self.options.max_iter
        })
    }

    fn precede(&mut self, outcome: &mut Outcome) {
        if let Some(failed) = self.failed.take() {
            outcome.follow(failed);
        }
    }

    fn add_failure(&mut self, mut outcome: Outcome) {
        self.precede(&mut outcome);
        self.failed = Some(outcome);
    }

    /// Compiles within the time that is left. `None` if it runs out, which the next attempt then reports.
    fn compile<T>(&self, watch: &Watch, work: impl FnOnce(&Watch) -> Result<T>) -> Result<Option<T>> {
        let compiled = watch.nested(|watch| {
            watch.deadline.set(self.rest(0).deadline());
            work(watch)
        });
        match compiled {
            Err(Error::Halt(Status::TimeLimit, _)) => Ok(None),
            compiled => compiled.map(Some),
        }
    }
}

impl ModelSolver {
    /// Solves from `start`, which holds the declared variables, or else from the last solution.
    pub fn solve(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<ModelOutcome> {
        let n = self.instance.compiled.model.dim();
        start.iter().try_for_each(|start| check::vector("x0", start, n))?;
        if !self.presolve.is_on && !self.instance.compiled.has_spare_matrix {
            return self.solve_whole(start, watch);
        }
        let options = self.instance.solver.options.clone();
        let mut attempts = Attempts { options: options.clone(), began: Instant::now(), failed: None };
        let found = self.attempt(start, &mut attempts, watch);
        self.instance.solver.options = options;
        let mut found = found?;
        attempts.precede(&mut found.outcome);
        Ok(found)
    }

    /// The last attempt's own result.
    fn attempt(
        &mut self,
        start: Option<&[f64]>,
        attempts: &mut Attempts,
        watch: &Watch,
    ) -> Result<ModelOutcome> {
        while attempts.at_limit().is_none()
            && attempts.compile(watch, |watch| self.presolve.prepare(&self.instance, start, watch))?
                == Some(true)
        {
            let options = attempts.rest(self.presolve.most_iterations());
            match self.presolve.solve(&mut self.instance, self.leading.as_mut(), start, options, watch)? {
                Relaxed::Accepted(mut outcome, z, multipliers) => {
                    self.instance.compiled.define(&mut outcome.x, &self.instance.parameters)?;
                    let others = z[outcome.x.len()..].to_vec();
                    return Ok(self.reported(outcome, multipliers, others));
                }
                Relaxed::Abandoned(outcome) => attempts.add_failure(outcome),
                Relaxed::Failed(outcome) => {
                    attempts.add_failure(outcome);
                    break;
                }
            }
        }
        if attempts.at_limit().is_none() && self.instance.compiled.has_spare_matrix {
            self.instance.solver.options = attempts.rest(TRIAL_ITERATIONS);
            let found = self.solve_whole(start, watch)?;
            if matches!(found.outcome.status, Status::Solved | Status::Infeasible) {
                return Ok(found);
            }
            attempts.add_failure(found.outcome);
            if attempts.at_limit().is_none() {
                // Later solves keep the matrix.
                if let Some(explicit) = attempts.compile(watch, |watch| self.instance.with_matrix(watch))? {
                    self.instance = explicit;
                }
            }
        }
        let Some(failed) = attempts.at_limit() else {
            self.instance.solver.options = attempts.rest(usize::MAX);
            return self.solve_whole(start, watch);
        };
        // The whole model only judges the point that was reached.
        self.instance.solver.options = attempts.rest(0);
        let mut found = self.solve_whole(Some(&failed.x), watch)?;
        let is_limit = matches!(failed.status, Status::MaxIter | Status::TimeLimit | Status::Stopped);
        if found.outcome.status != Status::Solved && is_limit {
            let Outcome { status, message, is_cancelled, .. } = failed.clone();
            found.outcome = Outcome { status, message, is_cancelled, ..found.outcome };
        }
        Ok(found)
    }
}
