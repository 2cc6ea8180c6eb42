//! Compiles the MPEC as one nonlinear program, in the followers' unknowns and a slack for each of their bounds.
//!
//! The condition on an unknown z with the force F becomes F − s₁ + s₂ = 0, with the complementarity pairs 0 ≤ z −
//! lower ⊥ s₁ ≥ 0 and 0 ≤ upper − z ⊥ s₂ ≥ 0. A branch says which side of each pair is zero. On a branch the problem
//! is an ordinary model with one player.

use std::sync::{Arc, OnceLock};

use equipoise_barrier::PrimalDualPoint;
use equipoise_expression::{Binary, Id, Leaf, ONE, Program, Tape, ZERO};
use equipoise_problem::{Result, Watch};

use super::auxiliary;
use crate::compile::conditions::MultiplierPlace;
use crate::compile::formulas::TapeNlp;
use crate::compile::{Compiled, sets};
use crate::description::{Constraint, Description, Player};
use crate::instance::ModelInstance;
use crate::once::once;

/// A bound of a follower's unknown, with its slack.
pub(super) struct Pair {
    pub unknown: usize,
    /// 0 for the lower bound, and 1 for the upper one.
    pub side: usize,
    pub slack: usize,
}

/// Each pair has these parameters, which follow the model's own.
pub(super) enum Setting {
    /// 1 if the unknown is held on the bound.
    IsHeld,
    /// 0 if the unknown is fixed, so that its condition doesn't count.
    Counts,
    LeastSlack,
    MostSlack,
    /// The bound, or zero in place of an infinite one.
    Anchor,
    /// The weight of its product in the objective.
    Penalty,
}
pub(super) const SETTINGS: usize = Setting::Penalty as usize + 1;

pub(crate) struct Mpec {
    /// The problem on a branch.
    pub(super) branch: Arc<Compiled>,
    /// Its rows are those of the branch, and then the pairs' products, which the objective is charged for too.
    pub(super) relaxed: TapeNlp,
    pub(super) pairs: Vec<Pair>,
    /// The first rows are the conditions of these unknowns.
    pub(super) conditioned: Vec<usize>,
    /// The forces, the lower bounds and the upper bounds of the unknowns before the slacks.
    pub(super) probe: Program,
    /// For each of the model's constraints, the branch's unknown that is its multiplier.
    pub multiplier_unknowns: Vec<usize>,
    /// The values of the auxiliary unknowns, which are the last before the slacks.
    pub(super) auxiliary: Program,
    /// For each unknown before the slacks, whether the user can't see it: it is a multiplier that the model doesn't use
    /// as a price, the weight of a piece, or a sum.
    pub(super) is_hidden: Vec<bool>,
}

#[derive(Default)]
pub(super) struct LazyMpec(OnceLock<Mpec>);

impl LazyMpec {
    pub fn of(&self, whole: &ModelInstance, watch: &Watch) -> Result<&Mpec> {
        once(&self.0, || Mpec::new(&whole.compiled, whole.parameters.len(), watch))
    }
}

/// The followers' conditions with a multiplier for every row and every set.
struct Unknowns {
    forces: Vec<Id>,
    bounds: [Vec<Id>; 2],
    /// The constraints of the sets that hold only the leader's controls.
    own: Vec<Constraint>,
}

impl Unknowns {
    fn new(tape: &mut Tape, compiled: &Compiled, is_control: &[bool]) -> Result<Self> {
        let conditions = &compiled.conditions;
        let mut forces = conditions.forces.clone();
        let mut bounds = [conditions.lower.clone(), conditions.upper.clone()];
        // A norm's own conditions keep its subgradient in the unit ball. A pair for a bound that only touches that ball would
        // give a branch without multipliers.
        for kink in conditions.kinks.iter().filter(|kink| kink.length.is_some()) {
            for (bounds, end) in bounds.iter_mut().zip([f64::NEG_INFINITY, f64::INFINITY]) {
                bounds[kink.unknowns.clone()].fill(tape.constant(end)?);
            }
        }
        let of_kind = |kind: usize, values: Vec<Id>| {
            values.into_iter().map(move |value| Constraint::new(value, kind == 1, Some(0)))
        };
        let mut shared: Vec<Constraint> =
            (0..2).flat_map(|kind| of_kind(kind, conditions.rows[kind].clone())).collect();
        let mut own = Vec::new();
        for (first, set) in &conditions.within {
            let list =
                if is_control[*first..first + set.dim].contains(&false) { &mut shared } else { &mut own };
            list.extend(sets::as_constraints(tape, *first, set)?);
            for (side, (sign, ends)) in [(1.0, &set.lower), (-1.0, &set.upper)].into_iter().enumerate() {
                for (bound, end) in bounds[side][*first..].iter_mut().zip(&ends[..set.dim]) {
                    let signed = [tape.sum([(sign, *bound)])?, tape.constant(sign * end)?];
                    *bound = tape
                        .binary(Binary::Maximum, signed[0], signed[1])
                        .and_then(|most| tape.sum([(sign, most)]))?;
                }
            }
        }
        let count = forces.len();
        let leaves = (0..count + shared.len())
            .map(|i| tape.leaf(Leaf::Variable, i))
            .collect::<std::result::Result<Vec<_>, _>>()?;
        let mut lagrangian_terms = Vec::new();
        for (constraint, &multiplier) in shared.iter().zip(&leaves[count..]) {
            lagrangian_terms.push((1.0, tape.binary(Binary::Multiply, multiplier, constraint.value)?));
            forces.push(tape.sum([(-1.0, constraint.value)])?);
            bounds[0].push(tape.constant(if constraint.is_equation { f64::NEG_INFINITY } else { 0.0 })?);
            bounds[1].push(tape.constant(f64::INFINITY)?);
        }
        for (i, partial) in
            tape.gradient(&lagrangian_terms, &leaves[..count], &mut |_, _| Ok(None))?.into_iter().enumerate()
        {
            forces[i] = tape.binary(Binary::Add, forces[i], partial)?;
        }
        Ok(Self { forces, bounds, own })
    }
}

impl Mpec {
    /// Those of the model's constraints.
    pub fn multipliers(&self, PrimalDualPoint { x, multipliers }: &PrimalDualPoint) -> Vec<f64> {
        let multiplier = |&at: &usize| x.get(at).copied().unwrap_or_else(|| multipliers[at - x.len()]);
        self.multiplier_unknowns.iter().map(multiplier).collect()
    }

    fn new(compiled: &Compiled, parameters: usize, watch: &Watch) -> Result<Self> {
        let model = &compiled.model;
        let mut tape = model.tape.try_clone()?;
        let mut is_control = model.is_leaders_control();
        is_control.resize(compiled.dim(), false);
        let Unknowns { mut forces, mut bounds, own } = Unknowns::new(&mut tape, compiled, &is_control)?;
        model.leader.iter().flat_map(|leader| &leader.controls).for_each(|&i| forces[i] = ZERO);
        let leaders = model.constraints.iter().filter(|each| model.is_leaders(each));
        let mut own: Vec<Constraint> =
            leaders.map(|each| Constraint { player: Some(0), ..*each }).chain(own).collect();
        let mut loss = model.leader.as_ref().map_or(ZERO, |leader| leader.loss);
        let mut is_hidden: Vec<bool> = (0..forces.len()).map(|i| i >= model.dim()).collect();
        compiled.conditions.prices.iter().for_each(|&i| is_hidden[i] = false);

        let first = forces.len();
        let mut roots: Vec<&mut Id> =
            forces.iter_mut().chain(own.iter_mut().map(|each| &mut each.value)).chain([&mut loss]).collect();
        let added = auxiliary::introduce(&mut tape, &mut roots, first)?;
        let auxiliary = Program::new(&tape, &added.iter().map(|each| each.value).collect::<Vec<_>>())?;
        for unknown in added {
            forces.push(unknown.force);
            bounds[0].push(tape.constant(if unknown.is_kink { 0.0 } else { f64::NEG_INFINITY })?);
            bounds[1].push(tape.constant(f64::INFINITY)?);
            is_hidden.push(!unknown.is_kink);
        }
        let probe = Program::new(&tape, &[&forces[..], &bounds[0], &bounds[1]].concat())?;
        let mut pairs = Vec::new();
        let mut constraints = Vec::new();
        let mut products = Vec::new();
        let mut conditioned = Vec::new();
        for (i, &force) in forces.iter().enumerate().filter(|&(i, _)| is_control.get(i) != Some(&true)) {
            let ends = [bounds[0][i], bounds[1][i]];
            if ends[0] == ends[1] {
                continue;
            }
            let mut terms = vec![(1.0, force)];
            let mut switch = None;
            for (side, sign) in [(0, 1.0), (1, -1.0)] {
                if tape.constant_at(ends[side]).is_some_and(f64::is_infinite) {
                    continue;
                }
                let first = parameters + SETTINGS * pairs.len();
                let mut setting = |setting: Setting| tape.leaf(Leaf::Parameter, first + setting as usize);
                let [is_held, counts, anchor] =
                    [setting(Setting::IsHeld)?, setting(Setting::Counts)?, setting(Setting::Anchor)?];
                let slack_ends = [setting(Setting::LeastSlack)?, setting(Setting::MostSlack)?];
                pairs.push(Pair { unknown: i, side, slack: bounds[0].len() });
                let slack = tape.leaf(Leaf::Variable, bounds[0].len())?;
                bounds.iter_mut().zip(slack_ends).for_each(|(bounds, end)| bounds.push(end));
                bounds[1 - side][i] = tape.select(is_held, ends[side], ends[1 - side])?;
                let unknown = tape.leaf(Leaf::Variable, i)?;
                let gap = tape.sum([(sign, unknown), (-sign, anchor)])?;
                products.push(tape.binary(Binary::Multiply, gap, slack)?);
                terms.push((-sign, slack));
                switch = switch.or(Some((counts, slack)));
            }
            // A condition that doesn't count is replaced by one that its first slack meets.
            let (counts, idle) = switch.unwrap_or((ONE, ZERO));
            let value = tape.sum(terms).and_then(|balance| tape.select(counts, balance, idle))?;
            constraints.push(Constraint::new(value, true, Some(0)));
            conditioned.push(i);
        }
        let n = bounds[0].len();
        let place = |&place: &MultiplierPlace| match place {
            MultiplierPlace::Leader(number) => n + constraints.len() + number,
            _ => compiled.conditions.position_of(place).unwrap_or(0),
        };
        let multiplier_unknowns = compiled.conditions.multiplier_places.iter().map(place).collect();
        constraints.extend(own);
        let mut terms = vec![(1.0, loss)];
        for (at, &product) in products.iter().enumerate() {
            let weight =
                tape.leaf(Leaf::Parameter, parameters + SETTINGS * at + Setting::Penalty as usize)?;
            terms.push((1.0, tape.binary(Binary::Multiply, weight, product)?));
        }
        let penalized = tape.sum(terms)?;
        let values: Vec<Id> = constraints.iter().map(|each| each.value).chain(products).collect();
        let relaxed = TapeNlp::new(&mut tape.try_clone()?, penalized, &values, n, watch)?;
        let [lower, upper] = bounds;
        let branch = Description {
            tape: tape.into(),
            lower,
            upper,
            start: vec![0.0; n],
            within: Vec::new(),
            forces: vec![ZERO; n],
            players: vec![Player { controls: (0..n).collect(), loss, is_general: false }],
            constraints,
            leader: None,
            definitions: Vec::new(),
        };
        Ok(Self {
            branch: Arc::new(Compiled::new(branch, &[], watch)?),
            relaxed,
            pairs,
            conditioned,
            probe,
            multiplier_unknowns,
            auxiliary,
            is_hidden,
        })
    }
}
