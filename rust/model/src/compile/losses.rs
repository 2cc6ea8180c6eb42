//! The nonlinear programs that descent methods minimize: one player's loss, the sum that is a potential if there is
//! one, or a feasibility problem for the losses' domain. Each is compiled on first use.

use equipoise_expression::{Binary, Id, Leaf, ZERO};
use equipoise_linalg::vector::clip;
use equipoise_problem::program::{NonlinearProgram, ProgramBounds, ProgramGoal};
use equipoise_problem::{Context, Result, Watch};

use super::conditions::MultiplierPlace;
use super::formulas::TapeNlp;
use super::potential::LossTerms;
use super::{Compiled, NlpRow, sets};
use crate::description::Description;
use crate::once::once;

impl Compiled {
    pub fn can_descend_on(model: &Description) -> bool {
        !model.players.is_empty()
            && model.leader.is_none()
            && model.first_moving().is_none()
            && model.players.iter().all(|player| !player.is_general)
            && model.within.iter().all(|(_, set)| sets::has_formulas(set))
    }

    pub fn terms(&self, parameters: &[f64]) -> Result<&LossTerms> {
        once(&self.programs.terms, || LossTerms::of(&self.model, parameters))
    }

    fn nlp(&self, parameters: &[f64], watch: &Watch) -> Result<&(TapeNlp, Vec<NlpRow>)> {
        once(&self.programs.losses, || {
            let mut tape = self.model.tape.try_clone()?;
            let mut shared = [self.conditions.rows[0].clone(), self.conditions.rows[1].clone(), Vec::new()];
            // A program has aggregates of its own. Empty rows hold the places of the equations that define K's.
            shared[1].extend(std::iter::repeat_n(ZERO, self.rows.aggregate_count()));
            for (first, set) in &self.model.within {
                shared
                    .iter_mut()
                    .zip(sets::constraints(&mut tape, *first, set)?)
                    .for_each(|(all, own)| all.extend(own));
            }
            let of_kind = |kind: usize| {
                shared[kind].iter().map(move |&value| NlpRow { value, is_equation: kind == 1, player: None })
            };
            let lifted = self
                .model
                .constraints
                .iter()
                .zip(&*self.conditions.multiplier_places)
                .filter(|(_, place)| matches!(place, MultiplierPlace::Unknown(_)));
            let lifted = lifted.map(|(own, _)| NlpRow {
                value: own.value,
                is_equation: own.is_equation,
                player: own.player,
            });
            let rows: Vec<NlpRow> = of_kind(0).chain(of_kind(1)).chain(lifted).chain(of_kind(2)).collect();
            let mut objective = Vec::new();
            for (k, terms) in self.terms(parameters)?.parts.iter().flatten().enumerate() {
                let weight = tape.leaf(Leaf::Parameter, parameters.len() + k)?;
                objective.push((
                    1.0,
                    tape.sum(terms.iter().copied())
                        .and_then(|sum| tape.binary(Binary::Multiply, weight, sum))?,
                ));
            }
            let objective = tape.sum(objective)?;
            let values: Vec<Id> = rows.iter().map(|row| row.value).collect();
            Ok((TapeNlp::with_aggregates(&mut tape, objective, &values, self.model.dim(), watch)?, rows))
        })
    }

    /// The program for a goal, with its bounds on the variables and then on the rows. Variables of players who don't
    /// move are fixed at z.
    pub fn program(
        &self,
        goal: ProgramGoal,
        z: &[f64],
        parameters: &[f64],
        cx: Context,
    ) -> Result<(Box<dyn NonlinearProgram + '_>, ProgramBounds)> {
        let n = self.model.dim();
        let mut limits = ProgramBounds { lower: cx.lower[..n].to_vec(), upper: cx.upper[..n].to_vec() };
        if goal == ProgramGoal::Domain {
            let domain = once(&self.programs.domain, || {
                let losses = self.model.players.iter().map(|player| player.loss);
                let roots: Vec<Id> =
                    losses.chain(self.model.constraints.iter().map(|each| each.value)).collect();
                TapeNlp::of_domain(&mut self.model.tape.try_clone()?, &roots, n, cx.watch)
            })?;
            let program = domain.load(parameters)?;
            limits.lower.resize(n + program.patterns()[0].rows, 0.0);
            limits.upper.resize(limits.lower.len(), f64::INFINITY);
            return Ok((Box::new(program), limits));
        }
        let (nlp, rows) = self.nlp(parameters, cx.watch)?;
        let is_moving = |player: usize| goal == ProgramGoal::Everyone || goal == ProgramGoal::Player(player);
        let weights = |player: usize| {
            [1.0, if goal == ProgramGoal::Everyone { 0.5 } else { 1.0 }]
                .map(|weight| weight * f64::from(is_moving(player)))
        };
        let parameters: Vec<f64> =
            parameters.iter().copied().chain((0..self.model.players.len()).flat_map(weights)).collect();
        let mut program = nlp.load(&parameters)?;
        let mut is_chosen = vec![false; n];
        let moving = self.model.players.iter().enumerate().filter(|(number, _)| is_moving(*number));
        moving.flat_map(|(_, player)| &player.controls).for_each(|&i| is_chosen[i] = true);
        for i in (0..n).filter(|&i| !is_chosen[i]) {
            limits.lower[i] = z[i].clamp(limits.lower[i].min(limits.upper[i]), limits.upper[i]);
            limits.upper[i] = limits.lower[i];
        }
        // An aggregate of fixed variables is fixed too, or the rows on it would seem to be the player's to meet.
        let mut fixed_point: Vec<f64> =
            (0..n).map(|i| clip(z[i], limits.lower[i], limits.upper[i])).collect();
        program.append_aggregates(&mut fixed_point);
        let pattern = program.patterns()[0];
        for (&value, ends) in fixed_point[n..].iter().zip(pattern.starts[rows.len()..].windows(2)) {
            let terms = &pattern.indices[ends[0]..ends[1]];
            let is_free = terms.iter().any(|&i| i < limits.lower.len() && limits.lower[i] < limits.upper[i]);
            limits.lower.push(if is_free { f64::NEG_INFINITY } else { value });
            limits.upper.push(if is_free { f64::INFINITY } else { value });
        }
        let definitions = std::iter::repeat(&NlpRow { value: ZERO, is_equation: true, player: None });
        for ((row, ends), is_unlimited) in
            rows.iter().chain(definitions).zip(pattern.starts.windows(2)).zip(program.unlimited_rows())
        {
            let is_movable =
                pattern.indices[ends[0]..ends[1]].iter().any(|&i| limits.lower[i] < limits.upper[i]);
            let binds = is_movable && !is_unlimited && row.player.is_none_or(is_moving);
            limits.lower.push(if binds && row.is_equation { 0.0 } else { f64::NEG_INFINITY });
            limits.upper.push(if binds { 0.0 } else { f64::INFINITY });
        }
        Ok((Box::new(program), limits))
    }
}
