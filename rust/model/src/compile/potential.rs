//! Detects an exact potential (Monderer and Shapley, 1996): a function that changes by as much as the loss of any
//! player who deviates alone.
//!
//! The losses are split into terms. If each term involves one player, or two who both have it in their losses, then
//! the own terms plus half of the coupling terms are a potential. A term that involves three or more players defeats
//! the test, even if a potential exists.

use std::collections::BTreeMap;

use equipoise_expression::{Id, Leaf, Program, Term};
use equipoise_linalg::vector::{clip, uniform_hash};
use equipoise_problem::Result;

use crate::description::Description;

/// Two players' coupling terms count as equal if their changes agree to this relative tolerance.
const COUPLING_TOL: f64 = 1e-9;

/// The players whose variables an expression depends on.
#[derive(Clone, Copy, PartialEq)]
enum TermOwners {
    Nobody,
    One(u32),
    Two(u32, u32),
    Many,
}

impl TermOwners {
    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nobody, any) | (any, Self::Nobody) => any,
            _ if self == other => self,
            (Self::One(a), Self::One(b)) => Self::Two(a.min(b), a.max(b)),
            (Self::One(c), both @ Self::Two(a, b)) | (both @ Self::Two(a, b), Self::One(c))
                if c == a || c == b =>
            {
                both
            }
            _ => Self::Many,
        }
    }
}

pub(crate) struct LossTerms {
    /// For each player, its own terms and those that involve others.
    pub parts: Vec<[Vec<Term>; 2]>,
    pub has_potential: bool,
}

impl LossTerms {
    pub fn of(model: &Description, parameters: &[f64]) -> Result<Self> {
        let is_fixed = |i: usize| model.tape.are_equal(model.lower[i], model.upper[i]);
        let mut choosers: Vec<TermOwners> = (0..model.dim())
            .map(|i| if is_fixed(i) { TermOwners::Nobody } else { TermOwners::Many })
            .collect();
        for (number, player) in (0..).zip(&model.players) {
            player.controls.iter().for_each(|&i| choosers[i] = TermOwners::One(number));
        }
        let mut has_potential = !choosers.contains(&TermOwners::Many);
        if let [only] = &model.players[..] {
            return Ok(Self { parts: vec![[vec![(1.0, only.loss)], Vec::new()]], has_potential });
        }
        let owners = model.tape.gather(
            &model.roots().collect::<Vec<_>>(),
            TermOwners::Nobody,
            |i| choosers.get(i).copied().unwrap_or(TermOwners::Many),
            TermOwners::and,
        )?;
        let is_own =
            |id: Id, player: u32| owners[id as usize].and(TermOwners::One(player)) == TermOwners::One(player);
        has_potential &= model
            .constraints
            .iter()
            .all(|each| each.player.is_none_or(|player| is_own(each.value, player as u32)));
        let mut parts = vec![[Vec::new(), Vec::new()]; model.players.len()];
        let mut pairs = BTreeMap::<(u32, u32), Vec<Term>>::new();
        for (number, player) in (0..).zip(&model.players) {
            for (weight, id) in model.tape.summands(player.loss) {
                match owners[id as usize] {
                    TermOwners::One(own) if own == number => parts[number as usize][0].push((weight, id)),
                    TermOwners::Two(a, b) if a == number || b == number => {
                        parts[number as usize][1].push((weight, id));
                        pairs
                            .entry((a, b))
                            .or_default()
                            .push((if a == number { weight } else { -weight }, id));
                    }
                    TermOwners::Many => {
                        parts[number as usize][1].push((weight, id));
                        has_potential = false;
                    }
                    _ => {}
                }
            }
        }
        has_potential =
            has_potential && are_constant(model, parameters, &pairs.into_values().collect::<Vec<_>>())?;
        Ok(Self { parts, has_potential })
    }
}

/// Whether each of these sums has the same value at two pseudo-random points, and so is taken to be constant.
fn are_constant(model: &Description, parameters: &[f64], sums: &[Vec<Term>]) -> Result<bool> {
    let ids: Vec<Id> = sums.iter().flatten().map(|term| term.1).collect();
    let program = Program::new(&model.tape, &ids)?;
    let mut values = program.values()?;
    program.run(Leaf::Parameter, parameters, &mut values);
    let [first, second] = [0, model.dim()].map(|seed| {
        let near =
            |(i, start): (usize, &f64)| start + clip(start.abs(), 0.1, f64::MAX) * uniform_hash(seed + i);
        program.run(
            Leaf::Variable,
            &model.start.iter().enumerate().map(near).collect::<Vec<_>>(),
            &mut values,
        );
        (0..ids.len()).map(|k| program.output(&values, k)).collect::<Vec<_>>()
    });
    let mut changes = first.iter().zip(second).map(|(first, second)| second - first);
    Ok(sums.iter().all(|terms| {
        let weighted: Vec<f64> =
            terms.iter().zip(changes.by_ref()).map(|(term, change)| term.0 * change).collect();
        weighted.iter().sum::<f64>().abs()
            <= COUPLING_TOL * weighted.iter().map(|change| change.abs()).sum::<f64>()
    }))
}
