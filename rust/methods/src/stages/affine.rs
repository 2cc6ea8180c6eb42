//! The default method's second-order phase for an affine operator: one complementarity problem.

use std::cell::OnceCell;
use std::sync::Arc;

use equipoise_affine::{
    CLOSE, EXACT, Engine, Horizon, Monitor, Prover, System, clarabel_point, game_start, late_game_start,
    no_solution_ray, proven_ray, suits_clarabel,
};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{axpy, max_abs};
use equipoise_problem::error::attempt;
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Problem, Result, Status, Watch};
use equipoise_verdict::BALANCED;

use super::dual_active_set::dual_active_set;
use super::newton::newton;
use crate::run::Run;

/// Pivoting paths and random starts that a problem gets before the paper's steps take over.
const TRIES: usize = 12;

/// The engine with its factors and active set, kept between solves.
pub struct Kept {
    pub engine: Engine,
    /// The region whose data the engine holds.
    region: Arc<Region>,
    /// Its stages, once they have been looked for.
    horizon: OnceCell<Option<Horizon>>,
    point: Vec<f64>,
    force: Vec<f64>,
}

impl Kept {
    /// An engine for the problem's present data, from the kept one if there is one.
    pub fn load(kept: Option<Box<Self>>, problem: &Problem) -> Result<Box<Self>> {
        let (f, region) = (&problem.f, problem.region.clone());
        let lift = || ([&f.q[..], problem.auxiliary_cost()].concat(), problem.lifted_region());
        if let Some(mut kept) = kept {
            if Arc::ptr_eq(&kept.region, &region) {
                kept.engine.system.load_linear(&f.q);
            } else {
                let (linear, lifted) = lift();
                kept.engine.system.load(&linear, lifted);
            }
            if kept.engine.is_warm
                && kept.engine.system.matrix.is_sparse()
                && let Some(horizon) = kept.horizon.get_or_init(|| Horizon::of(problem.lifted_region()))
            {
                kept.engine.roll(horizon);
            }
            kept.region = region;
            return Ok(kept);
        }
        let ((linear, lifted), none) = (lift(), Matrix::without_rows(0));
        let engine = Engine::new(System::new(f.matrix().unwrap_or(&none), &linear, lifted)?);
        let (point, force) = (vec![0.0; engine.system.len()], vec![0.0; problem.dim()]);
        Ok(Box::new(Self { engine, region, horizon: OnceCell::new(), point, force }))
    }

    /// An engine for a problem with another bifunction, which starts from the old one's solution.
    pub fn after(old: Self, problem: &Problem) -> Result<Box<Self>> {
        let mut kept = Self::load(None, problem)?;
        kept.engine = Engine::after(Some(old.engine), kept.engine.system);
        Ok(kept)
    }
}

/// Makes the engine's points the run's iterates.
struct Reporter<'a, 'run> {
    run: &'a mut Run<'run>,
    point: &'a mut [f64],
    force: &'a mut [f64],
}

impl Reporter<'_, '_> {
    /// False for a point that is too large to evaluate.
    fn visit(&mut self, system: &System, z: &[f64]) -> Result<bool> {
        let problem = self.run.problem;
        system.unscale(z, self.point);
        if !(0.0..1e100).contains(&max_abs(self.point)) {
            return Ok(false);
        }
        problem.region.tidy(self.point)?;
        problem.f.matrix().iter().for_each(|matrix| matrix.mul(&self.point[..problem.dim()], self.force));
        axpy(1.0, &problem.f.q, self.force);
        self.run.cx.count();
        self.run.visit(self.point, self.force);
        Ok(true)
    }

    fn record(&mut self) -> Result<()> {
        self.run.record(&self.point[..self.force.len()], f64::NAN)
    }
}

impl Monitor for Reporter<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn step(&mut self, system: &System, z: &[f64]) -> Result<()> {
        if !system.cones.is_empty() {
            system.unscale(z, self.point);
            self.run.require_balance(self.point, BALANCED * BALANCED)?;
        }
        if self.run.options.is_observed() || self.run.iterations + 1 == self.run.options.max_iter {
            self.visit(system, z)?;
        }
        self.record()?;
        self.run.check_limit()
    }

    fn accept(&mut self, system: &System, z: &[f64], _: f64) -> Result<bool> {
        let is_solved = self.visit(system, z)? && self.run.conclude()?;
        if is_solved {
            self.record()?;
        }
        Ok(is_solved)
    }

    fn refute(&mut self, system: &System, direction: &[f64]) -> Result<()> {
        let problem = self.run.problem;
        Prover::of_set(problem.lifted_region(), self.watch()).refute(system, direction)?;
        proven_ray(problem, system, direction).map_or(Ok(()), |ray| give_up(self.run, ray))
    }
}

/// Runs `phases` on the kept engine, which stays usable however they end, and returns whether the run is solved.
///
/// A point that is close in the engine's units may still be refused, and then Newton steps refine it.
fn with_engine(
    run: &mut Run,
    phases: impl FnOnce(&mut Engine, &mut Reporter) -> Result<bool>,
) -> Result<bool> {
    let mut kept = Kept::load(run.work.affine.take(), run.problem)?;
    let Kept { engine, point, force, .. } = &mut *kept;
    (run.stage, engine.best.error) = ("affine", f64::INFINITY);
    let mut reporter = Reporter { run, point, force };
    let ending = phases(engine, &mut reporter);
    let is_proved = matches!(ending, Err(Error::Halt(Status::Infeasible | Status::NoSolution, _)));
    if !matches!(ending, Ok(true)) && !is_proved && engine.best.error.is_finite() {
        reporter.visit(&engine.system, &engine.best.z)?;
    }
    let is_close = engine.best.error <= CLOSE;
    run.work.affine = Some(kept);
    run.work.is_engine_current = ending?;
    Ok(run.work.is_engine_current || (is_close && run.objection.is_none() && newton(run)?))
}

/// The phases for an affine problem, from the cheapest.
pub(crate) fn solve(run: &mut Run) -> Result<bool> {
    let region = &run.problem.region;
    if region.has_crossed_bounds() {
        run.examine_set()?;
    }
    let can_use_start = run.has_own_start && region.projects_cheaply();
    if dual_active_set(run)? || (can_use_start && attempt(run.enter())?.is_some() && polish(run)?) {
        return Ok(true);
    }
    let is_reused = run.work.affine.is_some() && !run.has_own_start;
    if with_engine(run, |engine, reporter| Ok(engine.resume(reporter)? || cold_start(engine, reporter)?))? {
        return Ok(true);
    }
    // The scaling was chosen for other data.
    if is_reused && run.work.affine.take().is_some() && with_engine(run, cold_start)? {
        return Ok(true);
    }
    if run.objection.is_some() {
        return Ok(false);
    }
    refute(run)?;
    with_engine(run, |engine, reporter| engine.persist(TRIES, reporter))
}

fn cold_start(engine: &mut Engine, reporter: &mut Reporter) -> Result<bool> {
    if engine.best.error <= EXACT {
        return Ok(false);
    }
    let (watch, is_served) = (reporter.run.cx.watch, engine.system.has_symmetric_cones());
    if let Some(start) = game_start(reporter.run.problem, watch)? {
        engine.seed(&engine.system.scaled(&start));
    }
    if is_served && (engine.resume(reporter)? || engine.restart(reporter)?) {
        return Ok(true);
    }
    if let Some(start) = late_game_start(reporter.run.problem, watch)? {
        engine.seed(&engine.system.scaled(&start));
        if engine.resume(reporter)? {
            return Ok(true);
        }
    }
    // A symmetric system is a convex program, on which Clarabel gives a second opinion.
    if engine.system.is_symmetric
        && suits_clarabel(engine.cost(watch)?)
        && let Some(start) = clarabel_point(&engine.system, watch)?
    {
        engine.seed(&start);
        if engine.resume(reporter)? {
            return Ok(true);
        }
    }
    Ok(!is_served && engine.restart(reporter)?)
}

/// Tries to finish from the iterate: the caller's start, or where the paper's steps have led.
pub(crate) fn polish(run: &mut Run) -> Result<bool> {
    run.find_force()?;
    run.find_multipliers()?;
    run.check_limit()?;
    with_engine(run, |engine, reporter| {
        let run = &reporter.run;
        reporter.point.fill(0.0);
        reporter.point[..run.x().len()].copy_from_slice(run.x());
        if run.has_dual {
            reporter.point[run.x().len()..].copy_from_slice(&run.work.dual);
        }
        engine.seed(&engine.system.scaled(reporter.point));
        engine.resume(reporter)
    })
}

/// Fails with `infeasible` or `no_solution` if either can be proved.
pub(crate) fn refute(run: &mut Run) -> Result<()> {
    run.examine_set()?;
    let kept = Kept::load(run.work.affine.take(), run.problem)?;
    let ray = no_solution_ray(run.problem, &kept.engine.system, run.cx.watch);
    run.work.affine = Some(kept);
    ray?.map_or(Ok(()), |ray| give_up(run, ray))
}

/// The ray only proves something about a set that has a point, which entering K finds.
fn give_up(run: &mut Run, ray: Vec<f64>) -> Result<()> {
    run.move_to(&vec![0.0; ray.len()]);
    (run.is_entered, run.ray) = (false, Some(ray));
    run.enter()?;
    run.judge()?;
    if run.verdict.as_ref().is_some_and(|verdict| verdict.excess > 1.0) {
        run.examine_set()?;
    }
    Err(Error::halt(Status::NoSolution))
}
