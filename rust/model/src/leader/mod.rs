//! A model with a leader, solved as an MPEC (mathematical program with equilibrium constraints): the leader minimizes
//! its loss subject to the followers' complementarity conditions. This file has the outer search.
//!
//! Two relaxations of the complementarity pairs are tried: a penalty on their products, and the bound on their
//! products of Scholtes (2001). Each leads to a branch, which fixes one side of every pair at zero. A point is solved
//! if it passes the verdict on its branch, if no other branch through it is better, and if the followers pass their
//! own verdict.

mod branches;
mod corners;
mod followers;
mod lifted;
mod tracker;

use std::sync::{Arc, OnceLock};

use equipoise_barrier::PrimalDualPoint;
use equipoise_linalg::vector::{all_finite, larger, max_abs, uniform_hash};
use equipoise_linalg::with_threads;
use equipoise_problem::error::require;
use equipoise_problem::{Error, Options, Outcome, Result, Status, Watch};
use equipoise_solver::{Caveat, Offered};

use self::branches::{BranchCache, BranchSolution, Branches};
pub(crate) use self::lifted::Mpec;
use self::tracker::Tracker;
use crate::instance::ModelInstance;
use crate::once::once;

/// The weights of the pairs' products, and the limits on them, are powers of ten up to this one.
const DECADES: i32 = 8;
/// A branch is chosen once complementarity holds to this fraction of the largest unknown, or of one.
const NEAR: f64 = 1e-3;
/// The barrier parameter at which a penalized descent ends.
const PENALTY_BARRIER: f64 = 1e-8;
/// That of a descent with bounded products, as a fraction of their bound.
const SCHOLTES_BARRIER: f64 = 1e-2;
/// The iterations that the followers get by themselves, where other ways remain.
const FOLLOWER_ITERATIONS: usize = 300;
/// The same for a system of equations with bounds, which is theirs alone. It lets every attempt from the start run.
const SYSTEM_ITERATIONS: usize = 1000;
/// The most rounds in which the followers solve again and the leader reacts. It also limits the failures of the
/// penalty method.
const REPLIES: usize = 3;
/// Further starts lie this many times the size of the first one from it.
const RESTARTS: [f64; 4] = [1.0, -1.0, 10.0, -10.0];
/// A solution that the followers' own solve moves by less than this share is the same one.
const SAME: f64 = 1e-7;
/// A constraint that is off by this share of its terms is named as the cause of a failure.
const BROKEN: f64 = 1e-6;

/// What a model with a leader keeps of its last solve.
#[derive(Default)]
pub(crate) struct Leading {
    /// The leader's program, once it is needed. The workers of a batch share it.
    mpec: Arc<OnceLock<Mpec>>,
    kept: BranchCache,
    last: Option<Found>,
    pub multipliers: Vec<f64>,
    /// Whether the solver's start is a solution, if only for earlier parameters.
    is_warm: bool,
}

/// A solution.
#[derive(Clone)]
struct Found {
    solution: BranchSolution,
    /// Whether the branch is certain to stay the same under small changes, which biactive pairs may prevent.
    is_clear: bool,
}

impl Leading {
    pub fn shared_program(&self) -> Arc<OnceLock<Mpec>> {
        self.mpec.clone()
    }

    pub fn sharing(mpec: Arc<OnceLock<Mpec>>) -> Self {
        Self { mpec, ..Self::default() }
    }

    pub fn mpec(&self, followers: &ModelInstance, watch: &Watch) -> Result<&Mpec> {
        once(&self.mpec, || Mpec::new(&followers.compiled, followers.parameters.len(), watch))
    }

    pub fn forget(&mut self) {
        self.last = None;
        self.is_warm = false;
    }

    /// Takes the multipliers of a solution that was found elsewhere.
    pub fn recall(&mut self, multipliers: &[f64]) {
        self.last = None;
        self.multipliers = multipliers.to_vec();
    }
}

struct LeaderSearch<'a, 'b, 'run> {
    followers: &'a mut ModelInstance,
    branches: Branches<'b, 'run>,
    best: Option<Found>,
    /// The point of the last relaxation whose pairs came nearest to holding, and by how much they failed.
    nearest: Option<(Vec<f64>, f64)>,
}

impl LeaderSearch<'_, '_, '_> {
    /// Goes from a point to a solution on the branch nearest to it, and keeps the best. False if it finds none.
    fn settle(&mut self, mut point: PrimalDualPoint) -> Result<bool> {
        self.branches.tracker.stage = "branch";
        let watch = self.branches.tracker.watch;
        for _ in 0..REPLIES {
            let branch = self.branches.nearest(&point.x);
            let is_known = |BranchSolution { point: known, branch: own, .. }: &BranchSolution| {
                let reach = NEAR * max_abs(&known.x);
                let is_near = |(a, b): (&f64, &f64)| (a - b).abs() <= reach;
                *own == branch && point.x.iter().zip(&known.x).all(is_near)
            };
            if self.best.as_ref().is_some_and(|best| is_known(&best.solution)) {
                return Ok(true);
            }
            let Some(solution) = self.branches.solve(point, branch)? else { break };
            let Some((mut solution, is_clear)) = self.branches.descend_around_corners(solution)? else {
                break;
            };
            let n = self.followers.compiled.dim();
            let residual = match self.followers.judge_followers(&solution.point.x, watch)? {
                Offered::Solved(residual) => residual,
                offered => {
                    let start = if let Offered::Better(better) = offered {
                        better
                    } else {
                        solution.point.x[..n].to_vec()
                    };
                    let (outcome, multipliers) = self.followers.follow(&start, FOLLOWER_ITERATIONS, watch)?;
                    let moved = outcome
                        .x
                        .iter()
                        .zip(&solution.point.x)
                        .map(|(new, old)| (new - old).abs())
                        .fold(0.0, larger);
                    if outcome.status != Status::Solved {
                        break;
                    }
                    if moved > SAME * max_abs(&outcome.x) {
                        point = self.lift(&outcome.x, &multipliers)?;
                        continue;
                    }
                    outcome.residual
                }
            };
            solution.point.x[..n].copy_from_slice(self.followers.solver.start().0.unwrap_or_default());
            solution.residual = larger(solution.residual, residual);
            if self
                .best
                .as_ref()
                .is_none_or(|best| solution.loss < best.solution.loss - SAME * best.solution.loss.abs())
            {
                self.best = Some(Found { solution, is_clear });
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// The point of the MPEC with these unknowns of the followers, and these multipliers if they are known.
    fn lift(&self, z: &[f64], multipliers: &[f64]) -> Result<PrimalDualPoint> {
        let mut unknowns = z.to_vec();
        unknowns.resize(self.branches.dim(), 0.0);
        for (&at, &multiplier) in self
            .branches
            .mpec
            .multiplier_unknowns
            .iter()
            .zip(multipliers)
            .filter(|(_, multiplier)| multiplier.is_finite())
        {
            unknowns.get_mut(at).into_iter().for_each(|unknown| *unknown = multiplier);
        }
        self.branches.lift(&unknowns)
    }

    /// Whether the pairs nearly hold.
    fn note(&mut self, point: &PrimalDualPoint) -> bool {
        let mismatch = self.branches.mismatch(&point.x)
            / larger(1.0, max_abs(&point.x[..self.followers.compiled.dim()]));
        if self.nearest.as_ref().is_none_or(|(_, least)| mismatch < *least) {
            self.nearest = Some((point.x.clone(), mismatch));
        }
        mismatch <= NEAR
    }

    /// The penalty method, with a weight that grows tenfold in each round.
    fn penalize(&mut self, start: &PrimalDualPoint) -> Result<()> {
        let mut point = start.clone();
        let mut failures = 0;
        for decade in 0..=DECADES {
            self.branches.tracker.stage = "penalty";
            if !self.branches.relax(&mut point, 10f64.powi(decade), f64::INFINITY, PENALTY_BARRIER)? {
                // Too small a penalty may leave the program unbounded.
                self.nearest.get_or_insert_with(|| (point.x.clone(), f64::INFINITY));
                point = start.clone();
                failures += 1;
            } else if self.note(&point) {
                if self.settle(point)? {
                    break;
                }
                // A larger penalty would only return there.
                point = start.clone();
                failures += 1;
            }
            if failures == REPLIES {
                break;
            }
        }
        Ok(())
    }

    /// Scholtes' relaxation, with a bound that shrinks tenfold in each round.
    fn tighten(&mut self, start: &PrimalDualPoint) -> Result<()> {
        let mut point = start.clone();
        for decade in 0..=DECADES {
            self.branches.tracker.stage = "relaxation";
            let most = 0.1f64.powi(decade);
            let has_converged = self.branches.relax(&mut point, 0.0, most, SCHOLTES_BARRIER * most)?;
            let is_near = has_converged && self.note(&point) && most <= NEAR;
            if (is_near || !has_converged || decade == DECADES) && self.settle(point.clone())?
                || !has_converged && decade > 0
            {
                break;
            }
            if !has_converged {
                point = start.clone();
            }
        }
        Ok(())
    }

    /// `near` is a point that may be close to a solution. With `takes_any`, all solutions are as good.
    fn run(&mut self, start: &[f64], near: Option<PrimalDualPoint>, takes_any: bool) -> Result<()> {
        if near.map_or(Ok(false), |near| self.settle(near))? {
            return Ok(());
        }
        let mut point = self.lift(start, &[])?;
        for is_last in [false, true] {
            self.penalize(&point)?;
            if !(self.best.is_some() && (takes_any || self.branches.live_pairs().next().is_none())) {
                self.tighten(&point)?;
            }
            if self.best.is_some() || is_last || self.settle(point)? {
                break;
            }
            // The followers' own answer is a start at which their pairs hold.
            let (outcome, multipliers) =
                self.followers.follow(start, FOLLOWER_ITERATIONS, self.branches.tracker.watch)?;
            point = self.lift(&outcome.x, &multipliers)?;
            if outcome.status != Status::Solved || self.settle(point.clone())? {
                break;
            }
        }
        // The violation of the constraints may have local minima too.
        for (number, reach) in (1..).zip(RESTARTS) {
            if self.best.is_some() {
                break;
            }
            let moved = |(i, x): (usize, &f64)| {
                x + reach * (x.abs() + 1.0) * (0.5 + uniform_hash(number * start.len() + i))
            };
            let point = self.lift(&start.iter().enumerate().map(moved).collect::<Vec<_>>(), &[])?;
            self.penalize(&point)?;
        }
        Ok(())
    }
}

impl Leading {
    pub(crate) fn lead(
        &mut self,
        followers: &mut ModelInstance,
        start: Option<&[f64]>,
        watch: &Watch,
    ) -> Result<Outcome> {
        let is_warm = start.is_none() && (self.is_warm || followers.solver.start().1);
        let start =
            start.or(followers.solver.start().0).unwrap_or(&followers.compiled.conditions.start).to_vec();
        let options = followers.solver.options.clone();
        watch.deadline.set(options.deadline().into_iter().chain(watch.outer_deadline).min());

        let outcome =
            with_threads(options.threads, || self.lead_from(followers, &start, is_warm, &options, watch));

        followers.solver.options = options;
        let outcome = outcome?;
        let is_solved = outcome.status == Status::Solved;
        followers.solver.set_start(if is_solved { &outcome.x } else { &start }, is_solved)?;
        self.is_warm = is_solved;
        Ok(outcome)
    }

    fn lead_from(
        &mut self,
        followers: &mut ModelInstance,
        start: &[f64],
        is_warm: bool,
        options: &Options,
        watch: &Watch,
    ) -> Result<Outcome> {
        let compiled = followers.compiled.clone();
        let parameters = followers.parameters.clone();
        let cell = self.mpec.clone();
        let mpec = || once(&cell, || Mpec::new(&compiled, parameters.len(), watch));
        let takes_any = compiled
            .model
            .leader
            .as_ref()
            .is_some_and(|leader| compiled.model.tape.constant_at(leader.loss).is_some());
        let last = self.last.take().filter(|_| is_warm);
        let mut known = is_warm.then(|| (start.to_vec(), std::mem::take(&mut self.multipliers)));
        let mut tracker = Tracker::new(options, watch, start.to_vec());
        self.multipliers = vec![f64::NAN; followers.multiplier_places().len()];
        let mut own_failure = None;
        // A leader with a constant loss and no controls accepts any equilibrium that meets its constraints.
        if takes_any && compiled.model.leader.as_ref().is_some_and(|leader| leader.controls.is_empty()) {
            let (outcome, multipliers) =
                followers.follow(start, options.max_iter.min(SYSTEM_ITERATIONS), watch)?;
            let is_final = !matches!(
                outcome.status,
                Status::Solved | Status::MaxIter | Status::Stalled | Status::Diverged
            );
            if is_final
                || outcome.status == Status::Solved && followers.broken_constraint(&outcome.x)?.is_none()
            {
                self.multipliers = multipliers;
                return Ok(outcome);
            }
            tracker.follow_on(&outcome);
            known = (outcome.status == Status::Solved).then(|| (outcome.x.clone(), multipliers));
            own_failure = Some(outcome).filter(|outcome| outcome.status != Status::Solved);
        }
        followers.solver.options =
            Options { history: false, callback: None, time_limit: None, ..options.clone() };
        let mut ends = (None, None);
        let ending = mpec().and_then(|mpec| {
            let branches = Branches::new(mpec, &parameters, &mut self.kept, &mut tracker)?;
            let mut search = LeaderSearch { followers, branches, best: None, nearest: None };
            let known = known.map(|(z, multipliers)| search.lift(&z, &multipliers)).transpose()?;
            let ending = search.run(
                start,
                last.filter(|_| !takes_any).map(|last| last.solution.point).or(known),
                takes_any,
            );
            ends = (search.best, search.nearest);
            ending
        });
        let status = match ending {
            Ok(()) => Status::Stalled,
            Err(Error::Halt(status @ (Status::MaxIter | Status::TimeLimit), _)) => status,
            Err(Error::Halt(..) | Error::Undefined { .. }) => Status::Stalled,
            Err(Error::Cancelled) => Status::Stopped,
            Err(error) => return Err(error),
        };
        if let (Some(found), false) = (ends.0, status == Status::Stopped) {
            let PrimalDualPoint { x, multipliers } = &found.solution.point;
            let multiplier = |&at: &usize| x.get(at).copied().unwrap_or_else(|| multipliers[at - x.len()]);
            self.multipliers = mpec()?.multiplier_unknowns.iter().map(multiplier).collect();
            tracker.x.copy_from_slice(&x[..compiled.dim()]);
            let residual = self.last.insert(found).solution.residual;
            let error = followers.largest_error(&tracker.x, &self.multipliers, watch)?;
            return Ok(tracker.outcome(Status::Solved, residual, error, Status::Solved.meaning().into()));
        }
        if let (Some((nearest, _)), Status::Stalled) = (ends.1, status) {
            tracker.x.copy_from_slice(&nearest[..compiled.dim()]);
        }
        // Only where the followers are in equilibrium does it show which of the leader's constraints is in the way.
        if status == Status::Stalled && all_finite(&tracker.x) {
            let (outcome, _) = followers.follow(&tracker.x, FOLLOWER_ITERATIONS, watch)?;
            if outcome.status == Status::Solved {
                tracker.x = outcome.x;
            }
        }
        let cause = Self::cause_of_failure(followers, &tracker.x, own_failure)?;
        let error = followers.largest_error(&tracker.x, &[], watch)?;
        Ok(tracker.outcome(status, 1.0, error, format!("{}; {cause}", status.meaning())))
    }

    fn cause_of_failure(
        followers: &ModelInstance,
        z: &[f64],
        own_failure: Option<Outcome>,
    ) -> Result<String> {
        let leader = followers.compiled.model.players.len();
        Ok(match (followers.broken_constraint(z)?.filter(|(_, share)| *share > BROKEN), own_failure) {
            (Some((k, share)), _) => format!(
                "no equilibrium was found that meets constraint[{k}], which is off by {share:.1e} of its terms; \
                 try another x0, or loosen it"
            ),
            (None, Some(failure)) => failure.message.split_once("; ").map_or("", |(_, advice)| advice).into(),
            (None, None) => format!(
                "no equilibrium was found at which player[{leader}] gains by no small move; try another x0, or bound \
                 its controls"
            ),
        })
    }

    /// The leader's problem on the branch of the last solution, solved there, and a caveat if the branch may change.
    pub(crate) fn on_branch(
        &mut self,
        followers: &mut ModelInstance,
        watch: &Watch,
    ) -> Result<(&mut ModelInstance, Option<Caveat>)> {
        let (start, is_solved) = followers.solver.start();
        require!(is_solved, "sensitivities need a solution of the present data; call solve() first");
        let start = start.unwrap_or_default().to_vec();
        let compiled = followers.compiled.clone();
        let parameters = followers.parameters.clone();
        let cell = self.mpec.clone();
        let mpec = || once(&cell, || Mpec::new(&compiled, parameters.len(), watch));
        let options = Options { tol: followers.solver.options.tol, ..Options::default() };

        watch.deadline.set(None);
        let mut tracker = Tracker::new(&options, watch, start.clone());
        let branches = Branches::new(mpec()?, &parameters, &mut self.kept, &mut tracker)?;
        let best = self.last.take().filter(|last| last.solution.point.x.starts_with(&start));
        let mut search = LeaderSearch { followers, branches, best, nearest: None };
        if search.best.is_none() {
            search.settle(search.lift(&start, &self.multipliers)?)?;
        }
        let is_same = |found: &Found| {
            start
                .iter()
                .zip(&found.solution.point.x)
                .all(|(old, new)| (old - new).abs() <= SAME.sqrt() * max_abs(&start))
        };
        let found = search.best.filter(is_same);
        let offered = found
            .as_ref()
            .map(|found| search.branches.judge(&found.solution.point, &found.solution.branch))
            .transpose()?;
        followers.solver.set_start(&start, true)?;
        let caveat = found.as_ref().filter(|found| !found.is_clear).map(|_| Caveat::Degenerate);
        self.last = found;
        let judge = self.kept.judge.as_deref_mut().filter(|_| matches!(offered, Some(Offered::Solved(_))));
        judge
            .map(|judge| (judge, caveat))
            .ok_or_else(|| Error::Input("the leader's solution has no derivative that could be found".into()))
    }
}
