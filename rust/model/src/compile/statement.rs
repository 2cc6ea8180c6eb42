//! The players' losses and Lagrangians as they were stated, not differentiated. They show whether a loss is defined
//! at a point, and whether it is convex by composition rules.

use equipoise_expression::{Convexity, Id, Leaf, Owners, Program, Subgraph, ZERO};
use equipoise_problem::{Context, Result};

use super::conditions::Conditions;
use crate::description::Description;

pub(crate) struct StatedLosses {
    /// Each player's loss, then each one's Lagrangian, and then the weight of each kink.
    program: Program,
    players: usize,
}

/// The values of [`StatedLosses`] at a point, and the cached results of the convexity analysis.
#[derive(Default)]
pub(crate) struct LossValues {
    pub parameters: Vec<f64>,
    is_loaded: bool,
    values: Vec<f64>,
    convexities: Vec<Option<Convexity>>,
    /// Which variables had nonnegative lower bounds when `convexities` was computed.
    is_nonnegative: Vec<bool>,
    owners: Option<Owners>,
    subgraph: Subgraph,
}

impl LossValues {
    pub fn load(&mut self, parameters: &[f64]) {
        self.parameters.clear();
        self.parameters.extend_from_slice(parameters);
        self.is_loaded = false;
    }
}

impl StatedLosses {
    pub fn new(model: &Description, conditions: &Conditions) -> Result<Self> {
        let losses: Vec<Id> =
            model.players.iter().map(|player| if player.is_general { ZERO } else { player.loss }).collect();
        let weights: Vec<Id> = conditions.kinks.iter().map(|kink| kink.weight).collect();
        Ok(Self {
            program: Program::new(&model.tape, &[&losses[..], &conditions.lagrangians, &weights].concat())?,
            players: losses.len(),
        })
    }

    pub fn evaluate(&self, z: &[f64], at: &mut LossValues) -> Result<()> {
        if at.values.is_empty() {
            at.values = self.program.values()?;
        }
        if !std::mem::replace(&mut at.is_loaded, true) {
            self.program.run(Leaf::Parameter, &at.parameters, &mut at.values);
        }
        self.program.run(Leaf::Variable, z, &mut at.values);
        Ok(())
    }

    pub fn undefined_player(&self, at: &LossValues) -> Option<usize> {
        (0..self.players).find(|&player| !self.program.output(&at.values, player).is_finite())
    }

    pub fn weights(&self, at: &LossValues) -> Vec<f64> {
        (2 * self.players..self.program.output_count()).map(|k| self.program.output(&at.values, k)).collect()
    }

    /// The players whose Lagrangians the composition rules can't prove convex. Those that are `is_settled` are
    /// skipped.
    pub fn players_not_proven_convex(
        &self,
        at: &mut LossValues,
        model: &Description,
        is_settled: impl Fn(usize) -> bool,
        cx: Context,
    ) -> Result<Vec<usize>> {
        let signs = cx.lower.iter().map(|lower| *lower >= 0.0);
        if !signs.clone().eq(at.is_nonnegative.iter().copied()) {
            at.is_nonnegative = signs.collect();
            at.convexities = (0..self.players).map(|_| None).collect();
        }
        let mut unproven = Vec::new();
        for number in (0..self.players).filter(|&number| !is_settled(number)) {
            let cached = &mut at.convexities[number];
            if !cached.as_ref().is_some_and(|cached| cached.holds_for(&at.values)) {
                cx.watch.poll(self.program.work() / self.players)?;
                let owners = match &mut at.owners {
                    Some(owners) => owners,
                    none => none.insert(model.owners(&self.program)?),
                };
                *cached = Some(self.program.convexity(
                    &at.values,
                    self.players + number,
                    &mut at.subgraph,
                    owners.of(number),
                    &at.is_nonnegative,
                )?);
            }
            unproven.extend(cached.as_ref().filter(|cached| !cached.is_convex).map(|_| number));
        }
        Ok(unproven)
    }
}
