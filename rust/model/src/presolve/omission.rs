//! Chooses what a relaxation leaves out: the parts of a model that make its steps costly, and seem to have no effect.
//!
//! | Part | Left out if |
//! |---|---|
//! | Inequalities that are nonlinear, or that fill K's rows | All of their group are slack at the start |
//! | A variable's set that is no polyhedron | It contains the start |
//! | A nonlinear term of a loss | Its weight is an expression of the parameters that is zero |
//!
//! A *group* is a run of consecutive constraints of one kind, as one relation between arrays gives.

use std::ops::Range;

use equipoise_expression::{Binary, Id, Leaf, Node, ONE, Program, Tape, Term};
use equipoise_problem::{Result, Watch};
use equipoise_solver::Projector;

use crate::compile::conditions::MultiplierPlace;
use crate::description::{Constraint, Description};
use crate::instance::ModelInstance;

/// A row with this many entries is long. Long rows fill K if they have `FILLING` entries for each unknown.
const LONG_ROW: usize = 64;
const FILLING: usize = 16;

#[derive(Clone, Default)]
pub(super) struct Omission {
    groups: Vec<Range<usize>>,
    /// By their positions in [`Description::within`].
    sets: Vec<usize>,
    /// Players, with the terms that their losses keep.
    losses: Vec<(usize, Vec<Term>)>,
}

fn values_at(tape: &Tape, ids: &[Id], parameters: &[f64], x: &[f64]) -> Result<Vec<f64>> {
    let program = Program::new(tape, ids)?;
    let mut values = program.values()?;
    program.run(Leaf::Parameter, parameters, &mut values);
    program.run(Leaf::Variable, x, &mut values);
    Ok((0..ids.len()).map(|k| program.output(&values, k)).collect())
}

/// Whether the model's first attempt is a descent, which takes its rows entry by entry.
fn descends(whole: &ModelInstance, watch: &Watch) -> Result<bool> {
    let problem = &whole.solver.problem;
    let Some(losses) = problem.f.kernel.losses() else { return Ok(false) };
    Ok(losses.has_potential()? && !losses.are_convex(problem.context(watch, 1.0))?)
}

fn costly_groups(whole: &ModelInstance, watch: &Watch) -> Result<Vec<Range<usize>>> {
    let (model, region) = (&whole.compiled.model, whole.solver.region());
    // For the other methods, rows with aggregates are sparse already.
    let lengths = (region.aggregates.is_empty() || descends(whole, watch)?).then(|| region.term_counts());
    let length = |place: &MultiplierPlace| match (*place, &lengths) {
        (MultiplierPlace::Inequality(row), Some(lengths)) => {
            Some(lengths[row]).filter(|count| *count >= LONG_ROW)
        }
        _ => None,
    };
    let are_rows_filled =
        whole.multiplier_places().iter().filter_map(length).sum::<usize>() >= FILLING * region.dim;
    let kind = |(constraint, place): (&Constraint, &MultiplierPlace)| {
        let dependence = model.tape.dependence(constraint.value);
        let is_costly = dependence.is_nonlinear || are_rows_filled && length(place).is_some();
        (is_costly && !constraint.is_equation && constraint.moving.is_none())
            .then_some((constraint.player, dependence))
    };
    let kinds: Vec<_> = model.constraints.iter().zip(whole.multiplier_places()).map(kind).collect();
    let mut groups = Vec::new();
    let mut first = 0;
    for alike in kinds.chunk_by(|a, b| a == b) {
        groups.extend(alike[0].map(|_| first..first + alike.len()));
        first += alike.len();
    }
    Ok(groups)
}

/// The terms of a loss without those that a parameter of zero switches off, if there are any such.
fn live_terms(tape: &Tape, loss: Id, parameters: &[f64]) -> Result<Option<Vec<Term>>> {
    let weight_of = |&(_, term): &Term| match tape.node(term) {
        Node::Binary(Binary::Multiply, a, b) if tape.dependence(term).is_nonlinear => {
            [a, b].into_iter().find(|&factor| !tape.dependence(factor).on_variables).unwrap_or(ONE)
        }
        _ => ONE,
    };
    let terms: Vec<Term> = tape.summands(loss).collect();
    let weights = values_at(tape, &terms.iter().map(weight_of).collect::<Vec<_>>(), parameters, &[])?;
    let live = terms.iter().zip(&weights).filter(|(_, weight)| **weight != 0.0).map(|(term, _)| *term);
    Ok(weights.contains(&0.0).then(|| live.rev().collect()))
}

impl Omission {
    /// For a solve from x.
    pub fn new(whole: &ModelInstance, x: &[f64], watch: &Watch) -> Result<Self> {
        let model = &whole.compiled.model;
        let sets = (0..model.within.len()).filter(|&k| !model.within[k].1.is_polyhedral()).collect();
        let mut own = Self { groups: costly_groups(whole, watch)?, sets, losses: Vec::new() };
        own.keep_only_what_holds(whole, x, |value| value < 0.0, watch)?;
        for (number, player) in model.players.iter().enumerate().filter(|_| whole.parameters.contains(&0.0)) {
            let dependence = model.tape.dependence(player.loss);
            if dependence.on_parameters && dependence.is_nonlinear && !player.is_general {
                own.losses.extend(
                    live_terms(&model.tape, player.loss, &whole.parameters)?.map(|terms| (number, terms)),
                );
            }
        }
        Ok(own)
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.sets.is_empty() && self.losses.is_empty()
    }

    /// Takes back the sets that don't contain x, and the groups in which some value is not `allowed`. False if there
    /// were any.
    pub fn keep_only_what_holds(
        &mut self,
        whole: &ModelInstance,
        x: &[f64],
        allowed: impl Fn(f64) -> bool,
        watch: &Watch,
    ) -> Result<bool> {
        let model = &whole.compiled.model;
        let count = self.groups.len() + self.sets.len();
        let ids: Vec<Id> =
            self.groups.iter().cloned().flatten().map(|k| model.constraints[k].value).collect();
        let values = values_at(&model.tape, &ids, &whole.parameters, x)?;
        let mut rest = &values[..];
        self.groups.retain(|group| {
            rest.split_off(..group.len()).is_some_and(|own| own.iter().all(|value| allowed(*value)))
        });
        for k in std::mem::take(&mut self.sets) {
            let (first, set) = &model.within[k];
            let own = &x[*first..first + set.dim];
            let mut projected = own.to_vec();
            // Only a closed form is quick, and leaves a point inside exactly where it is.
            if set.pieces.is_some() {
                Projector::new(set.clone()).project(&mut projected, watch)?;
                self.sets.extend((projected == own).then_some(k));
            }
        }
        Ok(count == self.groups.len() + self.sets.len())
    }

    /// The relaxed model, and for each of its constraints the number in the whole one. A row that is left out becomes
    /// −1 ≤ 0, so that all rows keep their numbers.
    pub fn applied_to(&self, whole: &ModelInstance) -> Result<(Description, Vec<usize>)> {
        let mut model = whole.compiled.model.clone();
        let tape = model.tape.make_mut()?;
        for (player, terms) in &self.losses {
            model.players[*player].loss = tape.sum(terms.iter().copied())?;
        }
        let slack = tape.constant(-1.0)?;
        let mut is_kept = vec![true; model.constraints.len()];
        for k in self.groups.iter().cloned().flatten() {
            model.constraints[k].value = slack;
            is_kept[k] = matches!(whole.multiplier_places()[k], MultiplierPlace::Inequality(_));
        }
        let kept: Vec<usize> = (0..is_kept.len()).filter(|&k| is_kept[k]).collect();
        model.constraints = kept.iter().map(|&k| model.constraints[k].clone()).collect();
        let mut numbers = 0..;
        model.within.retain(|_| numbers.next().is_some_and(|k| self.sets.binary_search(&k).is_err()));
        Ok((model, kept))
    }
}
