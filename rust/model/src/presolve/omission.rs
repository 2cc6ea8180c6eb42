//! Chooses what a relaxation leaves out: the parts of a model that make its steps costly, and seem to have no effect.
//!
//! | Part | Left out if |
//! |---|---|
//! | Inequalities that are nonlinear, or that fill K's rows | All of their group are slack at the start |
//! | Under a leader, any inequalities | The same |
//! | Single entries of the other groups | They are remote |
//! | A variable's set that is curved, or under a leader has rows. Its bounds stay | It contains the start |
//! | A nonlinear term of a loss | Its weight is an expression of the parameters that is zero |
//!
//! A *group* is a run of consecutive constraints of one kind, as one relation between arrays gives. Short rows, limits
//! that can be split into rows, and a leader's own constraints are cheap to keep, so they must also hold far from the start.
//! A constraint stays as it is if it involves a price, or if the model uses its own.

use std::collections::HashMap;
use std::ops::Range;

use equipoise_expression::{Binary, Id, Leaf, Node, ONE, Program, Tape, Term};
use equipoise_linalg::vector::{max_abs, uniform_hash};
use equipoise_problem::Result;
use equipoise_problem::set::{self, REACH, Region};

use super::splits::{self, SplitConstraint};
use crate::compile::conditions::MultiplierPlace;
use crate::compile::sets;
use crate::description::{Constraint, Description};
use crate::instance::ModelInstance;

/// A constraint is remote if its slack is this many times the size of x, and it holds as x moves by that size.
const REMOTE: f64 = 1e3;
/// Without a leader they are worth a compilation only if over one in this many costly constraints is remote.
const REMOTE_SHARE: usize = 4;
/// A row with this many entries is long. Long rows fill K if they have `FILLING` entries for each unknown.
const LONG_ROW: usize = 64;
const FILLING: usize = 16;

#[derive(Clone, Default)]
pub(super) struct Omission {
    groups: Vec<Range<usize>>,
    /// Groups of one. A leader's search has an unknown for each slack, and a huge one costs the others their accuracy.
    remote: Vec<Range<usize>>,
    /// By their positions in [`Description::within`].
    sets: Vec<usize>,
    /// Players or the leader, with the terms that their losses keep.
    losses: Vec<(usize, Vec<Term>)>,
    /// The weights of the other terms.
    zero_weights: Vec<Id>,
}

fn values_at(tape: &Tape, ids: &[Id], parameters: &[f64], x: &[f64]) -> Result<Vec<f64>> {
    let program = Program::new(tape, ids)?;
    let mut values = program.values()?;
    program.run(Leaf::Parameter, parameters, &mut values);
    program.run(Leaf::Variable, x, &mut values);
    Ok((0..ids.len()).map(|k| program.output(&values, k)).collect())
}

/// For each constraint, whether it involves a price or the model uses its own.
fn priced_constraints(whole: &ModelInstance) -> Result<Vec<bool>> {
    let (model, prices) = (&whole.compiled.model, &whole.compiled.conditions.prices);
    if prices.is_empty() {
        return Ok(vec![false; model.constraints.len()]);
    }
    let values: Vec<Id> = model.constraints.iter().map(|constraint| constraint.value).collect();
    let involves_price = model.tape.gather(&values, false, |i| i >= model.dim(), |a, b| a || b)?;
    let is_used = |place: &MultiplierPlace| matches!(place, MultiplierPlace::Unknown(i) if prices.binary_search(i).is_ok());
    Ok(values
        .iter()
        .zip(whole.multiplier_places())
        .map(|(&value, place)| involves_price[value as usize] || is_used(place))
        .collect())
}

/// The groups that may be left out: those that are cheap to keep, and the costly ones.
fn candidates(whole: &ModelInstance) -> Result<[Vec<Range<usize>>; 2]> {
    let (model, region) = (&whole.compiled.model, whole.solver.region());
    let length = |place: &MultiplierPlace| {
        let MultiplierPlace::Inequality(row) = *place else { return None };
        Some(region.row_values(row).iter().filter(|entry| **entry != 0.0).count())
            .filter(|count| *count >= LONG_ROW)
    };
    let are_rows_filled =
        whole.multiplier_places().iter().filter_map(length).sum::<usize>() >= FILLING * region.dim;
    let kind = |(constraint, place): (&Constraint, &MultiplierPlace)| {
        let dependence = model.tape.dependence(constraint.value);
        let is_costly = dependence.is_nonlinear || are_rows_filled && length(place).is_some();
        ((is_costly || model.leader.is_some()) && constraint.is_plain_inequality()).then_some((
            is_costly,
            constraint.player,
            dependence,
        ))
    };
    let kinds: Vec<_> = model
        .constraints
        .iter()
        .zip(whole.multiplier_places())
        .map(kind)
        .zip(priced_constraints(whole)?)
        .map(|(kind, is_priced)| kind.filter(|_| !is_priced))
        .collect();
    let mut groups = [Vec::new(), Vec::new()];
    let mut first = 0;
    for alike in kinds.chunk_by(|a, b| a == b) {
        if let Some((is_costly, ..)) = alike[0] {
            let sample = &model.constraints[first];
            let is_cheap =
                !is_costly || model.is_leaders(sample) || splits::as_maximum(&model.tape, sample).is_some();
            groups[usize::from(!is_cheap)].push(first..first + alike.len());
        }
        first += alike.len();
    }
    Ok(groups)
}

/// The terms of a loss without those that a parameter of zero switches off, if there are any such. Their weights are
/// added to `zeros`.
fn live_terms(tape: &Tape, loss: Id, parameters: &[f64], zeros: &mut Vec<Id>) -> Result<Option<Vec<Term>>> {
    let weight_of = |&(_, term): &Term| match tape.node(term) {
        Node::Binary(Binary::Multiply, a, b) if tape.dependence(term).is_nonlinear => {
            [a, b].into_iter().find(|&factor| !tape.dependence(factor).on_variables).unwrap_or(ONE)
        }
        _ => ONE,
    };
    let terms: Vec<Term> = tape.summands(loss).collect();
    let weights = values_at(tape, &terms.iter().map(weight_of).collect::<Vec<_>>(), parameters, &[])?;
    zeros.extend(
        terms.iter().zip(&weights).filter(|(_, weight)| **weight == 0.0).map(|(term, _)| weight_of(term)),
    );
    let live = terms.iter().zip(&weights).filter(|(_, weight)| **weight != 0.0).map(|(term, _)| *term);
    Ok(weights.contains(&0.0).then(|| live.rev().collect()))
}

fn keep_groups_that_hold(
    groups: &mut Vec<Range<usize>>,
    whole: &ModelInstance,
    x: &[f64],
    allowed: impl Fn(f64) -> bool,
) -> Result<()> {
    if groups.is_empty() {
        return Ok(());
    }
    let model = &whole.compiled.model;
    let ids: Vec<Id> = groups.iter().cloned().flatten().map(|k| model.constraints[k].value).collect();
    let values = values_at(&model.tape, &ids, &whole.parameters, x)?;
    let mut rest = &values[..];
    groups.retain(|group| {
        rest.split_off(..group.len()).is_some_and(|own| own.iter().all(|value| allowed(*value)))
    });
    Ok(())
}

/// Keeps those that are slack at three corners of a box around x. `reach` is its size relative to x.
fn keep_far_groups(
    groups: &mut Vec<Range<usize>>,
    whole: &ModelInstance,
    x: &[f64],
    reach: f64,
) -> Result<()> {
    let reach = reach * max_abs(x).max(1.0);
    for share_up in [0.0, 0.5, 1.0] {
        let moved = |(i, x): (usize, &f64)| if uniform_hash(i) < share_up { x + reach } else { x - reach };
        let mut corner: Vec<f64> = x.iter().enumerate().map(moved).collect();
        whole.solver.region().clip(&mut corner);
        keep_groups_that_hold(groups, whole, &corner, |value| value < 0.0)?;
    }
    Ok(())
}

/// Compiling has replaced the prices by the whole model's unknowns. They become prices again, with the numbers that their
/// constraints have among those that are `kept`.
fn restore_prices(model: &mut Description, whole: &ModelInstance, kept: &[usize]) -> Result<()> {
    let mut leaves = HashMap::new();
    for (number, &k) in kept.iter().enumerate() {
        if let MultiplierPlace::Unknown(i) = whole.multiplier_places()[k]
            && whole.compiled.conditions.prices.binary_search(&i).is_ok()
        {
            leaves.insert(i, model.tape.make_mut()?.leaf(Leaf::Price, number)?);
        }
    }
    if leaves.is_empty() {
        return Ok(());
    }
    model.substitute(|kind, i| leaves.get(&i).copied().filter(|_| kind == Leaf::Variable))
}

/// Where the constraints of a relaxed model come from.
#[derive(Clone)]
pub(super) struct ConstraintOrigins {
    /// For its first ones, their numbers in the whole model. The pieces of those that were split follow.
    pub kept: Vec<usize>,
    pub splits: Vec<SplitConstraint>,
}

impl ConstraintOrigins {
    /// For each constraint of the relaxed model: the number of the stated one, and its own.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let pieces =
            self.splits.iter().flat_map(|split| split.pieces.clone().map(|number| (split.stated, number)));
        self.kept.iter().copied().zip(0..).chain(pieces)
    }

    /// The multipliers of the `count` stated constraints, from those of the relaxed model.
    pub fn summed(&self, own: &[f64], count: usize) -> Vec<f64> {
        let mut sums = vec![0.0; count];
        self.pairs().for_each(|(k, number)| sums[k] += own[number]);
        sums
    }
}

impl Omission {
    /// For a solve from x.
    pub fn new(whole: &ModelInstance, x: &[f64]) -> Result<Self> {
        let model = &whole.compiled.model;
        // Under a leader, formulas must show that a point is in the set's interior.
        let may_go = |set: &Region| match model.leader {
            _ if !set.eq.rhs.is_empty() => false,
            Some(_) => set.row_count() > 0 && sets::has_formulas(set),
            None => !set.is_polyhedral(),
        };
        let sets = (0..model.within.len()).filter(|&k| may_go(&model.within[k].1)).collect();
        let [mut cheap, costly] = candidates(whole)?;
        keep_far_groups(&mut cheap, whole, x, REACH)?;
        let mut own = Self { groups: [costly, cheap].concat(), sets, ..Self::default() };
        own.keep_only_what_holds(whole, x, |value| value < 0.0)?;
        let choosers = model.players.iter().chain(&model.leader);
        for (number, player) in choosers.enumerate().filter(|_| whole.parameters.contains(&0.0)) {
            let dependence = model.tape.dependence(player.loss);
            if dependence.on_parameters && dependence.is_nonlinear && !player.is_general {
                own.losses.extend(
                    live_terms(&model.tape, player.loss, &whole.parameters, &mut own.zero_weights)?
                        .map(|terms| (number, terms)),
                );
            }
        }
        Ok(own)
    }

    /// Chooses anew the entries of the other groups that are remote from x. False if they are the same as before.
    pub fn choose_remote(&mut self, whole: &ModelInstance, x: &[f64]) -> Result<bool> {
        let before = std::mem::take(&mut self.remote);
        let mut is_omitted = vec![false; whole.compiled.model.constraints.len()];
        self.constraints().for_each(|k| is_omitted[k] = true);
        let others = candidates(whole)?.into_iter().flatten().flatten().filter(|&k| !is_omitted[k]);
        let mut found: Vec<_> = others.map(|k| k..k + 1).collect();
        let least = if whole.compiled.model.leader.is_some() { 0 } else { found.len() / REMOTE_SHARE };
        let least_slack = REMOTE * max_abs(x).max(1.0);
        keep_groups_that_hold(&mut found, whole, x, |value| value < -least_slack)?;
        keep_far_groups(&mut found, whole, x, 1.0)?;
        if found.len() > least {
            self.remote = found;
        }
        Ok(self.remote != before)
    }

    /// Takes back all but the remote constraints, or those if there is nothing else.
    pub fn take_back(&mut self) {
        let remote = std::mem::take(&mut self.remote);
        *self = Self { remote: if self.is_empty() { Vec::new() } else { remote }, ..Self::default() };
    }

    fn constraints(&self) -> impl Iterator<Item = usize> {
        self.groups.iter().chain(&self.remote).cloned().flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.constraints().next().is_none() && self.sets.is_empty() && self.losses.is_empty()
    }

    pub fn keeps_losses(&self) -> bool {
        self.losses.is_empty()
    }

    /// Whether the relaxed model would be the whole one.
    pub fn changes_nothing(&self, model: &Description) -> bool {
        self.is_empty()
            && !model.constraints.iter().any(|constraint| splits::can_split(&model.tape, constraint))
    }

    /// Takes back the terms of the losses, if the weight of any is no longer zero. False if so.
    pub fn keep_only_zero_terms(&mut self, whole: &ModelInstance) -> Result<bool> {
        let is_unchanged = self.zero_weights.is_empty()
            || max_abs(&values_at(&whole.compiled.model.tape, &self.zero_weights, &whole.parameters, &[])?)
                == 0.0;
        if !is_unchanged {
            self.losses.clear();
            self.zero_weights.clear();
        }
        Ok(is_unchanged)
    }

    /// Takes back the sets that don't contain x, and the groups in which some value is not `allowed`. False if there
    /// were any.
    pub fn keep_only_what_holds(
        &mut self,
        whole: &ModelInstance,
        x: &[f64],
        allowed: impl Fn(f64) -> bool,
    ) -> Result<bool> {
        let model = &whole.compiled.model;
        let count = self.groups.len() + self.remote.len() + self.sets.len();
        keep_groups_that_hold(&mut self.groups, whole, x, &allowed)?;
        keep_groups_that_hold(&mut self.remote, whole, x, &allowed)?;
        for k in std::mem::take(&mut self.sets) {
            let (first, set) = &model.within[k];
            self.sets.extend(set.is_known_to_contain(&x[*first..first + set.dim])?.then_some(k));
        }
        Ok(count == self.groups.len() + self.remote.len() + self.sets.len())
    }

    /// The values that are negative where all of these constraints and sets are slack. `tape` has the whole model on it.
    pub fn limits(&self, whole: &Description, tape: &mut Tape) -> Result<Vec<Id>> {
        let mut values: Vec<Id> = self.constraints().map(|k| whole.constraints[k].value).collect();
        for (first, set) in self.sets.iter().map(|&k| &whole.within[k]) {
            values.extend(sets::constraints(tape, *first, set)?.concat());
        }
        Ok(values)
    }

    /// The relaxed model. A row that is left out becomes −1 ≤ 0, so that all rows keep their numbers. Under a leader it
    /// would still be a complementarity pair, so it goes.
    pub fn applied_to(&self, whole: &ModelInstance) -> Result<(Description, ConstraintOrigins)> {
        let mut model = whole.compiled.model.clone();
        let tape = model.tape.make_mut()?;
        for (number, terms) in &self.losses {
            let loss = tape.sum(terms.iter().copied())?;
            model
                .players
                .get_mut(*number)
                .or(model.leader.as_mut())
                .into_iter()
                .for_each(|own| own.loss = loss);
        }
        let slack = tape.constant(-1.0)?;
        let mut is_kept = vec![true; model.constraints.len()];
        for k in self.constraints() {
            model.constraints[k].value = slack;
            is_kept[k] = model.leader.is_none()
                && matches!(whole.multiplier_places()[k], MultiplierPlace::Inequality(_));
        }
        let (all, is_priced) = (std::mem::take(&mut model.constraints), priced_constraints(whole)?);
        let (to_split, kept): (Vec<usize>, Vec<usize>) = (0..all.len())
            .filter(|&k| is_kept[k])
            .partition(|&k| !is_priced[k] && splits::can_split(&model.tape, &all[k]));
        model.constraints = kept.iter().map(|&k| all[k].clone()).collect();
        let mut splits = Vec::new();
        for k in to_split {
            splits.extend(splits::split(&mut model, k, &all[k])?);
        }
        for &k in &self.sets {
            let Region { dim, lower, upper, .. } = &*model.within[k].1;
            model.within[k].1 = set::bounds(lower[..*dim].to_vec(), upper[..*dim].to_vec())?.into();
        }
        model.within.retain(|(_, set)| set.has_bounds() || set.row_count() > 0 || !set.is_polyhedral());
        restore_prices(&mut model, whole, &kept)?;
        Ok((model, ConstraintOrigins { kept, splits }))
    }
}
