//! What is in the way of a leader: input that can't be solved, conflicting constraints, or the likely cause of a failure.

use std::collections::HashMap;

use equipoise_expression::{Id, Leaf, Program, Tape, ZERO};
use equipoise_linalg::vector::larger;
use equipoise_problem::error::require;
use equipoise_problem::{Error, Options, Outcome, Result, Status, Watch};

use crate::compile::conditions::MultiplierPlace;
use crate::compile::{Compiled, sets};
use crate::description::{Constraint, Description};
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

    /// The linear ones among the constraints and the consequences of the followers' conditions, each with its name. A
    /// force is zero on a free unknown, and has a sign if its unknown has only one bound.
    fn linear_consequences(&self, tape: &mut Tape) -> Result<Vec<(Constraint, String)>> {
        let Compiled { model, conditions, arrangement, .. } = &*self.compiled;
        let region = self.solver.region();
        let mut has_other_forces = model.is_leaders_control();
        has_other_forces.resize(region.width(), false);
        (0..region.row_count()).for_each(|row| region.for_row(row, |i, _| has_other_forces[i] = true));
        conditions
            .within
            .iter()
            .for_each(|(first, set)| has_other_forces[*first..first + set.dim].fill(true));
        let shared = |value: Id, is_equation: bool| Constraint::new(value, is_equation, None);
        let named =
            |(k, own): (usize, &Constraint)| (shared(own.value, own.is_equation), format!("constraint[{k}]"));
        let mut found: Vec<_> = model.constraints.iter().enumerate().map(named).collect();
        for i in (0..conditions.multipliers.start).filter(|&i| !has_other_forces[i]) {
            let [has_lower, has_upper] = [region.lower[i], region.upper[i]].map(f64::is_finite);
            if !(has_lower && has_upper) {
                let value = tape.sum([(if has_lower { -1.0 } else { 1.0 }, conditions.forces[i])])?;
                let stated = arrangement.as_ref().map_or(i, |arrangement| arrangement.order[i]);
                found.push((shared(value, !(has_lower || has_upper)), format!("F[{stated}]")));
            }
        }
        found.retain(|(each, _)| !tape.dependence(each.value).is_nonlinear);
        Ok(found)
    }

    /// After a search that has ended with this status: the message of a proof that those consequences conflict.
    pub(super) fn conflict(&self, status: Status, watch: &Watch) -> Result<Option<String>> {
        const MAX_ITERATIONS: usize = 200;
        if status != Status::Stalled {
            return Ok(None);
        }
        let conditions = &self.compiled.conditions;
        let mut tape = self.compiled.model.tape.try_clone()?;
        let (constraints, names): (Vec<Constraint>, Vec<String>) =
            self.linear_consequences(&mut tape)?.into_iter().unzip();
        let relaxation = Description {
            tape: tape.into(),
            lower: conditions.lower.clone(),
            upper: conditions.upper.clone(),
            start: conditions.start.clone(),
            within: Vec::new(),
            forces: vec![ZERO; conditions.start.len()],
            players: Vec::new(),
            constraints,
            leader: None,
            definitions: Vec::new(),
        };
        let options =
            Options { max_iter: MAX_ITERATIONS, threads: self.solver.options.threads, ..Options::default() };
        let solved = Compiled::new(relaxation, &self.parameters, watch).and_then(|compiled| {
            let mut instance = Self::of(compiled.into(), self.parameters.to_vec(), options)?;
            Ok((watch.nested(|watch| instance.solve_conditions(None, watch))?, instance))
        });
        let (outcome, instance) = match solved {
            Ok(solved) if solved.0.status == Status::Infeasible => solved,
            Ok(_) | Err(Error::Input(_) | Error::Halt(..)) => return Ok(None),
            Err(error) => return Err(error),
        };
        let row_name = |place: &MultiplierPlace| match place {
            MultiplierPlace::Inequality(row) => format!("A[{row}]"),
            MultiplierPlace::Equation(row) => format!("A_eq[{row}]"),
            _ => String::new(),
        };
        let names: HashMap<String, String> =
            instance.multiplier_places().iter().map(row_name).zip(names).collect();
        let renamed = |piece: &str| {
            let (before, word) = piece.split_at(piece.rfind(' ').map_or(0, |space| space + 1));
            format!("{before}{}", names.get(word).map_or(word, String::as_str))
        };
        Ok(Some(outcome.message.split_inclusive(']').map(renamed).collect()))
    }

    pub(super) fn cause_of_failure(&self, z: &[f64], own_failure: Option<Outcome>) -> Result<String> {
        let leader = self.compiled.model.players.len();
        Ok(match (self.broken_constraint(z)?.filter(|(_, share)| *share > BROKEN), own_failure) {
            (Some((k, share)), _) => format!(
                "no equilibrium was found that meets constraint[{k}], which is off by {share:.1e} of its terms; \
                 try another x0, or loosen it"
            ),
            (None, Some(failure)) => failure.message.split_once("; ").map_or("", |(_, advice)| advice).into(),
            (None, None) if self.compiled.model.has_indifferent_leader() => {
                "no solution was found that meets all constraints and bounds; try another x0".into()
            }
            (None, None) => format!(
                "no equilibrium was found at which player[{leader}] gains by no small move; try another x0, or bound \
                 its controls"
            ),
        })
    }
}
