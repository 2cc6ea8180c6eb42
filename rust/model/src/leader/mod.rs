//! A leader, who chooses knowing how the followers answer.
//!
//! Two relaxations of the followers' pairs each lead to a branch, on which the pairs hold exactly. A point is solved if
//! it passes the verdict on its branch, if no other branch through it gains, and if the followers pass their own.

mod branches;
mod corners;
mod followers;
mod lifted;
mod tracker;

use std::sync::{Arc, OnceLock};

use equipoise_barrier::Point;
use equipoise_linalg::vector::{all_finite, larger, max_abs, uniform_hash};
use equipoise_linalg::with_threads;
use equipoise_problem::error::require;
use equipoise_problem::{Error, Options, Outcome, Result, Status, Watch};
use equipoise_solver::{Caveat, Offered};

use self::branches::{Branches, Kept, Rest};
pub(crate) use self::lifted::Lifted;
use self::tracker::Tracker;
use crate::instance::Instance;
use crate::once::once;

/// The weights of the pairs' products, and the limits on them, are powers of ten up to this one.
const DECADES: i32 = 8;
/// Pairs that fail by less than this share of the largest unknown, or of one, show their branch.
const NEAR: f64 = 1e-3;
/// The barrier at which a penalized descent ends. One under a limit ends at the second share of that limit.
const BARRIERS: [f64; 2] = [1e-8, 1e-2];
/// The iterations that the followers get by themselves, where other ways remain.
const FOLLOWING: usize = 300;
/// How often followers who are not content at the leader's point move on, and the leader after them.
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
    lifted: Arc<OnceLock<Lifted>>,
    kept: Kept,
    last: Option<Found>,
    pub prices: Vec<f64>,
    /// Whether the solver's start is a solution, if only for earlier parameters.
    is_warm: bool,
}

/// A solution.
#[derive(Clone)]
struct Found {
    rest: Rest,
    /// Whether it is clear of corners at which the branch may change.
    is_clear: bool,
}

impl Leading {
    pub fn shared_program(&self) -> Arc<OnceLock<Lifted>> {
        self.lifted.clone()
    }

    pub fn sharing(lifted: Arc<OnceLock<Lifted>>) -> Self {
        Self { lifted, ..Self::default() }
    }

    pub fn lifted(&self, followers: &Instance, watch: &Watch) -> Result<&Lifted> {
        once(&self.lifted, || Lifted::new(&followers.compiled, followers.parameters.len(), watch))
    }

    pub fn forget(&mut self) {
        self.last = None;
        self.is_warm = false;
    }

    /// Of a solution that was found elsewhere.
    pub fn recall(&mut self, prices: &[f64]) {
        self.last = None;
        self.prices = prices.to_vec();
    }
}

struct Search<'a, 'b, 'run> {
    followers: &'a mut Instance,
    branches: Branches<'b, 'run>,
    best: Option<Found>,
    /// The point of the last relaxation whose pairs came nearest to holding, and by how much they failed.
    nearest: Option<(Vec<f64>, f64)>,
}

impl Search<'_, '_, '_> {
    /// Goes from a point to a solution on the branch nearest to it, and keeps the best. False if it finds none.
    fn settle(&mut self, mut point: Point) -> Result<bool> {
        self.branches.tracker.stage = "branch";
        let watch = self.branches.tracker.watch;
        for _ in 0..REPLIES {
            let branch = self.branches.nearest(&point.x);
            let is_known = |Rest { point: known, branch: own, .. }: &Rest| {
                let reach = NEAR * max_abs(&known.x);
                let is_near = |(a, b): (&f64, &f64)| (a - b).abs() <= reach;
                *own == branch && point.x.iter().zip(&known.x).all(is_near)
            };
            if self.best.as_ref().is_some_and(|best| is_known(&best.rest)) {
                return Ok(true);
            }
            let Some(rest) = self.branches.solve(point, branch)? else { break };
            let Some((mut rest, is_clear)) = self.branches.descend_around_corners(rest)? else { break };
            let n = self.followers.compiled.dim();
            let residual = match self.followers.judge_followers(&rest.point.x, watch)? {
                Offered::Solved(residual) => residual,
                offered => {
                    let start = if let Offered::Better(better) = offered {
                        better
                    } else {
                        rest.point.x[..n].to_vec()
                    };
                    let (outcome, prices) = self.followers.follow(&start, FOLLOWING, watch)?;
                    let moved = outcome
                        .x
                        .iter()
                        .zip(&rest.point.x)
                        .map(|(new, old)| (new - old).abs())
                        .fold(0.0, larger);
                    if outcome.status != Status::Solved {
                        break;
                    }
                    if moved > SAME * max_abs(&outcome.x) {
                        point = self.lift(&outcome.x, &prices)?;
                        continue;
                    }
                    outcome.residual
                }
            };
            rest.point.x[..n].copy_from_slice(self.followers.solver.start().0.unwrap_or_default());
            rest.residual = larger(rest.residual, residual);
            if self.best.as_ref().is_none_or(|best| rest.loss < best.rest.loss - SAME * best.rest.loss.abs())
            {
                self.best = Some(Found { rest, is_clear });
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// The point of the leader's program with these unknowns of the followers, and these prices if they are known.
    fn lift(&self, z: &[f64], prices: &[f64]) -> Result<Point> {
        let mut unknowns = z.to_vec();
        unknowns.resize(self.branches.dim(), 0.0);
        for (&at, &price) in
            self.branches.lifted.price_unknowns.iter().zip(prices).filter(|(_, price)| price.is_finite())
        {
            unknowns.get_mut(at).into_iter().for_each(|unknown| *unknown = price);
        }
        self.branches.lift(&unknowns)
    }

    /// Whether the pairs nearly hold.
    fn note(&mut self, point: &Point) -> bool {
        let mismatch = self.branches.mismatch(&point.x)
            / larger(1.0, max_abs(&point.x[..self.followers.compiled.dim()]));
        if self.nearest.as_ref().is_none_or(|(_, least)| mismatch < *least) {
            self.nearest = Some((point.x.clone(), mismatch));
        }
        mismatch <= NEAR
    }

    /// Charges for the products, ever more dearly.
    fn penalize(&mut self, start: &Point) -> Result<()> {
        let mut point = start.clone();
        let mut failures = 0;
        for decade in 0..=DECADES {
            self.branches.tracker.stage = "penalty";
            if !self.branches.relax(&mut point, [10f64.powi(decade), f64::INFINITY], BARRIERS[0])? {
                // Too light a charge may leave the program unbounded.
                self.nearest.get_or_insert_with(|| (point.x.clone(), f64::INFINITY));
                point = start.clone();
                failures += 1;
            } else if self.note(&point) {
                if self.settle(point)? {
                    break;
                }
                // A dearer charge would only return there.
                point = start.clone();
                failures += 1;
            }
            if failures == REPLIES {
                break;
            }
        }
        Ok(())
    }

    /// Limits the products, ever more tightly, as Scholtes does.
    fn tighten(&mut self, start: &Point) -> Result<()> {
        let mut point = start.clone();
        for decade in 0..=DECADES {
            self.branches.tracker.stage = "relaxation";
            let most = 0.1f64.powi(decade);
            let is_at_rest = self.branches.relax(&mut point, [0.0, most], BARRIERS[1] * most)?;
            let is_near = is_at_rest && self.note(&point) && most <= NEAR;
            if (is_near || !is_at_rest || decade == DECADES) && self.settle(point.clone())?
                || !is_at_rest && decade > 0
            {
                break;
            }
            if !is_at_rest {
                point = start.clone();
            }
        }
        Ok(())
    }

    /// `near` is a point that may be close to a solution. With `takes_any`, all solutions are as good.
    fn run(&mut self, start: &[f64], near: Option<Point>, takes_any: bool) -> Result<()> {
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
            let (outcome, prices) = self.followers.follow(start, FOLLOWING, self.branches.tracker.watch)?;
            point = self.lift(&outcome.x, &prices)?;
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
        followers: &mut Instance,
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
        followers: &mut Instance,
        start: &[f64],
        is_warm: bool,
        options: &Options,
        watch: &Watch,
    ) -> Result<Outcome> {
        let compiled = followers.compiled.clone();
        let parameters = followers.parameters.clone();
        let cell = self.lifted.clone();
        let lifted = || once(&cell, || Lifted::new(&compiled, parameters.len(), watch));
        let takes_any = compiled
            .model
            .leader
            .as_ref()
            .is_some_and(|leader| compiled.model.tape.constant_at(leader.loss).is_some());
        let last = self.last.take().filter(|_| is_warm);
        let mut known = is_warm.then(|| (start.to_vec(), std::mem::take(&mut self.prices)));
        let mut tracker = Tracker::new(options, watch, start.to_vec());
        self.prices = vec![f64::NAN; followers.prices().len()];
        let mut own_failure = None;
        // A leader without a stake is content with any equilibrium that meets its constraints.
        if takes_any && compiled.model.leader.as_ref().is_some_and(|leader| leader.controls.is_empty()) {
            let (outcome, prices) = followers.follow(start, options.max_iter.min(FOLLOWING), watch)?;
            let is_final = !matches!(
                outcome.status,
                Status::Solved | Status::MaxIter | Status::Stalled | Status::Diverged
            );
            if is_final
                || outcome.status == Status::Solved && followers.broken_constraint(&outcome.x)?.is_none()
            {
                self.prices = prices;
                return Ok(outcome);
            }
            tracker.follow_on(&outcome);
            known = (outcome.status == Status::Solved).then(|| (outcome.x.clone(), prices));
            own_failure = Some(outcome).filter(|outcome| outcome.status != Status::Solved);
        }
        followers.solver.options =
            Options { history: false, callback: None, time_limit: None, ..options.clone() };
        let mut ends = (None, None);
        let ending = lifted().and_then(|lifted| {
            let branches = Branches::new(lifted, &parameters, &mut self.kept, &mut tracker)?;
            let mut search = Search { followers, branches, best: None, nearest: None };
            let known = known.map(|(z, prices)| search.lift(&z, &prices)).transpose()?;
            let ending = search.run(
                start,
                last.filter(|_| !takes_any).map(|last| last.rest.point).or(known),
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
            let Point { x, prices } = &found.rest.point;
            let price = |&at: &usize| x.get(at).copied().unwrap_or_else(|| prices[at - x.len()]);
            self.prices = lifted()?.price_unknowns.iter().map(price).collect();
            tracker.x.copy_from_slice(&x[..compiled.dim()]);
            let residual = self.last.insert(found).rest.residual;
            return Ok(tracker.outcome(Status::Solved, residual, Status::Solved.meaning().into()));
        }
        if let (Some((nearest, _)), Status::Stalled) = (ends.1, status) {
            tracker.x.copy_from_slice(&nearest[..compiled.dim()]);
        }
        // Only where the followers are in equilibrium does it show which of the leader's constraints is in the way.
        if status == Status::Stalled && all_finite(&tracker.x) {
            let (outcome, _) = followers.follow(&tracker.x, FOLLOWING, watch)?;
            if outcome.status == Status::Solved {
                tracker.x = outcome.x;
            }
        }
        let cause = Self::cause_of_failure(followers, &tracker.x, own_failure)?;
        Ok(tracker.outcome(status, 1.0, format!("{}; {cause}", status.meaning())))
    }

    fn cause_of_failure(followers: &Instance, z: &[f64], own_failure: Option<Outcome>) -> Result<String> {
        let leader = followers.compiled.model.players.len();
        Ok(match (followers.broken_constraint(z)?.filter(|(_, share)| *share > BROKEN), own_failure) {
            (Some((k, share)), _) => format!(
                "no equilibrium was found that meets constraint[{k}], which is off by {share:.1e} of its terms; \
                 try another x0, or loosen it"
            ),
            (None, Some(failure)) => failure.message.split_once("; ").map_or("", |(_, rest)| rest).into(),
            (None, None) => format!(
                "no equilibrium was found at which player[{leader}] gains by no small move; try another x0, or bound \
                 its controls"
            ),
        })
    }

    /// The leader's own problem on the branch of the last solution, at rest there, and a caveat if that is a corner.
    pub(crate) fn on_branch(
        &mut self,
        followers: &mut Instance,
        watch: &Watch,
    ) -> Result<(&mut Instance, Option<Caveat>)> {
        let (start, is_solved) = followers.solver.start();
        require!(is_solved, "sensitivities need a solution of the present data; call solve() first");
        let start = start.unwrap_or_default().to_vec();
        let compiled = followers.compiled.clone();
        let parameters = followers.parameters.clone();
        let cell = self.lifted.clone();
        let lifted = || once(&cell, || Lifted::new(&compiled, parameters.len(), watch));
        let options = Options { tol: followers.solver.options.tol, ..Options::default() };

        watch.deadline.set(None);
        let mut tracker = Tracker::new(&options, watch, start.clone());
        let branches = Branches::new(lifted()?, &parameters, &mut self.kept, &mut tracker)?;
        let best = self.last.take().filter(|last| last.rest.point.x.starts_with(&start));
        let mut search = Search { followers, branches, best, nearest: None };
        if search.best.is_none() {
            search.settle(search.lift(&start, &self.prices)?)?;
        }
        let is_same = |found: &Found| {
            start
                .iter()
                .zip(&found.rest.point.x)
                .all(|(old, new)| (old - new).abs() <= SAME.sqrt() * max_abs(&start))
        };
        let found = search.best.filter(is_same);
        let offered = found
            .as_ref()
            .map(|found| search.branches.judge(&found.rest.point, &found.rest.branch))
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
