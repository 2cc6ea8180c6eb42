//! Derivatives of a leader's solution: in the controls alone, or on the branch of the MPEC that it lies on. They are
//! tried in the order of the search.

use std::sync::OnceLock;

use equipoise_expression::{Id, Leaf, SharedTape};
use equipoise_linalg::vector::max_abs;
use equipoise_problem::{Error, Result};
use equipoise_solver::{Caveat, Offered, Sensitivity};

use super::rates::{Product, ReducedSystem};
use super::relaxations::{BranchOptimum, SAME};
use super::search::LeaderSearch;
use crate::instance::ShadowPrices;
use crate::instance::sensitivity::OutputProgram;
use crate::once::once;

/// Expressions of a model with a leader, compiled on first use for the followers' model and for the MPEC.
pub(crate) struct LeaderOutputs {
    pub tape: SharedTape,
    pub ids: Vec<Id>,
    of_followers: OnceLock<OutputProgram>,
    of_branch: OnceLock<OutputProgram>,
}

impl LeaderOutputs {
    pub fn new(tape: SharedTape, ids: &[Id]) -> Self {
        Self { tape, ids: ids.to_vec(), of_followers: OnceLock::new(), of_branch: OnceLock::new() }
    }
}

/// The solution to differentiate.
#[derive(Clone, Copy)]
pub(super) struct LeaderSolution<'a> {
    pub unknowns: &'a [f64],
    pub multipliers: &'a [f64],
}

impl LeaderSearch<'_, '_> {
    /// `found.best` is the solution on its branch if that is known, before and after.
    pub fn differentiate(
        &mut self,
        at: LeaderSolution,
        product: Product,
        outputs: &LeaderOutputs,
    ) -> Result<Sensitivity> {
        let is_first = self.found.best.is_none() && self.descends_first()?;
        let mut found = if is_first { self.rates_in_controls(at, product, outputs, true)? } else { None };
        if found.is_none() {
            found = self.rates_on_branch(at, product, outputs)?;
        }
        // The MPEC's multipliers may not be unique where the leader's solution is.
        let is_doubtful = found.as_ref().is_none_or(|found| found.caveat == Some(Caveat::NotUnique));
        if is_doubtful && !is_first && self.can_descend() {
            found = self.rates_in_controls(at, product, outputs, true)?.or(found);
        }
        if found.is_none() {
            let unchanged = self.rates_in_controls(at, product, outputs, false)?;
            found = unchanged.map(|found| Sensitivity { caveat: Some(Caveat::NotUnique), ..found });
        }
        found
            .ok_or_else(|| Error::Input("the leader's solution has no derivative that could be found".into()))
    }

    /// Unless the leader `reacts`, its controls stay as they are.
    fn rates_in_controls(
        &mut self,
        at: LeaderSolution,
        product: Product,
        outputs: &LeaderOutputs,
        reacts: bool,
    ) -> Result<Option<Sensitivity>> {
        let followers = &mut self.followers;
        let base = followers.answer_again(at.unknowns, at.multipliers)?;
        let Some(base) = base.filter(|base| is_same(&base.x, at.unknowns)) else { return Ok(None) };
        let system = if reacts {
            ReducedSystem::at(followers, &base)?
        } else {
            Some(ReducedSystem::without_reaction())
        };
        let Some(system) = system else { return Ok(None) };
        let program = once(&outputs.of_followers, || followers.outputs(&outputs.tape, &outputs.ids))?;
        system.multiply(followers, product, program)
    }

    /// Finds the solution's branch, and puts the judge on it. False if that fails.
    fn enter_branch(&mut self, at: LeaderSolution) -> Result<bool> {
        self.in_all_variables(|search| {
            search.polls = false;
            if search.found.best.is_none() {
                search.settle(search.lift(at.unknowns, at.multipliers)?)?;
            }
            search.found.best.take_if(|best| !is_same(at.unknowns, &best.solution.point.x));
            let Some(BranchOptimum { solution, .. }) = &search.found.best else { return Ok(false) };
            Ok(matches!(search.branches.judge(&solution.point, &solution.branch)?, Offered::Solved(_)))
        })
    }

    /// Those of the leader's problem on the solution's branch.
    pub fn shadow_prices(&mut self, at: LeaderSolution) -> Result<Option<ShadowPrices>> {
        if !self.enter_branch(at)? {
            return Ok(None);
        }
        self.in_all_variables(|search| {
            let Some(BranchOptimum { solution, .. }) = &search.found.best else { return Ok(None) };
            let multipliers = &solution.point.multipliers;
            let [slopes, _] = search.branches.first_order(solution)?.forces(multipliers);
            let mut conditions = vec![0.0; slopes.len()];
            for (&i, &multiplier) in search.branches.mpec.conditioned.iter().zip(multipliers) {
                conditions[i] = multiplier;
            }
            Ok(Some(ShadowPrices {
                slopes,
                conditions,
                constraints: search.branches.mpec.multipliers(&solution.point),
            }))
        })
    }

    /// The leader's problem on a branch is an ordinary model with one player.
    fn rates_on_branch(
        &mut self,
        at: LeaderSolution,
        product: Product,
        outputs: &LeaderOutputs,
    ) -> Result<Option<Sensitivity>> {
        let is_solved = self.enter_branch(at)?;
        let (true, Some(best), Some(branch)) = (is_solved, &self.found.best, &mut self.kept.judge) else {
            return Ok(None);
        };
        let whole = &*self.followers.whole;
        let watch = self.tracker.watch;
        let program = once(&outputs.of_branch, || {
            let model = &whole.compiled.model;
            let mut tape = outputs.tape.try_clone()?;
            let mut ids = outputs.ids.clone();
            for k in 0..model.constraints.len() {
                ids.push(tape.leaf(Leaf::Price, k)?);
            }
            OutputProgram::new(
                &tape,
                &model.definitions,
                &ids,
                &self.mpec.of(whole, watch)?.multiplier_unknowns,
            )
        })?;
        let count = whole.parameters.len();
        let padded = |given: &[f64], more: usize| [given, &vec![0.0; more]].concat();
        let (mut found, length) = match product {
            Product::Forward(change) => (
                branch.derivative(&padded(change, branch.parameters.len() - count), program, watch)?,
                program.0.output_count(),
            ),
            Product::Reverse(weights, wanted) => {
                let weights = padded(weights, branch.multiplier_places().len());
                (branch.adjoint(&weights, program, &|i| i < count && wanted(i), watch)?, count)
            }
        };
        found.values.truncate(length);
        found.caveat = found.caveat.or((!best.is_clear).then_some(Caveat::Degenerate));
        Ok(Some(found))
    }
}

/// Whether a point that was found again from a solution is that solution.
fn is_same(solution: &[f64], found: &[f64]) -> bool {
    let reach = SAME.sqrt() * max_abs(solution);
    solution.iter().zip(found).all(|(old, new)| (old - new).abs() <= reach)
}
