//! The players' losses as they were stated, beside the conditions that were derived from them.

use equipoise_expression::{Convexity, Id, Leaf, Owners, Program, Subgraph, ZERO};
use equipoise_problem::{Context, Result};

use super::conditions::Conditions;
use crate::description::Description;

pub(crate) struct Statement {
    /// Each player's loss, then each one's Lagrangian, and then the weight of each kink.
    program: Program,
    players: usize,
}

/// The statement's values at a point, and what has been found of the players' structure.
#[derive(Default)]
pub(crate) struct Evaluated {
    pub parameters: Vec<f64>,
    is_loaded: bool,
    values: Vec<f64>,
    convexities: Vec<Option<Convexity>>,
    /// The variables that were nonnegative by their bounds when those were found.
    is_nonnegative: Vec<bool>,
    owners: Option<Owners>,
    part: Subgraph,
}

impl Evaluated {
    pub fn load(&mut self, parameters: &[f64]) {
        self.parameters.clear();
        self.parameters.extend_from_slice(parameters);
        self.is_loaded = false;
    }
}

impl Statement {
    pub fn new(model: &Description, conditions: &Conditions) -> Result<Self> {
        let losses: Vec<Id> =
            model.players.iter().map(|player| if player.is_general { ZERO } else { player.loss }).collect();
        let weights: Vec<Id> = conditions.ridges.iter().map(|ridge| ridge.weight).collect();
        Ok(Self {
            program: Program::new(&model.tape, &[&losses[..], &conditions.lagrangians, &weights].concat())?,
            players: losses.len(),
        })
    }

    pub fn evaluate(&self, z: &[f64], at: &mut Evaluated) -> Result<()> {
        if at.values.is_empty() {
            at.values = self.program.values()?;
        }
        if !std::mem::replace(&mut at.is_loaded, true) {
            self.program.run(Leaf::Parameter, &at.parameters, &mut at.values);
        }
        self.program.run(Leaf::Variable, z, &mut at.values);
        Ok(())
    }

    pub fn undefined_player(&self, at: &Evaluated) -> Option<usize> {
        (0..self.players).find(|&player| !self.program.output(&at.values, player).is_finite())
    }

    pub fn weights(&self, at: &Evaluated) -> Vec<f64> {
        (2 * self.players..self.program.output_count()).map(|k| self.program.output(&at.values, k)).collect()
    }

    /// Those who are not settled, and whose Lagrangians are not convex by their structure.
    pub fn doubtful_players(
        &self,
        at: &mut Evaluated,
        model: &Description,
        is_settled: impl Fn(usize) -> bool,
        cx: Context,
    ) -> Result<Vec<usize>> {
        let signs = cx.lower.iter().map(|lower| *lower >= 0.0);
        if !signs.clone().eq(at.is_nonnegative.iter().copied()) {
            at.is_nonnegative = signs.collect();
            at.convexities = (0..self.players).map(|_| None).collect();
        }
        let mut doubtful = Vec::new();
        for number in (0..self.players).filter(|&number| !is_settled(number)) {
            let known = &mut at.convexities[number];
            if !known.as_ref().is_some_and(|known| known.holds_for(&at.values)) {
                cx.watch.poll(self.program.work() / self.players)?;
                let owners = match &mut at.owners {
                    Some(owners) => owners,
                    none => none.insert(model.owners(&self.program)?),
                };
                let own = (&mut at.part, |id: Id| owners.may_depend(id, number));
                *known = Some(self.program.convexity(
                    (&at.values, self.players + number),
                    own,
                    &at.is_nonnegative,
                )?);
            }
            doubtful.extend(known.as_ref().filter(|known| !known.is_convex).map(|_| number));
        }
        Ok(doubtful)
    }
}
