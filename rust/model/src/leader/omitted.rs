//! The limits that a presolve has left out of a model with a leader.
//!
//! A leader can gain by pushing the followers against a limit, so it is not enough that the limits hold at its choice.
//! They must be slack around that point, and at every answer by which the search has judged it. The verdict is local, so
//! it is then the verdict on the whole model.

use equipoise_expression::{Id, Leaf, Program, Tape};
use equipoise_linalg::TermSizes;
use equipoise_linalg::vector::max_abs;
use equipoise_problem::Result;

/// The radius of the box in which the limits must be slack, as a fraction of the largest variable.
const MARGIN: f64 = 1e-4;

/// Values that must stay negative.
pub(crate) struct OmittedLimits(Program);

impl OmittedLimits {
    /// `None` if there are none.
    pub fn new(tape: &Tape, values: &[Id]) -> Result<Option<Self>> {
        Ok((!values.is_empty()).then(|| Program::new(tape, values)).transpose()?.map(Self))
    }

    fn values(&self, parameters: &[f64], x: &[f64]) -> Result<Vec<f64>> {
        let mut values = self.0.values()?;
        self.0.run(Leaf::Parameter, parameters, &mut values);
        self.0.run(Leaf::Variable, x, &mut values);
        Ok(values)
    }

    pub(super) fn are_slack_at(&self, parameters: &[f64], x: &[f64]) -> Result<bool> {
        let values = self.values(parameters, x)?;
        Ok((0..self.0.output_count()).all(|k| self.0.output(&values, k) < 0.0))
    }

    /// Whether they stay slack, to first order, if all variables move by a small fraction of the largest.
    pub(super) fn are_slack_around(&self, parameters: &[f64], x: &[f64]) -> Result<bool> {
        let values = self.values(parameters, x)?;
        let of_variable = TermSizes::of_variable(max_abs(x).max(1.0));
        let mut sizes = vec![TermSizes::default(); self.0.output_count()];
        self.0.term_sizes(&values, &|_| of_variable, MARGIN, &mut Vec::new(), &mut sizes)?;
        Ok(sizes.iter().enumerate().all(|(k, own)| self.0.output(&values, k) + MARGIN * own.varying < 0.0))
    }
}
