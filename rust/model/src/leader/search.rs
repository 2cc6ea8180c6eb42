//! The order in which the two methods are tried: descent in the controls, and the search in all variables.

use equipoise_barrier::PrimalDualPoint;
use equipoise_problem::{Error, Result};

use super::branches::{BranchCache, Branches};
use super::descent::{self, DescentEnd, StationaryAnswer};
use super::followers::{Answer, Followers};
use super::lifted::LazyMpec;
use super::polls;
use super::relaxations::{FOLLOWER_ITERATIONS, MpecFindings, MpecSearch};
use super::tracker::Tracker;

/// A round of the descent takes two solves for each control, and each of those a derivative in each control.
const MAX_CONTROLS: usize = 40;
/// The descent comes first if the model has this many variables for each control, and its conditions take this many
/// operations. In a smaller one the search in all variables costs as little, and finds better minima.
const VARIABLES_PER_CONTROL: usize = 4;
const LARGE_MODEL: usize = 2000;
/// A point on a kink that no branch confirms is polled in this many directions for each control.
const DIRECTIONS_PER_CONTROL: usize = 16;
/// The most descents, each from a poll that has refuted the end of the last.
const MAX_DESCENTS: usize = 4;

/// The last solution, as a start.
pub(super) enum WarmStart {
    OnBranch(PrimalDualPoint),
    /// The followers' unknowns, and the constraints' multipliers.
    Equilibrium(Vec<f64>, Vec<f64>),
}

pub(super) struct LeaderSearch<'a, 'run> {
    pub followers: Followers<'a>,
    pub mpec: &'a LazyMpec,
    pub kept: &'a mut BranchCache,
    pub tracker: &'a mut Tracker<'run>,
    pub found: MpecFindings,
    /// A solution by the descent in the controls.
    pub descended: Option<Answer>,
    /// Where that descent has run away, and with which variable.
    pub runaway: Option<(Vec<f64>, usize)>,
}

impl LeaderSearch<'_, '_> {
    /// The MPEC is compiled when this is first called.
    pub fn in_all_variables<T>(&mut self, work: impl FnOnce(&mut MpecSearch) -> Result<T>) -> Result<T> {
        let mpec = self.mpec.of(self.followers.whole, self.tracker.watch)?;
        let branches = Branches::new(mpec, &self.followers.whole.parameters, self.kept, self.tracker)?;
        work(&mut MpecSearch {
            followers: &mut self.followers,
            branches,
            found: &mut self.found,
            polls: true,
        })
    }

    pub fn has_ended(&self) -> bool {
        self.found.best.is_some() || self.descended.is_some() || self.runaway.is_some()
    }

    pub fn can_descend(&self) -> bool {
        (1..=MAX_CONTROLS).contains(&self.followers.controls().len())
    }

    pub fn descends_first(&self) -> Result<bool> {
        let compiled = &self.followers.whole.compiled;
        let has_few_controls =
            compiled.model.dim() >= VARIABLES_PER_CONTROL * self.followers.controls().len();
        Ok(self.can_descend() && has_few_controls && compiled.operator()?.program.work() >= LARGE_MODEL)
    }

    /// `is_given` says whether the user has chosen the start. With `takes_any`, all solutions are as good.
    pub fn run(
        &mut self,
        start: &[f64],
        is_given: bool,
        warm: Option<WarmStart>,
        takes_any: bool,
    ) -> Result<()> {
        let can_descend = self.can_descend();
        let descends_first = self.descends_first()?;
        let mut first = None;
        match warm {
            Some(WarmStart::OnBranch(point)) => {
                self.in_all_variables(|search| search.settle(point))?;
            }
            Some(WarmStart::Equilibrium(z, multipliers)) if descends_first => {
                first = self.followers.answer_again(&z, &multipliers)?
            }
            Some(WarmStart::Equilibrium(z, multipliers)) => {
                self.in_all_variables(|search| search.settle(search.lift(&z, &multipliers)?))?;
            }
            None => {}
        }
        if descends_first && !self.has_ended() {
            self.in_controls(start, first)?;
        }
        if !self.has_ended() {
            self.in_all_variables(|search| search.relax(start, takes_any))?;
        }
        if is_given && !takes_any && self.found.best.is_some() {
            self.return_to(start)?;
        }
        let refutation = self.found.refutation.take().map(|answer| answer.x);
        let nearest = self.found.nearest.clone().map(|(x, _)| x);
        let own = (!descends_first).then(|| start.to_vec());
        for start in [refutation, own, nearest].into_iter().flatten().filter(|_| can_descend) {
            if !self.has_ended() {
                self.in_controls(&start, None)?;
            }
        }
        if !self.has_ended() {
            self.in_all_variables(|search| search.restart(start))?;
        }
        Ok(())
    }

    /// The relaxations may leave the valley of the start. If the leader was better off there, this searches that too.
    fn return_to(&mut self, start: &[f64]) -> Result<()> {
        let best = self.found.best.as_ref().map_or(f64::INFINITY, |best| best.solution.loss);
        let answer = self.followers.answer_from(start, FOLLOWER_ITERATIONS)?;
        match answer.filter(|answer| answer.loss() + answer.noise(0) < best) {
            Some(answer) => {
                self.in_all_variables(|search| search.settle(search.lift_answer(&answer)?)).map(drop)
            }
            None => Ok(()),
        }
    }

    /// After a failure, moves the tracker to an equilibrium if it can. Only there does it show which of the leader's
    /// constraints is in the way.
    pub fn end_at_an_equilibrium(&mut self) -> Result<()> {
        let x = &mut self.tracker.x;
        self.found
            .nearest
            .iter()
            .for_each(|(nearest, _)| x.iter_mut().zip(nearest).for_each(|(own, new)| *own = *new));
        match self.followers.answer_from(x, FOLLOWER_ITERATIONS) {
            Ok(Some(answer)) => {
                *x = self.followers.whole.unknowns(&answer.x, &answer.multipliers, &answer.kinks)?
            }
            Ok(None) | Err(Error::Halt(..) | Error::Cancelled) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Descends in the controls. Where its probes leave a doubt, the branches through its end decide. Where those fail
    /// too, as they do without a constraint qualification, many polls decide.
    ///
    /// `answer` is the followers' last one, if it is their answer to the start.
    fn in_controls(&mut self, start: &[f64], answer: Option<Answer>) -> Result<()> {
        let mut next =
            if answer.is_some() { answer } else { self.followers.answer_from(start, FOLLOWER_ITERATIONS)? };
        for _ in 0..MAX_DESCENTS {
            let Some(first) = next.take() else { break };
            let (answer, lengths) = match descent::descend(&mut self.followers, self.tracker, first)? {
                DescentEnd::Stationary(StationaryAnswer { answer, is_proven: true, .. }) => {
                    self.descended = Some(answer);
                    break;
                }
                DescentEnd::Diverged(answer, j) => {
                    let unknowns =
                        self.followers.whole.unknowns(&answer.x, &answer.multipliers, &answer.kinks)?;
                    self.runaway = Some((unknowns, self.followers.controls()[j]));
                    break;
                }
                DescentEnd::Stationary(end) => (end.answer, end.is_isolated.then_some(end.lengths)),
                DescentEnd::Stuck(answer) => (answer, None),
                DescentEnd::Undetermined => break,
            };
            let is_settled = self.in_all_variables(|search| search.settle(search.lift_answer(&answer)?))?;
            // Every poll would break an equation of the leader's, so none could show a gain.
            let has_equation = (1..answer.stakes.len()).any(|stake| self.followers.is_equation(stake));
            let Some(lengths) = lengths.filter(|_| !is_settled && !has_equation) else { break };
            let directions =
                polls::directions(lengths.len(), MAX_CONTROLS, DIRECTIONS_PER_CONTROL * lengths.len());
            match self.followers.poll(&answer, answer.precision(), &lengths, directions)? {
                Some(gain) => {
                    next = self.followers.answer(&self.followers.controls_of(&gain.answer.x), &gain.answer)?
                }
                None => {
                    self.descended = Some(answer);
                    break;
                }
            }
        }
        Ok(())
    }
}
