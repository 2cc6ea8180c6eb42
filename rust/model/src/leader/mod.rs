//! A model with a leader, who minimizes its loss subject to the followers' equilibrium. This file keeps what lasts from
//! one solve to the next, and turns the end of a search into an outcome.
//!
//! | Files | Job |
//! |---|---|
//! | `search` | Chooses between the two methods below |
//! | `descent`, `reduced`, `step` | Descent in the controls alone |
//! | `relaxations`, `corners`, `branches` | The search in all variables, as an MPEC |
//! | `lifted`, `auxiliary` | Compile that MPEC |
//! | `first_order`, `scaling` | Free it of units |
//! | `sensitivity`, `rates` | Derivatives of a solution |
//! | `failure`, `tracker` | What a solve reports |
//! | `followers`, `polls` | The followers' answers, and by them the test of the definition |
//! | `omitted` | The limits that a presolve has left out |

mod auxiliary;
mod branches;
mod corners;
mod descent;
mod failure;
mod first_order;
mod followers;
mod lifted;
mod omitted;
mod polls;
mod prices;
mod rates;
mod reduced;
mod relaxations;
mod scaling;
mod search;
mod sensitivity;
mod step;
mod tracker;

use std::sync::Arc;

use equipoise_linalg::vector::all_finite;
use equipoise_linalg::with_threads;
use equipoise_problem::error::require;
use equipoise_problem::{Error, Options, Outcome, Result, Status, Watch};
use equipoise_solver::{Offered, Sensitivity};

use self::branches::BranchCache;
use self::followers::{Followers, LowerLevel};
use self::lifted::LazyMpec;
pub(crate) use self::omitted::OmittedLimits;
pub(crate) use self::rates::Product;
use self::relaxations::{BranchOptimum, MpecFindings};
use self::search::{LeaderSearch, WarmStart};
pub(crate) use self::sensitivity::LeaderOutputs;
use self::sensitivity::LeaderSolution;
use self::tracker::Tracker;
use crate::description::Description;
use crate::instance::{ModelInstance, ShadowPrices};

/// The iterations for a system of equations with bounds, which let every attempt from the start run.
const SYSTEM_ITERATIONS: usize = 1000;

/// What a model with a leader keeps of its last solve.
pub(crate) struct Leading {
    /// What is compiled on first use. The workers of a batch share it.
    shared: Arc<(LowerLevel, LazyMpec)>,
    followers: Option<Box<ModelInstance>>,
    kept: BranchCache,
    last: Option<BranchOptimum>,
    pub multipliers: Vec<f64>,
    /// Whether the solver's start is a solution, if only for earlier parameters.
    pub is_warm: bool,
    /// The point at which the last solve has failed, since the omitted limits might count there.
    pub departure: Option<Vec<f64>>,
}

/// The part of [`Leading`] that other solvers of the model can share.
#[derive(Clone)]
pub(crate) struct SharedLevels(Arc<(LowerLevel, LazyMpec)>);

impl SharedLevels {
    /// For a model that has been prepared, but not compiled. `None` if it has no leader.
    pub fn of(model: &Description, omitted: Option<OmittedLimits>) -> Option<Self> {
        let levels = || (LowerLevel::new(model.clone(), omitted), LazyMpec::default());
        model.leader.is_some().then(|| Self(Arc::new(levels())))
    }
}

impl Leading {
    pub fn new(SharedLevels(shared): SharedLevels) -> Self {
        Self {
            shared,
            followers: None,
            kept: BranchCache::default(),
            last: None,
            multipliers: Vec::new(),
            is_warm: false,
            departure: None,
        }
    }

    pub fn shared(&self) -> SharedLevels {
        SharedLevels(self.shared.clone())
    }

    pub fn forget(&mut self) {
        self.last = None;
        self.followers = None;
        self.kept.units = None;
        self.is_warm = false;
    }

    /// Whether the solver's start is a solution, be it one that was found here or one that was installed.
    pub fn is_warm_in(&self, whole: &ModelInstance) -> bool {
        self.is_warm || whole.solver.start().1
    }

    /// Takes the multipliers of a solution that was found elsewhere.
    pub fn recall(&mut self, multipliers: &[f64]) {
        self.last = None;
        self.multipliers = multipliers.to_vec();
    }

    /// Takes the solution of a relaxed model, if the followers of the whole one pass their verdict at it.
    pub fn adopt(
        &mut self,
        whole: &mut ModelInstance,
        z: &[f64],
        multipliers: &[f64],
        watch: &Watch,
    ) -> Result<Offered> {
        let conditions = &whole.compiled.conditions;
        let mut point = z.to_vec();
        point.resize(z.len() + conditions.rows.iter().map(Vec::len).sum::<usize>(), 0.0);
        for (&place, &multiplier) in whole.multiplier_places().iter().zip(multipliers) {
            conditions.position_of(place).into_iter().for_each(|at| point[at] = multiplier);
        }
        // A search that runs out of time still returns its best solution.
        watch.deadline.set(None);
        let offered = self.followers(whole, watch).judge(&point)?;
        if let Offered::Solved(_) = offered {
            let judged = whole.solver.start().0.unwrap_or(z).to_vec();
            whole.solver.set_start(&judged, true)?;
            self.recall(multipliers);
            self.is_warm = true;
        }
        Ok(offered)
    }

    fn followers<'a>(&'a mut self, whole: &'a mut ModelInstance, watch: &'a Watch) -> Followers<'a> {
        Followers {
            whole,
            level: &self.shared.0,
            instance: &mut self.followers,
            departure: &mut self.departure,
            watch,
        }
    }

    fn search<'a, 'run: 'a>(
        &'a mut self,
        whole: &'a mut ModelInstance,
        tracker: &'a mut Tracker<'run>,
    ) -> LeaderSearch<'a, 'run> {
        let (level, mpec) = &*self.shared;
        let followers = Followers {
            whole,
            level,
            instance: &mut self.followers,
            departure: &mut self.departure,
            watch: tracker.watch,
        };
        LeaderSearch {
            followers,
            mpec,
            kept: &mut self.kept,
            tracker,
            found: MpecFindings::default(),
            descended: None,
            runaway: None,
        }
    }

    pub fn lead(
        &mut self,
        whole: &mut ModelInstance,
        start: Option<&[f64]>,
        watch: &Watch,
    ) -> Result<Outcome> {
        if !all_finite(&whole.parameters) {
            whole.require_attainable_limits(&whole.parameters)?;
        }
        let is_warm = start.is_none() && self.is_warm_in(whole);
        let start = start.or(whole.solver.start().0).unwrap_or(&whole.compiled.conditions.start).to_vec();
        let options = whole.solver.options.clone();
        self.departure = None;
        watch.deadline.set(options.deadline().into_iter().chain(watch.outer_deadline).min());
        let outcome =
            with_threads(options.threads, || self.lead_from(whole, &start, is_warm, &options, watch));
        whole.solver.options = options;
        let mut outcome = outcome?;
        if outcome.status == Status::Solved && !self.is_within_limits(whole, &outcome.x)? {
            self.departure = Some(outcome.x.clone());
        }
        if self.departure.is_some() {
            let status = Status::Stalled;
            outcome = Outcome { status, message: status.meaning().into(), is_cancelled: false, ..outcome };
        }
        let is_solved = outcome.status == Status::Solved;
        whole.solver.set_start(if is_solved { &outcome.x } else { &start }, is_solved)?;
        self.is_warm = is_solved;
        Ok(outcome)
    }

    /// Whether the omitted limits are slack around a point.
    fn is_within_limits(&self, whole: &ModelInstance, z: &[f64]) -> Result<bool> {
        let x = &z[..whole.compiled.model.dim()];
        self.shared
            .0
            .omitted
            .as_ref()
            .map_or(Ok(true), |limits| limits.are_slack_around(&whole.parameters, x))
    }

    fn lead_from(
        &mut self,
        whole: &mut ModelInstance,
        start: &[f64],
        is_warm: bool,
        options: &Options,
        watch: &Watch,
    ) -> Result<Outcome> {
        let compiled = whole.compiled.clone();
        let takes_any = compiled.model.has_indifferent_leader();
        let multipliers =
            std::mem::replace(&mut self.multipliers, vec![f64::NAN; whole.multiplier_places().len()]);
        let last =
            self.last.take().filter(|_| !takes_any).map(|last| WarmStart::OnBranch(last.solution.point));
        let mut warm = last.or(Some(WarmStart::Equilibrium(start.to_vec(), multipliers))).filter(|_| is_warm);
        let mut tracker = Tracker::new(options, watch, start.to_vec());
        let is_given = !is_warm && start != compiled.conditions.start;
        let mut own_failure = None;
        if compiled.model.has_idle_leader() {
            whole.solver.options.max_iter = options.max_iter.min(SYSTEM_ITERATIONS);
            let outcome = watch.nested(|watch| whole.solve_conditions(Some(start), watch))?;
            let multipliers = whole.constraint_multipliers(&outcome, watch)?;
            let is_solved = outcome.status == Status::Solved;
            let is_final = !(is_solved
                || matches!(outcome.status, Status::MaxIter | Status::Stalled | Status::Diverged));
            if is_final || is_solved && whole.broken_constraint(&outcome.x)?.is_none() {
                self.multipliers = multipliers;
                return Ok(outcome);
            }
            tracker.follow_on(&outcome);
            warm = is_solved.then(|| WarmStart::Equilibrium(outcome.x.clone(), multipliers));
            own_failure = Some(outcome).filter(|_| !is_solved);
        }
        whole.solver.options =
            Options { history: false, callback: None, time_limit: None, ..options.clone() };
        let mut search = self.search(whole, &mut tracker);
        let mut status = match search.run(start, is_given, warm, takes_any) {
            Ok(()) => Status::Stalled,
            Err(Error::Halt(status @ (Status::MaxIter | Status::TimeLimit), _)) => status,
            Err(Error::Halt(..) | Error::Undefined { .. }) => Status::Stalled,
            Err(Error::Cancelled) => Status::Stopped,
            Err(error) => return Err(error),
        };
        if status == Status::Stalled && !search.has_ended() {
            search.end_at_an_equilibrium()?;
        }
        let LeaderSearch { found, descended, runaway, .. } = search;
        let residual = match (found.best, descended) {
            _ if status == Status::Stopped => None,
            (Some(best), _) => {
                self.multipliers = self.shared.1.of(whole, watch)?.multipliers(&best.solution.point);
                tracker.x.copy_from_slice(&best.solution.point.x[..compiled.dim()]);
                Some(self.last.insert(best).solution.residual)
            }
            (None, Some(answer)) => {
                tracker.x = whole.unknowns(&answer.x, &answer.multipliers, &answer.kinks)?;
                self.multipliers = answer.multipliers;
                Some(answer.residual)
            }
            (None, None) => None,
        };
        let message = match (residual, runaway.or(found.runaway).filter(|_| status != Status::Stopped)) {
            (Some(_), _) => {
                status = Status::Solved;
                status.meaning().into()
            }
            (None, Some((unknowns, variable))) => {
                status = Status::Diverged;
                tracker.x.copy_from_slice(&unknowns[..compiled.dim()]);
                let leader = compiled.model.players.len();
                format!(
                    "{}; player[{leader}] gains ever more as x[{variable}] grows in size; bound it",
                    status.meaning()
                )
            }
            (None, None) => match whole.conflict(status, watch)? {
                Some(proof) => {
                    status = Status::Infeasible;
                    proof
                }
                None => format!("{}; {}", status.meaning(), whole.cause_of_failure(&tracker.x, own_failure)?),
            },
        };
        let error = whole.largest_error(&tracker.x, &self.multipliers, watch)?;
        Ok(tracker.outcome(status, residual.unwrap_or(1.0), error, message))
    }

    /// A JVP or a VJP at the last solution.
    pub fn differentiate(
        &mut self,
        whole: &mut ModelInstance,
        product: Product,
        outputs: &LeaderOutputs,
        watch: &Watch,
    ) -> Result<Sensitivity> {
        self.at_solution(whole, watch, |search, at| search.differentiate(at, product, outputs))
    }

    /// The same for a relaxed model. `None` if it has no derivative, or if the omitted limits might change it.
    pub fn differentiate_within_limits(
        &mut self,
        whole: &mut ModelInstance,
        product: Product,
        outputs: &LeaderOutputs,
        watch: &Watch,
    ) -> Result<Option<Sensitivity>> {
        if !whole.solver.start().0.map_or(Ok(false), |z| self.is_within_limits(whole, z))? {
            return Ok(None);
        }
        match self.differentiate(whole, product, outputs, watch) {
            Err(Error::Input(_) | Error::Cancelled) => Ok(None),
            found => found.map(Some),
        }
    }

    /// `None` if the MPEC has no multipliers at the last solution.
    pub fn shadow_prices(
        &mut self,
        whole: &mut ModelInstance,
        watch: &Watch,
    ) -> Result<Option<ShadowPrices>> {
        self.at_solution(whole, watch, |search, at| search.shadow_prices(at))
    }

    fn at_solution<T>(
        &mut self,
        whole: &mut ModelInstance,
        watch: &Watch,
        work: impl FnOnce(&mut LeaderSearch, LeaderSolution) -> Result<T>,
    ) -> Result<T> {
        let (start, is_solved) = whole.solver.start();
        require!(is_solved, "sensitivities need a solution of the present data; call solve() first");
        let unknowns = start.unwrap_or_default().to_vec();
        let multipliers = self.multipliers.clone();
        let Options { tol, atol, .. } = whole.solver.options;
        let options = Options { tol, atol, ..Options::default() };
        watch.deadline.set(None);
        let mut tracker = Tracker::new(&options, watch, unknowns.clone());
        let last = self.last.take().filter(|last| last.solution.point.x.starts_with(&unknowns));
        let mut search = self.search(whole, &mut tracker);
        search.found.best = last;
        let found = work(&mut search, LeaderSolution { unknowns: &unknowns, multipliers: &multipliers });
        self.last = search.found.best;
        whole.solver.set_start(&unknowns, true)?;
        found
    }
}
