//! A model computes its constants from the parameters, with rounding errors. A Farkas certificate of infeasibility,
//! or a ray that shows that there is no solution, must not rest on those errors.

use equipoise_linalg::vector::{abs_dot, dot};
use equipoise_problem::{Change, Outcome, Result, Status, Watch};

use super::ModelInstance;
use crate::compile::ModelForm;

impl ModelInstance {
    /// Solves the conditions. If rounding in the constants explains a failure, solves again with constants that are
    /// changed within their errors.
    pub(crate) fn solve_conditions(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Outcome> {
        let outcome = self.solver.solve(start, watch)?;
        let mut outcome = match (outcome.status, &self.compiled.form) {
            (Status::Infeasible, _) => {
                let errors = self.compiled.row_errors(&self.polyhedron_values);
                self.solver.with_rounding_allowance(outcome, [&errors[0], &errors[1]], watch)
            }
            (Status::NoSolution, ModelForm::Conditions(_)) => {
                self.solve_with_adjusted_constant(outcome, watch)
            }
            _ => Ok(outcome),
        }?;
        self.compiled.arrangement.iter().for_each(|arrangement| arrangement.restate(&mut outcome));
        Ok(outcome)
    }

    fn solve_with_adjusted_constant(&mut self, failure: Outcome, watch: &Watch) -> Result<Outcome> {
        let errors = self.forces.constant_errors()?;
        let mut q = self.solver.problem.f.q.clone();
        let ray = failure.ray.as_deref().unwrap_or_default();
        if abs_dot(ray, &errors) <= dot(ray, &q).abs() || abs_dot(ray, &errors) == 0.0 {
            return Ok(failure);
        }
        // Change q, within its errors, so that ⟨ray, q⟩ vanishes.
        let share = dot(ray, &q) / abs_dot(ray, &errors);
        for ((q, error), along) in q.iter_mut().zip(errors).zip(ray).filter(|(_, along)| **along != 0.0) {
            *q = if q.abs() <= error { 0.0 } else { *q - share * error * along.signum() };
        }
        self.solver.update(None, Change { q: Some(&q), ..Change::default() })?;
        watch.nested(|watch| self.solver.solve(None, watch))
    }
}
