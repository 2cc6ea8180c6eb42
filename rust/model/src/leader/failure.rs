//! What is in the way of a leader: an impossible constraint, or the cause of a failed solve.

use equipoise_expression::{Id, Leaf, Program};
use equipoise_linalg::vector::larger;
use equipoise_problem::error::require;
use equipoise_problem::{Outcome, Result};

use crate::compile::sets;
use crate::instance::ModelInstance;

/// A constraint that is off by this share of its terms is named as the cause of a failure.
const BROKEN: f64 = 1e-6;

impl ModelInstance {
    /// The numbers of the leader's constraints, their program, and its values for these parameters.
    fn leaders_constraints(&self, parameters: &[f64]) -> Result<(Vec<usize>, Program, Vec<f64>)> {
        let model = &self.compiled.model;
        let numbers: Vec<usize> =
            (0..model.constraints.len()).filter(|&k| model.is_leaders(&model.constraints[k])).collect();
        let program = Program::new(
            &model.tape,
            &numbers.iter().map(|&k| model.constraints[k].value).collect::<Vec<Id>>(),
        )?;
        let mut values = program.values()?;
        program.run(Leaf::Parameter, parameters, &mut values);
        Ok((numbers, program, values))
    }

    /// Both methods need the variables' sets as formulas. A leader who takes any equilibrium may need neither.
    pub(crate) fn require_sets_with_formulas(&self) -> Result<()> {
        let model = &self.compiled.model;
        for (first, set) in model.within.iter().filter(|_| !model.has_idle_leader()) {
            sets::require_formulas(*first, set)?;
        }
        Ok(())
    }

    /// An infinite limit may switch a constraint of the leader off, but must not make it impossible.
    pub(crate) fn require_attainable_limits(&self, parameters: &[f64]) -> Result<()> {
        let (numbers, program, values) = self.leaders_constraints(parameters)?;
        for (k, value) in numbers.into_iter().zip(program.infinities(&values)) {
            let is_equation = self.compiled.model.constraints[k].is_equation;
            require!(
                !(value == f64::INFINITY || is_equation && value.is_infinite()),
                "constraint[{k}] can never hold, since its limit is infinite"
            );
        }
        Ok(())
    }

    /// The leader's constraint that z breaks by the largest share of its terms, and that share. An equation counts
    /// even if it is met, since only a verdict knows how closely it must be.
    pub(super) fn broken_constraint(&self, z: &[f64]) -> Result<Option<(usize, f64)>> {
        let model = &self.compiled.model;
        let (numbers, program, mut values) = self.leaders_constraints(&self.parameters)?;
        program.run(Leaf::Variable, z, &mut values);
        let tangents = program.jvp(&values, |kind, i| if kind == Leaf::Variable { z[i] } else { 0.0 })?;
        let broken = |(at, &k): (usize, &usize)| {
            let value = program.output(&values, at);
            let share = value.abs() / larger(value.abs() + tangents[at].abs(), f64::MIN_POSITIVE);
            (model.constraints[k].is_equation || value > 0.0 || value.is_nan())
                .then_some((k, if share.is_nan() { 1.0 } else { share }))
        };
        Ok(numbers.iter().enumerate().filter_map(broken).max_by(|a, b| a.1.total_cmp(&b.1)))
    }

    pub(super) fn cause_of_failure(&self, z: &[f64], own_failure: Option<Outcome>) -> Result<String> {
        let leader = self.compiled.model.players.len();
        Ok(match (self.broken_constraint(z)?.filter(|(_, share)| *share > BROKEN), own_failure) {
            (Some((k, share)), _) => format!(
                "no equilibrium was found that meets constraint[{k}], which is off by {share:.1e} of its terms; \
                 try another x0, or loosen it"
            ),
            (None, Some(failure)) => failure.message.split_once("; ").map_or("", |(_, advice)| advice).into(),
            (None, None) => format!(
                "no equilibrium was found at which player[{leader}] gains by no small move; try another x0, or bound \
                 its controls"
            ),
        })
    }
}
